"""Tells a change from what the usual span does by itself.

Real traffic is bursty, so nearly any difference is too large to be chance. The yardstick is what
the same search finds between parts of the usual span.
"""

from dataclasses import replace

import numpy as np

from beam_moments.pipelines.explain.contrast import Contrast
from beam_moments.pipelines.explain.sample import Floats
from beam_moments.pipelines.explain.search import Cause, Search
from beam_moments.pipelines.explain.timeline import QUARTERS, SLICES

# Independent records reach this gain in under one of a million tries.
_LEAST_GAIN = 25
# A lasting change has this t statistic between the spans' slices, and this multiple of the
# usual gain. It takes so many slices with records, in each span, to tell.
_LASTING_T, _LASTING_GAIN, _LEAST_SLICES = 5, 2, 4
# Any other change must be about as clear as the usual's clearest, and much larger. If bursts have
# a Pareto tail of this index, the largest of the span passes against these odds.
_BURST_GAIN, _TAIL, _ODDS, _LEAST_MULTIPLE = 0.8, 1.5, 13, 2
# Whoever asks is often a little late. The part of a change that shows it to have begun.
_BEGUN = 0.25


def is_unusual(search: Search, contrast: Contrast, cause: Cause) -> bool:
    weights, merit = search.weights(cause), search.merit(cause, contrast)
    if merit < _LEAST_GAIN * search.unit:
        return False
    contrast = _before_onset(contrast, weights)
    usual, slices = contrast.before, np.arange(len(contrast.before))
    quarters = [
        _largest_change(search, replace(contrast, before=usual & ~part, after=usual & part))
        for part in slices * QUARTERS // SLICES == np.arange(QUARTERS)[:, None]
    ]
    late = usual & (slices >= usual.sum() // 2)
    halves = _largest_change(search, replace(contrast, before=usual & ~late, after=late))
    merit = max(merit, search.merit(cause, contrast))
    usual_merit = max(merit for merit, _ in [*quarters, halves])
    if merit >= _LASTING_GAIN * usual_merit and _lasts(contrast, weights):
        return True
    usual_seconds, seconds = contrast.sums(contrast.seconds)
    multiple = max(float(_ODDS * seconds / usual_seconds) ** (1 / _TAIL), _LEAST_MULTIPLE)
    is_larger = contrast.excess(weights) >= multiple * max(excess for _, excess in quarters)
    return bool(is_larger and merit >= _BURST_GAIN * usual_merit)


def _before_onset(contrast: Contrast, weights: Floats) -> Contrast:
    """Leaves out the last quarter of the usual span if the change had begun in it."""
    last = contrast.before & (np.arange(len(weights)) >= SLICES - SLICES // QUARTERS)
    earlier = replace(contrast, before=contrast.before & ~last)
    onset = replace(earlier, after=last)
    has_begun = onset.has_records and onset.shift(weights) / (earlier.shift(weights) or 1) >= _BEGUN
    return earlier if has_begun else contrast


def _largest_change(search: Search, contrast: Contrast) -> tuple[float, float]:
    """Returns the merit and the excess of the best cause."""
    if not contrast.has_records or not (found := search.promising(contrast, contrast.gain)):
        return 0, 0
    best = max(found, key=lambda cause: search.merit(cause, contrast))
    return search.merit(best, contrast), float(contrast.excess(search.weights(best)))


def _lasts(contrast: Contrast, weights: Floats) -> bool:
    """Welch's test, of the records' share of each slice."""
    sides = [side & (contrast.totals > 0) for side in (contrast.before, contrast.after)]
    before, after = (weights[side] / contrast.totals[side] for side in sides)
    if min(len(before), len(after)) < _LEAST_SLICES:
        return False
    error = np.sqrt(before.var(ddof=1) / len(before) + after.var(ddof=1) / len(after))
    shift = np.sign(contrast.shift(weights)) * (after.mean() - before.mean())
    return bool(shift > _LASTING_T * error)
