"""Records of very many windows: gathered, sketched while there is room, and else set aside."""

from collections import Counter, defaultdict
from contextlib import closing
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.decoded import MISSING, key_column, outcome_column
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows import cold_storage, parts
from beam_moments.transforms.rows.adding_up import windows_of
from beam_moments.transforms.rows.cold_storage import ColdStorage
from beam_moments.transforms.rows.estimator_choice import parse_estimator
from beam_moments.transforms.rows.parts import Parts
from beam_moments.transforms.rows.row import to_millis
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import Counting, WindowSketches
from beam_moments.transforms.windows import gathering
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import Grid, Timing, rising_order, slice_batch

COUNTING = Counting(1, False, (), 10)
SAMPLING = Counting(1, False, (parse_estimator("ams-sampler", signed=False),), 10)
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


def leavings(records, grid, by=None, counting=COUNTING):
    held = Parts(counting, grid)
    for batch in batches(records, by):
        for piece in slice_batch(batch, Timing(grid), may_leave_uncut=True).slices:
            held.count(piece)
            yield held.take_cold()
    yield held.take_all()


def scanned(records, grid, by=None, counting=COUNTING):
    builder = RowBuilder("s", ("f",), by, "w", grid, 0.95, 10, False)
    with closing(ColdStorage(counting, grid)) as storage:
        for leaving in leavings(records, grid, by, counting):
            storage.add(leaving)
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


def ends_in(grid):
    def ends(time):
        times = range(time + 1, time + grid.size + 1)
        return [end for end in times if (end - grid.size) % grid.period == 0]

    return ends


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(parts, "_WARM_BYTES", 30_000)
    monkeypatch.setattr(gathering, "MOST_BYTES", 5_000)
    monkeypatch.setattr(cold_storage, "_BLOCKS", 8)


@pytest.mark.parametrize("order", TIMES)
@pytest.mark.parametrize(("grid", "by"), [(Grid(4, 4), None), (Grid(5, 5), "g"), (Grid(7, 3), "g")])
def test_rows_equal_exact_counting_whatever_is_set_aside(little_memory, order, grid, by):
    records = events(TIMES[order])
    assert any(leaving.records for leaving in list(leavings(records, grid, by))[:-1])
    assert_exact(scanned(records, grid, by), records, ends_in(grid), by)


def test_calendar_windows_are_gathered_too(little_memory):
    records = events(TIMES["shuffled"] * (DAY // 4))
    rows = scanned(records, Calendar("day", ZoneInfo("Etc/GMT-3"), "Etc/GMT-3"))
    ahead = 3 * 3_600_000
    assert_exact(rows, records, lambda time: [((time + ahead) // DAY + 1) * DAY - ahead])


def test_what_leaves_a_bundle_adds_up_without_a_file(little_memory):
    records, grid, merged = events(TIMES["shuffled"]), Grid(7, 3), {}
    for leaving in leavings(records, grid):
        for end, sketches in windows_of(leaving.in_order(COUNTING), grid):
            merged.setdefault(end, WindowSketches(10)).merge(sketches)
    builder = RowBuilder("s", ("f",), None, "w", grid, 0.95, 10, False)
    rows = [row for end in sorted(merged) for row in builder.rows(end, merged[end])]
    assert_exact(rows, records, ends_in(grid))


def test_windows_that_fit_in_memory_need_no_file_however_many_records_they_have(monkeypatch):
    monkeypatch.setattr(gathering, "MOST_BYTES", 5_000)
    monkeypatch.setattr(cold_storage, "_open", lambda: pytest.fail("a file was opened"))
    records = events(TIMES["shuffled"])
    assert_exact(scanned(records, Grid(20, 20)), records, ends_in(Grid(20, 20)))


def test_reading_back_holds_a_small_share_of_the_records(little_memory, monkeypatch):
    sizes, sort = [], gathering.Stretches.of
    monkeypatch.setattr(parts, "_WARM_BYTES", -1)
    monkeypatch.setattr(cold_storage, "_BLOCKS", 32)
    monkeypatch.setattr(
        gathering.Stretches, "of", lambda b, grid: sizes.append(b.num_rows) or sort(b, grid)
    )
    assert len(scanned(events(RANDOM.permutation(6000)), Grid(50, 50))) == 120
    assert max(sizes) < 600


def test_a_one_pass_estimator_sees_each_window_whole(little_memory):
    records = events(TIMES["shuffled"])
    rows = scanned(records, Grid(60, 30), counting=SAMPLING)
    assert_exact(rows, records, ends_in(Grid(60, 30)))
    assert all(row.estimates["ams-sampler"].value == row.estimates["f3"].value for row in rows)


def test_too_many_windows_for_one_pass_are_refused_before_any_is_sketched(monkeypatch):
    monkeypatch.setattr(parts, "MAX_OPEN_WINDOWS", 100)
    monkeypatch.setattr(WindowSketches, "add", lambda *_: pytest.fail("a window was sketched"))
    with pytest.raises(RunError, match="more than 100 windows are open"):
        scanned(events(TIMES["sorted"]), Grid(1, 1), counting=SAMPLING)


@pytest.mark.parametrize("spread", [5, 200, 2**15, 2**16, 2**40, 2**61])
def test_labels_are_put_in_order_and_equal_ones_keep_theirs(spread):
    labels = RANDOM.choice(RANDOM.integers(-spread, spread, 30), 500)
    assert rising_order(labels).tolist() == sorted(range(500), key=labels.item)
    assert rising_order(np.sort(labels)) is None
