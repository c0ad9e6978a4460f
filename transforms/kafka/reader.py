"""Reads a share of the partitions: offsets, watermark, idleness and changes to the topics.

This class knows nothing of Beam. The splittable DoFn and the direct runner's loop both wrap it.
"""

import logging
import time
from dataclasses import replace
from functools import partial

import numpy as np
from confluent_kafka import KafkaException

from ..slicing import AFTER_ALL, BEFORE_ALL, LAST_TIME, Chunk, Gap, Slice, overlaps, slice_batch
from .cluster import Cluster
from .errors import KafkaAccessError
from .fetcher import Fetched, Fetcher
from .planning import first_times, now_millis, start_again
from .probe import Answer, Probe
from .progress import Cursor, Partition, Progress
from .spec import ReadSpec
from .watermark import Idleness, advance

# A bounded read gives up on silent brokers. A live one waits.
PATIENCE_MILLIS = 60_000
_LOOK_SECONDS = 2.0
_STUCK_MILLIS = 5_000

_log = logging.getLogger(__name__)


class KafkaReader:
    """Call `poll` until `progress.done`. Get the first `progress` from `planning.plan`."""

    def __init__(self, spec: ReadSpec, progress: Progress) -> None:
        self.progress = progress.copy()
        # More records were waiting at the end of the last poll.
        self.backlog = False
        # When all the partitions were confirmed idle, if they are. The owner then calls `close_to`.
        self.idle_at: int | None = None
        self._spec = spec
        self._timing = (
            replace(spec.timing, since=progress.since) if spec.timing.needs_time else spec.timing
        )
        self._follows = all(cursor.end is None for cursor in progress.cursors)
        self._cluster = Cluster(spec.client)
        self._probe = Probe(self._cluster)
        self._idleness = Idleness(spec.live.idle if spec.live else None)
        self._ends: dict[Partition, int] = {}
        self._stuck: dict[Partition, tuple[int, int]] = {}
        self._out_of_range: dict[Partition, Cursor] = {}
        self._looked_at = self._look_cost = 0.0
        self._warned_of_late = False
        self._fetcher = Fetcher(spec.client, spec.fetched_columns)
        self._fetcher.assign(self.progress.cursors)

    @property
    def lag(self) -> int | None:
        """Offsets still to read, once the brokers have said."""
        ends = [self._ends.get(c.key) if c.end is None else c.end for c in self.progress.cursors]
        if all(end is None for end in ends):
            return None
        pairs = zip(ends, self.progress.cursors, strict=True)
        return sum(max((end or 0) - cursor.offset, 0) for end, cursor in pairs)

    @property
    def heard_at(self) -> int | None:
        return self._probe.heard_at

    def poll(self, wait: float = 0.1) -> Chunk:
        """Reads for up to `wait` seconds. `progress` then covers exactly what was returned."""
        progress = self.progress
        known_gaps = len(progress.gaps)
        self._probe.ask(cursor.key for cursor in progress.cursors)
        unfinished = [not cursor.finished for cursor in progress.cursors]
        fetched = self._fetcher.fetch(wait) if any(unfinished) else Fetched()
        self.backlog = fetched.backlog
        now = now_millis()
        for slot in np.flatnonzero(np.bincount(fetched.slots)):
            self._idleness.disturb(progress.cursors[slot].key, now)
        answer = self._probe.answer()
        if answer:
            self._hear(answer, now)
        chunk = self._slice(fetched, unfinished, now)

        self._out_of_range |= {cursor.key: cursor for cursor in fetched.out_of_range}
        if self._out_of_range:
            chunk.lost = self._recover()
        elif answer:
            self._notice_new_topics(answer.topic_ids)
        chunk.slices += self._notices(progress.gaps[known_gaps:])
        self._check_done(now)
        return chunk

    def close_to(self, watermark: int) -> None:
        """Treats the windows up to `watermark` as closed."""
        progress = self.progress
        progress.watermark = mark = max(progress.watermark, watermark)
        if progress.open_ends and min(progress.open_ends) <= mark:
            progress.open_ends = {end for end in progress.open_ends if end > mark}

    def close(self) -> None:
        self._fetcher.close()

    def _slice(self, fetched: Fetched, unfinished: list[bool], now: int) -> Chunk:
        progress, live = self.progress, self._spec.live
        batch = None if fetched.batch is None else self._spec.decoded(fetched.batch)
        gaps = tuple(progress.gaps)
        if live is None:
            chunk = Chunk() if batch is None else slice_batch(batch, self._timing, gaps=gaps)
        else:
            idle = [self._idleness.idle_at(cursor.key, now) for cursor in progress.cursors]
            holding = [going and at is None for going, at in zip(unfinished, idle, strict=True)]
            if self._follows:
                due = min(progress.open_ends, default=BEFORE_ALL) + live.grace <= now
                moving = batch is not None or (any(idle) and bool(progress.open_ends))
                holding += [True] * self._look_for_partitions(closing=due and moving)
            self.idle_at = None if any(holding) else min(filter(None, idle), default=now)
            move = partial(advance, progress, holding, live.grace, self._timing.grid, fetched.slots)
            if batch is None:
                chunk = Chunk()
                move(np.empty(0, np.int64), np.empty(0, bool))
            else:
                latest = min(now + live.max_future, LAST_TIME)
                chunk = slice_batch(batch, self._timing, latest=latest, watermarks=move, gaps=gaps)
        if chunk.late and not self._warned_of_late:
            self._warned_of_late = True
            _log.warning(
                "records are arriving after their window has closed, and are counted as late"
            )
        for piece in chunk.slices:
            progress.open_ends.update(piece.ends or ())
        self.close_to(progress.watermark)
        return chunk

    def _hear(self, answer: Answer, now: int) -> None:
        for cursor in self.progress.cursors:
            end = answer.ends.get(cursor.key)
            if end is not None:
                self._ends[cursor.key] = end
            if end == cursor.offset:
                self._idleness.confirm(cursor.key, answer.asked)
            else:
                self._idleness.disturb(cursor.key, now)
            self._check_held_back(cursor, end, now)

    def _check_held_back(self, cursor: Cursor, end: int | None, now: int) -> None:
        """Warns of a partition that has more offsets, but yields none of them."""
        offset, since = self._stuck.get(cursor.key, (None, now))
        if end is None or end <= cursor.offset or self.backlog or not self._follows:
            self._stuck.pop(cursor.key, None)
        elif offset != cursor.offset:
            self._stuck[cursor.key] = cursor.offset, now
        elif now - since > _STUCK_MILLIS:
            self._stuck[cursor.key] = cursor.offset, AFTER_ALL
            _log.warning(
                "topic %r, partition %d, yields nothing from offset %d on, as behind an open "
                "transaction; windows stay open meanwhile",
                *cursor.key,
                cursor.offset,
            )

    def _look_for_partitions(self, *, closing: bool) -> int:
        """Returns how many were added. Looks every few seconds, and before a window may close.

        A new partition must hold the watermark before that window closes, or its records are late.
        """
        progress, since = self.progress, time.monotonic() - self._looked_at
        if self._probe.failing_since or since < (
            20 * self._look_cost if closing else _LOOK_SECONDS
        ):
            return 0
        began, known = time.monotonic(), {cursor.key for cursor in progress.cursors}
        for topic in self._spec.topics:
            try:
                count = self._cluster.partition_count(topic, timeout=1.0) or 0
            except KafkaException:
                break
            added = [
                Cursor(topic, number, 0)
                for number in range(count)
                if (topic, number) not in known
                and progress.owns((topic, number), self._spec.topics)
            ]
            if added:
                numbers = ", ".join(str(cursor.partition) for cursor in added)
                _log.info(
                    "topic %r has new partitions (%s): reading from their start", topic, numbers
                )
                progress.cursors += added
                self._reassign({topic})
        self._looked_at = time.monotonic()
        self._look_cost = min(self._looked_at - began, _LOOK_SECONDS / 20)
        return len(progress.cursors) - len(known)

    def _notice_new_topics(self, ids: dict[str, str]) -> set[str]:
        known = self.progress.topic_ids
        changed = {topic for topic, now in ids.items() if known.setdefault(topic, now) != now}
        for topic in changed:
            if not self._follows:
                raise KafkaAccessError(
                    f"topic {topic!r} was deleted and made again while being read"
                )
            start_again(self.progress, topic, ids[topic])
        if changed:
            self._reassign(changed)
        return changed

    def _recover(self) -> int:
        """Moves cursors whose offsets are gone to what remains. Returns how many were deleted."""
        stalled = self._out_of_range
        try:
            renewed = self._notice_new_topics(self._cluster.topic_ids({t for t, _ in stalled}))
            stalled = {key: cursor for key, cursor in stalled.items() if key[0] not in renewed}
            firsts, ends = self._cluster.first_offsets(stalled), self._cluster.end_offsets(stalled)
        except KafkaAccessError:
            if self._follows:
                return 0
            raise
        lost = 0
        survivors = first_times(self._spec, firsts, ends) if self._timing.grid else {}
        for key, cursor in stalled.items():
            if cursor.offset < firsts[key]:
                lost += firsts[key] - cursor.offset
                what = f"{firsts[key] - cursor.offset:,} records were deleted before they were read"
                cursor.offset = firsts[key]
            else:
                what = f"the log was cut short or replaced below offset {cursor.offset}"
                cursor.offset = min(cursor.offset, ends[key])
                cursor.end = None if cursor.end is None else min(cursor.end, ends[key])
            _log.warning(
                "topic %r, partition %d: %s, and are lost; resuming at offset %d",
                *key,
                what,
                cursor.offset,
            )
            until = survivors.get(key, now_millis())
            self.progress.gaps.append((min(cursor.newest, until), max(cursor.newest, until)))
        self._out_of_range = {}
        self._reassign(set())
        return lost

    def _reassign(self, changed_topics: set[str]) -> None:
        for topic in changed_topics:
            self._fetcher.refresh(topic)
        self._fetcher.assign(self.progress.cursors)

    def _notices(self, gaps: list[Gap]) -> list[Slice]:
        """Slices that tell open windows of gaps which no later record of theirs may mention."""
        grid = self._timing.grid
        if not gaps:
            return []
        if grid is None:
            return [Slice(None, gaps=tuple(gaps))]
        return [
            Slice(None, range(end, end + 1), end - 1, gaps=tuple(gaps))
            for end in self.progress.open_ends
            if overlaps(gaps, end - grid.size, end)
        ]

    def _check_done(self, now: int) -> None:
        progress, live = self.progress, self._spec.live
        reached = BEFORE_ALL if live is None else progress.watermark
        if live is not None and self.idle_at is not None:
            reached = max(reached, self.idle_at - live.grace)
        progress.done = reached >= self._timing.until or all(c.finished for c in progress.cursors)
        failing_since = self._probe.failing_since or now
        if not self._follows and not progress.done and now - failing_since > PATIENCE_MILLIS:
            raise KafkaAccessError(
                f"no answer from {self._spec.client.brokers} about {', '.join(self._spec.topics)} "
                f"for {PATIENCE_MILLIS // 1000} s: {self._cluster.trouble()}"
            )
