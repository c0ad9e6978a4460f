"""`pattern` and `records` in the transforms."""

import json
import re
from collections import Counter
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.yaml import main as beam_yaml

from beam_moments.transforms import DecodeFields, FrequencyMoments, KafkaMoments, MomentsFn
from beam_moments.transforms.errors import UsageError
from tests import logs
from tests.transforms.engines import batch_pipeline, collected, elements_of, run_each

EVENTS, REQUESTS = logs.events(100), logs.requests(1500)
DOCUMENTS = logs.batched(EVENTS)
TEXTS = list(map(json.dumps, DOCUMENTS))
EXPECTED = Counter((it["region"], it["who"]["arn"]) for it in EVENTS if it["size"] > 2)
ARGUMENTS = {"by": "region", "where": "size>2", "records": "Records"}


class Line(NamedTuple):
    line: str | None


def counts(rows):
    return {(row.group, top.key): top.count for row in rows for top in row.top}


def test_lines_of_a_text_file_are_counted_by_a_pattern(tmp_path):
    (path := tmp_path / "access.log").write_text("\ufeff" + logs.access_log(REQUESTS) + "garbage")
    arguments = {"by": "status", "pattern": "access", "top": 50}
    with batch_pipeline() as pipeline:
        lines = pipeline | beam.io.ReadFromText(str(path))
        of = collected(lines | FrequencyMoments.Of("ip", **arguments))
        combined = collected(lines | beam.CombineGlobally(MomentsFn("ip", **arguments)))
    for rows in (of, *combined):
        assert counts(rows) == Counter((it["status"], it["ip"]) for it in REQUESTS)
        assert sum(row.records for row in rows) == len(REQUESTS) + 1


def test_elements_of_lists_are_counted_in_whatever_holds_them():
    table = pa.Table.from_pylist(DOCUMENTS)
    holders = {
        "dicts": DOCUMENTS,
        "text": TEXTS,
        "rows": [beam.Row(**each) for each in DOCUMENTS],
        "batches": table.to_batches(1),
        "frame": [table.to_pandas()],
    }
    combine = beam.CombineGlobally(MomentsFn("who.arn", **ARGUMENTS)) | beam.FlatMap()
    for steps in (FrequencyMoments.Of("who.arn", **ARGUMENTS), combine):
        for name, rows in run_each(holders, steps).items():
            assert counts(rows) == EXPECTED, name


@pytest.mark.parametrize("decoded_first", [False, True])
def test_elements_keep_the_window_of_their_list(decoded_first):
    steps = FrequencyMoments.Of("name", records="[]")
    if decoded_first:
        steps = DecodeFields("name", records="[]") | FrequencyMoments.Of("name")
    lists = [json.dumps(each["Records"]) for each in DOCUMENTS[:4]]
    with batch_pipeline() as pipeline:
        placed = elements_of(pipeline, enumerate([*lists, "[]", "not JSON"]))
        stamped = placed | beam.MapTuple(lambda second, text: TimestampedValue(text, second))
        rows = collected(stamped | beam.WindowInto(FixedWindows(1)) | steps)
    found = {int(row.window_start[-2]): (row.records, row.undecodable) for row in rows}
    assert found == {1: (1, 0), 2: (2, 0), 3: (3, 0), 5: (1, 1)}


def test_decoded_elements_have_their_key_and_a_bad_value_is_rejected_once():
    pairs = [(b"a", TEXTS[2]), (b"b", TEXTS[0]), (b"c", "{"), (b"d", TEXTS[1])]
    batch = pa.record_batch(list(map(list, zip(*pairs, strict=True))), ["key", "value"])
    for elements in (pairs, [batch]):
        with batch_pipeline() as pipeline:
            decode = DecodeFields("@key", "size", records="Records").with_undecodable()
            fields, rejects = map(collected, elements_of(pipeline, elements) | decode)
        if elements is not pairs:
            fields, rejects = fields[0].to_pylist(), rejects[0].to_pylist()
        found = [(each["@key"], each["size"]) for each in fields]
        assert found == [("a", "1"), ("a", "2"), (None, None), ("d", "0")]
        assert [each["key"] for each in rejects] == [b"c"]


def test_decode_fields_takes_a_pattern():
    [rows] = run_each({"": ["a=1", "b"]}, DecodeFields("n", pattern=r"=(?P<n>\d)")).values()
    assert rows == [{"n": "1", "@undecodable": None}, {"n": None, "@undecodable": ["n"]}]


@pytest.mark.parametrize("each", [False, True])
def test_kafka_moments_takes_both(kafka, each):
    kafka.send(topic := kafka.topic(), ({"value": f"> {text}"} for text in TEXTS))
    arguments = ARGUMENTS | {"pattern": "> (?P<m>.*)", "records": "m.Records", "each": each}
    with batch_pipeline() as pipeline:
        rows = collected(
            pipeline | KafkaMoments(topic, kafka.brokers, fields="who.arn", **arguments)
        )
    assert {(it["group"], top["key"]): top["count"] for it in rows for top in it["top"]} == EXPECTED


def test_mistakes_are_refused_before_the_job_starts():
    with pytest.raises(UsageError, match="pattern has no group for the field 'host'"):
        FrequencyMoments.Of("host", pattern="access")
    with pytest.raises(UsageError, match="pattern has no named group"):
        DecodeFields("a", pattern=".")
    with pytest.raises(UsageError, match="live_keys=True cannot go with records"):
        KafkaMoments("t", "localhost:1", live_keys=True, records="Records")


@pytest.mark.parametrize("element", [{"ip": "a"}, {"line": 5}, pa.table({"ip": ["a"]})])
def test_pattern_refuses_elements_that_are_not_lines(element):
    fn = MomentsFn("ip", pattern="access")
    with pytest.raises(TypeError, match="take lines as str or bytes, not this"):
        fn.add_input(fn.create_accumulator(), element)


def holders_of_lines(lines):
    table = pa.table({"line": lines})
    return {
        "text": lines,
        "dicts": table.to_pylist(),
        "rows": [beam.Row(line=each) for each in lines],
        "tuples": list(map(Line, lines)),
        "batches": table.to_batches(7),
        "dictionary": [pa.table({"line": table["line"].dictionary_encode()})],
        "large": [table.cast(pa.schema({"line": pa.large_string()}))],
        "frame": [table.to_pandas()],
        "objects": [table.to_pandas().astype(object)],
    }


@pytest.mark.parametrize(
    ("lines", "field", "arguments", "keys"),
    [
        (
            list(map(logs.access_line, REQUESTS[:30])),
            "ip",
            {"pattern": "access"},
            [it["ip"] for it in REQUESTS[:30]],
        ),
        (TEXTS, "name", {"records": "Records"}, [it["name"] for it in EVENTS]),
        (['[{"a": "x"}]', "[]"], "a", {"records": "[]"}, ["x"]),
    ],
    ids=["pattern", "records", "arrays"],
)
def test_lines_are_read_from_whatever_holds_them(lines, field, arguments, keys):
    holders = holders_of_lines([*lines, None, "garbage"])
    combine = beam.CombineGlobally(MomentsFn(field, top=50, **arguments)) | beam.FlatMap()
    for steps in (FrequencyMoments.Of(field, top=50, **arguments), combine):
        for name, [row] in run_each(holders, steps).items():
            assert {top.key: top.count for top in row.top} == Counter(keys), name
            assert (row.records, row.missing, row.undecodable) == (len(keys) + 2, 1, 1), name


def test_path_may_start_at_the_line():
    elements = {"": [beam.Row(line=each) for each in TEXTS]}
    [[row]] = run_each(elements, FrequencyMoments.Of("name", records="line.Records")).values()
    assert row.f1 == len(EVENTS)


def test_compiled_pattern_is_refused_with_the_remedy():
    for transform in (FrequencyMoments.Of, MomentsFn, DecodeFields):
        with pytest.raises(TypeError, match=r"give a compiled one's \.pattern"):
            transform("a", pattern=re.compile("(?P<a>.)"))


def test_yaml_reads_a_log(tmp_path):
    (path := tmp_path / "access.log").write_text(logs.access_log(REQUESTS[:9]))
    steps = [
        {"type": "ReadFromText", "config": {"path": str(path)}},
        {"type": "Of", "config": {"fields": "ip", "pattern": "access"}},
        {"type": "MapToFields", "config": {"language": "python", "fields": {"n": "int(f1)"}}},
        {"type": "AssertEqual", "config": {"elements": [{"n": 9}]}},
    ]
    of = {"Of": "beam_moments.transforms.FrequencyMoments.Of"}
    spec = {
        "pipeline": {"type": "chain", "transforms": steps},
        "providers": [{"type": "python", "config": {}, "transforms": of}],
    }
    beam_yaml.run([f"--yaml_pipeline={json.dumps(spec)}", "--runner=FnApiRunner"])
