"""Every path means the same in JSON, in Python's records and in Arrow's columns."""

import json
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.decoding.arrow_paths import ArrowFields
from beam_moments.transforms.decoding.assembly import Assembler, Records
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.json.fields import JsonFields
from beam_moments.transforms.decoding.paths import FieldsSeen, record_columns
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import UsageError
from tests.transforms.decoding.batches import BAD_WEIGHT, MISSING, UNDECODABLE, keys_of

pytestmark = pytest.mark.usefixtures("spelt_as_flags")


def from_json(records, paths, seen):
    lines = pa.array([json.dumps(record) for record in records], pa.binary())
    values, faults = JsonFields(paths, seen).read(lines)
    return {path: Column.of_values(each, faults) for path, each in values.items()}


def from_arrow(records, paths, seen):
    if not isinstance(records, pa.RecordBatch):
        # The slice leaves every buffer with an offset.
        records = pa.RecordBatch.from_struct_array(pa.array(records * 2)).slice(len(records))
    return ArrowFields(records.schema, paths, seen).read(records)


READERS = [from_json, record_columns, from_arrow]
everywhere = pytest.mark.parametrize("read", READERS)


def keys(read, records, field, **options):
    selection = Selection((field,), **options)
    columns = read(records, selection.names, FieldsSeen(selection.names))
    decoded = Assembler(selection, InputWarnings(), one_writer=True)(Records(columns, str))
    return keys_of([pa.record_batch(decoded)])


@everywhere
def test_each_element_is_a_key_and_a_record_with_none_is_missing(read):
    lists = [["a", "a", "b"], ["a", None, "b"], [], ["c", "-"], None, [None], ["-"]]
    expected = [["a", "a", "b"], ["a", "b"], MISSING, ["c"], MISSING, MISSING, MISSING]
    for path, wrap in (
        ("tags[]", lambda tags: {"tags": tags}),
        ("a.tags[]", lambda tags: {"a": {"tags": tags}}),
        ("records[].user", lambda tags: {"records": tags and [{"user": tag} for tag in tags]}),
        ("tags[][]", lambda tags: {"tags": tags and [tags[:1], [], None, tags[1:]]}),
        ("a[].b[]", lambda tags: {"a": tags and [{"b": tags[:2]}, {"b": None}, {"b": tags[2:]}]}),
        ("text.tags[]", lambda tags: {"text": json.dumps({"tags": tags})}),
        ("text[]", lambda tags: {"text": json.dumps(tags)}),
        ("a[].user", lambda tags: {"a": tags and [json.dumps({"user": tag}) for tag in tags]}),
    ):
        assert keys(read, list(map(wrap, lists)), path, missing=("-",)) == expected, path


@pytest.mark.parametrize("read", [from_json, record_columns])
def test_a_record_may_be_a_list(read):
    records = [[{"user": "a"}, {"other": 1}, {"user": 2}], [], {"user": "x"}]
    assert keys(read, records, "[].user") == [["a", "2"], MISSING, MISSING]
    assert keys(read, [[1, 2.50, True]], "[]") == [["1", "2.5", "true"]]


@everywhere
def test_a_composite_pairs_within_one_list_and_repeats_a_single_value(read):
    records = [
        {"u": "x", "r": [{"a": "1", "b": "2"}, {"a": "3", "b": None}, {"a": "5", "b": "6"}]},
        {"u": None, "r": [{"a": "7", "b": "8"}]},
    ]
    assert keys(read, records, "r[].a+r[].b") == [[("1", "2"), ("5", "6")], [("7", "8")]]
    assert keys(read, records, "u+r[].b") == [[("x", "2"), ("x", "6")], MISSING]


@everywhere
def test_a_list_with_a_bad_weight_is_not_counted(read):
    records = [{"t": ["a"], "w": -1}, {"t": [], "w": -1}, {"t": ["b", "c"], "w": 2}]
    assert keys(read, records, "t[]", weight="w") == [BAD_WEIGHT, MISSING, ["b", "c"]]


@everywhere
@pytest.mark.parametrize(
    ("field", "options", "cause"),
    [
        ("k", {"by": "a[]"}, "one group.*'a.0'"),
        ("k", {"weight": "a[]"}, "one weight"),
        ("k", {"time_field": "a[]"}, "one time"),
        ("a[]+b[]", {}, "different lists"),
    ],
)
def test_a_list_with_no_clear_meaning_is_refused(read, field, options, cause):
    with pytest.raises(UsageError, match=cause):
        keys(read, [{"k": 1, "a": [1], "b": [2]}], field, **options)


@everywhere
def test_a_name_with_brackets_of_its_own_wins(read):
    records = [{"t[]": "x", "t": ["y"], "n[]": 2}]
    assert keys(read, records, "t[]", by="t[]", weight="n[]") == ["x"]


@everywhere
def test_whole_lists_stay_keys_and_the_other_reading_is_named(read, caplog):
    assert keys(read, [{"tags": ["a", "b"]}], "tags") == ['["a","b"]']
    assert "--field 'tags[]'" in caplog.text


@everywhere
def test_json_in_a_string_is_followed(read):
    texts = ['{"user": "a"}', ' {"user": 1.50, "n": NaN}', "[INFO] x", None, '{"user": "cu', "{}"]
    records = [{"after": text} for text in texts]
    assert keys(read, records, "after.user") == ["a", "1.5", MISSING, MISSING, UNDECODABLE, MISSING]
    assert keys(read, records[:1], "after") == [texts[0]]
    twice = [{"payload": json.dumps(record)} for record in records[:2]]
    assert keys(read, twice, "payload.after.user") == ["a", "1.5"]


def test_pythons_other_records_are_followed():
    class Pair(NamedTuple):
        user: object
        tags: object

    @dataclass(slots=True)
    class Event:
        pair: object

    records = [
        Event(Pair(np.int64(1), ("a", "b"))),
        MappingProxyType({"pair": {"user": np.True_, "tags": np.array([1.5, 2])}}),
    ]
    assert keys(record_columns, records, "pair.user") == ["1", "true"]
    assert keys(record_columns, records, "pair.tags[]") == [["a", "b"], ["1.5", "2"]]
    assert keys(record_columns, records, "pair.tags.1") == ["b", "2"]
    assert keys(record_columns, records, "pair")[0] == '{"tags":["a","b"],"user":1}'


def test_the_values_of_numpy_pandas_and_beam_have_the_text_of_pythons():
    texts = [
        *((null, MISSING) for null in (pd.NA, pd.NaT, np.datetime64("NaT"))),
        (np.datetime64("2024-01-02T03:04:05.120", "ns"), "2024-01-02T03:04:05.12"),
        (np.datetime64("2024-01-02"), "2024-01-02"),
        (pd.Timestamp("2024-01-02T04:00+01:00"), "2024-01-02T03:00:00Z"),
        (Timestamp(60), "1970-01-01T00:01:00Z"),
        (np.float32(0.1), "0.1"),
        (UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        ({"b", "a"}, '["a","b"]'),
    ]
    records = [{"k": value} for value, _ in texts]
    assert keys(record_columns, records, "k") == [text for _, text in texts]


def test_arrows_other_containers_are_followed():
    maps = [[("a.b", '"dotted"'), ("a", '{"b":"x"}')], None, [("a", "{}"), ("a", '{"b":"y"}')]]
    lists = [[1, 2], None, [3, 4]]
    batch = pa.record_batch(
        {
            "map": pa.array(maps, pa.map_(pa.string(), pa.string())),
            "numbered": pa.array([[(7, "x")], [], None], pa.map_(pa.int8(), pa.string())),
            "large": pa.array(lists, pa.large_list(pa.int8())),
            "fixed": pa.array(lists, pa.list_(pa.int8(), 2)),
            "coded": pa.array(['{"u":1}', None, '{"u":1}']).dictionary_encode(),
            "json": pa.array(['{"u":1}', None, '{"u":1}'], pa.json_()),
        }
    )
    assert keys(from_arrow, batch, "map.a.b") == ['"dotted"', MISSING, "y"]
    assert keys(from_arrow, batch.slice(1), "map.a.b") == [MISSING, "y"]
    assert keys(from_arrow, batch, "numbered.7") == ["x", MISSING, MISSING]
    for name in ("large", "fixed"):
        assert keys(from_arrow, batch, f"{name}[]") == [["1", "2"], MISSING, ["3", "4"]]
        assert keys(from_arrow, batch, f"{name}.1") == ["2", MISSING, "4"]
    for name in ("coded", "json"):
        assert keys(from_arrow, batch, f"{name}.u") == ["1", MISSING, "1"]


def test_the_view_types_of_polars_are_followed():
    coded = pl.Series(["a", None], dtype=pl.Categorical)
    frame = pl.DataFrame({"c": coded, "s": ["a", "-"], "r": [[{"u": "a"}], []]})
    (batch,) = pa.table(frame.with_columns(fixed=pl.concat_arr("s"))).to_batches()
    for path in ("c", "s", "r.0.u", "fixed.0"):
        assert keys(from_arrow, batch, path, missing=("-",)) == ["a", MISSING]
    assert keys(from_arrow, batch, "r[].u") == [["a"], MISSING]


def test_in_arrow_a_time_out_of_range_spoils_only_a_path_that_takes_it_in():
    kind = pa.list_(pa.struct({"user": pa.string(), "at": pa.timestamp("ms")}))
    lists = pa.array([[{"user": "a", "at": 2**63 - 1}], [{"user": "b", "at": 0}]], kind)
    batch = pa.record_batch({"r": lists})
    assert keys(from_arrow, batch, "r.0.user") == ["a", "b"]
    assert keys(from_arrow, batch, "r[].user") == [["a"], ["b"]]
    assert keys(from_arrow, batch, "r[]") == [
        UNDECODABLE,
        ['{"at":"1970-01-01T00:00:00","user":"b"}'],
    ]


@everywhere
def test_the_fields_seen_show_the_way_into_lists_and_strings(read):
    seen = FieldsSeen(["r[].usr", "text.usr", "r[].user"])
    read([{"r": [{"user": 1}], "text": '{"user": [1]}'}], list(seen.unseen), seen)
    assert seen.unseen == ["r[].usr", "text.usr"]
    assert list(seen.names) == ["r[].user", "text.user[]"]


VALUES = st.recursive(
    st.none() | st.integers(0, 3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=8,
)


@given(
    st.lists(st.fixed_dictionaries({"a": VALUES}), min_size=1, max_size=4),
    st.lists(st.sampled_from([".a", ".b", "[]"]), max_size=3),
)
def test_a_path_gives_what_a_walk_of_each_record_gives(records, parts):
    def walk(value, parts):
        if not parts:
            return [] if value is None else [json.dumps(value, separators=",:", sort_keys=True)]
        if parts[0] == "[]":
            items = value if isinstance(value, list) else []
        else:
            items = [value.get(parts[0][1:])] if isinstance(value, dict) else []
        return [key for item in items for key in walk(item, parts[1:])]

    walks = [walk(record["a"], parts) for record in records]
    expected = [(each if "[]" in parts else each[0]) if each else MISSING for each in walks]
    for read in (from_json, record_columns):
        assert keys(read, records, "a" + "".join(parts)) == expected


def test_a_list_view_of_text_views_is_read():
    batch = pa.record_batch({"t": pa.array([["a", "b"]], pa.list_view(pa.string_view()))})
    assert keys(from_arrow, batch, "t[]") == [["a", "b"]]
