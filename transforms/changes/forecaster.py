"""One measure of one series: what to expect of it, and how far from that it usually strays.

Five predictors compete: the long mean, the three rhythms, and the recent mean. A window is judged
against the best of the first four, which a slow ramp cannot drag along. The recent mean judges it
too where it is by far the best, as it is before a rhythm has been learnt.
"""

import msgspec

LONG, HOURLY, DAILY, WEEKLY, RECENT = _PREDICTORS = range(5)

_RECENT_WINDOWS = 8
# Noise is measured over at least this many windows, so that one odd day does not set it.
_NOISE_WINDOWS = 336
# A rhythm must have predicted this many windows before it is trusted.
_TRIAL = 12
# Standard deviations in a mean absolute error, for normal noise.
_DEVIATIONS = 1.25
# No window teaches more than this many standard deviations would.
_CLIP = 4.0
# Normal noise all but never passes this many standard deviations twice in a row.
_NORMAL_LIMIT = 4.0
# Other noise is allowed this multiple of the third highest peak in so many windows.
_PEAK_MARGIN, _PEAK_RANK, _PEAK_MEMORY = 0.95, 3, 8064
_PEAK_WIDTH = 12


def with_peak(
    peaks: list[tuple[float, int]], height: float, window: int
) -> list[tuple[float, int]]:
    """The highest few that are not too old, each with its window. Neighbours count as one."""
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
        # A peak counts for no more than the limit, so a few incidents cannot raise it far.
        self.highest = with_peak(self.highest, min(height, 1.5 * self.limit), window)
        self.limit = max(_NORMAL_LIMIT, _PEAK_MARGIN * _ranked(self.highest))


def _ranked(peaks: list[tuple[float, int]]) -> float:
    return peaks[_PEAK_RANK - 1][0] if len(peaks) >= _PEAK_RANK else 0.0


class Forecaster(msgspec.Struct, array_like=True):
    long: float = 0.0
    recent: float = 0.0
    # Follows every window, changed or not, in case a change becomes the usual.
    latest: float = 0.0
    seen: int = 0
    # By predictor: its mean absolute error, and the windows behind that.
    errors: list[float] = msgspec.field(default_factory=lambda: [0.0] * len(_PREDICTORS))
    trials: list[int] = msgspec.field(default_factory=lambda: [0] * len(_PREDICTORS))
    # Down and up from the best slow predictor, then from the recent mean.
    peaks: list[Peaks] = msgspec.field(default_factory=lambda: [Peaks() for _ in range(4)])

    def judges(self, expected: list[float | None]) -> tuple[int, ...]:
        """The predictors to judge by, of those that expect something. The slow one is first."""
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
        """Widened while few windows are behind it."""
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
        """What `latest` is after this value."""
        return self.latest + (value - self.latest) / _RECENT_WINDOWS if self.seen else value

    def accept(self) -> None:
        """Starts again from the present level, knowing the noise."""
        self.long = self.recent = self.latest
        self.seen = min(self.seen, 2 * _RECENT_WINDOWS)
