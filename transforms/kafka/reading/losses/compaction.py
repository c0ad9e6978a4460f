"""Finds the stretches of time from which compaction may have removed records before they were read.

Compaction leaves holes in the offsets, but so do transactions. A hole counts if the topic is
compacted and the hole is old enough for the cleaner to have made it.
"""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Integers
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.windows.slicing import BEFORE_ALL, Gap, Mask, Times, Windows

# Records that are read within this time of being written count as not yet cleaned.
YOUNG_MILLIS = 10_000
_POLICY_SECONDS = 60.0

_log = logging.getLogger(__name__)


class Compaction:
    def __init__(self, cluster: Cluster, window_spec: Windows, disorder: int) -> None:
        self._cluster, self._window_spec, self._disorder = cluster, window_spec, disorder
        self._last_times: dict[Partition, int] = {}
        self._settings: dict[str, tuple[dict[str, str], float]] = {}
        self._warned: set[str] = set()

    def gaps(
        self,
        cursors: Sequence[Cursor],
        fetched: Fetched,
        times: Times,
        readable: Mask,
        caught_up_at: Mapping[Partition, int],
    ) -> list[Gap]:
        """Returns the time ranges that compaction may have thinned. Call it before cursors move.

        Call it on each fetch. Whatever their timestamps, records were written after `caught_up_at`.
        """
        slots, gaps, now = fetched.slots, [], self._cluster.clock.now()
        counts = np.bincount(slots, minlength=len(cursors))
        last = np.full(len(cursors), BEFORE_ALL)
        dated = slice(None) if readable.all() else readable
        last[slots[dated]] = times[dated]
        for slot, (reached, _) in fetched.reached.items():
            cursor = cursors[slot]
            young = now - caught_up_at.get(cursor.key, BEFORE_ALL) <= YOUNG_MILLIS
            if reached - cursor.offset > counts[slot] and not young:
                own = slots == slot
                gaps += self._holes(
                    cursor, reached, fetched.offsets[own], times[own], readable[own]
                )
            if last[slot] > BEFORE_ALL:
                self._last_times[cursor.key] = int(last[slot])
        return gaps

    def _holes(
        self, cursor: Cursor, reached: int, offsets: Integers, times: Times, readable: Mask
    ) -> list[Gap]:
        now = self._cluster.clock.now()
        # Hole i lies just before record i, and the last one after all the records.
        sizes = np.diff(offsets, prepend=cursor.offset - 1, append=reached) - 1
        holes = np.flatnonzero(sizes)
        dated = times[readable]
        previous = self._last_times.get(cursor.key, cursor.newest)
        last = dated[-1] if len(dated) else previous
        # A lone offset at the end is a transaction's marker, so no time has passed.
        around = np.concatenate([[previous], dated, [last if sizes[-1] == 1 else now]])
        places = np.concatenate([[0], np.cumsum(readable)])[holes]
        before, after = around[places], around[places + 1]
        old = (now - before > YOUNG_MILLIS) | (before > now + YOUNG_MILLIS)
        if not old.any() or (lag := self._cleaning_lag(cursor)) is None:
            return []
        old &= (now - before >= lag) | (lag == 0)
        if not old.any():
            return []
        self._warn_once(
            cursor,
            "compaction may have removed records before they were read; their windows are partial",
        )
        seen = int((np.maximum.accumulate(dated) - dated).max(initial=0))
        margin = max(self._disorder, seen)
        firsts = np.maximum(np.minimum(before, after)[old] - margin, BEFORE_ALL)
        return self._by_window(firsts, np.maximum(before, after)[old] + margin)

    def _by_window(self, firsts: Times, lasts: Times) -> list[Gap]:
        """Joins the gaps that begin in the same windows, of which there may be thousands."""
        order = np.argsort(firsts)
        firsts, lasts = firsts[order], lasts[order]
        _, begins = np.unique(self._window_spec.last_holding(firsts), return_index=True)
        ends = np.maximum.reduceat(lasts, begins)
        return list(zip(firsts[begins].tolist(), ends.tolist(), strict=True))

    def _cleaning_lag(self, cursor: Cursor) -> int | None:
        """The least age at which the topic's records are compacted. None if they are not."""
        now = self._cluster.clock.ticks()
        settings, read_at = self._settings.get(cursor.topic, ({}, -np.inf))
        if now - read_at > _POLICY_SECONDS:
            settings = self._cluster.settings([cursor.topic])[cursor.topic] or settings
            self._settings[cursor.topic] = settings, now
        if "cleanup.policy" not in settings:
            self._warn_once(
                cursor,
                "some offsets hold no record, and the topic's cleanup.policy cannot be read "
                "(that needs the DescribeConfigs ACL). Transactions leave such gaps, which do no "
                "harm. If the topic is compacted, its windows may be too low",
            )
        if "compact" not in settings.get("cleanup.policy", ""):
            return None
        return int(settings.get("min.compaction.lag.ms", 0))

    def _warn_once(self, cursor: Cursor, text: str) -> None:
        if cursor.topic + text not in self._warned:
            self._warned.add(cursor.topic + text)
            _log.warning("%s: %s", name_partitions([cursor.key]), text)
