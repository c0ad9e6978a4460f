"""Learns what is usual for one series, and scores how far a window is from that."""

import math
from typing import NamedTuple

import msgspec

from beam_moments.transforms.changes import measures as scale
from beam_moments.transforms.changes.forecaster import LONG, WEEKLY, Forecaster
from beam_moments.transforms.changes.highs import AT_ONCE, Highs, SlowAverage
from beam_moments.transforms.changes.measures import (
    HOT,
    KEYS,
    MEASURES,
    MISSING,
    VOLUME,
    UsualShares,
    WindowMeasures,
)
from beam_moments.transforms.changes.rhythms import DAY
from beam_moments.transforms.changes.runs import Run, Runs, leeway
from beam_moments.transforms.changes.seasonality import Moment, Predictions, Seasonality

# The number of windows that are learnt before any is judged.
FIRST_WINDOWS = 8
# For each measure, the smallest change that is raised, however steady the series is: 50% more
# records, 30% more keys, a share that goes from 0 to 5% or from 30% to 52%, and twice the weight.
_LEAST = (math.log(1.5), math.log(1.3), 0.225, 0.225, math.log(2))
# A share is judged only if it stands for this many records.
_SHARE_RECORDS = 8
# On any number of partitions, a key must gain this share.
_LEAST_SHARE = 0.01
# Below this score a measure is as usual. At 1 it has changed.
CALM = 0.5
# A window in which fewer records are expected may be empty.
NOTHING_DUE = 0.05
# Where windows are often empty, records come in clumps, so no more than this many are due.
_SPARSE = 0.25
_LONG_HISTORY = 500
# The highest count in weeks is a change if it is also this many standard deviations too high.
_NEW_HIGH = 3.5


class Deviation(NamedTuple):
    """How far one measure of one window is from its expected value."""

    # 1 is the threshold for a change. It is negative below the expected value.
    score: float = 0.0
    value: float = 0.0
    expected: float = 0.0
    # The name of the period, if this deviation has now come often enough to be its rhythm.
    echo: str = ""
    # It is a change only as part of a long, mild rise.
    gradual: bool = False


class BaselineState(msgspec.Struct, array_like=True):
    forecasters: list[Forecaster] = msgspec.field(
        default_factory=lambda: [Forecaster() for _ in MEASURES]
    )
    shares: UsualShares = msgspec.field(default_factory=UsualShares)
    # Seasonal predictions use only the windows from this time on.
    since: int = 0
    highs: list[list[tuple[float, int]]] = []
    slow: SlowAverage = msgspec.field(default_factory=SlowAverage)


class Assessment(NamedTuple):
    """One window's deviation in each measure, its hottest key, and what to learn from it."""

    findings: list[Deviation]
    # The gain, the key and its share.
    hottest: tuple[float, str | None, float] | None
    # For each measure: its value, each predictor's error and the counting noise. None if unknown.
    lessons: list[tuple[float, list[float | None], float] | None]


_NOTHING = Deviation()


class Baseline:
    """Predicts the measures of one series. Times are on the series' own clock."""

    def __init__(
        self, length: int, strictness: float, learnt: BaselineState, seasonality: Seasonality
    ) -> None:
        self.learnt, self._length, self._strictness = learnt, length, strictness
        self.seasonality = seasonality
        self._highs = Highs(learnt.highs, learnt.slow, strictness)
        self._memory = max(DAY // length, 28)

    @property
    def always_empty(self) -> bool:
        """Whether it has learnt only empty windows."""
        return scale.to_count(self.learnt.forecasters[VOLUME].long) < 1e-9

    def learning_after(self, windows: int) -> bool:
        """Returns whether so many more windows would still be too few to judge the next."""
        return self.learnt.forecasters[VOLUME].seen + windows < FIRST_WINDOWS

    def records_due(self, moment: Moment) -> float:
        """Returns the records to expect in a window that may be empty, as far as that is odd."""
        expected = self._expected(self.seasonality.predict(moment, self.learnt.since), VOLUME)
        best = self.learnt.forecasters[VOLUME].judges(expected)[0]
        due = scale.to_count(expected[best] or 0.0)
        if self.learning_after(0) or due < NOTHING_DUE:
            return 0.0
        rate = self.seasonality.sparse_rate(moment)
        return due if rate is None else min(due, rate, _SPARSE)

    def run_due(self, moment: Moment, records: int) -> Run | None:
        """Returns a regular run that should come at about this time, and has not yet."""
        forecaster, volume = self.learnt.forecasters[VOLUME], scale.from_count(records)
        predictions = self.seasonality.predict(moment, self.learnt.since)
        least = self._strictness * _LEAST[VOLUME]
        if max(self.seasonality.peaks) < volume + least:
            return None
        expected = self._expected(predictions, VOLUME)
        best = forecaster.judges(expected)[0]
        noise = forecaster.deviation(best, scale.count_noise(records))
        unit = max(self._strictness * forecaster.peaks_of(best, -1).limit * noise, least)
        return Runs(self.seasonality).due(
            moment, volume, forecaster.long, expected[best] or 0.0, unit
        )

    def judge(
        self, moment: Moment, reading: WindowMeasures, changed_since: int, scored: bool = True
    ) -> Assessment:
        """Scores a window. Windows from `changed_since` on cannot show that it is seasonal.

        Unless `scored`, the result is only good for `learn`.
        """
        hottest = self.learnt.shares.most_gained(reading)
        seasonal = self.seasonality.predict(moment, self.learnt.since)
        judged = Assessment([_NOTHING] * len(MEASURES), hottest, [None] * len(MEASURES))
        for measure, measured in enumerate(_measure(reading, hottest)):
            if measured is None:
                continue
            value, low, high, floor = measured
            forecaster = self.learnt.forecasters[measure]
            if value == forecaster.long == forecaster.recent == 0:
                # Most series never have a weight or a missing key. After a while, that is learnt.
                if forecaster.latest or forecaster.errors[LONG] or forecaster.seen < self._memory:
                    judged.lessons[measure] = value, [0.0], floor
                continue
            expected = self._expected(seasonal, measure)
            errors = [None if each is None else value - each for each in expected]
            if measure == KEYS:
                errors = self._beyond_volume(value, errors, reading, judged)
            judged.lessons[measure] = value, errors, floor
            if forecaster.seen < FIRST_WINDOWS or not scored:
                continue
            finding = None
            least = _LEAST[measure] if measure < HOT else self._least(measure, reading, hottest)
            for predictor in forecaster.judges(expected):
                error, usual = errors[predictor] or 0.0, expected[predictor] or 0.0
                sign = 1 if error > 0 else -1
                # Measure from the end of the estimate's interval that is nearer the prediction.
                size = max(error - (value - low) if error > 0 else -error - (high - value), 0.0)
                deviation = forecaster.deviation(predictor, floor)
                if finding is None and size < 1.4 * deviation:
                    # Most windows are this near, which is calm at any sensitivity.
                    finding = Deviation(0.0, value, usual)
                    continue
                peaks = forecaster.peaks_of(predictor, error)
                smallest = max(least, leeway(usual - forecaster.long))
                unit = self._strictness * max(peaks.limit * deviation, smallest)
                recurs, echo, gradual = False, "", False
                if size >= CALM * unit:
                    # A large run varies more in height than the traffic around it.
                    margin = min(max(CALM * unit, min(size / 4, math.log(2))), size / 3)
                    recurs, echo = self.seasonality.recurs(
                        moment,
                        changed_since,
                        measure,
                        sign,
                        value - sign * margin,
                        predictor == WEEKLY,
                    )
                if sign < 0 and changed_since < moment.time - self._length and size >= unit:
                    peaks.forget(moment.time // self._length)
                elif size > 2.5 * deviation and not recurs:
                    peaks.add(size / deviation, moment.time // self._length)
                score = 0.0 if recurs else sign * size / unit
                if measure == VOLUME and score > 0 and forecaster.trials[LONG] >= _LONG_HISTORY:
                    odd = size / (self._strictness * max(_NEW_HIGH * deviation, smallest))
                    fast = forecaster.following(value)
                    score = self._highs.rescore(score, value, fast, odd, peaks.bursty)
                    if gradual := score < AT_ONCE and self._highs.is_lifted(value, odd):
                        score = AT_ONCE
                if finding is None or abs(score) > abs(finding.score):
                    finding = Deviation(score, value, usual, "" if peaks.bursty else echo, gradual)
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
        volume, fast = judged.findings[VOLUME], self.learnt.forecasters[VOLUME].latest
        self._highs.add(time // self._length, values[VOLUME], fast, volume.value - volume.expected)
        if reading.top and not changed:
            self.learnt.shares.learn(reading, self._memory)
        for slots in self.seasonality.stores.values():
            slots.add(time, values, changed)

    def accept(self, since: int, reading: WindowMeasures) -> None:
        """Makes the traffic since this time the new baseline."""
        learnt = self.learnt
        if self.always_empty:
            # Empty windows say nothing of the noise.
            learnt.since, learnt.forecasters = since, [Forecaster() for _ in MEASURES]
            self.seasonality.accept(since)
            return
        learnt.since, learnt.shares = since, UsualShares()
        learnt.shares.learn(reading, self._memory)
        learnt.forecasters[HOT].latest = learnt.forecasters[HOT].long
        for forecaster in learnt.forecasters:
            forecaster.accept()
        self.seasonality.accept(since)

    def _least(
        self, measure: int, reading: WindowMeasures, hottest: tuple[float, str | None, float] | None
    ) -> float:
        """Returns the smallest change in this measure that is raised in this window."""
        if measure == MISSING and 0 < reading.skipped < _SHARE_RECORDS:
            return math.inf
        if measure != HOT or hottest is None:
            return _LEAST[measure]
        _, key, share = hottest
        if share * (reading.records - reading.skipped) < _SHARE_RECORDS:
            return math.inf
        if not reading.partitions:
            return _LEAST[HOT]
        # A key that doubles its partition's load is hot, however small its share.
        doubling = 2 * self.learnt.shares.of(key)[1] + max(1 / reading.partitions, _LEAST_SHARE)
        return (
            _LEAST[HOT]
            if doubling > 0.5
            else min(self.learnt.shares.gain(key, doubling), _LEAST[HOT])
        )

    def _expected(self, seasonal: Predictions, measure: int) -> list[float | None]:
        """Returns the measure's predictions, by predictor."""
        forecaster, (hourly, daily, weekly) = self.learnt.forecasters[measure], seasonal
        return [
            forecaster.long,
            hourly[measure] if hourly else None,
            daily[measure] if daily else None,
            weekly[measure] if weekly else None,
            forecaster.recent,
        ]

    def _beyond_volume(
        self, keys: float, errors: list[float | None], reading: WindowMeasures, judged: Assessment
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
                # Empty windows lower the usual records but not the usual keys. If that has left
                # more keys than records, nothing says how few keys these records may have.
                if keys - error > volume[0] - more + _LEAST[KEYS]:
                    low = -math.inf
                beyond.append(error - low if error < low else error - high if error > high else 0.0)
        return beyond


def _measure(
    reading: WindowMeasures, hottest: tuple[float, str | None, float] | None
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
    if keyed and hottest:
        hot = hottest[0], hottest[0], math.inf, 0.5 / math.sqrt(keyed)
    if keyed and reading.total:
        mean = math.log(reading.total) - math.log(keyed)
        weight = mean, mean, mean, 1 / math.sqrt(keyed)
    return [(volume, volume, volume, scale.count_noise(records)), keys, hot, missing, weight]
