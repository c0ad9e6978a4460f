"""Rows for the history's tests, and what it must say of them, worked out from the rows alone."""

import random

from beam_moments.pipelines.stored.history_reader import StoredSeries, latest_rows
from beam_moments.pipelines.stored.stretches import MEASURES
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import to_millis
from tests.pipelines.dashboard.sample_rows import row

ALWAYS = 0, 2**50


def made(minute, **changes):
    """The same arguments give the same row."""
    draw = random.Random(repr((minute, sorted(changes.items()))))
    counts = {f"user-{n}": draw.randrange(1, 1000) for n in range(draw.randrange(2, 9))}
    return row(minute, counts, error=draw.choice([0, 0.02, 0.1]), top=2, **changes)


def start_of(each):
    return to_millis(each.window_start)


def kept_rows(history):
    rows = (each for rows in latest_rows(history, 10**6, 10**9) for each in rows)
    return sorted(rows, key=lambda each: (each.window_start, each.group or ""))


def stretches_of(history, example):
    return StoredSeries(history, Series.of(example)).stretches(example.group, *ALWAYS)


def covered(spans):
    """Returns the spans' union, by counting how many are open at each edge."""
    edges = sorted(edge for start, end in spans for edge in ((start, -1), (end, 1)))
    found, depth = [], 0
    for time, step in edges:
        if not depth or not depth + step:
            found.append(time)
        depth += step
    return list(zip(found[::2], found[1::2], strict=True))


def spans_of(rows):
    return covered((start_of(each), to_millis(each.window_end)) for each in rows)


def figures(each, name):
    """Returns the value and the bounds of one measure of a row."""
    if name == "records":
        return (each.records,) * 3
    found = each.estimates["f_inf" if name == "share" else name]
    total = each.records if name == "share" else 1
    return found.value / total, found.lower / total, found.upper / total


def check_series(history, rows):
    """Each row is in one stretch, which has exactly the figures of its rows. Returns them."""
    stretches, left = stretches_of(history, rows[0]), {start_of(each): each for each in rows}
    for stretch in reversed(stretches):
        own = [left.pop(at) for at in list(left) if stretch.covers(at)]
        assert list(stretch.spans) == spans_of(own)
        assert (stretch.windows, stretch.partial) == (len(own), sum(r.partial for r in own))
        assert (stretch.records, stretch.sampled) == (sum(r.records for r in own), False)
        counted = [each for each in own if not each.partial] or own
        for name, found in zip(MEASURES[:-1], stretch.values, strict=False):
            values, lowers, uppers = zip(*(figures(each, name) for each in counted), strict=True)
            assert found[:2] == (min(values), max(values)), name
            assert found[-2:] == (min(lowers), max(uppers)), name
    assert not left
    return stretches
