"""Finds when the traffic changed, for a user who does not say."""

from dataclasses import dataclass

import numpy as np

from beam_moments.pipelines.explain.batches import batch_starts
from beam_moments.pipelines.explain.candidates import Candidates
from beam_moments.pipelines.explain.contrast import Contrast
from beam_moments.pipelines.explain.sample import Floats, Sample, Span
from beam_moments.pipelines.explain.timeline import SLICES, Timeline
from beam_moments.transforms.decoding.columns.buffers import Integers

_ROUND_MILLIS = (1, 10, 100, 1000, 10_000, 60_000, 600_000, 3_600_000, 86_400_000)
_MOST_BINS = 600
# The share of the time that must come before a step, to show what is usual.
_LEAD = 0.05
# A step that lasts to the end is preferred if it has this part of the best gain.
_LASTING = 0.7
# A step in the rate has at least this factor, and this gain in units of one record.
_LEAST_FACTOR, _LEAST_GAIN = 1.25, 40


@dataclass(frozen=True)
class Step:
    """With a gain of 0 there is no step, and the spans are the two halves of the time."""

    usual: Span
    span: Span
    gain: float


def largest_step(sample: Sample, whole: Span) -> Step:
    """Returns the stretch whose rate differs most from the rest. It may last to the end.

    If the rate is steady, it is the rate of the records whose share differs most.
    """
    inside = whole.holds(sample.times)
    times, weights = sample.times[inside], (sample.weights / sample.chances)[inside]
    span, gain = _stretch(times, weights, whole)
    starts = batch_starts(times, weights, whole, span) if gain else None
    if starts is not None:
        whole = Span(int(starts[0]), int(starts[-1]))
        inside = whole.holds(times)
        times, weights = times[inside], weights[inside]
        span, gain = _stretch(times, weights, whole, starts)
    if not gain and (rows := _most_shifted(sample, whole)) is not None:
        span, gain = _stretch(times[rows], weights[rows], whole, starts)
    if not gain:
        middle = (whole.start + whole.end) // 2 if starts is None else int(starts[len(starts) // 2])
        return Step(Span(whole.start, middle), Span(middle, whole.end), 0)
    usual = _before(span, whole)
    if starts is not None:
        usual = Span(int(starts[starts <= usual.start][-1]), usual.end)
    return Step(usual, span, gain)


def stop(sample: Sample, whole: Span, time: int) -> Step:
    """Returns the step to a silence from `time` on, with a gain like that of any other step."""
    weight = (sample.weights / sample.chances)[whole.holds(sample.times)].sum()
    gain = 2 * _fit(weight, weight * (time - whole.start) / (whole.end - whole.start))
    return Step(_before(Span(time, whole.end), whole), Span(time, whole.end), float(gain))


def _before(span: Span, whole: Span) -> Span:
    # The largest of many bursts was picked, so it must be compared with more than its neighbour.
    length = max(span.end - span.start, (whole.end - whole.start) // 4)
    return Span(max(span.start - length, whole.start), span.start)


def _stretch(
    times: Integers, weights: Floats, whole: Span, batches: Integers | None = None
) -> tuple[Span, float]:
    """Fits two Poisson rates on a coarse grid, and then moves each edge on a fine one.

    With the starts of `batches`, those are the only edges. The gain is 0 if the step is not clear.
    """
    running = np.concatenate([[0], np.cumsum(weights)])
    length = whole.end - whole.start
    # Bins narrower than the times' own resolution would be empty and full by turns.
    tick = max(int(np.gcd.reduce(np.diff(times))), 1) if times[0] < times[-1] else 1

    def grid(start: int, end: int) -> tuple[Integers, int]:
        least = max((end - start) / _MOST_BINS, tick)
        width = next((each for each in _ROUND_MILLIS if each >= least), int(least))
        width = -(-width // tick) * tick
        start, end = max(start, whole.start), min(end, whole.end)
        if batches is not None:
            own = batches[Span(start, end).holds(batches)]
            every = len(own) // _MOST_BINS + 1
            return own[::every], every * int(np.diff(batches).max())
        return np.arange(start + (times[0] % tick - start) % width, end, width), width

    def gains(starts: Integers, ends: Integers) -> Floats:
        inside = running[np.searchsorted(times, ends)] - running[np.searchsorted(times, starts)]
        share = np.clip((ends - starts) / length, 1e-12, 1 - 1e-12)
        fit = _fit(inside, running[-1] * share) + _fit(
            running[-1] - inside, running[-1] * (1 - share)
        )
        is_valid = (starts < ends) & (starts >= whole.start + _LEAD * length)
        return np.where(is_valid, 2 * fit, -1)

    def best(starts: Integers, ends: Integers) -> tuple[Span, float]:
        found = gains(starts[:, None], ends[None, :])
        at, to = np.unravel_index(found.argmax(), found.shape)
        return Span(int(starts[at]), int(ends[to])), float(found[at, to])

    edges, width = grid(whole.start, whole.end)
    starts = np.append(edges, times[-1]) if batches is None else edges
    span, gain = best(starts, np.append(edges, whole.end))
    lasting, lasting_gain = best(starts, np.array([whole.end]))
    if lasting_gain >= _LASTING * gain:
        span, gain = lasting, lasting_gain
    unit = float(weights @ weights / running[-1])
    for side in (0, 1):
        tried = [np.array([span.start]), np.array([span.end])]
        [at] = tried[side]
        tried[side] = np.append(grid(at - width, at + width)[0], at)
        finer, finer_gain = best(*tried)
        # A round time is kept unless the records speak against it.
        if finer_gain > gain + 10 * unit:
            span, gain = finer, finer_gain
    inside, share = weights[span.holds(times)].sum(), (span.end - span.start) / length
    low, high = sorted([inside * (1 - share), (running[-1] - inside) * share])
    return span, gain if gain >= _LEAST_GAIN * unit and high >= _LEAST_FACTOR * low else 0


def _fit(seen: Floats, expected: Floats) -> Floats:
    fit: Floats = seen * np.log(np.maximum(seen, 1e-100) / expected)
    return fit


def _most_shifted(sample: Sample, whole: Span) -> Integers | None:
    """Returns the records of the condition whose share differs most before and after some time."""
    middle = (whole.start + whole.end) // 2
    halves = Span(whole.start, middle), Span(middle, whole.end)
    if not all(half.holds(sample.times).any() for half in halves):
        return None
    timeline = Timeline.of(sample, *halves)
    candidates, rows = Candidates(sample, timeline), np.arange(len(timeline.rows))
    totals = np.bincount(timeline.slices, timeline.weights, 2 * SLICES).astype(np.float64)
    weights = candidates.weigh(rows)
    gains = np.zeros(len(weights))
    for split in range(1, 2 * SLICES):
        before = np.arange(2 * SLICES) < split
        gains = np.maximum(gains, Contrast(before, ~before, totals, timeline.seconds).gain(weights))
    return rows[candidates.meets(rows, [int(gains.argmax())])] if gains.any() else None
