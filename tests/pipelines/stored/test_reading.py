import gzip
import json

import pytest

from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.pipelines.stored.reading import paths_and_topics, read_rows
from beam_moments.transforms.errors import RunError
from tests.pipelines.dashboard.sample_rows import row

ROWS = [row(0, {"é": 1}), row(1), row(length=0)]
TEXT = "".join(each.to_json().decode() + "\n" for each in ROWS)


def read(source, **options):
    return [found for _, found in read_rows([str(source)], KafkaAccess(**options))]


def altered(**changes):
    return json.dumps(json.loads(row().to_json()) | changes)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-16"),
        TEXT.rstrip().encode(),
        gzip.compress(TEXT.encode()),
        TEXT.replace("T12:00:00Z", "T13:00:00+01:00").encode(),
    ],
    ids=["mark", "utf-16", "no last line end", "gzip", "another zone"],
)
def test_a_file_saved_another_way_gives_the_same_rows(tmp_path, data):
    (tmp_path / "rows").write_bytes(data)
    assert [each.to_json() for each in read(tmp_path / "rows")] == [r.to_json() for r in ROWS]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (TEXT[:200], "truncated"),
        ('{"user": "ann"}', "schema"),
        ("window (UTC)  records F1", "--json"),
        ('{"x":' + "[" * 100_000, "not a row"),
        ('{"schema": 2}', "schema 2, and this release reads 1"),
        (altered(records="many"), "records"),
        (altered(records=-1), "negative"),
        (altered(records=10**400), "range"),
        (altered(sketch="*"), "base64"),
        (altered(window_end=None), "a start and a later end"),
        (altered(window_end="2023-11-15T11:00:00Z"), "a start and a later end"),
        (altered(window_start="2023-11-15T12:00:00"), "time zone"),
    ],
    ids=range(12),
)
def test_damage_is_one_error_with_file_and_line(tmp_path, line, reason):
    (tmp_path / "rows.jsonl").write_text(f"{TEXT}\n{line}\n{TEXT}")
    with pytest.raises(RunError, match=f"rows.jsonl, line 5: .*{reason}"):
        read(tmp_path / "rows.jsonl")


def test_a_topic_is_read_to_its_end_and_damage_is_named_by_offset(kafka):
    topic = kafka.topic()
    values = [*TEXT.splitlines(), None]
    kafka.send(topic, ({"key": "k", "value": value, "partition": 1} for value in values))
    assert read(topic, brokers=kafka.brokers) == ROWS
    kafka.send(topic, [{"value": b"\xff", "partition": 1}])
    with pytest.raises(RunError, match=f"topic {topic}, partition 1, offset 4"):
        read(f"kafka:{topic}", brokers=kafka.brokers)


def test_files_stay_files_when_brokers_are_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("saved", "a.jsonl"):
        (tmp_path / name).touch()
    sources = ["./saved", "saved", "*.jsonl", "-", "rows", "kafka:rows"]
    paths, topics = paths_and_topics(sources, KafkaAccess(brokers="127.0.0.1:1"))
    assert (list(paths), topics) == (["./saved", "a.jsonl", "-"], ["saved", "rows"])
