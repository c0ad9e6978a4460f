"""Tells a change from what the usual span does by itself.

Real traffic is bursty, so nearly any difference is too large to be chance. The yardstick is what
the same search finds between parts of the usual span.
"""

from dataclasses import replace

import numpy as np

from beam_moments.pipelines.explain.contrast import Contrast
from beam_moments.pipelines.explain.sample import Floats
from beam_moments.pipelines.explain.search import Cause, Search
from beam_moments.pipelines.explain.timeline import IS_USUAL, QUARTERS, SLICES

# Independent records reach this gain in under one of a million tries.
_LEAST_GAIN = 25
# A lasting change has this t statistic between the spans' slices, and this multiple of the
# usual gain. It takes so many slices with records, in each span, to tell.
_LASTING_T, _LASTING_GAIN, _LEAST_SLICES = 5, 2, 4
# Any other change must be about as clear as the usual's clearest, and much larger. If bursts have
# a Pareto tail of this index, the largest of the span passes against these odds.
_BURST_GAIN, _TAIL, _ODDS, _LEAST_MULTIPLE = 0.8, 1.5, 13, 2


def is_unusual(search: Search, contrast: Contrast, cause: Cause) -> bool:
    weights, merit = search.weights(cause), search.merit(cause, contrast)
    if merit < _LEAST_GAIN * search.unit:
        return False
    slices = np.arange(len(IS_USUAL))
    quarters = [
        _largest_change(search, replace(contrast, before=IS_USUAL & ~part, after=part))
        for part in slices * QUARTERS // SLICES == np.arange(QUARTERS)[:, None]
    ]
    late = IS_USUAL & (slices >= SLICES // 2)
    halves = _largest_change(search, replace(contrast, before=IS_USUAL & ~late, after=late))
    usual_merit = max(merit for merit, _ in [*quarters, halves])
    if merit >= _LASTING_GAIN * usual_merit and _lasts(contrast, weights):
        return True
    usual_seconds, seconds = contrast.sums(contrast.seconds)
    multiple = max((_ODDS * seconds / usual_seconds) ** (1 / _TAIL), _LEAST_MULTIPLE)
    is_larger = contrast.excess(weights) >= multiple * max(excess for _, excess in quarters)
    return bool(is_larger and merit >= _BURST_GAIN * usual_merit)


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
