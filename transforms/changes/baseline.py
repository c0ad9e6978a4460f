"""Learns what is usual for one series, and scores how far a window is from that."""

import math
from typing import NamedTuple

import msgspec

from beam_moments.transforms.changes import measures as scale
from beam_moments.transforms.changes.forecaster import LONG, WEEKLY, Forecaster, with_peak
from beam_moments.transforms.changes.measures import (
    HOT,
    KEYS,
    MEASURES,
    MISSING,
    VOLUME,
    UsualShares,
    WindowMeasures,
)
from beam_moments.transforms.changes.seasonality import DAY, PERIODS, WEEK, Seasonality

# The number of windows that are learnt before any is judged.
FIRST_WINDOWS = 8
# For each measure, the smallest change that is raised, however steady the series is: 50% more
# records, 30% more keys, a share that goes from 0 to 5% or from 30% to 52%, and twice the weight.
_LEAST = (math.log(1.5), math.log(1.3), 0.225, 0.225, math.log(2))
# Below this score a measure is as usual. At 1 it has changed.
CALM = 0.5
# One window with this score raises a change. Otherwise it takes two in a row with a score of 1.
AT_ONCE = 1.5
_LONG_HISTORY = 500
# The highest count in weeks is a change if it is also this many standard deviations too high.
_NEW_HIGH = 3.5


class Deviation(NamedTuple):
    """How far one measure of one window is from its expected value."""

    # 1 is the threshold for a change. It is negative below the expected value.
    score: float = 0.0
    value: float = 0.0
    expected: float = 0.0
    # The name of the period, if the same deviation also occurred one period ago.
    echo: str = ""


class BaselineState(msgspec.Struct, array_like=True):
    forecasters: list[Forecaster] = msgspec.field(
        default_factory=lambda: [Forecaster() for _ in MEASURES]
    )
    shares: UsualShares = msgspec.field(default_factory=UsualShares)
    # Seasonal predictions use only the windows from this time on.
    since: int = 0
    # The highest recent volumes, each with its window's number: first of single windows, and
    # then of their moving average.
    highs: list[list[tuple[float, int]]] = msgspec.field(default_factory=lambda: [[], []])


class Assessment(NamedTuple):
    """One window's deviation in each measure, its top keys' gains, and what to learn from it."""

    findings: list[Deviation]
    gains: list[tuple[float, str | None, float]]
    # For each measure: its value, each predictor's error and the counting noise. None if unknown.
    lessons: list[tuple[float, list[float | None], float] | None]


_NOTHING = Deviation()


class Baseline:
    """Predicts the measures of one series. Times are on the series' clock: see Seasonality."""

    def __init__(self, length: int, strictness: float, learnt: BaselineState) -> None:
        self.learnt, self._length, self._strictness = learnt, length, strictness
        self.seasonalities = [Seasonality(period, length) for period in PERIODS]
        self._memory = max(DAY // length, 28)

    @property
    def learning(self) -> bool:
        return self.learnt.forecasters[VOLUME].seen < FIRST_WINDOWS

    def records_due(self, time: int) -> float:
        """Returns the records to expect in a window, or 0 if it is often empty at this time."""
        forecaster = self.learnt.forecasters[VOLUME]
        expected = self._expected(time)[VOLUME]
        best = forecaster.judges(expected)[0]
        if self.learning or self._recurs(time, time, VOLUME, -1, scale.from_count(0.5), best)[0]:
            return 0.0
        return scale.to_count(expected[best] or 0.0)

    def judge(self, time: int, reading: WindowMeasures, changed_since: int) -> Assessment:
        """Scores a window. Windows from `changed_since` on cannot show that it is seasonal."""
        gains = self.learnt.shares.gains(reading)
        expectations = self._expected(time)
        judged = Assessment([_NOTHING] * len(MEASURES), gains, [None] * len(MEASURES))
        for measure, measured in enumerate(
            _measure(reading, gains if self.learnt.shares.weight else [])
        ):
            if measured is None:
                continue
            value, low, high, floor = measured
            forecaster, expected = self.learnt.forecasters[measure], expectations[measure]
            if value == forecaster.long == forecaster.recent == 0:
                # Most series never have a weight or a missing key.
                judged.lessons[measure] = value, [0.0], floor
                continue
            errors = [None if each is None else value - each for each in expected]
            if measure == KEYS:
                errors = self._beyond_volume(errors, reading, judged)
            judged.lessons[measure] = value, errors, floor
            if forecaster.seen < FIRST_WINDOWS:
                continue
            finding = None
            for predictor in forecaster.judges(expected):
                error, usual = errors[predictor] or 0.0, expected[predictor] or 0.0
                sign = 1 if error > 0 else -1
                # Measure from the end of the estimate's interval that is nearer the prediction.
                size = max(error - (value - low) if error > 0 else -error - (high - value), 0.0)
                deviation, peaks = (
                    forecaster.deviation(predictor, floor),
                    forecaster.peaks_of(predictor, error),
                )
                unit = self._strictness * max(peaks.limit * deviation, _LEAST[measure])
                recurs, echo = False, ""
                if size >= CALM * unit:
                    mark = value - sign * min(CALM * unit, size / 3)
                    recurs, echo = self._recurs(time, changed_since, measure, sign, mark, predictor)
                if size > 2.5 * deviation and not recurs:
                    peaks.add(size / deviation, time // self._length)
                score = 0.0 if recurs else sign * size / unit
                if measure == VOLUME and score > 0 and forecaster.trials[LONG] >= _LONG_HISTORY:
                    score = self._against_highs(score, value, size, deviation)
                if finding is None or abs(score) > abs(finding.score):
                    finding = Deviation(score, value, usual, echo)
            judged.findings[measure] = finding or _NOTHING
        return judged

    def learn(self, time: int, reading: WindowMeasures, judged: Assessment, changed: bool) -> None:
        """Learns a window. If it is part of a change, it is recorded but moves no prediction."""
        values = []
        for forecaster, lesson in zip(self.learnt.forecasters, judged.lessons, strict=True):
            values.append(lesson[0] if lesson else forecaster.long)
            if lesson:
                forecaster.latest = forecaster.following(lesson[0])
                if not changed:
                    forecaster.learn(*lesson, self._memory)
        highs, window = self.learnt.highs, time // self._length
        for at, value in enumerate((values[VOLUME], self.learnt.forecasters[VOLUME].latest)):
            # Now and then a low value is added too, which lets old ones expire.
            if not highs[at] or value > highs[at][-1][0] or window % 64 == 0:
                highs[at] = with_peak(highs[at], value, window)
        if reading.top and not changed:
            self.learnt.shares.learn(reading, self._memory)
        for seasonality in self.seasonalities:
            seasonality.add(time, values, changed)

    def accept(self, since: int, reading: WindowMeasures) -> None:
        """Makes the traffic since this time the new baseline."""
        learnt = self.learnt
        learnt.since, learnt.shares = since, UsualShares()
        learnt.shares.learn(reading, self._memory)
        learnt.forecasters[HOT].latest = learnt.forecasters[HOT].long
        for forecaster in learnt.forecasters:
            forecaster.accept()
        for seasonality in self.seasonalities:
            seasonality.accept(since)

    def _against_highs(self, score: float, value: float, size: float, deviation: float) -> float:
        """Returns a score that raises a surge at once only if the volume is the highest in weeks.

        The window or the moving average may be the highest. Without this rule, bursty traffic
        would hide a surge of any size, and steady traffic would raise every brief one.
        """
        learnt, strictness = self.learnt, self._strictness
        smooth = learnt.forecasters[VOLUME].following(value)
        if size > strictness * max(_NEW_HIGH * deviation, _LEAST[VOLUME]):
            margin = math.log(strictness) / 2
            if value > learnt.highs[0][0][0] + margin or smooth > learnt.highs[1][0][0] + margin:
                return max(score, AT_ONCE)
        return min(score, 1.0)

    def _expected(self, time: int) -> list[list[float | None]]:
        """Returns the predictions, indexed by measure and then by predictor."""
        none = [None] * len(MEASURES)
        hourly, daily, weekly = [
            r.predict(time, self.learnt.since) or none for r in self.seasonalities
        ]
        return [
            [forecaster.long, hourly[at], daily[at], weekly[at], forecaster.recent]
            for at, forecaster in enumerate(self.learnt.forecasters)
        ]

    def _beyond_volume(
        self, errors: list[float | None], reading: WindowMeasures, judged: Assessment
    ) -> list[float | None]:
        """Returns the part of each error in distinct keys that the change in records leaves open.

        More records explain anything from no more keys to proportionally more.
        """
        volume = judged.lessons[VOLUME]
        assert volume
        keyed = scale.from_count(reading.records - reading.skipped) - volume[0]
        keyed -= math.log(max(1 - scale.to_share(self.learnt.forecasters[MISSING].long), 1e-3))
        beyond: list[float | None] = []
        for error, more in zip(errors, volume[1], strict=True):
            if error is None or more is None:
                beyond.append(None)
            else:
                low, high = (more + keyed, 0.0) if more + keyed < 0 else (0.0, more + keyed)
                beyond.append(error - low if error < low else error - high if error > high else 0.0)
        return beyond

    def _recurs(
        self, time: int, before: int, measure: int, sign: int, mark: float, predictor: int
    ) -> tuple[bool, str]:
        """Returns whether this deviation is seasonal, or else a period at which it came once."""
        echo, bursty = "", self.learnt.forecasters[measure].peaks_of(LONG, sign).bursty
        for seasonality in self.seasonalities:
            turns = seasonality.echoes(time, before, measure, sign, mark)
            # Where days of the week differ, only the last three days in a row make a daily pattern.
            if predictor == WEEKLY and seasonality.period.length == DAY:
                turns = turns if turns[:3] == [1, 2, 3] else []
            # One earlier week is enough, unless bursts are so common that it may be chance.
            if len(turns) >= 2 or (
                seasonality.period.length == WEEK and turns == [1] and not bursty
            ):
                return True, ""
            if turns == [1]:
                echo = seasonality.period.name
        return False, echo


def _measure(
    reading: WindowMeasures, gains: list[tuple[float, str | None, float]]
) -> list[tuple[float, float, float, float] | None]:
    """Returns each measure's value, bounds and counting noise, or None if the row lacks it."""
    records, keyed = reading.records, reading.records - reading.skipped
    volume = scale.from_count(records)
    keys = hot = missing = weight = None
    if records:
        share = scale.from_share(reading.skipped / records)
        missing = share, share, share, 0.5 / math.sqrt(records)
    if keyed and reading.keys:
        value, low, high = map(scale.from_count, reading.keys)
        keys = value, low, high, scale.count_noise(reading.keys[0]) / 2
    if keyed and gains:
        gain = max([each[0] for each in gains])
        hot = gain, gain, math.inf, 0.5 / math.sqrt(keyed)
    if keyed and reading.total:
        mean = math.log(reading.total) - math.log(keyed)
        weight = mean, mean, mean, 1 / math.sqrt(keyed)
    return [(volume, volume, volume, scale.count_noise(records)), keys, hot, missing, weight]
