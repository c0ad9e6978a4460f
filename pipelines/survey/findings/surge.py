"""A rate that has risen in the last minutes, beyond chance and beyond the topic's usual bursts."""

from collections.abc import Iterator

import numpy as np

from beam_moments.pipelines.survey.findings.finding import Finding, rate_text
from beam_moments.pipelines.survey.findings.shares import SURE, wilson
from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.transforms.rows.row import to_datetime

# How long a surge has lasted, at least and at most, and the least time to compare it with.
_SHORTEST, _LONGEST, _USUAL = 60_000, 30 * 60_000, 5 * 60_000
# It has this many times the usual rate, and that of the busiest earlier minutes.
_FACTOR, _PEAK_FACTOR = 2.0, 1.5
# Fewer earlier records than this do not show how bursty the topic is.
_LEAST_RECORDS = 200


def surge(traffic: SampledTraffic) -> Iterator[Finding]:
    if (newest := traffic.newest) is None:
        return
    rows = traffic.in_time_order
    if traffic.sample.compacted:
        # Nothing shows how many records a partition had before the oldest that is left.
        firsts = np.unique(traffic.partitions[rows], return_index=True)[1]
        rows = rows[firsts.max() :]
    times, before = traffic.times[rows], np.append(0, np.cumsum(traffic.written[rows]))
    total, after, earlier = before[-1], newest - times, times - times[0]
    possible = (after >= _SHORTEST) & (after <= _LONGEST) & (earlier >= np.maximum(after, _USUAL))
    possible[:_LEAST_RECORDS] = False
    if not len(at := np.flatnonzero(possible)):
        return
    # The onset is the likeliest step up in the rate of a Poisson process.
    usuals, rates = before[at] / earlier[at], (total - before[at]) / after[at]
    fits = before[at] * np.log(usuals) + (total - before[at]) * np.log(rates)
    best = int(np.where(rates > usuals, fits, -np.inf).argmax())
    row, usual, rate = at[best], usuals[best], rates[best]
    onset, length = int(times[row]), int(after[row])
    doubled = _FACTOR * length / (_FACTOR * length + earlier[row])
    if wilson(1 - before[row] / total, len(rows), -SURE) < doubled:
        return
    window = min(length, _USUAL)
    ends = np.minimum(times.searchsorted(times[:row] + window), row)
    peak = (before[ends] - before[:row]).max() / window
    thirds = np.diff(before[times.searchsorted(np.linspace(onset, newest + 1, 4))]) * 3 / length
    if rate >= _PEAK_FACTOR * peak and thirds.min() >= _PEAK_FACTOR * usual:
        text = (
            f"{rate_text(rate * 1000)} since {traffic.clock_text(onset)}, "
            f"{rate / usual:.1f}× the earlier rate"
        )
        yield Finding("surge", text, to_datetime(onset))
