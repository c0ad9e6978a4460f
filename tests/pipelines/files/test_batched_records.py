"""--records in files, against plain counting."""

import csv
import gzip
import io
import json
import random
from collections import Counter

import pytest

from beam_moments.pipelines.files import lines
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.json import indented
from beam_moments.pipelines.files.reading import read_files
from beam_moments.transforms.decoding.decoded import key_column
from beam_moments.transforms.decoding.selection import Selection
from tests import logs
from tests.exact_rows import by_window, millis, moments, reported, tally, values
from tests.pipelines.files.writing import avro, parquet
from tests.pipelines.in_process import command

EVENTS = logs.events(300)
DOCUMENTS = logs.batched(EVENTS)
LISTS = [each["Records"] for each in DOCUMENTS]
TIMED = "--time-field", "ts", "--window", "5m"
ARN = {"type": "record", "name": "Who", "fields": [{"name": "arn", "type": "string"}]}
TYPES = "string", ARN, "string", "long", {"type": "array", "items": "string"}, "long"
FIELDS = [{"name": name, "type": kind} for name, kind in zip(EVENTS[0], TYPES, strict=True)]
AVRO_LIST = {"type": "array", "items": {"type": "record", "name": "Element", "fields": FIELDS}}


def as_csv(cells):
    csv.writer(text := io.StringIO()).writerows([("id", "Records"), *enumerate(cells)])
    return text.getvalue()


def indent(documents, between="\n", **options):
    return between.join(json.dumps(each, indent=2, **options) for each in documents)


FILES = {
    "one line": ("Records", json.dumps({"Records": EVENTS})),
    "gzip": ("Records[]", gzip.compress(json.dumps({"Records": EVENTS}).encode())),
    "indented": ("Records", indent([{"Records": EVENTS}])),
    "windows": ("Records", indent(DOCUMENTS).replace("\n", "\r\n").encode("utf-16")),
    "bom": ("Records", "\ufeff" + indent(DOCUMENTS, "\n\ufeff")),
    "indented and joined": ("Records", indent(DOCUMENTS, "")),
    "joined": ("Records", "".join(map(json.dumps, DOCUMENTS))),
    "spaced": ("Records", " ".join(map(json.dumps, DOCUMENTS))),
    "spaced arrays": ("[]", " ".join(map(json.dumps, LISTS))),
    "a record a line": ("Records", '{"Records": [\n' + ",\n".join(map(json.dumps, EVENTS)) + "]}"),
    "json lines": ("Records", logs.json_lines(DOCUMENTS)),
    "array": ("[]", indent([EVENTS])),
    "arrays": ("[]", logs.json_lines(LISTS)),
    "nested": ("a.b[].Records", json.dumps({"a": {"b": DOCUMENTS}})),
    "json in a string": ("m.Records", logs.json_lines({"m": json.dumps(it)} for it in DOCUMENTS)),
    "csv": ("Records", as_csv(map(json.dumps, LISTS))),
    "parquet": ("Records", parquet({"Records": LISTS})),
    "nested parquet": ("b[].Records", parquet({"b": [DOCUMENTS[:9], DOCUMENTS[9:]]})),
    "avro": ("Records", avro(DOCUMENTS, Records=AVRO_LIST)),
}


@pytest.fixture
def scan(capfd, tmp_path):
    def scan(content, *options, status=0):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return command(capfd, "scan", path, "--json", *options, status=status)

    return scan


@pytest.mark.parametrize("kind", FILES)
def test_each_element_has_its_own_time_group_weight_and_filter(scan, kind):
    path, content = FILES[kind]
    options = "--field", "who.arn", "--by", "region", "--weight", "size", "--where", "name!=Get0"
    done = scan(content, "--records", path, *options, *TIMED)
    expected, kept = Counter(), [it for it in EVENTS if it["name"] != "Get0"]
    for it in kept:
        expected[it["ts"] // 300_000 * 300_000, it["region"], it["who"]["arn"]] += it["size"]
    assert +expected == {
        (millis(row["window_start"]), row["group"], top["key"]): top["count"]
        for row in done.rows
        for top in row["top"]
    }
    assert +Counter(tally(done.stderr)) == {"read": 300, "counted": len(kept), "filtered": 18}


@pytest.mark.parametrize("kind", ["json lines", "parquet"])
def test_list_within_an_element_is_counted_as_in_any_record(scan, kind):
    done = scan(FILES[kind][1], "--records", "Records", "--field", "tags[]", *TIMED)
    pairs = [(it["ts"], tag) for it in EVENTS for tag in it["tags"]]
    assert reported(done.rows) == by_window(pairs, 300_000)


@pytest.mark.parametrize("kind", ["indented and joined", "joined", "json lines", "bom"])
@pytest.mark.parametrize("size", [7, 5000])
def test_documents_are_found_wherever_the_blocks_end(scan, monkeypatch, kind, size):
    monkeypatch.setattr(lines, "BLOCK_BYTES", size)
    done = scan(FILES[kind][1], "--records", "Records", "--field", "name")
    assert values(done.rows[0]) == moments(it["name"] for it in EVENTS)


def test_brackets_within_strings_end_no_document(scan):
    names = ["}{", '}{"a', "}{ ", "]\n["]
    documents = [{"Records": [{"name": name}, {name: 1, "name": name}]} for name in names]
    for text in ("".join(map(json.dumps, documents)), indent(documents)):
        done = scan(text, "--records", "Records", "--field", "name")
        assert values(done.rows[0]) == moments(names * 2)


def test_several_cloudtrail_files_are_one_source(capfd, tmp_path):
    for number, document in enumerate(DOCUMENTS):
        (tmp_path / f"{number}.json.gz").write_bytes(gzip.compress(json.dumps(document).encode()))
    options = "--records", "Records", "--field", "name", *TIMED, "--json"
    done = command(capfd, "scan", tmp_path, *options)
    assert reported(done.rows) == by_window([(it["ts"], it["name"]) for it in EVENTS], 300_000)


def test_time_within_a_list_is_refused_with_advice_that_gives_the_right_hours(scan):
    times = [f"2025-03-21T{each}:00Z" for each in ("09:58", "10:01", "10:02")]
    text = json.dumps({"Records": [{"eventName": "Get", "eventTime": each} for each in times]})
    within = "--field", "Records[].eventName", "--time-field", "Records[].eventTime"
    message = scan(text, *within, "--window", "1h", status=2).stderr
    assert "use --records Records, and name its fields from within it, as in 'eventTime'" in message
    assert "Records.0" not in message
    advised = "--records", "Records", "--field", "eventName", "--time-field", "eventTime"
    rows = scan(text, *advised, "--window", "1h").rows
    assert [(row["window_start"][11:16], row["records"]) for row in rows] == [
        ("09:00", 1),
        ("10:00", 2),
    ]


@pytest.mark.parametrize(
    ("line", "outcomes", "message"),
    [
        ('{"r": []}', {}, "line 2: the list of --records r is empty"),
        ('{"x": 1}', {"missing": 1}, "line 2: there is no list for --records r"),
        ('{"r": null}', {"missing": 1}, "line 2: there is no list for --records r"),
        ('{"r": {"a": 1}}', {"undecodable": 1}, "line 2: the field 'r' holds a value that is not"),
        ('{"r": "text"}', {"undecodable": 1}, "is not a list of records"),
        ('{"r": [{"a": 1}, {"a"', {"undecodable": 1}, "line 2: not JSON"),
        ('{"r": [null, 5, {}]}', {"missing": 3}, ""),
        (r'{"r": [{}, {"a": "\ud83d"}]}', {"missing": 1, "undecodable": 1}, "line 2, element 2:"),
    ],
)
def test_tally_says_what_became_of_a_line_with_no_good_list(scan, line, outcomes, message):
    good = '{"r": [{"a": 1}, {"a": 2}]}'
    done = scan(f"{good}\n{line}\n{good}\n", "--records", "r", "--field", "a")
    read = 4 + sum(outcomes.values())
    assert +Counter(tally(done.stderr)) == {"read": read, "counted": 4, **outcomes}
    assert values(done.rows[0]) == moments("1212")
    assert message in done.stderr


def test_null_list_in_parquet_is_missing(scan):
    content = parquet({"r": [[{"a": 1}], None, [], [None, {"a": 2}]]})
    done = scan(content, "--records", "r", "--field", "a")
    assert +Counter(tally(done.stderr)) == {"read": 4, "counted": 2, "missing": 2}


def test_broken_indented_document_is_located_and_spoils_no_other(scan):
    text = indent([{"r": [{"a": 1}]}, {"r": [{"a": 2}]}, {"r": [{"a": 3}]}]).replace("2", "?")
    done = scan(text, "--records", "r", "--field", "a")
    assert +Counter(tally(done.stderr)) == {"read": 3, "counted": 2, "undecodable": 1}
    assert "line 8: not JSON" in done.stderr


def test_document_may_be_longer_than_a_line_but_has_a_limit(scan, monkeypatch):
    monkeypatch.setattr(lines, "MAX_RECORD_BYTES", 100)
    options = FILES["one line"][1], "--records", "Records", "--field", "name"
    assert scan(*options).rows[0]["records"] == len(EVENTS)
    monkeypatch.setattr(indented, "MAX_DOCUMENT_BYTES", 100)
    assert "larger than the limit" in scan(*options, status=1).stderr


def test_pattern_may_give_the_list(scan):
    text = "".join(f"INFO {json.dumps(each)}\n" for each in DOCUMENTS)
    done = scan(text, "--pattern", "INFO (?P<m>.*)", "--records", "m.Records", "--field", "name")
    assert values(done.rows[0]) == moments(it["name"] for it in EVENTS)


@pytest.mark.parametrize(
    ("kind", "options", "status", "message"),
    [
        ("one line", ("--records", "records"), 2, "--records records. Did you mean 'Records'?"),
        ("nested", ("--records", "b"), 2, "has a list for --records b. Did you mean 'a.b'?"),
        ("array", ("--records", "Records"), 1, "--records '[]' makes each element a record"),
        ("csv", ("--records", "Recrods"), 2, "--records Recrods. Did you mean 'Records'?"),
        ("parquet", ("--records", "nothing"), 2, "'Records'?\nFields seen: Records[].name"),
        ("one line", ("--records", "Records.0"), 1, "has a list of records"),
        ("parquet", ("--records", "Records.0"), 2, "that is not a list of records"),
        ("one line", ("--records", "Records", "--by", "regoin"), 2, "Did you mean 'region'?"),
        ("parquet", ("--records", "Records", "--by", "regoin"), 2, "Did you mean 'region'?"),
        ("one line", ("--records", ""), 2, "--records needs the path of a list"),
        ("indented", (), 1, "name that with --records PATH"),
        ("array", (), 1, "--records '[]' counts each element"),
    ],
)
def test_mistake_is_named(scan, kind, options, status, message):
    assert message in scan(FILES[kind][1], "--field", "name", *options, status=status).stderr


@pytest.mark.parametrize("order", [1, -1])
def test_path_is_not_blamed_if_some_file_has_the_list(capfd, tmp_path, order):
    (tmp_path / "a.json").write_text('{"digest": 1}')
    (tmp_path / "b.json").write_text(FILES["one line"][1])
    files = [tmp_path / "a.json", tmp_path / "b.json"][::order]
    said = command(capfd, "scan", *files, "--records", "Records", "--field", "nme", status=2).stderr
    assert "has the field 'nme'. Did you mean 'name'?" in said


def test_survey_ranks_the_fields_of_the_elements(capfd, tmp_path):
    (path := tmp_path / "cloudtrail.json").write_text(FILES["indented"][1])
    rows = command(capfd, "survey", path, "--fields", "--records", "Records", "--json").rows
    distinct = {row["field"]: row["estimates"]["f0"]["value"] for row in rows}
    assert distinct == {"name": 9, "who.arn": 5, "region": 2, "size": 10, "ts": 300}


def test_explain_finds_the_elements_behind_a_rise(capfd, tmp_path):
    usual = logs.events(1000)
    flood = [it | {"who": {"arn": "arn:bot"}} for it in usual[600:] * 3]
    (path := tmp_path / "cloudtrail.json").write_text(logs.json_lines(logs.batched(usual + flood)))
    options = "--records", "Records", "--time-field", "ts", "--json"
    [found] = command(capfd, "explain", path, *options).rows
    assert [cause["where"] for cause in found["causes"]] == [["who.arn=arn:bot"]]
    assert ", element " in found["causes"][0]["examples"][0]


def random_documents(count):
    chance = random.Random(count)
    names = ["a", "}{", '} {"a', "]\n[", "é\\", '{"r": [{"a": 1}]}']
    return [
        {"r": [{"a": chance.choice(names), "b": [{"c": None}]}, {"a": chance.randrange(99)}]}
        for _ in range(count)
    ]


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    ("path", "spaces", "between"),
    [
        *(("r", spaces, between) for spaces in (None, 0, 2) for between in ("\n", "", " ")),
        *(("[]", spaces, "\n") for spaces in (None, 2)),
    ],
)
def test_cut_document_takes_no_other_with_it(tmp_path, path, spaces, between, place):
    documents = random_documents(3)
    texts = [json.dumps(it if path == "r" else it["r"], indent=spaces) for it in documents]
    good = [str(it["a"]) for each in documents[:place] + documents[place + 1 :] for it in each["r"]]
    for end in range(1, len(texts[place])):
        cut = [*texts[:place], texts[place][:end], *texts[place + 1 :]]
        (file := tmp_path / "cut.json").write_text(between.join(cut))
        batches = read_files([str(file)], Selection(("a",)), FileFormat(records=path))
        keys = [key for batch in batches for key in batch[key_column(0)].to_pylist()]
        assert [key.decode() for key in keys if key] == good and None in keys, end


@pytest.mark.parametrize("spaces", [None, 2])
def test_document_that_lost_its_start_takes_no_other_with_it(scan, spaces):
    texts = [json.dumps(each, indent=spaces) for each in DOCUMENTS[3:6]]
    for place in range(2):
        text = "\n".join([*texts[:place], texts[0][99:], *texts[place:]])
        done = scan(text, "--records", "Records", "--field", "name", "--format", "jsonl")
        assert +Counter(tally(done.stderr)) == {"read": 13, "counted": 12, "undecodable": 1}


def test_element_of_a_cut_document_is_no_document_though_it_has_such_a_list(scan):
    tree = json.dumps({"r": [{"a": 1, "r": [{"a": 2}]}, {"a": 3}]})
    done = scan(f"{tree[:-5]}\n{tree}", "--records", "r", "--field", "a")
    assert +Counter(tally(done.stderr)) == {"read": 3, "counted": 2, "undecodable": 1}


@pytest.mark.parametrize(
    ("path", "cut", "whole"),
    [("r", '{"r": [{"a": 1}', '{"r": [{"a": 2}]}'), ("[]", '[{"b": [{"a": 1}]', '[{"a": 2}]')],
)
def test_last_value_of_a_cut_document_is_no_document(scan, path, cut, whole):
    done = scan(f"{whole}\n{cut}\n", "--records", path, "--field", "a")
    assert +Counter(tally(done.stderr)) == {"read": 2, "counted": 1, "undecodable": 1}


def test_warning_says_how_many_lines_an_undecodable_record_spans(scan):
    whole = indent([{"r": [{"a": 1}]}]).splitlines()
    text = "\n".join([*whole, *whole[:4], "", *whole, *whole[:3], *whole[:2]])
    done = scan(text, "--records", "r", "--field", "a")
    assert +Counter(tally(done.stderr)) == {"read": 4, "counted": 2, "undecodable": 2}
    assert "line 8: this undecodable record spans 4 lines" in done.stderr


@pytest.mark.parametrize("kind", ["one line", "indented", "array"])
def test_cut_file_blames_no_option(scan, kind):
    path, text = FILES[kind]
    done = scan(text[:999], "--records", path, "--field", "name", status=1)
    assert "cut short" in done.stderr and "Check" not in done.stderr


@pytest.mark.parametrize("between", ["", " "])
@pytest.mark.parametrize("limit", [100, 10**6])
def test_objects_run_together_are_named_without_records(scan, monkeypatch, between, limit):
    monkeypatch.setattr(lines, "MAX_RECORD_BYTES", limit)
    said = scan(between.join(['{"k":1}'] * 50), "--field", "k", status=1).stderr
    assert "no line end between" in said and "jq -c '.' FILE | beam-moments scan -" in said


def test_one_line_of_objects_run_together_stops_no_scan(scan):
    done = scan('{"k":1}{"k":2}\n{"k":3}\n', "--field", "k")
    assert +Counter(tally(done.stderr)) == {"read": 2, "counted": 1, "undecodable": 1}
