"""Tests the whole distribution of a load over partitions against placing it at random.

A load is made of lumps that each go to one partition: a key's records, or a producer's batch.
With the partitions in order of load, every split into a fuller and an emptier group is a point of
the Lorenz curve. One full partition, one empty one, and half being underused are all such splits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_moments.pipelines.survey.reading.extents import Integers
from beam_moments.pipelines.survey.reading.sample import Floats

# A split matters if a group's mean load is this far above or below that of all.
_FACTOR = 1.5
# It counts if a bound on its chance is below this. The true chance is far smaller than the bound.
_RISK = 1e-3
# Lumps are rounded to powers of this, so that few sizes are left.
_ROUNDING = 1.05


class Split(NamedTuple):
    fuller: Integers
    emptier: Integers


def is_lopsided(loads: Floats) -> bool:
    """Whether any split of these loads matters."""
    return bool(loads.max() >= _FACTOR * loads.mean() or _FACTOR * loads.min() <= loads.mean())


def unlikely_split(homes: Integers, lumps: Floats, shown_in: Sequence[Floats]) -> Split | None:
    """Returns a split that chance does not explain. `homes` has each lump's partition.

    It must matter, both in the lumps and in each of the loads of `shown_in`.
    """
    homes, lumps, count = homes[lumps > 0], lumps[lumps > 0], len(shown_in[0])
    if not len(lumps):
        return None
    lumps = _ROUNDING ** np.round(np.log(lumps / lumps.min()) / math.log(_ROUNDING))
    own = np.bincount(homes, lumps, count)
    order, fuller = np.argsort(-own, kind="stable"), np.arange(1, count)
    over = under = np.ones(count - 1, bool)
    for loads in (own, *shown_in):
        share = np.cumsum(loads[order])[:-1] / loads.sum()
        over = over & (share * count >= _FACTOR * fuller)
        under = under & (_FACTOR * (1 - share) * count <= count - fuller)
    if not len(places := np.flatnonzero(over | under)):
        return None
    taken = np.cumsum(own[order])[:-1]
    scores = (taken - fuller * own.mean()) ** 2 / (fuller * (count - fuller))
    sizes, repeats = np.unique(lumps, return_counts=True)
    for at in dict.fromkeys([places[scores[places].argmax()], places[0], places[-1]]):
        if _log_chance(sizes, repeats, taken[at], int(at) + 1, count) < math.log(_RISK):
            return Split(order[: at + 1], order[at + 1 :])
    return None


def _log_chance(sizes: Floats, repeats: Integers, load: float, group: int, count: int) -> float:
    """Chernoff's bound on some group of partitions getting this load, if lumps fall at random."""
    chance, slopes = group / count, np.geomspace(0.01 / sizes[-1], 20, 100)
    each = np.logaddexp(math.log1p(-chance), np.outer(slopes, sizes) + math.log(chance))
    groups = math.lgamma(count + 1) - math.lgamma(group + 1) - math.lgamma(count - group + 1)
    return groups + float((each @ repeats - slopes * load).min())
