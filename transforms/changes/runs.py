"""Finds the runs that a series has had in every cycle, such as a nightly job, and that are due."""

import math
from statistics import median

import msgspec

from beam_moments.transforms.changes.measures import VOLUME
from beam_moments.transforms.changes.rhythms import (
    DAY,
    DAYS,
    MINUTE,
    MONTH_STARTS,
    PERIOD_OF,
    PERIODS,
    WEEKS,
)
from beam_moments.transforms.changes.seasonality import (
    RUN_HEIGHT,
    Cycle,
    Moment,
    Seasonality,
    is_usual,
)

# A run is due only if chance would line up its earlier ones less often than this in a day.
_CHANCE = 0.005
# A daily or weekly run is this far from the next, unlike an hourly one.
_APART = 65 * MINUTE


class Run(msgspec.Struct, array_like=True):
    """A stretch of high volume that comes in every cycle. Times are on the series' own clock."""

    start: int
    deadline: int
    # The volume that shows it has come, and its usual height.
    level: float
    usual: float


class Runs:
    def __init__(self, past: Seasonality) -> None:
        self._past = past

    def due(
        self, moment: Moment, volume: float, mean: float, expected: float, unit: float
    ) -> Run | None:
        """Returns a run that calm cycles have all had at about this time, and this one has not.

        It must stand out from the mean or from the hours around it, and be `unit` above the volume.
        Call `Seasonality.predict` first.
        """
        for rhythm, slots in self._past.rhythms:
            peak = self._past.peaks[rhythm]
            if peak < volume + max(unit, leeway(peak - mean)):
                continue
            # A monthly peak is lower at a weekend, but has come if it stands out from the week.
            if rhythm >= MONTH_STARTS and volume >= expected + RUN_HEIGHT:
                continue
            number, level = moment.time // slots.width, (peak + volume) / 2
            if peak < mean + RUN_HEIGHT / 2 and not self._stood_out(rhythm, moment, level):
                continue
            if slots.highest_since(number - self._past.slack(rhythm, 99)) >= level:
                continue
            seen = list(self._past.look(rhythm, moment, moment.time, VOLUME, 1, level))
            exempt = moment.cycles.weekend_lags if rhythm == DAYS else ()
            cycles = [c for c in seen if c.offsets or not (c.changed or c.lag in exempt)]
            if len(cycles) < 2 or not all(each.offsets for each in cycles):
                continue
            nearest = [each.nearest for each in cycles]
            spread, usual = max(nearest) - min(nearest), median(each.highest for each in cycles)
            slack = 2 * spread + self._past.slack(
                rhythm, moment.cycles.lags[rhythm].index(seen[-1].lag) + 1
            )
            first, end = number + min(nearest), number + max(nearest) + 1
            if (
                usual >= volume + max(unit, leeway(usual - mean))
                and slots.highest_since(first - slack) < level
                and (
                    self._alone(rhythm, number, cycles, level, spread)
                    or self._beyond_chance(rhythm, number, cycles, level, spread)
                )
                and not self._rests(rhythm, moment, level, (spread + 1) * slots.width)
            ):
                return Run(first * slots.width, (end + slack) * slots.width, level, usual)
        return None

    def _stood_out(self, rhythm: int, moment: Moment, level: float) -> bool:
        """Returns whether the volume was under the level a while before now, in a recent cycle."""
        slots, period = self._past.stores[PERIOD_OF[rhythm]], PERIODS[PERIOD_OF[rhythm]]
        before = (moment.time - period.drift) // slots.width
        found = slots.calm(before, moment.cycles.lags[rhythm], 0)
        return bool(found) and found[0][VOLUME] < level

    def _alone(
        self, rhythm: int, number: int, cycles: list[Cycle], level: float, spread: int
    ) -> bool:
        """Returns whether brief runs must be a rhythm, as nothing else nearby is so high.

        That finds a nightly job, even if the day's traffic is higher.
        """
        if rhythm not in (DAYS, WEEKS):
            return False
        slots, period = self._past.stores[PERIOD_OF[rhythm]], PERIODS[PERIOD_OF[rhythm]]
        reach, apart = period.drift // slots.width, max(_APART // slots.width, 1)
        if not all(_isolated(each, reach, apart) for each in cycles):
            return False
        for days in (-1, 1) if rhythm == WEEKS else ():
            # What also came on the next day or the day before is not weekly.
            at = number - cycles[0].lag + cycles[0].nearest + days * DAY // slots.width
            if max(slots.read(at - spread - 1, at + spread + 2, VOLUME, 1)[1]) >= level:
                return False
        covered = (median(len(each.offsets) for each in cycles) + spread) / (2 * reach + 1)
        return bool(covered ** (len(cycles) - 1) <= 2 * _CHANCE)

    def _beyond_chance(
        self, rhythm: int, number: int, cycles: list[Cycle], level: float, spread: int
    ) -> bool:
        """Returns whether runs are so rare that these must be a rhythm, and of this period."""
        slots, period = self._past.stores[PERIOD_OF[rhythm]], PERIODS[PERIOD_OF[rhythm]]
        number -= period.drift // slots.width
        marks, values = slots.read(number - cycles[-1].lag, number - cycles[0].lag, VOLUME, 1)
        high = [v >= level for v, mark in zip(values, marks, strict=True) if mark]
        if not high:
            return False
        runs = sum(now and not then for then, now in zip([False, *high], high, strict=False))
        seen = len(high) * slots.width
        # The share of times that a run is within the spread of.
        covered = (sum(high) + runs * spread) / len(high)
        return (
            runs <= period.most_runs * (seen / period.length) + 1
            and runs * DAY / seen * covered ** (len(cycles) - 1) <= _CHANCE
        )

    def _rests(self, rhythm: int, moment: Moment, level: float, near: int) -> bool:
        """Returns whether a longer rhythm has no run at this time, as a weekend may not."""
        for longer, slots in self._past.rhythms:
            if PERIOD_OF[longer] > PERIOD_OF[rhythm]:
                cycles = self._past.look(longer, moment, moment.time, VOLUME, 1, level)
                reach = near // slots.width
                if is_usual(longer, [all(abs(at) > reach for at in c.offsets) for c in cycles], -1):
                    return True
        return False


def leeway(height: float) -> float:
    """Returns how far a run that is this high above the mean may differ from its usual height.

    Runs are few among the windows, so the noise that is learnt says little about them.
    """
    return min(height / 2, math.log(2.5))


def _isolated(cycle: Cycle, reach: int, apart: int) -> bool:
    """Returns whether the nearest run ends on both sides, with no other for `apart` slots."""
    high = set(cycle.offsets)
    for step in (-1, 1):
        edge = cycle.nearest
        while edge + step in high:
            edge += step
        if abs(edge) == reach or any(edge + step * n in high for n in range(1, apart + 1)):
            return False
    return True
