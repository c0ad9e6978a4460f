"""Finds where a bounded read with a `max_disorder` may leave a partition.

It goes by the records that are read, and not by the brokers' time index. The index gives the first
record past a time, which may be a stray one, and it knows nothing of a time field.
"""

import logging
from collections.abc import Sequence

import numpy as np

from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.reading.fetcher import Integers
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.text.messages import Setting
from beam_moments.transforms.windows.slicing import Times, Timing

# So many records in a row must be past the limit. Times that leap past it may be those of a
# producer with a wrong clock, so they must outlast its batches.
RUN, RUN_AFTER_LEAP = 1_000, 100_000
_LEAP_MILLIS = 60_000

_log = logging.getLogger(__name__)


class Cutoff:
    """Follows each partition's run of records past the limit: the span's end plus the disorder."""

    def __init__(self, timing: Timing, disorder: int) -> None:
        self._timing, self._disorder, self._limit = timing, disorder, timing.until + disorder
        # For partitions that have had such a record: how many more the run needs, if one is on.
        self._needed: dict[Partition, int | None] = {}
        self._disordered: set[Partition] = set()

    def passed(self, cursors: Sequence[Cursor], slots: Integers, times: Times) -> list[Cursor]:
        """Takes the next records that have a credible time. Returns the cursors that may stop."""
        if not (self._needed or (times >= self._limit).any()):
            return []
        return [
            cursors[slot]
            for slot in np.unique(slots)
            if self._completes_run(cursors[slot].key, times[slots == slot])
        ]

    def _completes_run(self, partition: Partition, times: Times) -> bool:
        if partition not in self._needed:
            times = times[np.logical_or.accumulate(times >= self._limit)]
        if partition in self._disordered or not len(times):
            return False
        if ((times >= self._timing.since) & (times < self._timing.until)).any():
            self._disordered.add(partition)
            _log.warning(
                "%s: records are further out of order than %s allows, so it is read to its end",
                name_partitions([partition]),
                Setting("max_disorder"),
            )
            return False
        needed = self._needed.get(partition)
        if len(breaks := np.flatnonzero(times < self._limit)):
            needed, times = None, times[breaks[-1] + 1 :]
        if needed is None and len(times):
            leaps = times[0] - self._limit > max(self._disorder, _LEAP_MILLIS)
            needed = RUN_AFTER_LEAP if leaps else RUN
        self._needed[partition] = None if needed is None else needed - len(times)
        return needed is not None and needed <= len(times)
