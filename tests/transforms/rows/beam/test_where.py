"""`where` and `repeats` in the transforms of records."""

import json
import pickle
from collections import Counter

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue
from apache_beam.yaml import main as beam_yaml

from beam_moments.transforms import DecodeFields, FrequencyMoments, KmvFn, MomentsFn
from tests.transforms.engines import batch_pipeline, collected, counter, elements_of, run_each

RECORDS = [{"user": f"u{n % 7}", "type": "abc"[n % 3], "n": n} for n in range(60)]
WHERE = ["type!=b", "n<40"]
WANTED = [each for each in RECORDS if each["type"] != "b" and each["n"] < 40]
HOLDERS = {"dicts": RECORDS, "batches": pa.Table.from_pylist(RECORDS).to_batches(20)}


def counts(rows):
    return {(row.group, top.key): top.count for row in rows for top in row.top}


def test_only_matching_records_have_groups_and_repeats():
    arguments = {"by": "type", "where": WHERE, "repeats": True}
    combine = beam.CombineGlobally(MomentsFn("user", **arguments)) | beam.FlatMap()
    for steps in (FrequencyMoments.Of("user", **arguments), combine):
        for rows in run_each(HOLDERS, steps).values():
            assert counts(rows) == Counter((each["type"], each["user"]) for each in WANTED)
            assert sorted((r.group, r.estimates[0].name, r.estimates[0].value) for r in rows) == [
                ("a", "repeats", 14 - 7),
                ("c", "repeats", 13 - 7),
            ]


@pytest.mark.parametrize("windows", [FixedWindows(20), Sessions(5)], ids=["fixed", "sessions"])
def test_a_filtered_record_makes_no_window(windows):
    pipeline = batch_pipeline()
    stamped = elements_of(pipeline, RECORDS) | beam.Map(lambda r: TimestampedValue(r, r["n"]))
    rows = collected(
        stamped | beam.WindowInto(windows) | FrequencyMoments.Of("user", where="n!~^(1[5-9]|[23].)")
    )
    assert counter(pipeline.run(), "filtered") == 25
    assert sorted((row.window_start[-3:], row.records) for row in rows) == [
        ("00Z", 15),
        ("40Z", 20),
    ]


def test_decode_fields_drops_records_and_marks_those_that_it_cannot_test():
    values = [json.dumps(each).encode() for each in RECORDS] + [b"{broken"]
    keys = [b"%d" % n for n in range(len(values))]
    batch = pa.record_batch({"key": keys, "value": values})
    pipeline = batch_pipeline()
    elements = elements_of(pipeline, [batch, *zip(keys, values, strict=True)])
    fields, rejects = elements | DecodeFields("@key", where=WHERE).with_undecodable()
    decoded, rejected = collected(fields), collected(rejects)
    assert counter(pipeline.run(), "filtered") == 2 * (len(RECORDS) - len(WANTED))
    expected = [{"@key": str(each["n"]), "@undecodable": None} for each in WANTED]
    expected.append({"@key": None, "@undecodable": ["@key"]})
    assert decoded[0].to_pylist() == decoded[1:] == expected
    assert rejected[0]["value"].to_pylist() == [rejected[1]["value"]] == [b"{broken"]


def test_yaml_takes_a_lone_condition(tmp_path):
    config = {"fields": "user", "where": "type=a", "repeats": True}
    steps = [
        {"type": "Create", "config": {"elements": RECORDS}},
        {"type": "Of", "config": config},
        {
            "type": "MapToFields",
            "config": {"language": "python", "fields": {"n": "int(estimates[0].value)"}},
        },
        {"type": "AssertEqual", "config": {"elements": [{"n": 20 - 7}]}},
    ]
    of = {"Of": "beam_moments.transforms.FrequencyMoments.Of"}
    spec = {
        "pipeline": {"type": "chain", "transforms": steps},
        "providers": [{"type": "python", "config": {}, "transforms": of}],
    }
    beam_yaml.run([f"--yaml_pipeline={json.dumps(spec)}", "--runner=FnApiRunner"])


def test_a_pickle_from_before_filters_has_none():
    fn = MomentsFn("user")
    del vars(fn._selection)["where"], vars(fn._builder)["where"], vars(fn._builder)["repeats"]
    [row] = pickle.loads(pickle.dumps(fn)).apply(RECORDS)
    assert (row.records, row._fields[-1]) == (60, "sketch")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": ["type==a"]}, r"where=\['type==a'\] has no operator =="),
        ({"where": {"type": "a"}}, "where takes conditions as text"),
        ({"where": [len]}, "where takes conditions as text"),
        ({"repeats": "false"}, "must be True or False"),
        ({"repeats": True, "weight": "n"}, "repeats=True counts records, so it takes no weight"),
        ({"repeats": True, "estimators": {"repeats": KmvFn()}}, "no estimator may be named"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FrequencyMoments.Of("user", **arguments)
