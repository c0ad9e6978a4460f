"""Predicts one measure of one series, and learns how large the errors usually are.

Five predictors compete: the long mean, three seasonal ones, and the recent mean. A window is judged
against the best of the first four, which adapt too slowly to hide a ramp. It is also judged against
the recent mean where that is by far the best, as it is before any seasonality has been learnt.
"""

import msgspec

LONG, HOURLY, DAILY, WEEKLY, RECENT = _PREDICTORS = range(5)

_RECENT_WINDOWS = 8
# Noise is measured over at least this many windows, so that one odd day does not set it.
_NOISE_WINDOWS = 336
# A seasonal predictor must have predicted this many windows before it is trusted.
_TRIAL = 12
# The ratio of the standard deviation to the mean absolute error, for normal noise.
_DEVIATIONS = 1.25
# An error is clipped to this many standard deviations before it is learnt.
_CLIP = 4.0
# Normal noise almost never exceeds this many standard deviations twice in a row.
_NORMAL_LIMIT = 4.0
# For burstier noise, the limit is this multiple of the third highest peak in this many windows.
_PEAK_MARGIN, _PEAK_RANK, _PEAK_MEMORY = 0.95, 3, 8064
_PEAK_WIDTH = 12


def with_peak(
    peaks: list[tuple[float, int]], height: float, window: int
) -> list[tuple[float, int]]:
    """Returns the highest recent peaks, given this new one. Peaks close in time count as one."""
    peak, others = (height, window), []
    for other in peaks:
        if window - other[1] <= _PEAK_WIDTH:
            peak = max(peak[0], other[0]), window
        elif window - other[1] < _PEAK_MEMORY:
            others.append(other)
    return sorted([*others, peak], reverse=True)[: 3 * _PEAK_RANK]


class Peaks(msgspec.Struct, array_like=True):
    """The largest errors in one direction, in standard deviations, each with its window."""

    highest: list[tuple[float, int]] = []
    limit: float = _NORMAL_LIMIT

    @property
    def bursty(self) -> bool:
        return self.limit > _NORMAL_LIMIT

    def add(self, height: float, window: int) -> None:
        # A peak is clipped to 1.5 times the limit, so a few incidents cannot raise it far.
        self.highest = with_peak(self.highest, min(height, 1.5 * self.limit), window)
        self.limit = max(_NORMAL_LIMIT, _PEAK_MARGIN * _ranked(self.highest))

    def forget(self, window: int) -> None:
        """Takes back the peak at about this window, which has turned out to be an incident."""
        self.highest = [each for each in self.highest if window - each[1] > _PEAK_WIDTH]
        self.limit = max(_NORMAL_LIMIT, _PEAK_MARGIN * _ranked(self.highest))


def _ranked(peaks: list[tuple[float, int]]) -> float:
    return peaks[_PEAK_RANK - 1][0] if len(peaks) >= _PEAK_RANK else 0.0


class Forecaster(msgspec.Struct, array_like=True):
    """The long and recent means of one measure, and the errors of all five predictors."""

    long: float = 0.0
    recent: float = 0.0
    # A moving average that includes changed windows. It is the new level if a change is accepted.
    latest: float = 0.0
    seen: int = 0
    # For each predictor: its mean absolute error, and the number of its predictions.
    errors: list[float] = msgspec.field(default_factory=lambda: [0.0] * len(_PREDICTORS))
    trials: list[int] = msgspec.field(default_factory=lambda: [0] * len(_PREDICTORS))
    # The errors below and above the best slow predictor, then below and above the recent mean.
    peaks: list[Peaks] = msgspec.field(default_factory=lambda: [Peaks() for _ in range(4)])

    def judges(self, expected: list[float | None]) -> tuple[int, ...]:
        """Returns the best slow predictor, and then the recent mean if that is far better."""
        best, errors = LONG, self.errors
        for each in (HOURLY, DAILY, WEEKLY):
            if (
                errors[each] < errors[best]
                and expected[each] is not None
                and self.trials[each] >= _TRIAL
            ):
                best = each
        return (best, RECENT) if errors[RECENT] < 0.5 * errors[best] else (best,)

    def deviation(self, predictor: int, floor: float) -> float:
        """Returns the predictor's standard deviation, widened while it has made few predictions."""
        learnt = self.errors[predictor] * _DEVIATIONS * (1 + 6 / (self.trials[predictor] or 1))
        return learnt if learnt > floor else floor

    def peaks_of(self, predictor: int, error: float) -> Peaks:
        return self.peaks[2 * (predictor == RECENT) + (error > 0)]

    def learn(self, value: float, errors: list[float | None], floor: float, memory: int) -> None:
        if not self.seen:
            self.long = self.recent = self.latest = value
            self.seen = 1
            return
        self.seen += 1
        means, trials, longest = self.errors, self.trials, max(memory, _NOISE_WINDOWS)
        for each, error in enumerate(errors):
            if error is not None:
                count = trials[each] = trials[each] + 1
                size, mean = abs(error), means[each]
                if count > _TRIAL and size > _CLIP * floor:
                    size = min(size, _CLIP * max(mean * _DEVIATIONS, floor))
                means[each] = mean + (size - mean) / (count if count < longest else longest)
        self.long += (value - self.long) / min(self.seen, memory)
        self.recent += (value - self.recent) / min(self.seen, _RECENT_WINDOWS)

    def following(self, value: float) -> float:
        """Returns what `latest` would be after this value."""
        return self.latest + (value - self.latest) / _RECENT_WINDOWS if self.seen else value

    def accept(self) -> None:
        """Restarts both means from the present level, and keeps what is known of the noise."""
        self.long = self.recent = self.latest
        self.seen = min(self.seen, 2 * _RECENT_WINDOWS)
