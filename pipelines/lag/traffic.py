"""How a backlog differs from the usual, where that is beyond chance and beyond the usual bursts.

The stretch before the backlog is cut into windows that are about as long as the backlog. A finding
must stand out from every one of them, except the last few, in which the same flood may have begun.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from beam_moments.pipelines.lag.positions import Log
from beam_moments.pipelines.lag.slices import USUAL_BACKLOGS, Integers, Slices, usual_start
from beam_moments.pipelines.survey.findings.finding import Finding, rate_text
from beam_moments.pipelines.survey.findings.shares import wilson
from beam_moments.transforms.text.numbers import percent

Floats = NDArray[np.float64]

# The intervals reach this many standard errors.
_Z = 3.0
# The fewest records that are judged, on either side, and the fewest usual windows.
_LEAST_RECORDS, _LEAST_WINDOWS = 100, 4
# By how much of the backlog, and by what factor, a hot key's interval clears its usual one.
_LEAST_EXCESS, _KEY_FACTOR = 0.1, 1.5
# Its excess is this many times the largest burst of any key.
_BURST_FACTOR = 2.0
# A surge is this many times the usual rate, and that of the fastest window.
_SURGE_FACTOR, _PEAK_FACTOR = 2.0, 1.5


@dataclass(frozen=True)
class Records:
    """The records that were read of a partition, in order."""

    log: Log
    slices: Slices
    offsets: Integers
    # In epoch milliseconds, and -1 for none.
    times: Integers
    # Whether each meets the conditions.
    judged: NDArray[np.bool_]

    @cached_property
    def sections(self) -> Integers:
        return self.slices.section_of(self.offsets)


@dataclass(frozen=True)
class FieldKeys:
    """One field's keys, numbered from 0, each with the row of its record, in order of row."""

    rows: Integers
    codes: Integers
    # The words for a key, such as "key acct-7".
    name: Callable[[int], str]


class Traffic:
    """The backlog from `start`, which is the last window, and the usual windows before it."""

    def __init__(self, records: Records, start: int) -> None:
        self._records, slices, log = records, records.slices, records.log
        low, self._at = (
            int(slices.section_of(usual_start(log, start))),
            int(slices.section_of(start)),
        )
        before = start - int(slices.edges[low])
        count = min(max(before // (log.stable - start), 2 * _LEAST_WINDOWS), 4 * USUAL_BACKLOGS)
        places = (slices.edges[low:-1] - slices.edges[low]) * count // max(before, 1)
        places[self._at - low :] = count
        # By section: its window, or -1, and how many records each that was read there stands for.
        self._window = np.append(np.full(low, -1), np.unique(places, return_inverse=True)[1])
        self._scale = slices.lengths / slices.widths
        size = len(self._scale)
        self._read = np.bincount(records.sections[records.judged], minlength=size)
        # Compaction takes most from the busiest keys, so any record that is gone may be a key's.
        gone = (slices.widths - np.bincount(records.sections, minlength=size)) * log.compacted
        self._totals, self._gone = self._by_window(self._read), self._by_window(gone)[:-1]
        enough = (
            min(self._read[low : self._at].sum(), self._read[self._at :].sum()) >= _LEAST_RECORDS
        )
        self.comparable = bool(enough and len(self._gone) >= _LEAST_WINDOWS)

    def hot_keys(self, keys: FieldKeys) -> Iterator[Finding]:
        if not self.comparable or not len(keys.codes):
            return
        sections, size = self._records.sections[keys.rows], int(keys.codes.max()) + 1
        edges = np.searchsorted(self._window[sections], np.arange(len(self._totals) + 1))

        def counts_in(window: int) -> Floats:
            own = slice(edges[window], edges[window + 1])
            return np.bincount(keys.codes[own], self._scale[sections[own]], size).astype(np.float64)

        shares = counts_in(len(self._gone)) / self._totals[-1]
        busy = np.flatnonzero(shares > _LEAST_EXCESS)
        for code in busy[np.argsort(-shares[busy])].tolist():
            read = np.bincount(sections[keys.codes == code], minlength=len(self._scale))
            counts = self._by_window(read)[:-1]
            most = (counts + self._gone) / np.maximum(self._totals[:-1] + self._gone, 1)
            kept = _before_onset(most)
            trials, totals = (
                self._read[(self._window >= 0) & (self._window < kept)],
                self._totals[:kept],
            )
            if trials.sum() < _LEAST_RECORDS / 2:
                continue
            usual = counts[:kept].sum() / totals.sum()
            lower = self._least_share(read, shares[code])
            upper = max(wilson(usual, trials.sum(), _Z), most[:kept].max())
            if lower < max(upper + _LEAST_EXCESS, upper * _KEY_FACTOR):
                continue
            # Keys may take turns at being busy. A burst is a key's excess in one window.
            overall = sum(map(counts_in, range(kept))) / totals.sum()
            excess = [(counts_in(w) / max(totals[w], 1) - overall).max() for w in range(kept)]
            # Shares vary more in a window that is shorter than the backlog.
            bursts = excess * np.sqrt(np.minimum(totals / self._totals[-1], 1))
            if shares[code] - usual >= _BURST_FACTOR * bursts.max():
                share = f"{self._about}{percent(shares[code])}"
                was = percent(usual) if usual else "none"
                yield Finding(
                    "hot_key", f"{keys.name(code)} is {share} of the backlog; usually {was}"
                )

    def surge(self) -> Iterator[Finding]:
        records = self._records
        windows = self._window[records.sections]
        firsts = np.searchsorted(windows, np.arange(len(self._totals)))
        if not self.comparable or (records.times[firsts[0] :] <= 0).any():
            return
        # Times that are out of order make the backlog look slower, and some window faster.
        seconds = np.maximum(np.diff(records.times[firsts]), 1) / 1000
        times, offsets = records.times[firsts[-1] :], records.offsets[firsts[-1] :]
        covered = (offsets[-1] + 1 - offsets[0]) / (
            records.log.stable - records.slices.edges[self._at]
        )
        count, took = self._totals[-1] * covered, np.ptp(times) / 1000
        amounts = self._totals[:-1] + self._gone
        rates = amounts / seconds
        kept = _before_onset(rates)
        # One long pause would pull the mean far down.
        usual = max(amounts[:kept].sum() / seconds[:kept].sum(), np.median(rates[:kept]))
        # Where records come in bursts, the pause after the backlog's burst is part of its time.
        pauses, own = np.zeros(len(seconds) + 2), np.diff(records.sections) == 0
        np.maximum.at(pauses, windows[1:][own], np.diff(records.times)[own] / 1000)
        lower = count / max(took + np.median(pauses[:kept]), 1)
        lower *= 1 - _Z / math.sqrt(self._read[self._at :].sum())
        if usual and lower >= max(_SURGE_FACTOR * usual, _PEAK_FACTOR * rates[:kept].max()):
            came = f"at {self._about}{rate_text(count / took)}" if took >= 1 else "within a second"
            yield Finding("surge", f"the backlog came {came}; usually {rate_text(usual)}")

    @property
    def _about(self) -> str:
        return "about " if self._scale[self._at :].max() > 1 else ""

    def _by_window(self, read: Integers) -> Floats:
        """Scales up what was read in each section, and adds it up for each window."""
        return np.bincount(self._window + 1, read * self._scale)[1:].astype(np.float64)

    def _least_share(self, read: Integers, share: float) -> float:
        """The lower bound of a key's share of the backlog, allowing for chance and for slices."""
        own = slice(self._at, None)
        scale, trials = self._scale[own], self._read[own]
        errors = (read[own] - share * trials) * scale / self._totals[-1]
        variance = (errors**2 * (1 - 1 / scale)).sum() * len(scale) / max(len(scale) - 1, 1)
        return min(wilson(share, trials.sum(), -_Z), share - _Z * math.sqrt(variance))


def _before_onset(levels: Floats) -> int:
    """How many windows are left without the last ones, as far as those are above the first few."""
    least = max(len(levels) // 4, _LEAST_WINDOWS)
    calm = np.flatnonzero(levels <= levels[:least].max())
    return int(calm[-1]) + 1
