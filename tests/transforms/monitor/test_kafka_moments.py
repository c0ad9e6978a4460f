"""KafkaMoments beside `scan`, on the embedded Kafka."""

import json
import pickle
from collections import Counter
from datetime import UTC, date, datetime, timedelta

import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from beam_moments.transforms import KafkaMoments, MergeFn, StableFn, TugOfWarFn
from beam_moments.transforms.errors import UsageError
from tests.exact_rows import by_window, reported
from tests.pipelines.in_process import command
from tests.topics import HOUR, MINUTE, YESTERDAY
from tests.transforms.engines import batch_pipeline, collected

# The field's time is hours from Kafka's, and out of order.
EVENTS = [
    {
        "user": "n/a" if n % 50 == 0 else f"u{n * n % 23}",
        "country": ["fr", "de", None][n % 3],
        "change": n % 7 - 2,
        "ts": YESTERDAY - 5 * HOUR + n * 7919 % 200_000,
    }
    for n in range(600)
]
SECOND_MINUTE = datetime.fromtimestamp((YESTERDAY + MINUTE) / 1000, UTC)


@pytest.fixture(scope="module")
def topics(kafka):
    names = [kafka.topic(name=f"kafka-moments.{name}") for name in ("one", "two", "noisy")]
    values = [*map(json.dumps, EVENTS), "{broken", json.dumps({"user": "a", "ts": "never"})]
    for skipped, name in enumerate(names):
        records = (
            {
                "key": f"k{n % 9}",
                "value": value,
                "timestamp": YESTERDAY + 300 * n,
                "partition": n % 4,
            }
            for n, value in enumerate(values[100 * skipped :])
        )
        kafka.send(name, records)
    return names


def rows_of(transform):
    pipeline = batch_pipeline()
    rows = collected(pipeline | transform)
    return rows, pipeline.run()


def in_order(rows):
    return sorted(rows, key=lambda row: [str(value) for value in list(row.values())[:6]])


def rounded(rows):
    """Sums of floats depend on their order."""
    return json.loads(json.dumps(in_order(rows)), parse_float=lambda text: f"{float(text):.9g}")


CASES = {
    "": {},
    "--field user --field @key --by country --time-field ts --window 1m --missing n/a "
    "--estimator stable:p=0.5 --top 3 --confidence 0.9": {
        "fields": ["user", "@key"],
        "by": "country",
        "time_field": "ts",
        "window": 60,
        "missing": "n/a",
        "estimators": {"stable:p=0.5": StableFn(p=0.5)},
        "top": 3,
        "confidence": 0.9,
        "readers": 3,
    },
    "--window 1m --where country!=de --where change>0 --repeats": {
        "window": 60,
        "where": ["change>0", "country!=de"],
        "repeats": True,
    },
    "--window 1m --every 20s --keep-sketches": {
        "window": SlidingWindows(60, 20),
        "keep_sketches": True,
    },
    "--window 2m --every 1m --by @partition --max-groups 2": {
        "window": timedelta(minutes=2),
        "every": "1m",
        "by": "@partition",
        "max_groups": 2,
    },
    "--window day --timezone Asia/Kolkata --time-field ts": {
        "window": "Day",
        "timezone": "Asia/Kolkata",
        "time_field": "ts",
    },
    "--weight change --signed --estimator tug-of-war": {
        "weight": "change",
        "signed": True,
        "estimators": {"tug-of-war": TugOfWarFn()},
    },
    "--live-keys --profile sample=1024,heavy=512 --key-format text": {
        "live_keys": True,
        "sample": 1024,
        "heavy": 512,
        "key_format": "text",
    },
    f"--window 40s --from {SECOND_MINUTE.isoformat()} --to {YESTERDAY + 150_000}": {
        "window": FixedWindows(40),
        "start": SECOND_MINUTE,
        "end": str(YESTERDAY + 150_000),
    },
}


@pytest.mark.parametrize("flags", CASES, ids=range(len(CASES)))
def test_its_rows_are_those_that_scan_prints(capfd, kafka, topics, flags):
    scanned = command(capfd, "scan", topics[0], "-b", kafka.brokers, "--json", *flags.split()).rows
    rows, _ = rows_of(KafkaMoments(topics[0], kafka.brokers, **CASES[flags]))
    assert scanned
    assert rounded(rows) == rounded(scanned)
    assert json.loads(json.dumps(rows)) == rows


@pytest.mark.parametrize(
    ("names", "flags", "arguments", "sources"),
    [
        (slice(2), [], {}, 1),
        (slice(2), ["--each"], {"each": True}, 2),
        (None, ["--exclude", "noisy"], {"exclude": "noisy"}, 2),
    ],
)
def test_topics_are_one_source_or_several_as_in_scan(
    capfd, kafka, topics, names, flags, arguments, sources
):
    names = topics[names] if names else ["^kafka-moments"]
    scanned = command(capfd, "scan", *names, "-b", kafka.brokers, "--json", "--window=1m", *flags)
    rows, _ = rows_of(KafkaMoments(names, kafka.brokers, window="1m", **arguments))
    assert rounded(rows) == rounded(scanned.rows)
    assert len({row["source"] for row in rows}) == sources


def test_records_are_windowed_by_their_field_and_all_are_tallied(kafka, topics):
    arguments = {"fields": "user", "time_field": "ts", "window": 60, "missing": ["n/a"]}
    transform = pickle.loads(pickle.dumps(KafkaMoments(topics[0], kafka.brokers, **arguments)))
    rows, result = rows_of(transform)
    timed = [(event["ts"], event["user"]) for event in EVENTS if event["user"] != "n/a"]
    assert reported(rows) == by_window(timed, MINUTE)
    tally = Counter()
    for each in result.metrics().query(MetricsFilter())["counters"]:
        tally[each.key.metric.namespace, each.key.metric.name] += each.committed
    assert +tally == {
        ("beam_moments", "read"): 602,
        ("beam_moments", "bad_time"): 1,
        ("beam_moments", "undecodable"): 1,
        ("beam_moments.user", "counted"): 588,
        ("beam_moments.user", "missing"): 12,
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"topics": []}, "at least one topic"),
        ({"fields": []}, "needs the name of a field"),
        ({"time_field": 7}, "time_field must be text"),
        ({"by": ""}, "by was given an empty name"),
        ({"missing": ["no", True]}, "missing must be text or a list of text .in YAML, quote"),
        ({"missing": -1}, "missing must be text"),
        ({"exclude": None}, "exclude must be text"),
        ({"brokers": ["localhost:1"]}, "brokers must be text"),
        ({"timezone": 600}, "timezone must be text"),
        ({"signed": "false", "weight": "w"}, "signed must be True or False"),
        ({"window": True}, "a duration is seconds"),
        ({"grace": None}, "a duration is seconds"),
        ({"start": date(2024, 1, 1)}, "start must be a datetime or text"),
        ({"window": "soon"}, "'soon' is not a duration"),
        ({"window": 0}, "window"),
        ({"window": 60, "every": 0}, "every"),
        ({"window": Sessions(60)}, "not Sessions"),
        ({"window": FixedWindows(60), "every": 10}, "every goes with a length"),
        ({"every": 10}, "every slides a window of one length"),
        ({"start": datetime(2024, 1, 1)}, "start needs a datetime with a time zone"),
        ({"start": "1h", "end": "2h"}, "start='1h' is not before end='2h'"),
        ({"signed": True}, "signed=True is about weights: add weight"),
        ({"exclude": "noisy"}, "exclude leaves out topics"),
        ({"value_format": "avro"}, "schema_registry"),
        ({"fields": "user", "avro_schema": "{"}, "avro_schema"),
        ({"timezone": "Mars/Olympus"}, "Mars/Olympus"),
        ({"readers": 0}, "readers"),
    ],
)
def test_bad_arguments_are_refused_at_once_in_the_librarys_words(arguments, words):
    with pytest.raises((TypeError, ValueError, UsageError), match=words) as refusal:
        KafkaMoments(**{"topics": "orders", "brokers": "localhost:1", **arguments})
    assert "--" not in str(refusal.value)


def test_its_sketches_merge_as_they_stand_in_the_rows(kafka, topics):
    rows, _ = rows_of(KafkaMoments(topics[0], kafka.brokers, window=60, keep_sketches=True))
    report = MergeFn().apply([row["sketch"] for row in rows]).estimate()
    assert (len(rows), report.f0, report.f1) == (4, 9, 602)


def test_following_is_refused_where_no_window_would_close(kafka, topics):
    with pytest.raises(ValueError, match="never closes a live window"):
        batch_pipeline() | KafkaMoments(topics[0], kafka.brokers, follow=True)
