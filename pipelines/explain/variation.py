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
# A lasting change has this t statistic between the spans' slices. Its gain is at least the usual
# one, and the product of t and that ratio is this. It takes so many slices with records to tell.
_LASTING_T, _LASTING_PRODUCT, _LEAST_SLICES = 5, 10, 4
# Any other change must be about as clear as the usual's clearest, and much larger. If bursts have
# a Pareto tail of index 1, the largest of the span passes against these odds.
_BURST_GAIN, _ODDS, _LEAST_MULTIPLE = 0.8, 12, 2
# Whoever asks is often a little late. This part of a change shows it to have begun. Leaving that
# out of the usual span gives chance a second try, so the change must then be so many times clearer.
_BEGUN, _LATE_MARGIN = 0.25, 3


def is_unusual(search: Search, contrast: Contrast, cause: Cause) -> bool:
    if search.merit(cause, contrast) < _LEAST_GAIN * search.unit:
        return False
    if _stands_out(search, contrast, cause, 1):
        return True
    earlier = _before_onset(contrast, search.weights(cause))
    return earlier is not None and _stands_out(search, earlier, cause, _LATE_MARGIN)


def _stands_out(search: Search, contrast: Contrast, cause: Cause, margin: float) -> bool:
    usual, slices = contrast.before, np.arange(len(contrast.before))
    quarters = [
        _largest_change(search, replace(contrast, before=usual & ~part, after=usual & part))
        for part in slices * QUARTERS // SLICES == np.arange(QUARTERS)[:, None]
    ]
    late = usual & (slices >= usual.sum() // 2)
    halves = _largest_change(search, replace(contrast, before=usual & ~late, after=late))
    weights, merit = search.weights(cause), search.merit(cause, contrast) / margin
    usual_merit = max(merit for merit, _ in [*quarters, halves])
    t = _steadiness(contrast, weights)
    if t > _LASTING_T and merit >= max(_LASTING_PRODUCT / t, 1) * usual_merit:
        return True
    usual_seconds, seconds = contrast.sums(contrast.seconds)
    multiple = margin * max(float(_ODDS * seconds / usual_seconds), _LEAST_MULTIPLE)
    is_larger = contrast.excess(weights) >= multiple * max(excess for _, excess in quarters)
    return bool(is_larger and merit >= _BURST_GAIN * usual_merit)


def _before_onset(contrast: Contrast, weights: Floats) -> Contrast | None:
    """Leaves out the last quarter of the usual span, if the change had begun in it."""
    last = contrast.before & (np.arange(len(weights)) >= SLICES - SLICES // QUARTERS)
    earlier = replace(contrast, before=contrast.before & ~last)
    onset = replace(earlier, after=last)
    has_begun = onset.has_records and onset.shift(weights) / (earlier.shift(weights) or 1) >= _BEGUN
    return earlier if has_begun else None


def _largest_change(search: Search, contrast: Contrast) -> tuple[float, float]:
    """Returns the merit and the excess of the best cause."""
    if not contrast.has_records or not (found := search.promising(contrast, contrast.gain)):
        return 0, 0
    best = max(found, key=lambda cause: search.merit(cause, contrast))
    return search.merit(best, contrast), float(contrast.excess(search.weights(best)))


def _steadiness(contrast: Contrast, weights: Floats) -> float:
    """Returns Welch's t, of the records' share of each slice."""
    sides = [side & (contrast.totals > 0) for side in (contrast.before, contrast.after)]
    before, after = (weights[side] / contrast.totals[side] for side in sides)
    if min(len(before), len(after)) < _LEAST_SLICES:
        return 0
    error = np.sqrt(before.var(ddof=1) / len(before) + after.var(ddof=1) / len(after))
    shift = np.sign(contrast.shift(weights)) * (after.mean() - before.mean())
    return float(shift / max(error, 1e-12))
