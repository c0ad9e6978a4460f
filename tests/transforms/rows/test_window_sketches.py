import gc
from collections import Counter

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.decoding.decoded import key_column, outcome_column
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches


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
