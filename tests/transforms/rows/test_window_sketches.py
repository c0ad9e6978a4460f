import gc
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms import KmvFn
from beam_moments.transforms.decoding.decoded import MISSING, key_column, outcome_column
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches, count_apart


def summarise(groups, max_groups):
    batch = pa.record_batch(
        {
            key_column(0): pa.array([b"k"] * len(groups), pa.binary()),
            outcome_column(0): pa.array([0] * len(groups), pa.uint8()),
            "group": pa.array(groups, pa.binary()),
        }
    )
    summary = WindowSketches(max_groups)
    summary.add(batch, SketchConfig(1, False, (), max_groups))
    return summary


def counts(summary):
    rows = RowBuilder("s", ("f",), "g", None, None, 0.95, 1, False).rows(0, summary)
    assert len({row.group for row in rows}) == len(rows)
    return {row.group: row.estimates["f1"].value for row in rows}


@given(
    st.lists(st.lists(st.none() | st.integers(0, 15), min_size=1), min_size=1, max_size=5),
    st.integers(1, 12),
)
def test_past_the_limit_a_group_has_all_its_records_or_no_row_however_the_work_was_split(
    parts, limit
):
    parts = [[None if group is None else b"%d" % group for group in part] for part in parts]
    everything = [group for part in parts for group in part]
    merged = WindowSketches(limit)
    for part in parts:
        merged.merge(WindowSketches.from_bytes(summarise(part, limit).to_bytes()))

    found = counts(merged)
    assert found == counts(summarise(everything, limit))
    assert sum(found.values()) == len(everything)
    exact = Counter("(missing)" if group is None else group.decode() for group in everything)
    assert all(count == exact[name] for name, count in found.items() if name != "(other)")
    assert len(found.keys() - {"(other)", "(missing)"}) == min(
        limit, len(exact.keys() - {"(missing)"})
    )


def test_groups_that_would_look_alike_get_different_names():
    long = b"x" * 300
    found = counts(
        summarise(
            [None, b"(missing)", b"(other)", b"", b"\xff", b"\\xff", long + b"a", long + b"b"], 10
        )
    )
    assert len(found) == 8
    assert {"(missing)", "\\x28missing)", "\\x28other)", "", "\\xff"} < found.keys()


@pytest.mark.parametrize("running", [True, False])
def test_the_garbage_collector_is_left_as_it_was_found_also_after_an_error(running):
    try:
        gc.enable() if running else gc.disable()
        stored = summarise([b"a", b"b"], 10).to_bytes()
        assert counts(WindowSketches.from_bytes(stored)) == {"a": 1, "b": 1}
        with pytest.raises(ValueError, match="checksum"):
            WindowSketches.from_bytes(stored.replace(b"profile", b"profilf"))
        assert gc.isenabled() == running
    finally:
        gc.enable()


def decoded(keys, groups):
    outcomes = pa.array([MISSING * (key is None) for key in keys], pa.uint8())
    keys = pa.array(keys, pa.binary())
    return pa.record_batch({key_column(0): keys, outcome_column(0): outcomes, "group": groups})


@pytest.mark.parametrize("encoded", [False, True])
@pytest.mark.parametrize("groups", [3, 300, 5000])
def test_groups_counted_together_equal_exact_counting_and_each_group_on_its_own(groups, encoded):
    random, config = np.random.default_rng(0), SketchConfig(1, False, (("kmv", KmvFn()),), 10_000)
    builder = RowBuilder("s", ("f",), "g", None, None, 0.95, 1000, True)
    windows, sizes = [WindowSketches(10_000) for _ in range(3)], [4000, 1, 999]
    seen = [defaultdict(list) for _ in windows]
    for _ in range(2):
        keys = [b"k%d" % n if n % 9 else None for n in random.zipf(1.5, 5000) % 500]
        names = [b"g%d" % n if n else None for n in random.integers(groups, size=5000)]
        column = pa.array([b"unused", *names], pa.binary())
        column = (column.dictionary_encode() if encoded else column)[1:]
        count_apart(windows, sizes, decoded(keys, column), config)
        for at, name, key in zip(np.repeat(range(3), sizes), names, keys, strict=True):
            seen[at][name].append(key)
    for window, by_group in zip(windows, seen, strict=True):
        rows = {row.group: row for row in builder.rows(0, window)}
        assert len(rows) == len(by_group)
        for number, (name, keys) in enumerate(by_group.items()):
            row = rows[(name or b"(missing)").decode()]
            found = {top.key.encode(): top.count for top in row.top} | {None: row.skipped.missing}
            assert (Counter(found), row.records) == (Counter(keys), len(keys))
            if number < 30:
                alone = WindowSketches(1)
                alone.add(decoded(keys, pa.array([name] * len(keys), pa.binary())), config)
                assert builder.rows(0, alone) == [row]


def test_a_value_that_a_dictionary_lists_twice_is_one_group():
    entries = pa.array([b"a", b"b", b"a"])
    column = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, None, 2], pa.int32()), entries)
    summary = WindowSketches(10)
    summary.add(decoded([b"k"] * 5, column), SketchConfig(1, False, (), 10))
    assert counts(summary) == {"a": 3, "b": 1, "(missing)": 1}
