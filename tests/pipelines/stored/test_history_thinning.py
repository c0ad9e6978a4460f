"""Whatever is thinned away, the stretches have the exact figures of the rows that were added."""

import random
from contextlib import closing
from datetime import date, timedelta
from itertools import pairwise

import pytest
from msgspec.structs import replace

from beam_moments.pipelines.stored import history as writing
from beam_moments.pipelines.stored.history import History
from beam_moments.pipelines.stored.history_reader import StoredSeries
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import RowEstimate
from tests.pipelines.dashboard.sample_rows import MINUTE, calendar_row
from tests.pipelines.stored.made_history import (
    ALWAYS,
    check_series,
    kept_rows,
    made,
    start_of,
    stretches_of,
)

GROUPS = "a", "0", ""


def opened(folder, **options):
    return closing(History(str(folder), **{"whole_windows": 8} | options))


def with_gaps(draw, count):
    outage = draw.randrange(20, count // 2)
    return [n for n in range(count) if draw.random() < 0.9 and not outage <= n < outage + 45]


def add_in_batches(history, rows, size=10):
    for at in range(0, len(rows), size):
        history.add(rows[at : at + size])


@pytest.mark.parametrize("seed", range(4))
def test_restarts_replays_late_and_partial_rows_are_counted_once(tmp_path, seed):
    draw, final, late = random.Random(seed), {}, []
    for run in range(4):
        with opened(tmp_path) as history:
            for minute in with_gaps(draw, 150):
                rows = [made(150 * run + minute, group=g) for g in GROUPS if draw.random() < 0.9]
                if draw.random() < 0.1:
                    late += rows
                    continue
                parts = [replace(each, partial=True, records=1) for each in rows]
                if draw.random() < 0.2:
                    history.add(parts)
                if draw.random() < 0.05:
                    rows = [made(150 * run + minute, group=g, partial=True) for g in GROUPS]
                if late and draw.random() < 0.1:
                    rows.append(late.pop(draw.randrange(len(late))))
                final |= {each.identity: each for each in rows}
                again = draw.sample(list(final.values()), min(len(final), 2))
                history.add(rows + again + [replace(r, partial=True) for r in again[:1]])
    with opened(tmp_path) as history:
        for group in GROUPS:
            own = [each for each in final.values() if each.group == group]
            assert len(check_series(history, own)) < len(own) / 4
        assert all(each == final[each.identity] for each in kept_rows(history))
        totals = StoredSeries(history, Series.of(own[0])).totals(*ALWAYS)
    assert {each.group: each.records for each in totals} == {
        group: sum(each.records for each in final.values() if each.group == group)
        for group in GROUPS
    }


def test_a_partial_row_does_not_come_back_for_a_window_that_was_thinned_away(tmp_path):
    with opened(tmp_path) as history:
        add_in_batches(history, [made(minute) for minute in range(100)])
        history.add([made(1, partial=True)])
        assert not any(each.partial for each in kept_rows(history))


def test_sliding_windows(tmp_path):
    rows = [made(minute, length=5 * MINUTE) for minute in with_gaps(random.Random(1), 600)]
    with opened(tmp_path) as history:
        add_in_batches(history, rows)
        add_in_batches(history, rows[:300])
        assert len(check_series(history, rows)) < len(rows) / 3


@pytest.mark.parametrize("unit", ["day", "month"])
def test_calendar_windows_of_two_zones_stay_apart(tmp_path, unit):
    days = (date(2010, 1, 1) + timedelta(n) for n in range(200 if unit == "day" else 6000))
    edges = [day.isoformat() for day in days if unit == "day" or day.day == 1]
    numbers = with_gaps(random.Random(2), len(edges) - 1)
    zones = [
        [calendar_row(unit, *edges[n : n + 2], zone, counts={"a": n + 1, zone: 7}) for n in numbers]
        for zone in ("America/New_York", "Asia/Tokyo")
    ]
    for rows in zones:
        with opened(tmp_path) as history:
            add_in_batches(history, rows)
    with opened(tmp_path) as history:
        for rows in zones:
            assert len(check_series(history, rows)) < len(rows) / 2
            stored = StoredSeries(history, Series.of(rows[0]))
            assert stored.nearest(None, ALWAYS[1], later=False) == rows[-1]


def test_a_full_file_keeps_every_figure_and_its_latest_rows(tmp_path):
    minutes = with_gaps(random.Random(3), 400)
    topics = [[made(minute, source=f"topic-{n}") for minute in minutes] for n in range(6)]
    windows = list(zip(*topics, strict=True))
    for part in (windows[:200], windows[200:]):
        with opened(tmp_path, max_bytes=300_000, whole_windows=1440) as history:
            for window in part:
                history.add(window)
    assert (tmp_path / "history.sqlite").stat().st_size < 330_000
    with opened(tmp_path) as history:
        kept = kept_rows(history)
        for rows in topics:
            check_series(history, rows)
            assert all(each in kept for each in rows[-8:])


def test_a_full_file_is_thinned_a_few_streams_at_a_time_even_after_a_restart(tmp_path):
    thinned = []
    for minutes in (range(200), range(200, 230)):
        with opened(tmp_path, max_bytes=2_000_000, whole_windows=1440) as history:
            for minute in minutes:
                before = sum(history.thinnings.values())
                history.add([made(minute, source=f"topic-{n}") for n in range(20)])
                thinned.append(sum(history.thinnings.values()) - before)
            assert len(kept_rows(history)) < 20 * minute
    # At first it has to find how many windows fit. After that, never all 20 streams at once.
    assert 0 < max(thinned[190:]) < 20


def test_a_file_far_over_its_limit_is_fitted_over_several_windows(tmp_path, monkeypatch):
    def window(minute):
        return [made(minute, source=f"topic-{n}") for n in range(10)]

    monkeypatch.setattr(writing, "_FIT_CHANGES", 100)
    with opened(tmp_path, whole_windows=1440) as history:
        history.add([each for minute in range(200) for each in window(minute)])
    counts = [2000]
    with opened(tmp_path, max_bytes=700_000, whole_windows=1440) as history:
        for minute in range(200, 240):
            history.add(window(minute))
            counts.append(len(kept_rows(history)))
    assert max(before - after for before, after in pairwise(counts)) < 200
    assert counts[-1] < 1000


def test_more_windows_are_kept_whole_again_once_there_is_room(tmp_path):
    rows = [made(minute) for minute in range(400)]
    with opened(tmp_path, max_bytes=80_000, whole_windows=100) as history:
        add_in_batches(history, rows[:200])
        assert kept_rows(history)[-100:] != rows[100:200]
    with opened(tmp_path, whole_windows=100) as history:
        add_in_batches(history, rows[200:], 1)
        assert kept_rows(history)[-100:] == rows[-100:]


def test_a_changes_window_stays_with_all_its_groups(tmp_path):
    window = {group: made(33, group=group) for group in GROUPS}
    series, start = Series.of(window["a"]), start_of(window["a"])
    with opened(tmp_path) as history:
        history.add([window["a"], window["0"]], [(series.total, start)])
        history.add([window[""], *(made(35, group=group) for group in GROUPS)])
        add_in_batches(history, [made(n, group=g) for n in range(36, 300) for g in GROUPS], 30)
        assert StoredSeries(history, series).window(start) == window
        assert StoredSeries(history, series).window(start + 2 * MINUTE) == {}


def test_numbers_beyond_64_bits_and_beyond_floats(tmp_path):
    def huge(minute):
        each = made(minute, records=2**62 + minute)
        past_floats = RowEstimate(10**400, 1, None, False)
        known = {"f0": past_floats, "f1": RowEstimate(10**30, 10**30, 10**30, True)}
        return replace(each, estimates=each.estimates | known)

    rows = list(map(huge, range(100)))
    with opened(tmp_path) as history:
        add_in_batches(history, rows)
        assert kept_rows(history)[-1] == rows[-1]
        stretches = stretches_of(history, rows[0])
    assert stretches[0].windows > 2
    assert sum(each.records for each in stretches) == pytest.approx(100 * 2**62)
    assert {each.values[1] for each in stretches} == {(1e300, 1e300, 1, None)}
    assert {each.values[4] for each in stretches} == {(1e30, 1e30)}
