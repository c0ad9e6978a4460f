import tempfile
from collections import Counter, defaultdict
from contextlib import closing

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_moments.pipelines.runners.direct import spill_store
from beam_moments.pipelines.runners.direct.spill_store import SpillStore
from beam_moments.transforms.decoding.decoded import key_column, outcome_column
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows import partial_windows
from beam_moments.transforms.rows.adding_up import windows_of
from beam_moments.transforms.rows.partial_windows import PartialWindows
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import ProfileShape, SketchConfig, WindowSketches
from beam_moments.transforms.windows.slicing import WindowedBatch, WindowSpec
from tests.transforms.sketches.streams import zipf

COUNTING = SketchConfig(1, False, (), 10)


def windowed(key, ends, gaps=()):
    columns = {key_column(0): [key], outcome_column(0): pa.array([0], pa.uint8())}
    return WindowedBatch(pa.record_batch(columns), ends, gaps=gaps)


def ends_of(window_spec, time, missed=0):
    return window_spec.ends(window_spec.first_ending_after(time), window_spec.last_holding(time))[
        missed:
    ]


def rows(windows, window_spec):
    builder = RowBuilder("s", ("f",), None, None, window_spec, 0.95, 10, False)
    return [(end, row) for end, sketches in windows for row in builder.rows(end, sketches)]


def through_storage(pieces, window_spec):
    with closing(SpillStore(COUNTING, window_spec)) as storage:
        for each in pieces:
            held = PartialWindows(COUNTING, window_spec)
            held.count(each)
            storage.add(held.take_all())
        return rows(storage.windows(), window_spec)


@pytest.mark.parametrize(("size", "period"), [(2, 2), (3, 2), (4, 2), (7, 2), (12, 1)])
@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.integers(-20, 30), st.sampled_from("abc"), st.integers(0, 2)), min_size=8
    ),
    st.sampled_from([0, 2**30]),
)
def test_windows_equal_exact_counting_whatever_goes_to_disk(size, period, records, memory):
    window_spec = WindowSpec(size, period)
    exact = defaultdict(Counter)
    for time, key, missed in records:
        ends = [
            end
            for end in range(time + 1, time + window_spec.size + 1)
            if (end - window_spec.size) % period == 0
        ]
        for end in ends[missed:]:
            exact[end][key] += 1
    pieces = [
        windowed(k.encode(), ends)
        for t, k, missed in records
        if (ends := ends_of(window_spec, t, missed))
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partial_windows, "_WARM_BYTES", memory)
        found = through_storage(pieces, window_spec)
    counts = [(end, {top.key: top.count for top in row.top}) for end, row in found]
    assert counts == sorted(exact.items())


@pytest.mark.parametrize(("slides", "merges_each"), [(8, 3), (60, 6), (1000, 10)])
def test_a_sliding_window_costs_the_logarithm_of_its_slides(monkeypatch, slides, merges_each):
    window_spec, merges = WindowSpec(slides, 1), []
    held, merge = PartialWindows(COUNTING, window_spec), WindowSketches.merge
    for time in range(2 * slides):
        held.count(windowed(b"a", ends_of(window_spec, time)))
    monkeypatch.setattr(WindowSketches, "merge", lambda *a, **k: merges.append(merge(*a, **k)))
    windows = list(windows_of(held.take_all().in_order(COUNTING), window_spec))
    assert len(windows) == 3 * slides - 1
    assert len(merges) <= merges_each * len(windows)


def test_only_the_windows_that_a_gap_touches_are_partial():
    window_spec = WindowSpec(3, 1)
    found = through_storage([windowed(b"a", ends_of(window_spec, 10), gaps=((0, 9),))], window_spec)
    assert [(end, row.partial) for end, row in found] == [(11, True), (12, True), (13, False)]


@pytest.mark.parametrize(("warnings", "partial"), [([], False), ([WindowedBatch(None)], True)])
def test_a_loss_makes_a_row_without_a_window_partial_but_a_late_start_does_not(warnings, partial):
    ((_, row),) = through_storage([windowed(b"a", None, gaps=((0, 9),)), *warnings], None)
    assert row.partial == partial


def test_the_parts_that_were_used_longest_ago_go_cold_first(monkeypatch):
    monkeypatch.setattr(partial_windows, "_WARM_BYTES", 0)
    held = PartialWindows(COUNTING, WindowSpec(1, 1))
    for end in (1, 2, 3, 4, 5, 6, 1):
        held.count(windowed(b"a", range(end, end + 1)))
    assert [ends.start for ends, _ in held.evict().parts] == [2, 3]


def test_a_full_disk_is_one_line_with_the_remedy_and_leaves_no_file(monkeypatch, tmp_path):
    opened = spill_store._open

    def nearly_full():
        database = opened()
        assert not list(tmp_path.iterdir())
        database.execute("PRAGMA max_page_count = 4")
        return database

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(partial_windows, "_WARM_BYTES", 0)
    monkeypatch.setattr(spill_store, "_open", nearly_full)
    pieces = (windowed(b"a" * 200, range(end, end + 1)) for end in range(500))
    with pytest.raises(RunError, match=f"in {tmp_path}: .* full. Free some space .* TMPDIR"):
        through_storage(pieces, WindowSpec(1, 1))


def test_estimated_sliding_windows_have_every_record_and_bounds_that_hold():
    sketch_config, window_spec = (
        SketchConfig(1, False, (), 10, ProfileShape(64, 64)),
        WindowSpec(20, 1),
    )
    slides = zipf(1.0, 20_000, 12_000).astype(bytes).reshape(60, 200)
    held, builder = (
        PartialWindows(sketch_config, window_spec),
        RowBuilder("s", ("f",), None, None, window_spec, 0.95, 3, False),
    )
    for time, keys in enumerate(slides):
        held.count(
            WindowedBatch(
                pa.record_batch({key_column(0): keys.tolist()}), ends_of(window_spec, time)
            )
        )
    for end, sketches in windows_of(held.take_all().in_order(sketch_config), window_spec):
        exact, (row,) = Counter(slides[max(end - 20, 0) : end].ravel()), builder.rows(end, sketches)
        assert row.estimates["f1"].value == row.records == exact.total()
        assert not row.estimates["f0"].exact
        assert row.top
        assert all(top.lower <= exact[top.key.encode()] <= top.upper for top in row.top)
    assert end == 79


SMALL = SketchConfig(1, False, (), 10, ProfileShape(1024, 64))


def counted_in_turn(ends):
    """Gives each window in turn 6,000 keys. Returns the parts and the exact counts."""
    held, exact = PartialWindows(SMALL, WindowSpec(1, 1)), defaultdict(Counter)
    for turn, end in enumerate(ends):
        keys = zipf(0.7, 100_000, 6000, seed=turn).astype(bytes).tolist()
        held.count(WindowedBatch(pa.record_batch({key_column(0): keys}), range(end, end + 1)))
        exact[end].update(keys)
    return held.take_all().parts, exact


def test_sorted_input_frees_the_tables_of_earlier_windows_and_gives_the_same_rows(monkeypatch):
    ends = [end for end in range(1, 9) for _ in range(1 + end % 2)]
    early, _ = counted_in_turn(ends)
    monkeypatch.setattr(partial_windows, "_ALWAYS_WARM", 100)
    late, _ = counted_in_turn(ends[:1])
    assert max(sketches.nbytes for _, sketches in early[1:4:2]) < late[0][1].nbytes / 4
    late, _ = counted_in_turn(ends)
    assert rows(windows_of(early, None), None) == rows(windows_of(late, None), None)


def test_input_that_goes_back_keeps_its_tables_from_then_on_and_loses_no_record():
    held, exact = counted_in_turn([1, 2, 3, 4, 5, 1, 6, 7, 8, 9, 10])
    sizes = {ends.start: sketches.nbytes for ends, sketches in held}
    assert sizes[6] == pytest.approx(sizes[10], rel=0.1)
    for end, row in rows(windows_of(held, None), None):
        assert row.estimates["f1"].value == row.records == exact[end].total()
        assert all(top.lower <= exact[end][top.key.encode()] <= top.upper for top in row.top)
