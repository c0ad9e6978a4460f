"""--where in the commands, against plain counting."""

import csv
import json

import fastavro
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.exact_rows import by_window, moments, reported, tally, values
from tests.pipelines.in_process import command
from tests.topics import MINUTE, YESTERDAY

EVENTS = [
    {
        "user": f"u{n * n % 23}",
        "type": None if n % 11 == 0 else "view" if n % 3 or 100 <= n < 200 else "buy",
        "amount": n % 7 * 25.5,
        "id": 2**62 + n,
        "paid": n % 2 == 0,
        "ts": YESTERDAY + 600 * n,
    }
    for n in range(300)
]
BOUGHT = [event for event in EVENTS if event["type"] == "buy"]
TIMED = "--time-field", "ts", "--window", "1m"


def write(path, records=EVENTS):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".parquet":
        parquet.write_table(pa.Table.from_pylist(records), path)
    elif path.suffix == ".avro":
        kinds = ["string", ["null", "string"], "double", "long", "boolean", "long"]
        fields = [{"name": n, "type": kind} for n, kind in zip(records[0], kinds, strict=True)]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "R", "fields": fields}, records)
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            rows = ({**each, "paid": json.dumps(each["paid"])}.values() for each in records)
            csv.writer(file).writerows([map(str.title, records[0]), *rows])
    else:
        path.write_text("".join(f"{r if isinstance(r, str) else json.dumps(r)}\n" for r in records))
    return path


def flags(*conditions):
    return [part for condition in conditions for part in ("--where", condition)]


def windows(events):
    return by_window([(each["ts"], each["user"]) for each in events], MINUTE)


@pytest.fixture
def scan(capfd):
    return lambda *more, **status: command(
        capfd, "scan", "--json", "--field", "user", *more, **status
    )


@pytest.fixture
def events(tmp_path):
    return write(tmp_path / "events.jsonl")


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet", "avro"])
def test_every_format_is_filtered_alike(scan, tmp_path, suffix):
    where = ["type!=view", "amount>=51", f"id>{2**62 + 6}", "paid=true", "user!~9$"]
    wanted = [
        e
        for e in EVENTS[7:]
        if e["type"] != "view" and e["amount"] >= 51 and e["paid"] and e["user"][-1] != "9"
    ]
    done = scan(write(tmp_path / f"events.{suffix}"), *TIMED, *flags(*where))
    assert reported(done.rows) == windows(wanted)
    assert done.rows[0]["where"] == sorted(where)
    counts = tally(done.stderr)
    assert (counts["counted"], counts["filtered"]) == (len(wanted), len(EVENTS) - len(wanted))
    assert "warning" not in done.stderr


def test_without_a_filter_nothing_mentions_one(scan, events):
    done = scan(events)
    assert "where" not in done.rows[0]
    assert "filtered" not in done.stderr


def test_a_filtered_record_has_no_faults_no_group_and_no_window(scan, tmp_path):
    others = [{"type": "view", "user": "x", "amount": "much", "ts": "never"}, "{broken"]
    path = write(tmp_path / "events.jsonl", [*EVENTS, *others])
    done = scan(path, *TIMED, "--by", "type", "--weight", "amount", *flags("type=buy"))
    assert [(row["group"], row["records"]) for row in done.rows] == [
        ("buy", each["f1"]) for each in windows(BOUGHT).values()
    ]
    assert {name: count for name, count in tally(done.stderr).items() if count} == {
        "read": len(EVENTS) + 2,
        "counted": len(BOUGHT),
        "undecodable": 1,
        "filtered": len(EVENTS) - len(BOUGHT) + 1,
    }
    assert "much" not in done.stderr
    assert "never" not in done.stderr


def test_records_outside_the_span_are_not_also_filtered(scan, events):
    counts = tally(scan(events, *TIMED, "--to", YESTERDAY + MINUTE, *flags("type=buy")).stderr)
    assert counts["read"] == counts["counted"] + counts["filtered"] == 100


def test_missing_applies_to_conditions_and_lists(scan, tmp_path):
    records = [{"user": "a", "tags": ["-"]}, {"user": "b", "tags": ["-", "x"]}, {"user": "c"}]
    path = write(tmp_path / "tags.jsonl", records)
    [row] = scan(path, "--missing", "-", *flags("tags[]=")).rows
    assert {top["key"] for top in row["top"]} == {"a", "c"}
    assert "use --where 'tags[]=x'" in scan(path, *flags("tags=x")).stderr


def test_each_column_of_a_table_has_its_own_decimal_mark(scan, tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text("user;price;kg\na;1.234,50;0.5\nb;99,5;1.5\nc;1.000;2.125\nd;€500;1\n")
    done = scan(path, "--weight", "kg", *flags("price>=1000"))
    assert {top["key"]: top["count"] for top in done.rows[0]["top"]} == {"a": 0.5, "c": 2.125}
    assert "line 5: the value '€500' in 'price' is not a number" in done.stderr
    path.write_text('user,price\na,"1,234"\n')
    assert "--decimal" in scan(path, *flags("price>5"), status=2).stderr


def test_a_folder_is_a_field(scan, tmp_path):
    write(tmp_path / "day=1" / "a.parquet", EVENTS[:100])
    write(tmp_path / "day=2" / "a.parquet", EVENTS[100:])
    done = scan(tmp_path, *flags("day>1"))
    assert values(done.rows[0]) == moments(each["user"] for each in EVENTS[100:])
    assert "warning" not in done.stderr


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
def test_a_field_that_no_record_has_is_a_warning(scan, tmp_path, suffix):
    done = scan(write(tmp_path / f"events.{suffix}"), *flags("tipe!=view"))
    assert done.rows[0]["records"] == len(EVENTS)
    [warning] = (line for line in done.stderr.lower().splitlines() if "warning" in line)
    assert "'tipe'. did you mean 'type'? fields seen: user, type," in warning


@pytest.mark.parametrize(
    ("condition", "hint"),
    [
        ("paid=True", "use --where paid=true"),
        ("amount=25.50", "use --where amount=25.5"),
        ("user+type=x", "Only a counted field, a group or a time can be a composite"),
    ],
)
def test_a_scan_in_which_nothing_matches_says_so(scan, tmp_path, condition, hint):
    done = scan(write(tmp_path / "events.jsonl", [*EVENTS, "{broken"]), *flags(condition))
    assert [(row["records"], row["skipped"]["undecodable"]) for row in done.rows] == [(1, 1)]
    assert "No record that can be decoded meets --where" in done.stderr
    assert hint in done.stderr


def test_no_match_gives_no_row(scan, events):
    done = scan(events, *flags("type=refund"))
    assert not done.rows
    assert "No record meets --where" in done.stderr


def test_composites_and_lists_of_matching_records(capfd, tmp_path):
    records = [{"u": "a", "tags": ["x", "y"]}, {"u": "b", "tags": ["y"]}, {"u": "c", "tags": ["x"]}]
    path = write(tmp_path / "tags.jsonl", records)
    [row] = command(capfd, "scan", path, "--json", "--field", "u+tags[]", *flags("tags[]=x")).rows
    assert (row["records"], values(row)) == (2, moments(["ax", "ay", "cx"]))


def test_a_scan_whose_matches_cannot_be_counted_fails(scan, events):
    done = scan(events, "--weight", "user", *flags("type=buy"), status=1)
    assert "no record could be counted" in done.stderr


def test_rows_of_different_filters_stay_apart(capfd, scan, events, tmp_path):
    files = [tmp_path / f"{name}.jsonl" for name in ("all", "bought", "again")]
    wheres = [], ["type=buy", "id>0"], ["id>0", "type=buy", "id>0"]
    for file, where in zip(files, wheres, strict=True):
        file.write_text(scan(events, *TIMED, "--keep-sketches", *flags(*where)).stdout)
    rolled = command(capfd, "rollup", *files, "--json").rows
    assert [(row.get("where"), values(row)) for row in rolled] == [
        (None, moments(each["user"] for each in EVENTS)),
        (["id>0", "type=buy"], moments(each["user"] for each in BOUGHT)),
    ]
    assert "Only records where id>0 and type=buy." in command(capfd, "rollup", *files).stdout
    [found] = command(capfd, "compare", *files[:2], "--json").rows
    assert (found["a"].get("where"), found["b"]["where"]) == (None, ["id>0", "type=buy"])
    mixed = command(capfd, "compare", tmp_path / "[ab]*.jsonl", files[0], status=2)
    assert "several sources or filters" in mixed.stderr


def test_survey_judges_the_fields_of_the_matching_records(capfd, events):
    survey = "survey", events, "--fields", "--json"
    lines = {line["field"]: line for line in command(capfd, *survey, *flags("type=buy")).rows}
    assert values(lines["user"]) == moments(each["user"] for each in BOUGHT)
    assert "meets --where" in command(capfd, *survey, *flags("type=x"), status=1).stderr


@pytest.fixture(scope="module")
def topic(kafka):
    """Partition 0 also has a record that is not JSON."""
    name = kafka.topic()
    records = [
        {
            "key": each["user"],
            "value": json.dumps(each),
            "timestamp": each["ts"],
            "partition": n % 4,
            "headers": {"app": "web" if n % 5 else "ios"},
        }
        for n, each in enumerate(EVENTS)
    ]
    kafka.send(name, [*records, {"value": "{broken", "timestamp": YESTERDAY, "partition": 0}])
    return name, "-b", kafka.brokers


def test_conditions_on_the_parts_of_a_kafka_record(scan, topic):
    done = scan(*topic, "--window", "1m", *flags("@partition=3", "@header.app=web", "@size>108"))
    wanted = [
        each
        for n, each in enumerate(EVENTS)
        if n % 4 == 3 and n % 5 and len(json.dumps(each) + each["user"]) > 108
    ]
    assert 0 < len(wanted) < 60
    assert reported(done.rows) == windows(wanted)
    # The broken record is known to be in another partition.
    assert tally(done.stderr)["undecodable"] == 0
    assert "warning" not in done.stderr


def test_a_record_that_cannot_be_tested_is_undecodable(capfd, topic):
    done = command(capfd, "scan", *topic, "--json", "--field", "@partition", *flags("type!=view"))
    assert done.rows[0]["skipped"]["undecodable"] == 1
    assert values(done.rows[0])["f1"] == sum(each["type"] != "view" for each in EVENTS)


def test_state_belongs_to_its_filter_in_any_order(scan, topic, tmp_path):
    arguments = *topic, "--state", tmp_path
    first = scan(*arguments, *flags("type=buy", "id>0")).rows
    assert scan(*arguments, *flags("id>0", "type=buy")).rows == first
    assert "--where was ['id>0', 'type=buy']" in scan(*arguments, status=2).stderr


def test_live_keys_refuses_a_filter(scan, topic):
    done = scan(*topic, "--live-keys", *flags("type=buy"), status=2)
    assert "--live-keys cannot go with --where" in done.stderr


def test_survey_judges_the_partitions_of_the_matching_records(capfd, topic):
    survey = "survey", *topic, "--from", "earliest", "--json"
    [line] = command(capfd, *survey, *flags("@partition>0", "paid=true")).rows
    assert values(line) == moments(each["user"] for each in EVENTS[2::4])
    assert line["busiest_partition"] == {"partition": 2, "load": 4}
    done = command(capfd, *survey, *flags("@partition>0", "tipe=buy"))
    assert done.rows[0]["findings"] == [{"kind": "idle", "text": "no record of 301 meets --where"}]
    assert "Did you mean 'type'?" in done.stderr
