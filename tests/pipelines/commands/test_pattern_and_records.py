"""--pattern and --records on topics, against plain counting."""

import io
import json
from collections import Counter

import fastavro
import msgspec
import pytest

from beam_moments.pipelines.notify.explain_command import ExplainCommand
from beam_moments.pipelines.settings.options import Options
from tests import cli, logs
from tests.exact_rows import by_window, final, moments, reported, tally, values
from tests.pipelines.files.test_batched_records import AVRO_LIST
from tests.pipelines.in_process import command
from tests.topics import MINUTE, YESTERDAY

EVENTS, REQUESTS = logs.events(600), logs.requests(1500)
DOCUMENTS = logs.batched(EVENTS)
RECORDS = "--records", "Records"
TIMED = "--time-field", "ts", "--window", "5m"
REPLAY = "--from", "earliest", "--to", "latest"


@pytest.fixture
def topic(kafka):
    return kafka.topic()


@pytest.fixture
def send(kafka, topic):
    def send(payloads, partitions=4):
        records = (
            {
                "key": f"k{n % 3}",
                "value": json.dumps(each) if isinstance(each, dict | list) else each,
                "headers": {"h": f"h{n % 2}"},
                "timestamp": YESTERDAY + n * MINUTE,
                "partition": n % partitions,
            }
            for n, each in enumerate(payloads)
        )
        kafka.send(topic, records)

    return send


@pytest.fixture
def run(capfd, kafka, topic):
    return lambda name, *more, **status: command(
        capfd, name, topic, "-b", kafka.brokers, "--json", *more, **status
    )


def test_log_lines_in_a_topic_are_counted_by_their_own_time(send, run):
    send([*map(logs.access_line, REQUESTS), "garbage", b"\xff", None], partitions=1)
    options = "--pattern", "access", "--field", "ip", "--time-field", "time", "--window", "1m"
    done = run("scan", *options)
    assert reported(done.rows) == by_window([(it["ts"], it["ip"]) for it in REQUESTS], MINUTE)
    outcomes = {"read": 1503, "counted": 1500, "undecodable": 2, "bad time": 1}
    assert +Counter(tally(done.stderr)) == outcomes
    assert "which --pattern access reads" in run("scan", "--field", "ip", status=1).stderr


@pytest.mark.parametrize(("value", "offered"), [("client=a\tpath=/\n", True), (b"\2a", False)])
def test_a_pattern_is_offered_for_text_alone(send, run, value, offered):
    send([value])
    assert ("--pattern REGEX" in run("scan", "--field", "client", status=1).stderr) == offered


def test_a_field_that_no_value_has_gets_no_count_of_repeats(send, kafka, topic):
    send([{"id": 1}] * 3)
    done = cli.run("scan", topic, "-b", kafka.brokers, "--field", "h", "--repeats")
    assert "3 missing" in done.stdout and "repeats" not in done.stdout


@pytest.mark.parametrize(
    ("encode", "options"),
    [
        (json.dumps, RECORDS),
        (lambda it: json.dumps(it["Records"]), ("--records", "[]")),
        (msgspec.msgpack.encode, (*RECORDS, "--value-format", "msgpack")),
        (lambda it: f"> {json.dumps(it)}", ("--pattern", "> (?P<m>.*)", "--records", "m.Records")),
    ],
    ids=["json", "arrays", "msgpack", "pattern"],
)
def test_elements_are_counted_by_their_own_time(send, run, encode, options):
    send(map(encode, DOCUMENTS))
    done = run("scan", *options, "--field", "name", *TIMED)
    assert reported(done.rows) == by_window([(it["ts"], it["name"]) for it in EVENTS], 5 * MINUTE)
    assert +Counter(tally(done.stderr)) == {"read": 600, "counted": 600}


def test_avro_values_hold_lists_too(send, run, tmp_path):
    schema = {"type": "record", "name": "Batch", "fields": [{"name": "Records", "type": AVRO_LIST}]}
    (path := tmp_path / "batch.avsc").write_text(json.dumps(schema))

    def encoded(document):
        fastavro.schemaless_writer(stream := io.BytesIO(), schema, document)
        return stream.getvalue()

    send(map(encoded, DOCUMENTS))
    [row] = run("scan", *RECORDS, "--avro-schema", path, "--field", "who.arn").rows
    assert values(row) == moments(it["who"]["arn"] for it in EVENTS)


def test_each_element_has_its_kafka_records_key_partition_headers_and_time(send, run):
    send(DOCUMENTS)
    options = "--field", "@key+@partition+@header.h+region", "--window", "10m"
    pairs = [
        (YESTERDAY + n * MINUTE, (n % 3, n % 4, n % 2, it["region"]))
        for n, each in enumerate(DOCUMENTS)
        for it in each["Records"]
    ]
    assert reported(run("scan", *RECORDS, *options).rows) == by_window(pairs, 10 * MINUTE)


@pytest.mark.parametrize("field", ["name", "@key"])
def test_value_with_no_good_list_is_one_record_in_the_tally(send, run, field):
    send([DOCUMENTS[3], {"Records": []}, {}, None, {"Records": 5}, "{broken"])
    outcomes = {"read": 7, "counted": 3, "missing": 2, "undecodable": 2}
    assert +Counter(tally(run("scan", *RECORDS, "--field", field).stderr)) == outcomes


def test_topic_of_empty_lists_has_no_record(send, run):
    send([{"Records": []}] * 5)
    done = run("scan", *RECORDS, "--field", "name", "--by", "region", "--where", "size>1", *TIMED)
    assert (done.rows, tally(done.stderr)["read"]) == ([], 0)
    assert "is empty" in done.stderr


def test_wrong_path_is_blamed(send, run):
    send(DOCUMENTS)
    said = run("scan", "--records", "records", "--field", "name").stderr
    assert "No record has a list for --records records. Did you mean 'Records'?" in said


def test_watch_counts_the_elements(send, run):
    send(DOCUMENTS)
    done = run("watch", *REPLAY, *RECORDS, "--field", "name", *TIMED)
    assert +Counter(tally(done.stderr)) == {"read": 600, "counted": 600}
    pairs = [(it["ts"], it["name"]) for it in EVENTS]
    assert reported(final(done.rows)) == by_window(pairs, 5 * MINUTE)


def test_workers_resume_from_state_and_refuse_other_settings(send, run, kafka, topic, tmp_path):
    options = "--field", "name", "--state", tmp_path / "state"
    for half in (DOCUMENTS[:20], DOCUMENTS[20:]):
        send(half)
        rows = cli.scan(topic, "-b", kafka.brokers, *RECORDS, *options, "--workers", 2)
    assert values(rows[0]) == moments(it["name"] for it in EVENTS)
    assert "--records" in run("scan", *options, status=2).stderr
    other = *RECORDS, "--pattern", "(?P<Records>.*)"
    assert "--pattern" in run("scan", *options, *other, status=2).stderr


def test_config_file_takes_both(send, run, tmp_path):
    send(f"> {json.dumps(each['Records'])}" for each in DOCUMENTS)
    (path := tmp_path / "run.toml").write_text("pattern = '> (?P<m>.*)'\nrecords = 'm'\n")
    [row] = run("scan", "--config", path, "--field", "name").rows
    assert values(row) == moments(it["name"] for it in EVENTS)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("scan", (*RECORDS, "--live-keys"), "--live-keys cannot go with --records"),
        ("scan", (*RECORDS, "--weight", "@size"), "@size cannot go with --records"),
        ("scan", (*RECORDS, "--value-format", "text"), "has no list for --records"),
        ("scan", ("--pattern", "access", "--value-format", "msgpack"), "--value-format msgpack"),
        ("scan", ("--pattern", "access", "--field", "agnet"), "Did you mean 'agent'?"),
        ("watch", ("--pattern", "(.)"), "--pattern has no named group"),
        ("survey", RECORDS, "add --fields"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(run, name, options, message):
    assert message in run(name, *options, status=2).stderr


@pytest.mark.parametrize(
    ("payloads", "options", "field", "distinct"),
    [
        (DOCUMENTS, RECORDS, "who.arn", 5),
        (list(map(logs.access_line, REQUESTS[:99])), ("--pattern", "access"), "path", 11),
    ],
    ids=["records", "pattern"],
)
def test_survey_ranks_the_fields(send, run, payloads, options, field, distinct):
    send(payloads)
    rows = run("survey", "--fields", "--from", "earliest", *options).rows
    assert {row["field"]: row["estimates"]["f0"]["value"] for row in rows}[field] == distinct


@pytest.mark.parametrize("named", [(), ("--field", "who.arn", "--field", "@key")])
def test_explain_finds_the_elements_behind_a_rise(kafka, topic, run, named):
    usual = logs.events(1000)
    events = usual + [it | {"who": {"arn": "bot"}} for it in usual[600:] * 3]
    events.sort(key=lambda it: it["ts"])
    values = [json.dumps({"Records": events[at : at + 20]}) for at in range(0, len(events), 20)]
    kafka.send(topic, ({"value": each, "partition": 0} for each in [*values, "{broken"]))
    spans = "--from", "2025-03-21T09:10:00Z", "--to", "2025-03-21T09:50:00Z"
    [found] = run("explain", *RECORDS, "--time-field", "ts", *spans, *named).rows
    [cause] = found["causes"]
    assert cause["where"] == ["who.arn=bot"]
    assert cause["rate"] == pytest.approx(3 / 7, rel=0.01)
    assert '"bot"' in values[int(cause["examples"][0].rpartition(" ")[2])]


def test_command_that_a_notice_offers_explains_log_lines(capfd, kafka, topic):
    flood = [it | {"ip": "198.51.100.7"} for it in REQUESTS[900:] * 3]
    kafka.send(topic, ({"value": logs.access_line(it)} for it in REQUESTS + flood))
    pattern = r"^(?P<ip>\S+) \S+ (?P<user>\S+) \[(?P<time>[^]]+)\]"
    options = Options(brokers=kafka.brokers, pattern=pattern, time_field="time")
    spans = "--from", "2025-03-21T08:15:00Z", "--to", "2025-03-21T08:25:00Z"
    flags = ExplainCommand.of(options).flags
    [found] = command(capfd, "explain", topic, *flags, *spans, "--json").rows
    assert [cause["where"] for cause in found["causes"]] == [["ip=198.51.100.7"]]
    assert ExplainCommand.of(Options(records="Records")).flags == RECORDS
