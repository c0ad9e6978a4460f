"""A rate that has risen or fallen lately, beyond chance and the topic's usual bursts and pauses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_moments.pipelines.survey.findings.finding import Finding, rate_text
from beam_moments.pipelines.survey.findings.shares import SURE, wilson
from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.pipelines.survey.reading.extents import Integers
from beam_moments.pipelines.survey.reading.sample import Floats
from beam_moments.transforms.rows.row import to_datetime
from beam_moments.transforms.text.numbers import percent

# How long a step has lasted, at least and at most, and the least time to compare it with.
_SHORTEST, _LONGEST, _USUAL = 60_000, 30 * 60_000, 5 * 60_000
# A shorter drop may be no more than timestamps that trail the clock.
_SHORTEST_DROP = 5 * 60_000
# The rate differs by this factor from the usual one, and from the most extreme earlier minutes.
_FACTOR, _PEAK_FACTOR = 2.0, 1.5
# Fewer earlier records than this do not show how bursty the topic is.
_LEAST_RECORDS = 200
_UP, _DOWN = 1, -1


class _Step(NamedTuple):
    """A change of rate at `times[row]`. Rates are records a millisecond."""

    times: Integers
    # The records before each time, and last their total.
    before: Floats
    row: int
    onset: int
    usual: float
    rate: float


def surge(traffic: SampledTraffic) -> Iterator[Finding]:
    if (end := traffic.newest) is None or not (step := _find_step(traffic, end, _UP)):
        return
    times, before, row = step[:3]
    window = min(end - step.onset, _USUAL)
    ends = np.minimum(times.searchsorted(times[:row] + window), row)
    if step.rate >= _PEAK_FACTOR * (before[ends] - before[:row]).max() / window:
        yield Finding("surge", _text(step, traffic), to_datetime(step.onset))


def drop(traffic: SampledTraffic) -> Iterator[Finding]:
    """Judges only a span that ends now: in another, a record out of order can end a partition."""
    sample, extent = traffic.sample, traffic.sample.extent
    if not (extent.live and sample.timed):
        return
    step = _find_step(traffic, extent.until, _DOWN)
    if not step or (length := extent.until - step.onset) < _SHORTEST_DROP:
        return
    times, before, window = step.times, step.before, length // 3
    # If the topic is older than the span, the time before its first record is a pause too.
    starts = np.append(sample.since, times) if extent.starts.any() else times
    starts = starts[starts + window <= step.onset]
    first, last = (times.searchsorted(each, "right") for each in (starts, starts + window))
    if (before[last] - before[first]).min() / window < _PEAK_FACTOR * step.rate:
        return
    # Between slices the times are interpolated, which hides pauses. The timestamps show them.
    if sample.sliced and np.diff(np.sort(traffic.stamps.clip(times[0], step.onset))).max() > window:
        return
    onset, text = step.onset, _text(step, traffic)
    if extent.until - times[-1] >= _SHORTEST_DROP and not extent.held.any():
        onset, usual = int(times[-1]), rate_text(step.usual * 1000)
        text = f"no records since {traffic.clock_text(onset)}; before that, {usual}"
    yield Finding("drop", text, to_datetime(onset))


def _find_step(traffic: SampledTraffic, end: int, sign: int) -> _Step | None:
    """Returns the likeliest step up or down in a Poisson process, if it is large and lasts."""
    rows = traffic.in_time_order
    if traffic.sample.compacted:
        # Nothing shows how many records a partition had before the oldest that is left.
        firsts = np.unique(traffic.partitions[rows], return_index=True)[1]
        rows = rows[firsts.max() :]
    times, before = traffic.times[rows], np.append(0, np.cumsum(traffic.written[rows]))
    if sign == _DOWN:
        # What an open transaction holds back has been written.
        before[-1] += traffic.sample.extent.held.sum()
    total, after, earlier = before[-1], end - times, times - times[0]
    # A silence may have any length.
    possible = (after >= _SHORTEST) & ((after <= _LONGEST) | (times == times[-1]))
    possible &= earlier >= np.maximum(after, _USUAL)
    possible[:_LEAST_RECORDS] = False
    if not len(at := np.flatnonzero(possible)):
        return None
    usuals, rates = before[at] / earlier[at], (total - before[at]) / after[at]
    fits = before[at] * np.log(usuals) + (total - before[at]) * np.log(rates)
    best = int(np.where(sign * rates > sign * usuals, fits, -np.inf).argmax())
    row, usual = int(at[best]), usuals[best]
    onset, length = int(times[row]), int(after[row])
    # The latest stretch's share of the records, had the rate changed by just the factor.
    share = _FACTOR**sign * length / (_FACTOR**sign * length + earlier[row])
    if sign * wilson(1 - before[row] / total, len(rows), -sign * SURE) < sign * share:
        return None
    thirds = np.diff(before[times.searchsorted(np.linspace(onset, end + 1, 4))]) * 3 / length
    if (sign * thirds < sign * _PEAK_FACTOR**sign * usual).any():
        return None
    return _Step(times, before, row, onset, usual, rates[best])


def _text(step: _Step, traffic: SampledTraffic) -> str:
    factor = step.rate / step.usual
    change = f"{factor:.1f}×" if factor > 1 else f"{percent(factor)} of"
    since = traffic.clock_text(step.onset)
    return f"{rate_text(step.rate * 1000)} since {since}, {change} the earlier rate"
