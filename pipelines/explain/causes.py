"""Decides which sets of records are named as the causes of a change, best first."""

from dataclasses import dataclass, field

import numpy as np

from beam_moments.pipelines.explain.candidates import Candidates
from beam_moments.pipelines.explain.contrast import Contrast
from beam_moments.pipelines.explain.sample import Floats
from beam_moments.pipelines.explain.search import Cause, Search
from beam_moments.pipelines.explain.timeline import IS_USUAL, Timeline
from beam_moments.pipelines.explain.variation import is_unusual
from beam_moments.transforms.decoding.columns.buffers import Integers

_MOST_TRIES = 3
# A cause has this share of the change in the total, and of any cause before it. It also moves its
# own share of the records by this much.
_OF_CHANGE, _OF_EARLIER, _LEAST_SHIFT = 0.15, 0.3, 0.01
# A condition is needless if the records that it leaves out have this part of the cause's change:
# by the logarithm of their factor, or by weight.
_LIKE_FACTOR, _LIKE_WEIGHT = 0.35, 0.15


@dataclass
class Findings:
    causes: list[Cause] = field(default_factory=list)
    # Something differed, but by no more than parts of the usual span do.
    is_within_usual: bool = False


def find_causes(candidates: Candidates, timeline: Timeline) -> Findings:
    """Each cause is looked for with the records of those before it left out."""
    found, rows = Findings(), np.arange(len(timeline.rows))
    everything = search = Search(candidates, rows, timeline.unit)
    whole = contrast = _contrast(timeline, rows)
    least = _OF_CHANGE * abs(float(whole.rise(whole.totals)))
    for _ in range(_MOST_TRIES):
        if not contrast.has_records or (cause := _best(search, contrast, least)) is None:
            break
        weights = search.weights(cause)
        # Records that only moved into an earlier cause seem to fall once that is left out.
        stands = whole.rise(everything.weights(cause)) / (contrast.rise(weights) or 1) >= 0.5
        if (stands or search is everything) and is_unusual(search, contrast, cause):
            found.causes.append(tuple(sorted(cause)))
            least = max(least, _OF_EARLIER * float(contrast.excess(weights)))
        elif found.causes:
            break
        else:
            # An ordinary burst may stand in front of the cause.
            found.is_within_usual = True
        rows = rows[~candidates.meets(rows, cause)]
        search, contrast = Search(candidates, rows, timeline.unit), _contrast(timeline, rows)
    return found


def _contrast(timeline: Timeline, rows: Integers) -> Contrast:
    totals = np.bincount(timeline.slices[rows], timeline.weights[rows], len(IS_USUAL))
    return Contrast(IS_USUAL, ~IS_USUAL, totals.astype(np.float64), timeline.seconds)


def _best(search: Search, contrast: Contrast, least: float) -> Cause | None:
    def preference(weights: Floats) -> Floats:
        """A set and all other records have one gain. This favours the one that moved, or rose."""
        shift = contrast.shift(weights)
        own = np.sign(shift) * contrast.rise(weights)
        others = np.maximum(np.abs(contrast.rise(contrast.totals - weights)), search.unit)
        factor: Floats = np.clip(own / others, 0.1, 1) ** 0.1 * np.where(shift > 0, 1.05, 1)
        return factor

    def matters(cause: Cause) -> bool:
        weights, first = search.weights(cause), search.candidates.conditions[cause[0]]
        shift = contrast.shift(weights)
        moved = np.sign(shift) * contrast.rise(weights)
        if shift > 0 and len(cause) == 1 and not first.value:
            # A field that went missing is measured by the records that no longer have it.
            moved = np.maximum(moved, -contrast.rise(contrast.totals - weights))
        return bool(moved > least and abs(shift) >= _LEAST_SHIFT)

    causes = search.promising(contrast, lambda each: contrast.gain(each) * preference(each))
    best = max(
        filter(matters, causes),
        key=lambda cause: search.merit(cause, contrast) * float(preference(search.weights(cause))),
        default=None,
    )
    return best and _shortened(search, contrast, best)


def _shortened(search: Search, contrast: Contrast, cause: Cause) -> Cause:
    """Drops each condition that leaves out records which changed with the cause's own."""

    def likeness(shorter: Cause) -> float:
        own, wider = search.weights(cause), search.weights(shorter)
        before, after = contrast.sums(np.array([own, wider - own, contrast.totals - wider]))
        factors = (after + search.unit / 2) / (before + search.unit / 2)
        own_factor, left_factor, _ = np.log(factors / factors[-1])
        own_rise, left_rise, _ = after - before * factors[-1]
        by_factor = left_factor / (own_factor or 1) / _LIKE_FACTOR
        return float(max(by_factor, left_rise / (own_rise + left_rise or 1) / _LIKE_WEIGHT))

    while len(cause) > 1:
        shorter = max((cause[:at] + cause[at + 1 :] for at in range(len(cause))), key=likeness)
        if likeness(shorter) < 1:
            break
        cause = shorter
    return cause
