"""Finds batches that come at regular times, so that one of them is not taken for a step."""

from itertools import pairwise

import numpy as np

from beam_moments.pipelines.explain.sample import Floats, Span
from beam_moments.transforms.decoding.columns.buffers import Integers

# Another stretch is like the given one if it has this part of its excess, and so many standard
# deviations of chance.
_ALIKE, _DEVIATIONS = 0.2, 4
# There must be so many, and this share of their distances must be this near to the median.
_LEAST_BATCHES, _MOSTLY, _NEAR = 5, 0.75, 0.15


def batch_starts(times: Integers, weights: Floats, whole: Span, one: Span) -> Integers | None:
    """Returns when each period starts, if stretches like `one` recur at regular times.

    `one` may also be a pause. A period whose batch is small or missing gets a start too.
    """
    if 2 * one.seconds > whole.seconds:
        # It stands out only by what it leaves out.
        ends = Span(whole.start, one.start), Span(one.end, whole.end)
        one = max(ends, key=lambda each: each.seconds)
    running, length = np.concatenate([[0], np.cumsum(weights)]), one.end - one.start
    expected = running[-1] * length / (whole.end - whole.start)
    own = weights[one.holds(times)].sum() - expected
    if own < 0:
        # The longest pause was picked, so the others are shorter.
        length, expected, own = length * 3 // 4, expected * 3 / 4, own * 3 / 4
    # A batch starts with a record, and a pause just after one.
    froms = times + (own < 0)
    sums = running[np.searchsorted(times, froms + length)] - running[np.searchsorted(times, froms)]
    deviation = np.sqrt(expected * (weights @ weights) / running[-1])
    least = max(_ALIKE * abs(own), _DEVIATIONS * deviation)
    alike = froms[np.sign(own) * (sums - expected) >= least]
    starts = alike[np.diff(alike, prepend=whole.start - length) >= length]
    if len(starts) < _LEAST_BATCHES:
        return None
    period = int(np.median(np.diff(starts)))
    if np.mean(np.abs(np.diff(starts) - period) <= _NEAR * period) < _MOSTLY:
        return None
    return np.concatenate(
        [
            np.arange(starts[0] - period, whole.start - 1, -period)[::-1],
            *(
                np.linspace(start, end, round((end - start) / period), endpoint=False, dtype="i8")
                for start, end in pairwise(starts.tolist())
            ),
            np.arange(starts[-1], whole.end + 1, period),
        ]
    )
