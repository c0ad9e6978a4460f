"""Updates cursors when topics gain partitions, or are truncated, deleted or recreated."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from beam_moments.transforms.kafka.client.cluster import Cluster, Topic
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.errors import DecodeLaterError, KafkaAccessError
from beam_moments.transforms.kafka.reading.fetcher import Fetched
from beam_moments.transforms.kafka.reading.peeking import first_times, last_times
from beam_moments.transforms.kafka.reading.positions import refusals
from beam_moments.transforms.kafka.reading.progress import Cursor, Progress
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.windows.slicing import BEFORE_ALL

_log = logging.getLogger(__name__)


class Repairs:
    def __init__(self, spec: ReadSpec, cluster: Cluster, progress: Progress) -> None:
        self._spec, self._cluster, self._progress = spec, cluster, progress

    def follow_topics(
        self,
        topics: Mapping[str, Topic | None],
        deleted: Collection[str],
        caught_up_at: Mapping[Partition, int],
    ) -> dict[str, str]:
        """Applies new topic metadata. Returns the topics that changed, each with what happened."""
        held = defaultdict(list)
        for cursor in self._progress.cursors:
            held[cursor.topic].append(cursor)
        changes = {}
        for name, topic in topics.items():
            cursors = held[name]
            if topic is None:
                if name in deleted and not all(cursor.deleted for cursor in cursors):
                    self._give_up(cursors, caught_up_at)
                    changes[name] = "deleted"
                continue
            if any(_is_replaced(cursor, topic) for cursor in cursors):
                self._start_again(cursors, topic)
                changes[name] = "deleted and made again"
            elif any(cursor.deleted for cursor in cursors):
                _log.warning("topic %r is back as it was: reading on", name)
                changes[name] = "missing for a while"
            for cursor in cursors:
                cursor.topic_id, cursor.deleted = topic.id or cursor.topic_id, False
        return changes

    def add_partitions(self, topics: Mapping[str, Topic | None]) -> set[str]:
        """Adds cursors for this reader's share of the new partitions. Returns their topics."""
        progress = self._progress
        known = {cursor.key for cursor in progress.cursors}
        added = [
            Cursor(name, number, 0, topic_id=topic.id)
            for name, topic in topics.items()
            if topic
            for number in sorted(topic.leaders)
            if (name, number) not in known and progress.owns((name, number), self._spec.topics)
        ]
        if added:
            names = name_partitions(cursor.key for cursor in added)
            _log.info("reading new partitions from their start: %s", names)
            progress.cursors += added
        return {cursor.topic for cursor in added}

    def find_offsets(self, fetched: Fetched) -> int:
        """Moves out-of-range cursors to valid offsets. Returns how many offsets were lost.

        If the brokers do not answer, it raises before it has changed anything.
        """
        spec, suspects = self._spec, {s: self._progress.cursors[s] for s in fetched.out_of_range}
        refused = self._confirm(suspects, fetched)
        cursors = [cursor for cursor in suspects.values() if cursor.key in refused]
        # Confirming may take seconds, so the ends from before it would be out of date.
        firsts, ends = self._cluster.first_offsets(refused), self._cluster.end_offsets(refused)
        cuts = {c.key: min(at, c.offset) for c in cursors if (at := refused[c.key]) is not None}
        resumes = {
            c.key: max(cuts.get(c.key, min(c.offset, ends[c.key])), firsts[c.key]) for c in cursors
        }
        after = first_times(spec, resumes, ends) if spec.timing.window_spec else {}
        before = last_times(spec, firsts, cuts) if spec.timing.window_spec else {}
        lost = 0
        for cursor in cursors:
            key, now = cursor.key, spec.clock.now()
            times = [cursor.newest, after.get(key, now)]
            deleted = max(resumes[key] - cuts.get(key, cursor.offset), 0)
            if key in cuts:
                what = (
                    f"the log was truncated to offset {cuts[key]}, as after an unclean election, "
                    f"so {cursor.offset - cuts[key]:,} offsets that were read are no longer in it"
                )
                # A bounded run does not note how new the records were that it read.
                newest = cursor.newest if spec.live else now
                times = [before.get(key, BEFORE_ALL), newest, after.get(key, now)]
            elif deleted:
                what = f"{deleted:,} records were deleted before being read, and are lost"
            else:
                what = f"the log was cut short or replaced below offset {cursor.offset}"
                # The broker cannot say from where it differs, so any window may be touched.
                times += [BEFORE_ALL, now]
            _log.warning(
                "%s: %s; resuming at offset %d", name_partitions([key]), what, resumes[key]
            )
            self._lose(times)
            lost += deleted
            cursor.offset, cursor.epoch = resumes[key], None
            cursor.end = None if cursor.end is None else min(cursor.end, ends[key])
        return lost

    def _confirm(
        self, suspects: Mapping[int, Cursor], fetched: Fetched
    ) -> dict[Partition, int | None]:
        """Rechecks out-of-range errors, which may be stale or not say where the logs diverge."""
        cursors = list(suspects.values())
        refused = refusals(self._spec, cursors, self._cluster.end_offsets(c.key for c in cursors))
        for slot, cursor in suspects.items():
            if fetched.out_of_range[slot] == cursor.offset and slot not in fetched.reached:
                # This very offset was gone, even if the log has since grown past it again.
                refused.setdefault(cursor.key, None)
        return refused

    def _give_up(self, cursors: list[Cursor], caught_up_at: Mapping[Partition, int]) -> None:
        now = self._spec.clock.now()
        _log.warning(
            "topic %r was deleted. Records of it that had not been read are "
            "lost, and the windows that they may belong to are partial.",
            cursors[0].topic,
        )
        for cursor in cursors:
            cursor.deleted = True
            if (since := caught_up_at.get(cursor.key)) is None:
                self._lose([cursor.newest, now])
            else:
                # Only what was written since is lost, whether by our clock or by the topic's own.
                self._lose([since, now])
                if cursor.newest > BEFORE_ALL:
                    self._lose([cursor.newest, cursor.newest + now - since])

    def _start_again(self, cursors: list[Cursor], topic: Topic) -> None:
        spec, name, times = self._spec, cursors[0].topic, {}
        partitions = [(name, number) for number in topic.leaders]
        if spec.timing.window_spec:
            # Without these times the gap reaches to the present.
            with suppress(KafkaAccessError, DecodeLaterError):
                firsts = self._cluster.first_offsets(partitions)
                times = first_times(spec, firsts, self._cluster.end_offsets(partitions))
        _log.warning(
            "topic %r was deleted and made again: reading the new one from its start. "
            "Records of the old one that had not been read are lost.",
            name,
        )
        # No gap is needed if the deletion was already recorded and the ids show a new topic.
        if not all(cursor.deleted and cursor.topic_id and topic.id for cursor in cursors):
            self._lose(
                [min(times.values(), default=spec.clock.now()), *(c.newest for c in cursors)]
            )
        for cursor in cursors:
            cursor.offset, cursor.newest, cursor.epoch, cursor.topic_id = 0, BEFORE_ALL, None, None
        self._progress.cursors = [
            c for c in self._progress.cursors if c.topic != name or c.partition in topic.leaders
        ]

    def _lose(self, times: Iterable[int]) -> None:
        """Notes that records from between these times are missing."""
        first, *_, last = sorted(times)
        margin = self._spec.disorder
        self._progress.add_gaps([(max(first - margin, BEFORE_ALL), last + margin)])
        self._progress.lost_some = True


def _is_replaced(cursor: Cursor, topic: Topic) -> bool:
    """Whether the topic was recreated: its id differs or, lacking an id, it was seen deleted."""
    return cursor.topic_id != topic.id if cursor.topic_id and topic.id else cursor.deleted
