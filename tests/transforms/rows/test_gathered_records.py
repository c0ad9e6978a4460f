"""Records of very many windows: gathered, sketched while there is room, and else set aside."""

from collections import Counter, defaultdict
from contextlib import closing
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from beam_moments.pipelines.runners.direct import spill_store
from beam_moments.pipelines.runners.direct.spill_store import SpillStore
from beam_moments.transforms import AmsSamplerFn
from beam_moments.transforms.decoding.decoded import MISSING, key_column, outcome_column
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows import partial_windows
from beam_moments.transforms.rows.adding_up import windows_of
from beam_moments.transforms.rows.partial_windows import PartialWindows
from beam_moments.transforms.rows.row import to_millis
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches
from beam_moments.transforms.windows import gathering
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import (
    Timing,
    WindowedBatch,
    WindowSpec,
    rising_order,
    split_by_window,
)

COUNTING = SketchConfig(1, False, (), 10)
SAMPLING = SketchConfig(1, False, (("ams-sampler", AmsSamplerFn()),), 10)
DAY = 86_400_000
RANDOM = np.random.default_rng(0)
TIMES = {
    "sorted": np.arange(1200),
    "shuffled": RANDOM.permutation(1200) - 300,
    "falling": np.arange(1200)[::-1],
    "one busy window": np.where(RANDOM.random(1200) < 0.8, 500, RANDOM.integers(1200, size=1200)),
    "far apart": RANDOM.integers(-30, 30, 1200) * 10**12,
}


def events(times):
    """Times, keys, groups and weights. Some keys and groups are missing."""
    random = np.random.default_rng(1)
    keys = random.choice(np.array([b"a", b"b", b"c", b"d", None]), len(times))
    groups = random.choice(np.array([b"x", b"y", None]), len(times))
    return [*zip(times.tolist(), keys, groups, random.integers(1, 9, len(times)), strict=True)]


def batches(records, by):
    for number, start in enumerate(range(0, len(records), 100)):
        times, keys, groups, weights = zip(*records[start : start + 100], strict=True)
        columns = {
            key_column(0): pa.array(keys, pa.binary()),
            outcome_column(0): pa.array([MISSING * (key is None) for key in keys], pa.uint8()),
            "weight": pa.array(weights).cast(pa.float64() if number % 3 else pa.int64()),
            "timestamp": pa.array(times, pa.timestamp("ms", "UTC")),
        }
        yield pa.record_batch(columns | ({"group": pa.array(groups, pa.binary())} if by else {}))


def leavings(records, window_spec, by=None, sketch_config=COUNTING):
    held = PartialWindows(sketch_config, window_spec)
    for batch in batches(records, by):
        for windowed in split_by_window(
            batch, Timing(window_spec), may_leave_uncut=True
        ).windowed_batches:
            held.count(windowed)
            yield held.evict()
    yield held.take_all()


def scanned(records, window_spec, by=None, sketch_config=COUNTING):
    builder = RowBuilder("s", ("f",), by, "w", window_spec, 0.95, 10, False)
    with closing(SpillStore(sketch_config, window_spec)) as storage:
        for evicted in leavings(records, window_spec, by, sketch_config):
            storage.add(evicted)
        return [row for each in storage.windows() for row in builder.rows(*each)]


def assert_exact(rows, records, ends_of, by=None):
    exact = defaultdict(Counter)
    for time, key, group, weight in records:
        for end in ends_of(time):
            name = by and (group or b"(missing)").decode()
            exact[end, name][key and key.decode()] += weight if key else 1
    found = {
        (to_millis(row.window_end), row.group): Counter(
            {None: row.skipped.missing, **{top.key: top.count for top in row.top}}
        )
        for row in rows
    }
    assert found == exact
    assert [to_millis(row.window_end) for row in rows] == sorted(end for end, _ in exact)


def ends_in(window_spec):
    def ends(time):
        times = range(time + 1, time + window_spec.size + 1)
        return [end for end in times if (end - window_spec.size) % window_spec.period == 0]

    return ends


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(partial_windows, "_WARM_BYTES", 30_000)
    monkeypatch.setattr(gathering, "MOST_BYTES", 5_000)
    monkeypatch.setattr(spill_store, "_BLOCKS", 8)


@pytest.mark.parametrize("order", TIMES)
@pytest.mark.parametrize(
    ("window_spec", "by"),
    [(WindowSpec(4, 4), None), (WindowSpec(5, 5), "g"), (WindowSpec(7, 3), "g")],
)
def test_rows_equal_exact_counting_whatever_is_set_aside(little_memory, order, window_spec, by):
    records = events(TIMES[order])
    assert any(evicted.records for evicted in list(leavings(records, window_spec, by))[:-1])
    assert_exact(scanned(records, window_spec, by), records, ends_in(window_spec), by)


def test_calendar_windows_are_gathered_too(little_memory):
    records = events(TIMES["shuffled"] * (DAY // 4))
    rows = scanned(records, Calendar("day", ZoneInfo("Etc/GMT-3"), "Etc/GMT-3"))
    ahead = 3 * 3_600_000
    assert_exact(rows, records, lambda time: [((time + ahead) // DAY + 1) * DAY - ahead])


def test_what_leaves_a_bundle_adds_up_without_a_file(little_memory):
    records, window_spec, merged = events(TIMES["shuffled"]), WindowSpec(7, 3), {}
    for evicted in leavings(records, window_spec):
        for end, sketches in windows_of(evicted.in_order(COUNTING), window_spec):
            merged.setdefault(end, WindowSketches(10)).merge(sketches)
    builder = RowBuilder("s", ("f",), None, "w", window_spec, 0.95, 10, False)
    rows = [row for end in sorted(merged) for row in builder.rows(end, merged[end])]
    assert_exact(rows, records, ends_in(window_spec))


def test_windows_that_fit_in_memory_need_no_file_however_many_records_they_have(monkeypatch):
    monkeypatch.setattr(gathering, "MOST_BYTES", 5_000)
    monkeypatch.setattr(spill_store, "_open", lambda: pytest.fail("a file was opened"))
    records = events(TIMES["shuffled"])
    assert_exact(scanned(records, WindowSpec(20, 20)), records, ends_in(WindowSpec(20, 20)))


def test_reading_back_holds_a_small_share_of_the_records(little_memory, monkeypatch):
    sizes, sort = [], gathering.WindowRuns.of
    monkeypatch.setattr(partial_windows, "_WARM_BYTES", -1)
    monkeypatch.setattr(spill_store, "_BLOCKS", 32)
    monkeypatch.setattr(
        gathering.WindowRuns,
        "of",
        lambda b, window_spec: sizes.append(b.num_rows) or sort(b, window_spec),
    )
    assert len(scanned(events(RANDOM.permutation(6000)), WindowSpec(50, 50))) == 120
    assert max(sizes) < 600


def test_a_one_pass_estimator_sees_each_window_whole(little_memory):
    records = events(TIMES["shuffled"])
    rows = scanned(records, WindowSpec(60, 30), sketch_config=SAMPLING)
    assert_exact(rows, records, ends_in(WindowSpec(60, 30)))
    assert all(row.estimates["ams-sampler"].value == row.estimates["f3"].value for row in rows)


def test_too_many_windows_for_one_pass_are_refused_before_any_is_sketched(monkeypatch):
    monkeypatch.setattr(partial_windows, "MAX_OPEN_WINDOWS", 100)
    monkeypatch.setattr(WindowSketches, "add", lambda *_: pytest.fail("a window was sketched"))
    with pytest.raises(RunError, match="more than 100 windows are open"):
        scanned(events(TIMES["sorted"]), WindowSpec(1, 1), sketch_config=SAMPLING)


@pytest.mark.parametrize("spread", [5, 200, 2**15, 2**16, 2**40, 2**61])
def test_labels_are_put_in_order_and_equal_ones_keep_theirs(spread):
    labels = RANDOM.choice(RANDOM.integers(-spread, spread, 30), 500)
    assert rising_order(labels).tolist() == sorted(range(500), key=labels.item)
    assert rising_order(np.sort(labels)) is None


@pytest.mark.parametrize("window_spec", [WindowSpec(200, 200), WindowSpec(400, 200)])
def test_records_of_groups_that_go_back_to_evicted_windows_are_set_aside_unsketched(
    window_spec, little_memory, monkeypatch
):
    monkeypatch.setattr(partial_windows, "_WARM_BYTES", 0)
    monkeypatch.setattr(partial_windows, "_WAITING_BYTES", (30_000, 30_000))
    records = events(TIMES["shuffled"])
    assert any(evicted.records for evicted in leavings(records, window_spec, "g"))
    assert_exact(scanned(records, window_spec, "g"), records, ends_in(window_spec), "g")


def test_a_late_record_that_goes_back_to_an_evicted_window_stays_out_of_the_one_it_missed(
    monkeypatch,
):
    monkeypatch.setattr(partial_windows, "_WARM_BYTES", 0)
    monkeypatch.setattr(partial_windows, "_WAITING_BYTES", (0, 0))
    window_spec = WindowSpec(20, 10)
    held, evicted = PartialWindows(COUNTING, window_spec), partial_windows.Evicted()
    for time, missed in [*((time, 0) for time in range(0, 100, 10)), (0, 1)]:
        (batch,) = batches([(time, b"a", b"x", 1), (time, b"a", b"y", 1)], "g")
        ends = range(time + 10 + 10 * missed, time + 21, 10)
        held.count(WindowedBatch(batch, ends, time, late=bool(missed)))
        evicted.extend(held.evict())
    evicted.extend(held.take_all())
    builder = RowBuilder("s", ("f",), "g", "w", window_spec, 0.95, 10, False)
    windows = windows_of(evicted.in_order(COUNTING), window_spec)
    found = {end: sum(row.records for row in builder.rows(end, each)) for end, each in windows}
    assert (found[10], found[20], found[30]) == (2, 6, 4)


@pytest.mark.parametrize(("memory", "visits"), [(2**30, 3), (0, 12)])
def test_batches_wait_for_enough_records_a_group_unless_memory_is_full(memory, visits, monkeypatch):
    monkeypatch.setattr(partial_windows, "_WAITING_BYTES", (memory, memory))
    sizes, add = [], WindowSketches.add
    monkeypatch.setattr(
        WindowSketches, "add", lambda *given: sizes.append(len(given[1])) or add(*given)
    )
    held = PartialWindows(COUNTING, None)
    (batch,) = batches(events(np.arange(100)), "g")
    for _ in range(11):
        held.count(WindowedBatch(batch))
    held.take_all()
    held.count(WindowedBatch(batch))
    held.take_all()
    assert (len(sizes), sum(sizes)) == (visits, 1200)
