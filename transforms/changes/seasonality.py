"""Answers from a series' earlier cycles what is usual at a time.

A rhythm is what happens in most cycles. It may come early or late by as much as it has varied.
"""

import math
from collections import Counter
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from beam_moments.transforms.changes.measures import VOLUME, from_count, to_count
from beam_moments.transforms.changes.rhythms import (
    DAYS,
    HOURS,
    MINUTE,
    MONTH_STARTS,
    PERIOD_OF,
    PERIODS,
    RHYTHMS,
    WEEK,
    WEEKENDS,
    WEEKS,
    Cycles,
)
from beam_moments.transforms.changes.slots import CHANGED, OpenSlot, Slots

# A fall is usual if it came in this share of cycles. For a rise, more than half is enough.
_MOST = 0.7
# With this many calm cycles, the times of the others are left out.
_SETTLED = 4
_EMPTY = from_count(0.5)
# A run stands at least this far above what is around it.
RUN_HEIGHT = math.log(1.5)
# The slots on each side from which the rate of a sparse series is taken.
_SIDE = 6
# Only the latest hours predict the next, since the level moves during a day.
_PREDICTING_HOURS = 3

Predictions = tuple[list[float] | None, ...]


class Moment(NamedTuple):
    """A window's start on the series' own clock, and the same local time in earlier cycles."""

    time: int
    cycles: Cycles


class Cycle(NamedTuple):
    lag: int
    # The slots that went past a mark, as offsets from the same time as now.
    offsets: list[int]
    nearest: int
    highest: float
    # Whether the nearest of them was part of a change or, if there are none, any slot nearby.
    changed: bool
    # Whether it was low both well before and well after, as around a batch job.
    brief: bool


class Seasonality:
    """Holds the slots of one series for each period. `parts` and `slots` are its saved state."""

    def __init__(self, window: int, slots: list[OpenSlot], parts: dict[str, bytes]) -> None:
        slots += [OpenSlot() for _ in PERIODS[len(slots) :]]
        pages: dict[str, dict[int, bytearray]] = {period.name: {} for period in PERIODS}
        for name, page in parts.items():
            if name:
                period_name, number = name.split()
                pages[period_name][int(number)] = bytearray(page)
        self.stores = {
            at: Slots(width, each.kept * each.length + 2 * each.drift, slots[at], pages[each.name])
            for at, each in enumerate(PERIODS)
            if (width := each.width(window))
        }
        self.rhythms = [(r, self.stores[p]) for r, p in enumerate(PERIOD_OF) if p in self.stores]
        self._asked: list[object] = [None for _ in RHYTHMS]
        self._predicted: tuple[Moment, int] | None = None
        # For each rhythm, as of the last `predict`: the medians, and the latest highest volume.
        self._medians: list[list[float] | None] = [None for _ in RHYTHMS]
        self.peaks = [0.0 for _ in RHYTHMS]

    def predict(self, moment: Moment, since: int) -> Predictions:
        """Returns each measure's median over calm earlier hours, then days, then weeks."""
        if self._predicted != (moment, since):
            self._predicted = moment, since
            self._recall(moment, since)
        return self._medians[HOURS], self._medians[DAYS], self._medians[WEEKS]

    def _recall(self, moment: Moment, since: int) -> None:
        for rhythm, slots in self.rhythms:
            number, lags = moment.time // slots.width, moment.cycles.lags[rhythm]
            if rhythm == WEEKENDS or (asked := (number, since, lags)) == self._asked[rhythm]:
                continue
            self._asked[rhythm] = asked
            if rhythm == HOURS:
                found = slots.calm(number, lags[:_PREDICTING_HOURS], since // slots.width)
                peaks = found or slots.calm(number, lags, since // slots.width)
            else:
                peaks = found = slots.calm(number, lags, since // slots.width)
            self.peaks[rhythm] = peaks[0][-1] if peaks else 0.0
            if rhythm == DAYS and len(found) > 2:
                # The latest day may have been a weekend without the run.
                self.peaks[rhythm] = max(found[0][-1], found[2][-1])
            if rhythm <= WEEKS:
                low, high = (len(found) - 1) // 2, len(found) // 2
                medians = [(each[low] + each[high]) / 2 for each in map(sorted, zip(*found))]  # noqa: B905
                self._medians[rhythm] = medians or None

    def recurs(
        self, moment: Moment, before: int, measure: int, sign: int, mark: float, weekly: bool
    ) -> tuple[bool, str]:
        """Returns whether in some rhythm the measure goes past `mark` at about this time.

        If not, it also returns the name of a period in which one more time will make one.
        Only slots before `before` count, so that a long change is not taken for its own repeat.
        `weekly` says that the days of the week differ.
        """
        nearly = ""
        for rhythm, _ in self.rhythms:
            cycles = list(self.look(rhythm, moment, before, measure, sign, mark))
            if sign > 0:
                # A run that was missed does not speak against the next one.
                cycles = [each for each in cycles if each.offsets or not each.changed]
            came, in_a_row = self._came(rhythm, cycles, sign), weekly and rhythm == DAYS
            if is_usual(rhythm, came, sign, in_a_row):
                return True, ""
            # The lull beside a run is no repeat of the run's absence.
            if sign < 0 and not all(c.changed for c, yes in zip(cycles, came, strict=True) if yes):
                continue
            kept = len(moment.cycles.lags[rhythm])
            if (
                not nearly
                and rhythm != WEEKENDS
                and is_usual(rhythm, [True, *came][:kept], sign, in_a_row)
            ):
                nearly = PERIODS[PERIOD_OF[rhythm]].name
        return False, nearly

    def sparse_rate(self, moment: Moment) -> float | None:
        """Returns None unless windows are often empty at this time.

        If they are, it returns the records a window that earlier cycles had on their quieter side.
        """
        least = None
        for rhythm, slots in self.rhythms:
            cycles = list(self.look(rhythm, moment, moment.time, VOLUME, -1, _EMPTY))
            came = self._came(rhythm, cycles, -1)
            calm = sum(yes and not c.changed for yes, c in zip(came, cycles, strict=True))
            if calm < 2 and not is_usual(rhythm, came, -1):
                continue
            rates = []
            for cycle in cycles:
                at = moment.time // slots.width - cycle.lag
                counts = list(map(to_count, slots.read(at - _SIDE, at + _SIDE + 1, VOLUME, 0)[1]))
                rates.append(min(sum(counts[:_SIDE]), sum(counts[-_SIDE:])) / _SIDE)
            if not (least := min(median(rates), least or math.inf)):
                break
        return least

    def accept(self, since: int) -> None:
        for slots in self.stores.values():
            slots.accept(since)
        self._asked, self._predicted = [None for _ in RHYTHMS], None

    def changed_pages(self, every: bool = False) -> Iterator[tuple[str, bytes | None]]:
        """Yields the pages that changed since the last call, by name. None means deleted."""
        for at, slots in self.stores.items():
            if every:
                slots.touched.update(slots.pages)
            while slots.touched:
                page = slots.pages.get(number := slots.touched.pop())
                yield f"{PERIODS[at].name} {number}", bytes(page) if page else None

    def look(
        self, rhythm: int, moment: Moment, before: int, measure: int, sign: int, mark: float
    ) -> Iterator[Cycle]:
        """Yields the earlier cycles that were seen, with where each went past the mark."""
        slots, period = self.stores[PERIOD_OF[rhythm]], PERIODS[PERIOD_OF[rhythm]]
        reach, last = period.drift // slots.width, before // slots.width

        def past(at: int) -> tuple[bytes, list[float], list[int]]:
            marks, values = slots.read(at - reach, min(at + reach + 1, last), measure, sign)
            beyond = (n for n, value in enumerate(values) if sign * (value - mark) >= 0)
            return marks, values, [n - reach for n in beyond if marks[n]]

        for lag in moment.cycles.lags[rhythm]:
            # A quiet weekend says nothing of a weekday.
            if sign < 0 and rhythm == DAYS and lag in moment.cycles.weekend_lags:
                continue
            marks, values, offsets = past(at := moment.time // slots.width - lag)
            if not any(marks):
                continue
            if offsets and rhythm == HOURS:
                half = moment.cycles.lags[HOURS][0] // 2
                hour = slots.read(at - half, min(at + half, last), measure, sign)
                offsets = [] if _continuous(*hour, sign, mark) else offsets
            elif offsets and rhythm >= MONTH_STARTS:
                # What was also there a week before is not monthly.
                weekly = past(at - round(WEEK / slots.width))[2]
                offsets = [offset for offset in offsets if offset not in weekly]
            nearest = min(offsets, key=abs, default=0)
            changed = marks[nearest + reach] == CHANGED if offsets else CHANGED in marks
            low_ends = sum((end in offsets) == (sign < 0) for end in (-reach, reach))
            yield Cycle(lag, offsets, nearest, max(values), changed, low_ends == 2)

    def slack(self, rhythm: int, cycles: int, brief: bool = True) -> int:
        """Returns the slots by which anything may be off its time, after so many cycles."""
        period, width = PERIODS[PERIOD_OF[rhythm]], self.stores[PERIOD_OF[rhythm]].width
        # Jobs start a little early or late, but a long window already allows for that.
        jitter = width <= max(period.finest, 5 * MINUTE)
        # A few cycles say little about how much a run drifts.
        return jitter + brief * period.drift * 3 // 2 // max(cycles - 1, 1) ** 2 // width

    def _came(self, rhythm: int, cycles: list[Cycle], sign: int) -> list[bool]:
        """Returns for each cycle whether it went past the mark at this time, allowing for drift.

        A time further off counts if it is within the spread of the earlier times. A brief run may
        move further than the edge of a busy stretch.
        """
        found = [each for each in cycles if each.offsets]
        if not found:
            return [False] * len(cycles)
        brief = 2 * sum(each.brief for each in found) > len(found)
        # Incidents do not widen the spread, unless the rhythm is so new that it has little else.
        # A brief run that has twice been raised at another time does drift so far.
        calm = [each for each in found if not each.changed]
        if len(calm) >= (max(_SETTLED, len(found) - 1) if sign > 0 and brief else 2):
            found = calm
        nearest = [each.nearest for each in found]
        slack = self.slack(rhythm, len(cycles), brief)
        drifts = (
            abs(median(nearest)) <= (2.5 if brief else 1) * (max(nearest) - min(nearest)) + slack
        )
        if drifts and sign < 0:
            # Sparse traffic has a low slot near any time. A real lull has one that cycles share.
            shared = Counter(offset for each in found for offset in each.offsets)
            drifts = max(shared.values()) >= max(_MOST * len(found), 2)
        return [bool(c.offsets) and (drifts or abs(c.nearest) <= slack) for c in cycles]


def _continuous(marks: bytes, values: list[float], sign: int, mark: float) -> bool:
    """Returns whether an hour was past the mark throughout, which shows no hourly rhythm."""
    beyond = [sign * (value - mark) for value, seen in zip(values, marks, strict=True) if seen]
    if sign < 0:
        # The lull between two hourly runs takes most of the hour.
        return min(beyond, default=0) > -RUN_HEIGHT
    return sum(each >= 0 for each in beyond) > _MOST * len(beyond)


def is_usual(rhythm: int, came: list[bool], sign: int, in_a_row: bool = False) -> bool:
    """Returns whether what came in these cycles, the latest first, is a rhythm.

    A new job is usual after three cycles in a row. A lack takes longer, since it may be an outage.
    """
    times = sum(came)
    if sign < 0:
        # Two holidays may well fall on the same weekday.
        return times >= max(3 if rhythm == WEEKS else 2, _MOST * len(came))
    return came[:3] == [True] * 3 or (not in_a_row and times >= 2 and 2 * times > len(came))
