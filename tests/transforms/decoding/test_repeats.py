"""A long value that goes with each element of a long list, from the decoder to the row."""

import json
import tracemalloc
from collections import Counter, defaultdict

import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.columns import repeats
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.beam.elements import ElementDecoder
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, keys_of, payload_batch


def decode(records, field="user+tags[]", **options):
    batch = payload_batch(value=[json.dumps(record) for record in records])
    return KafkaDecoder(Selection((field,), **options), RecordFormats())(batch)


def rows_of(batch, by=None):
    sketches = WindowSketches(10)
    sketches.add(batch, SketchConfig(1, False, (), 10))
    rows = RowBuilder("s", ("f",), by, None, None, 0.95, 1, False).rows(0, sketches)
    return {row.group: row for row in rows}


@pytest.mark.parametrize("run_bytes", [1, 20, 2**20])
@pytest.mark.parametrize("by", [None, "g"])
def test_counts_are_exact_however_the_records_are_cut(monkeypatch, run_bytes, by):
    monkeypatch.setattr(repeats, "_RUN_BYTES", run_bytes)
    records = [
        {
            "user": f"user {n % 3}" if n % 7 else None,
            "tags": [k % 3 or None for k in range(n % 6)],
            "g": f"g{n % 4}",
            "w": n % 5 - 1,
        }
        for n in range(100)
    ]
    exact, read, counted = defaultdict(Counter), Counter(), Counter()
    for record in records[3:]:
        group, tags = record.get(by), list(filter(None, record["tags"]))
        read[group] += 1
        if record["user"] and tags and record["w"] >= 0:
            counted[group] += 1
            for tag in tags:
                exact[group][tag, record["user"]] += record["w"]

    rows = rows_of(decode(records, "tags[]+user", by=by, weight="w").slice(3), by)
    assert rows.keys() == exact.keys()
    for group, row in rows.items():
        assert row.records == read[group]
        assert row.skipped.missing + row.skipped.bad_weight == read[group] - counted[group]
        assert row.estimates["f1"].value == exact[group].total()
        assert row.estimates["f2"].value == sum(count**2 for count in exact[group].values())


def test_many_records_that_repeat_a_long_value_are_counted_in_little_memory():
    records = [{"user": str(n) * 20_000, "tags": [*range(250)]} for n in range(10)] * 3
    rows_of(decode(records[:1]))  # Compiling takes memory too.
    tracemalloc.start()
    try:
        batch = decode(records)
        (row,) = rows_of(batch).values()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (row.records, row.estimates["f0"].value, row.estimates["f1"].value) == (30, 2500, 7500)
    # The keys have 150 MB in all.
    assert batch.nbytes + peak < 40 * 10**6


@pytest.mark.parametrize("field", ["user+tags[]", "tags[]+half+half"])
def test_a_record_that_repeats_too_much_is_undecodable_and_reported(caplog, field):
    long = {"user": "u" * 2**16, "half": "u" * 2**15}
    batch = decode([long | {"tags": [0] * size} for size in (1025, 1026, 0)], field)
    assert batch["outcome_0"].to_pylist()[0] == 0
    assert keys_of([batch.slice(1)]) == [UNDECODABLE, MISSING]
    assert f"the field {field!r} repeats values to more than the limit of 64 MiB" in caplog.text


@pytest.mark.parametrize(
    ("wrap", "path"),
    [
        (lambda at, items: pa.LargeListArray.from_arrays(at, items), "k[]"),
        (
            lambda at, items: pa.ListArray.from_arrays(
                at, pa.StructArray.from_arrays([items], "a")
            ),
            "k[].a",
        ),
        (
            lambda at, items: pa.MapArray.from_arrays(at, list(map(str, range(len(items)))), items),
            "k",
        ),
    ],
    ids=["list", "structs", "map"],
)
def test_a_table_s_dictionaries_are_decoded_a_few_records_at_a_time(wrap, path):
    entries = pa.array(["", "", "x" * 100_000]).slice(1)
    items = pa.DictionaryArray.from_arrays(pa.array([1] * 1000, pa.int8()), entries)
    table = pa.table({"k": wrap([*range(0, 301, 10), 1000], items)})
    batches = list(ElementDecoder(Selection((path,))).of_table(table))
    assert [key == UNDECODABLE for key in keys_of(batches)] == [False] * 30 + [True]
    assert max(batch.nbytes for batch in batches) < 10 * 2**20
