"""Reads a share of the partitions of any number of sources, on one consumer.

Nothing here knows of Beam. The splittable DoFn and the direct runner's loop both wrap it.
A poll does work only for the sources that have news, so quiet ones cost almost nothing.
"""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.errors import SOURCE_ERRORS, DecodeLaterError, KafkaAccessError
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Fetcher
from beam_moments.transforms.kafka.reading.probe import WARN_MILLIS, Probe
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.source_reader import SourceReader, SourceUpdate
from beam_moments.transforms.kafka.reading.spec import PATIENCE_SECONDS, ReadSpec
from beam_moments.transforms.kafka.reading.stall_reasons import Causes, announce, sentences
from beam_moments.transforms.windows.slicing import BEFORE_ALL, PollResult

# Intervals between probes: of a source that is receiving records, and of all sources.
_BUSY_MILLIS, _QUIET_MILLIS = 1_000, 2_000
# Asking about a partition costs the client some processor time, so many are asked about less often.
_MILLIS_A_PARTITION, _LONGEST_MILLIS = 5, 10_000
# Intervals between checks for sources that need a probe, and for those that are stalled.
_LOOK_SECONDS, _REVIEW_SECONDS = 0.2, 1.0
# Each check visits every source, so they are this far apart for each, up to a limit.
_SECONDS_A_SOURCE, _RAREST_LOOK_SECONDS, _RAREST_REVIEW_SECONDS = 0.001, 1.0, 2.0
# The most that counts as listening: of the time between two fetches, and of a fetch's overrun.
_BETWEEN_SECONDS, _OVERRUN_SECONDS = 1.0, 0.25
# Before a source is tried again.
_DECODER_SECONDS, _FAILURE_SECONDS = 1.0, 60.0
_ONLY = "the source"

_log = logging.getLogger(__name__)


class SharedReader:
    def __init__(self, spec: ReadSpec) -> None:
        self.sources: dict[str, SourceReader] = {}
        self._spec, self._clock = spec, spec.clock
        self._cluster = Cluster(spec.client, spec.clock)
        self._probe, self._fetcher = Probe(self._cluster), Fetcher(spec)
        self._source_of: dict[str, str] = {}
        self._causes: Causes = {}
        self._asked_at, self._pause = BEFORE_ALL, _QUIET_MILLIS
        # Seconds spent polling, without those for which this process was paused or busy.
        self._listened = self._moved_at = self._reviewed_at = self._answered_at = 0.0
        self._looked_at, self._left = -math.inf, spec.clock.ticks()
        # When, in those seconds, the reader last had more to do than it could.
        self._behind_at = -math.inf
        # The ticks at the first and the latest failure of the decoders' present outage.
        self._undecoded: tuple[float, float] | None = None

    @property
    def backlog(self) -> bool:
        """More records were waiting at the end of the last poll."""
        return self._fetcher.backlog

    def add(self, shares: Mapping[str, Progress], *, led: Collection[str] = ()) -> None:
        """Adds sources. For those in `led`, the caller closes the windows and handles the gaps."""
        for name, progress in shares.items():
            spec = self._spec.of_source(name)
            # A job that is restored from a savepoint may no longer name all that it was reading.
            spec = replace(spec, topics=tuple(dict.fromkeys([*spec.topics, *progress.topics])))
            self.sources[name] = SourceReader(
                spec, progress.copy(), self._cluster, self._probe, self._listened, name in led
            )
            self._source_of |= dict.fromkeys(spec.topics, name)
        self._assign(shares)

    def remove(self, names: Collection[str]) -> None:
        topics = {topic for name in names for topic in self.sources.pop(name).spec.topics}
        self._source_of = {t: name for t, name in self._source_of.items() if t not in topics}
        self._causes = {p: cause for p, cause in self._causes.items() if p[0] not in topics}
        self._probe.forget(topics)
        self._fetcher.assign(dict.fromkeys(names, ()))

    def poll(self, wait: float = 0.1) -> dict[str, PollResult]:
        """Reads for up to `wait` seconds. Returns a result per source that may have changed."""
        self._listen(_BETWEEN_SECONDS)
        apart = _SECONDS_A_SOURCE * len(self.sources)
        if self._listened - self._looked_at >= min(max(_LOOK_SECONDS, apart), _RAREST_LOOK_SECONDS):
            self._looked_at = self._listened
            self._retry()
            self._ask()
        finished = self._spec.stops and all(each.progress.done for each in self.sources.values())
        fetched = self._fetcher.fetch(0 if finished else wait)
        self._listen(wait + _OVERRUN_SECONDS)
        # A probe's answers are taken together if they can be, so that each source is visited once.
        hears = fetched or not self._probe.awaits_answer
        described = {self._source_of.get(t) for t in self._hear_topics(fetched)} if hears else set()
        ends = self._probe.hear_ends() if hears else {}
        for partition, end in ends.items():
            if end.committed is not None:
                self._fetcher.expect(partition, end.committed)
        answered = described or any(end.offset is not None for end in ends.values())
        if answered or finished or any(own.reached for own in fetched.values()):
            self._note_answer()
        touched = {*fetched, *described, *(self._source_of.get(topic) for topic, _ in ends)}
        polls = {}
        for name in sorted(filter(None, touched)):
            own = fetched.get(name) or Fetched()
            polls[name] = self._take(
                name, SourceUpdate(own, ends, name in described, self.backlog, self._listened)
            )
        self._assign(polls)
        review = min(max(_REVIEW_SECONDS, apart), _RAREST_REVIEW_SECONDS)
        if self._listened - self._reviewed_at >= review:
            self._reviewed_at = self._listened
            polls = {name: PollResult() for name in self._review()} | polls
        return polls

    def close(self) -> None:
        self._fetcher.close()

    def _listen(self, most: float) -> None:
        """Counts the time since the last call as listening, up to `most` seconds."""
        now = self._clock.ticks()
        passed, self._left = now - self._left, now
        self._listened += min(passed, most)
        self._probe.missed += round(1000 * max(passed - most, 0))
        if passed > most or self.backlog:
            self._behind_at = self._listened

    def _assign(self, names: Collection[str]) -> None:
        sources = {n: self.sources[n] for n in names if self.sources[n].rewind is not None}
        if sources:
            changed = [topic for source in sources.values() for topic in source.rewind or ()]
            cursors = {n: () if s.retry_at else s.progress.cursors for n, s in sources.items()}
            self._fetcher.assign(cursors, changed)
            for source in sources.values():
                source.rewind = None

    def _ask(self) -> None:
        """Starts a metadata probe: of all sources if one is due, otherwise of the urgent ones."""
        now, probe = self._clock.now(), self._probe
        if probe.is_busy:
            return
        sources = list(self.sources.values())
        if 0 <= now - self._asked_at < self._pause:
            sources = [
                source
                for source in sources
                if (source.fetched_at >= source.asked_at and now - source.asked_at >= _BUSY_MILLIS)
                or source.is_worth_asking(now)
            ]
        else:
            partitions = sum(len(source.progress.cursors) for source in sources)
            self._asked_at = now
            self._pause = min(max(_QUIET_MILLIS, _MILLIS_A_PARTITION * partitions), _LONGEST_MILLIS)
        topics = [topic for source in sources for topic in source.spec.topics]
        probe.ask(topics, [cursor for source in sources for cursor in source.progress.cursors])
        for source in sources:
            # Until its leaders are known, its ends cannot be asked for.
            if all(topic in probe.topics for topic in source.spec.topics):
                source.asked_at = now

    def _hear_topics(self, fetched: Mapping[str, Fetched]) -> set[str]:
        now = self._clock.now()
        moved = [self.sources[n] for n, own in fetched.items() if own.reached or own.out_of_range]
        for source in moved:
            source.fetched_at = now
        if any(own.reached for own in fetched.values()):
            self._moved_at = self._listened
        topics = [topic for source in moved for topic in source.spec.topics]
        return self._probe.refresh(topics, closing=any(source.is_due(now) for source in moved))

    def _note_answer(self) -> None:
        """Notes that a broker answered. A cluster outage does not count as any topic's stall."""
        outage = self._listened - self._answered_at - _LONGEST_MILLIS / 1000
        self._answered_at = self._listened
        if self._spec.each and outage > 0:
            for source in self.sources.values():
                source.moved_at = min(source.moved_at + outage, self._listened)

    def _take(self, name: str, news: SourceUpdate) -> PollResult:
        source, began = self.sources[name], self._clock.ticks()
        halted = source.halt
        try:
            polled = PollResult() if source.retry_at else source.take(news)
        except SOURCE_ERRORS as error:
            self._fail(name, error, self._clock.ticks() - began)
            return PollResult()
        if halted and not source.halt:
            self._undecoded = None
        while source.cut_off:
            self._fetcher.finish(source.cut_off.pop())
        return polled

    def _fail(self, name: str, error: Exception, took: float) -> None:
        """Stops a source for a while or for good. If it is the only one, the run may end."""
        source, spec = self.sources[name], self._spec
        waits = isinstance(error, DecodeLaterError)
        ends = spec.stops and (not waits or self._decoder_outage(source) > PATIENCE_SECONDS)
        if spec.each is None and (ends or not waits):
            raise error
        reason = str(error).rstrip(".")
        if spec.each and repr(name) not in reason:
            reason = f"topic {name!r}: {reason}"
        if ends or source.halt is None:
            outcome = "waiting for it" if waits else "trying again each minute"
            _log.warning("%s; %s", reason, "going on without this topic" if ends else outcome)
        # Failing may take long, and the other sources are to have most of the time.
        halted = sum(each.halt is not None for each in self.sources.values() if each is not source)
        pause = _DECODER_SECONDS + (4 * took * (halted + 1) if spec.each else 0)
        pause = math.inf if ends else pause if waits else _FAILURE_SECONDS
        source.stop(reason, self._clock.ticks() + pause)
        if ends:
            source.progress.done = source.progress.failed = True

    def _decoder_outage(self, source: SourceReader) -> float:
        """Notes that a decoder has failed, and returns for how many seconds they have been failing.

        They share a registry, so a topic that starts during its outage does not wait anew.
        """
        now = self._clock.ticks()
        first, latest = self._undecoded or (now, now)
        if source.halt is None and now - latest > PATIENCE_SECONDS:
            first = now
        self._undecoded = first, now
        return now - first

    def _retry(self) -> None:
        now = self._clock.ticks()
        due = [
            name for name, each in self.sources.items() if each.retry_at and each.retry_at <= now
        ]
        for name in due:
            self.sources[name].retry(self._listened)
        self._assign(due)

    def _review(self) -> list[str]:
        """Checks for stalls. Returns the sources whose stall reasons changed, or that timed out."""
        probe, now, changed = self._probe, self._listened, []
        # One topic of many is given up only while the brokers answer.
        judged_at = self._answered_at if self._spec.each else now
        if self._spec.stops and now - judged_at > PATIENCE_SECONDS:
            brokers = self._cluster.client.brokers
            raise KafkaAccessError(f"no broker at {brokers} has answered for {PATIENCE_SECONDS} s")
        patience = (WARN_MILLIS + self._pause + 2 * probe.slowness) / 1000
        # Connecting takes several answers, and nothing tells yet how slow they are.
        patience *= 3 if probe.heard_at is None else 1
        behind = now - self._behind_at < WARN_MILLIS / 1000
        for name, source in self.sources.items():
            if source.progress.done or source.retry_at:
                continue
            before = source.troubles.causes
            source.troubles.review(source.progress.cursors, now, patience, behind=behind)
            if source.troubles.causes != before:
                changed.append(name)
            # A source may wait for its turn behind the others, unless it has a stall reason.
            turn = self._moved_at if self._spec.each and not source.troubles.causes else 0
            stalled = judged_at - max(turn, source.moved_at) > PATIENCE_SECONDS
            if self._spec.stops and stalled and (source.troubles.causes or not source.halt):
                causes = ". ".join(sentences(source.troubles.causes))
                causes = causes or f"topic {', '.join(map(repr, source.spec.topics))}"
                self._fail(
                    name,
                    KafkaAccessError(f"nothing could be read for {PATIENCE_SECONDS} s: {causes}"),
                    0,
                )
                self._assign([name])
                changed.append(name)
        if changed:
            causes_now = {p: c for s in self.sources.values() for p, c in s.troubles.causes.items()}
            before = {
                p: c
                for p, c in self._causes.items()
                if not self.sources[self._source_of[p[0]]].halt
            }
            announce(before, causes_now, live=self._spec.live is not None)
            self._causes = causes_now
        return changed


class KafkaReader:
    """Reads one source. Call `poll` until `progress.done`, starting from `planning.plan`."""

    def __init__(self, spec: ReadSpec, progress: Progress) -> None:
        self._reader = SharedReader(spec)
        self._reader.add({_ONLY: progress})
        self.source = self._reader.sources[_ONLY]
        self.progress = self.source.progress

    @property
    def backlog(self) -> bool:
        return self._reader.backlog

    def poll(self, wait: float = 0.1) -> PollResult:
        """Reads for up to `wait` seconds. `progress` then covers exactly what was returned."""
        polled = self._reader.poll(wait).get(_ONLY) or PollResult()
        self.source.follow_others()
        return polled

    def close(self) -> None:
        self._reader.close()
