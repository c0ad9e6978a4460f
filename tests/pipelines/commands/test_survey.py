import json

import fastavro
import pyarrow as pa
import pytest
from pyarrow import parquet

from beam_moments.pipelines.settings.option_values import byte_size
from beam_moments.transforms.kafka.client.cluster import not_authorised
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Fetcher
from tests.pipelines.in_process import command
from tests.topics import MINUTE, YESTERDAY

RECORDS = [
    {"user": {"id": f"u{n % 200}"}, "kind": "ab"[n % 2], "note": None if n % 4 else f"n{n}"}
    for n in range(800)
]


def write(path):
    if path.suffix == ".parquet":
        parquet.write_table(pa.Table.from_pylist(RECORDS), path)
    elif path.suffix == ".avro":
        user = {"type": "record", "name": "U", "fields": [{"name": "id", "type": "string"}]}
        types = {"user": user, "kind": "string", "note": ["null", "string"]}
        fields = [{"name": name, "type": kind} for name, kind in types.items()]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "R", "fields": fields}, RECORDS)
    elif path.suffix == ".csv":
        rows = (f"{r['user']['id']},{r['kind']},{r['note'] or ''}\n" for r in RECORDS)
        path.write_text("user.id,kind,note\n" + "".join(rows))
    else:
        path.write_text("\n".join(map(json.dumps, RECORDS)))


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet", "avro"])
def test_fields_are_found_and_ranked_in_every_format(suffix, tmp_path, capfd):
    write(path := tmp_path / f"events.{suffix}")
    lines = command(capfd, "survey", path, "--fields", "--partitions", 4, "--json").rows
    missing = [(line["field"], line["missing"]) for line in lines]
    assert missing == [("user.id", 0), ("kind", 0), ("note", 0.75)]
    # Two equal keys share one of four partitions a quarter of the time.
    assert lines[1]["expected_load"] == pytest.approx(4 / 4 + 2 * 3 / 4, rel=0.03)


def test_a_key_that_spells_null_is_a_note_and_no_reason_to_be_unreadable(kafka, capfd):
    topic = kafka.topic()
    kafka.send(topic, ({"key": key, "value": "1"} for key in ['"-"'] * 9 + ["{"]))
    flags = topic, "-b", kafka.brokers, "--from", "earliest", "--key-format", "json", "--json"
    [line] = command(capfd, "survey", *flags, status=1).rows
    assert "--missing -" in line["notes"][-1]
    assert "not JSON" in line["findings"][0]["text"]
    assert "--missing" not in command(capfd, "survey", *flags, "--missing", "-", status=1).stdout


def test_a_topic_is_surveyed_and_its_fields_ranked(kafka, capfd):
    topic = kafka.topic()
    kafka.send(topic, ({"key": "\x1b[2J", "value": json.dumps(record)} for record in RECORDS))
    flags = topic, "-b", kafka.brokers, "--from", "earliest"
    table = command(capfd, "survey", *flags).stdout
    assert "only 1 key for 4 partitions" in table
    assert "\x1b" not in table
    assert table.startswith("1 topic, all time: 1 with findings.")
    lines = command(capfd, "survey", *flags, "--fields", "--json").rows
    assert [line["field"] for line in lines] == ["user.id", "kind", "@key", "note"]


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (not_authorised("t"), "ask for the Read and Describe ACLs"),
        (KafkaAccessError("not authorised by the proxy"), "not authorised by the proxy"),
    ],
)
def test_only_a_topic_that_the_acls_forbid_is_said_to_need_them(
    kafka, capfd, monkeypatch, error, reason
):
    kafka.send_keys(topic := kafka.topic(), "abc")
    monkeypatch.setattr(Fetcher, "fetch", lambda *_: {str((topic, 0)): Fetched(failure=error)})
    (line,) = command(capfd, "survey", topic, "-b", kafka.brokers, "--json", status=1).rows
    assert reason in line["findings"][0]["text"]


def test_fail_on_gives_status_3_only_for_its_kinds(kafka, capfd):
    kafka.send_keys(troubled := kafka.topic(), "a" * 200)
    kafka.send_keys(healthy := kafka.topic(), "abc")
    flags = "-b", kafka.brokers, "--json", "--fail-on"
    assert command(capfd, "survey", troubled, *flags, "few_keys", status=3).rows
    command(capfd, "survey", troubled, *flags, "any", status=3)
    command(capfd, "survey", troubled, *flags, "split_key")
    command(capfd, "survey", healthy, *flags, "any")


def test_to_ends_the_span_and_the_span_is_by_default_its_last_hour(kafka, capfd):
    times = [YESTERDAY + minutes * MINUTE for minutes in range(180)]
    kafka.send(topic := kafka.topic(), ({"key": str(time), "timestamp": time} for time in times))
    flags = topic, "-b", kafka.brokers, "--to", times[120]
    assert command(capfd, "survey", *flags, "--json").rows[0]["records"] == 60
    assert command(capfd, "survey", *flags, "--from", times[90], "--json").rows[0]["records"] == 30
    assert command(capfd, "survey", *flags, "--fields", "--json").rows[0]["records"] == 60


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from 1h --to 2h", "--from 1h is not before --to"),
        ("--from 2999-01-01", "is in the future"),
        ("--to earliest", "--to earliest would survey nothing"),
        ("--max-bytes 200", "at least 10kB"),
        ("--max-bytes lots", "such as 200MB"),
    ],
)
def test_a_span_or_budget_that_makes_no_sense_is_refused(capfd, flags, message):
    done = command(capfd, "survey", "-b", "127.0.0.1:1", *flags.split(), status=2)
    assert message in " ".join(done.stderr.split())


@pytest.mark.parametrize(
    ("text", "size"),
    [("2MB", 2 * 10**6), ("1.5 GiB", 3 * 2**29), ("4g", 4 * 10**9), ("1000000", 10**6)],
)
def test_sizes_are_read_in_their_usual_spellings(text, size):
    assert byte_size(text) == size


def test_empty_keys_that_the_producer_spreads_are_not_split(kafka, capfd):
    kafka.send(topic := kafka.topic(), ({"key": "", "partition": n % 4} for n in range(400)))
    assert command(capfd, "survey", topic, "-b", kafka.brokers, "--json").rows[0]["findings"] == []


def test_fields_from_slices_have_the_shares_of_the_whole_span(kafka, capfd):
    values = [{"kind": "large", "text": "x" * 3000}] * 2000 + [{"kind": "small"}] * 2000
    records = ({"value": json.dumps(each), "partition": n % 4} for n, each in enumerate(values))
    kafka.send(topic := kafka.topic(), records)
    flags = topic, "-b", kafka.brokers, "--fields", "--max-bytes", "2MB", "--json"
    [kind] = [row for row in command(capfd, "survey", *flags).rows if row["field"] == "kind"]
    assert kind["top"][0]["count"] / kind["records"] == pytest.approx(0.5, abs=0.07)
    assert (kind["estimates"]["f0"]["lower"], kind["estimates"]["f0"]["upper"]) == (2, None)


LOG_LINES = [
    'Mar 21 10:05:00 lb1 haproxy[141]: 203.0.113.1:4000 fe be/s1 200 "GET / HTTP/1.1"',
    "ts=2025-03-21T10:05:00Z level=info",
    "2025-03-21 10:05:00,123 INFO started",
    "1742551500.123 45 203.0.113.1 TCP_MISS/200 512 GET",
]


@pytest.mark.parametrize("line", LOG_LINES)
def test_a_logs_first_line_is_taken_for_a_header_only_with_a_warning(tmp_path, capfd, line):
    (path := tmp_path / "app.log").write_text(f"{line}\n" * 20)
    assert "--pattern REGEX" in command(capfd, "survey", path, "--fields").stderr


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("name of the first customer", ()),
        ("line 1", ()),
        ("at,10:00:00", ("--columns=at,10:00:00",)),
    ],
)
def test_an_unusual_header_is_still_one(tmp_path, capfd, header, flags):
    (path := tmp_path / "table.csv").write_text(f"{header}\n" * 20)
    done = command(capfd, "survey", path, "--fields", "--json", *flags)
    assert {row["field"] for row in done.rows} == set(header.split(","))
    assert "seems to have no header" not in done.stderr


@pytest.mark.parametrize("headers", [[], [("host", b"lb1")]])
def test_a_topic_of_log_lines_is_advised_a_pattern(kafka, capfd, headers):
    kafka.send(topic := kafka.topic(), ({"value": each, "headers": headers} for each in LOG_LINES))
    assert "--pattern" in command(capfd, "survey", topic, "-b", kafka.brokers, "--fields").stderr
