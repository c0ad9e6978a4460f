"""Every reader of topics, on records whose schemas' ids are in their headers.

The broker and the serializers are real. The registry is a mock, as Apicurio 2 has no GUIDs.
"""

from collections import Counter
from types import SimpleNamespace

import pytest

from beam_moments.transforms import KafkaMoments
from tests.cli import Running
from tests.integration.lag.groups import commit, unique
from tests.pipelines.in_process import command
from tests.topics import YESTERDAY
from tests.transforms.decoding.batches import record_schema
from tests.transforms.decoding.conftest import registry  # noqa: F401  It is a fixture.
from tests.transforms.decoding.serializers import ID_IN_HEADER, serialized, serializer
from tests.transforms.engines import batch_pipeline, collected

# Ten records a second for 400 s, and from 300 s on twenty more of one user.
EVENTS = [
    (1000 * second + n, "importer" if n >= 10 else f"u{(second + n) % 7}")
    for second in range(400)
    for n in range(30 if second >= 300 else 10)
]
COUNTS = Counter(user for _, user in EVENTS)


@pytest.fixture
def written(broker, registry):  # noqa: F811
    topic = broker.topic(1)
    key = serializer(registry.url, "avro", {"type": "string"}, ID_IN_HEADER)
    value = serializer(registry.url, "avro", record_schema("Event", user="string"), ID_IN_HEADER)
    broker.send(
        topic,
        (
            serialized(topic, key=(key, f"k{time % 3}"), value=(value, {"user": user}))
            | {"timestamp": YESTERDAY + time}
            for time, user in EVENTS
        ),
    )
    flags = "-b", broker.brokers, "--schema-registry", registry.url, "--json"
    return SimpleNamespace(topic=topic, url=registry.url, flags=flags)


def counts(row):
    return {each["key"]: each["count"] for each in row["top"]}


def test_scan_watch_and_kafka_moments_count_them(broker, written, capfd):
    asked = written.topic, *written.flags, "--field", "user"
    [scanned] = command(capfd, "scan", *asked).rows
    live = "--window", "1h", "--from", "earliest", "--idle", "1s"
    with Running("watch", *asked, *live) as running:
        [watched] = running.wait_for(lambda: running.rows)
        running.stop()
    pipeline = batch_pipeline()
    rows = collected(
        pipeline
        | KafkaMoments(written.topic, broker.brokers, fields="user", schema_registry=written.url)
    )
    pipeline.run()
    assert list(map(counts, [scanned, watched, *rows])) == [COUNTS] * 3


@pytest.mark.parametrize("fields", [(), ("--field", "user")])
def test_explain_finds_the_cause_in_them(written, capfd, fields):
    span = "--from", YESTERDAY + 300_000, "--to", YESTERDAY + 400_000
    [found] = command(capfd, "explain", written.topic, *written.flags, *span, *fields).rows
    assert [(each["where"], each["rate"]) for each in found["causes"]] == [(["user=importer"], 20)]


def test_survey_reads_their_keys_and_finds_their_fields(written, capfd):
    asked = "survey", written.topic, *written.flags, "--from", "earliest"
    [line] = command(capfd, *asked, "--key-format", "avro").rows
    assert counts(line) == Counter(f"k{time % 3}" for time, _ in EVENTS)
    [line] = command(capfd, *asked, "--where", "user=importer").rows
    assert line["records"] == COUNTS["importer"]
    lines = {line["field"]: line for line in command(capfd, *asked, "--fields").rows}
    assert counts(lines["user"]) == COUNTS


def test_lag_counts_them(broker, written, capfd):
    commit(broker, group := unique("headers"), {(written.topic, 0): 0})
    [line] = command(capfd, "lag", group, *written.flags, "--field", "user").rows
    assert counts(line) == COUNTS
