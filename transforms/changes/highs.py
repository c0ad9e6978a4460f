"""Judges a surge against the highest volumes of the last weeks.

Without this, bursty traffic would either raise every burst or hide a surge of any size, and
steady traffic would raise every brief one.
"""

import math

import msgspec

from beam_moments.transforms.changes.forecaster import with_peak

# One window with this score raises a change. Otherwise it takes two in a row with a score of 1.
AT_ONCE = 1.5
# A score so far beyond the series' own bursts stands, whatever came before.
_EXTREME = 1.75
# In bursty traffic, a lesser surge must be among this many highest.
_RANK = 3
_SLOW_WINDOWS = 24
# A long stretch is a surge only if it is this far above its predictions on average.
LIFT = math.log(1.5)


class SlowAverage(msgspec.Struct, array_like=True):
    volume: float = 0.0
    # Of the volume's excess over its prediction.
    lift: float = 0.0

    def following(self, volume: float) -> float:
        return self.volume + (volume - self.volume) / _SLOW_WINDOWS if self.volume else volume


class Highs:
    """`peaks` has the highest single windows, then fast averages, then slow averages."""

    def __init__(
        self, peaks: list[list[tuple[float, int]]], slow: SlowAverage, strictness: float
    ) -> None:
        peaks += [[] for _ in range(3 - len(peaks))]
        self._peaks, self._slow, self._margin = peaks, slow, math.log(strictness) / 2

    def add(self, window: int, volume: float, fast: float, excess: float) -> None:
        slow = self._slow
        slow.volume = slow.following(volume)
        slow.lift += (excess - slow.lift) / _SLOW_WINDOWS
        for peaks, value in zip(self._peaks, (volume, fast, slow.volume)):  # noqa: B905
            # Now and then a low value is added too, which lets old ones expire.
            if not peaks or value > peaks[-1][0] or window % 64 == 0:
                peaks[:] = with_peak(peaks, value, window)

    def rescore(self, score: float, volume: float, fast: float, odd: float, bursty: bool) -> float:
        """Returns the score of a rise. At an `odd` of 1, it is enough for a new high to count."""
        if score >= _EXTREME:
            return score
        single, quick, _ = self._peaks
        if odd > 1 and max(volume - single[0][0], fast - quick[0][0]) > self._margin:
            return max(score, AT_ONCE)
        if (
            bursty
            and max(volume - single[:_RANK][-1][0], fast - quick[:_RANK][-1][0]) < self._margin
        ):
            return min(score, 0.99)
        return min(score, 1.0)

    def is_lifted(self, volume: float, odd: float) -> bool:
        """Returns whether a long, mild rise has become the highest on average."""
        slow, highest = self._slow, self._peaks[2][:1]
        lifted = odd > 0.5 and slow.lift > LIFT + self._margin
        return lifted and bool(highest) and slow.following(volume) > highest[0][0]
