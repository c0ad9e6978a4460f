"""The loop over topics: step, close windows, deliver their rows, and only then save."""

import logging
import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain

from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.outputs.destinations import Outputs
from beam_moments.pipelines.runners.direct.discovery import Discovery
from beam_moments.pipelines.runners.direct.engine import Collect
from beam_moments.pipelines.runners.direct.source_run import SourceRun
from beam_moments.pipelines.runners.direct.spill_store import SpillStore
from beam_moments.pipelines.runners.direct.state import Saved, StateFolder
from beam_moments.pipelines.runners.direct.worker import StepResult
from beam_moments.pipelines.runners.direct.worker_pool import WorkerPool
from beam_moments.pipelines.settings.choices import Execution
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.errors import (
    DecodeLaterError,
    NoAnswerError,
    PartitionOfflineError,
)
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.partial_windows import check_open_windows
from beam_moments.transforms.windows.slicing import BEFORE_ALL

_STEP_SECONDS = 2.0
# A plain scan holds the windows of topics with this many offsets in all. A topic's memory has a
# floor and a ceiling, and so has what it counts for: 8 big topics fit, or 256 small ones.
_SCANNED_OFFSETS = 400_000
_BIG_TOPIC, _SMALL_TOPIC = _SCANNED_OFFSETS // 8, _SCANNED_OFFSETS // 256

_log = logging.getLogger(__name__)


class TopicRun:
    def __init__(
        self,
        execution: Execution,
        job: Job,
        spec: ReadSpec,
        fingerprint: dict[str, str],
        outputs: Outputs,
        accounts: RunAccounts,
        on_status: Callable[[Status], None] = lambda status: None,
        on_begin: Callable[[Collection[str]], None] = lambda sources: None,
    ) -> None:
        """`accounts` gets the sum over all sources, and `on_status` each one's status.

        `on_begin` is told once which sources there are, before any is read.
        """
        self._execution, self._job, self._spec, self._fingerprint = (
            execution,
            job,
            spec,
            fingerprint,
        )
        self._outputs, self._accounts, self._on_status = outputs, accounts, on_status
        self._clock, self._meter, self._on_begin = spec.clock, Meter(), on_begin
        self._discovery = Discovery(spec, spec.each) if spec.each else None
        self._sources: dict[str, SourceRun] = {}
        self._state: StateFolder | None = None
        # When the brokers answered the plan.
        self._heard_at = 0
        # The stall reasons last reported for names that are not running sources.
        self._waiting: dict[str, str] = {}
        # How many offsets there are to read in the sources that a scan has not started.
        self._unbegun = 0

    def run(self, stop: threading.Event) -> None:
        spec, execution = self._spec, self._execution
        with ExitStack() as stack:
            stack.enter_context(self._meter)
            stack.callback(self._close_sources)
            saved = self._load(stack)
            try:
                plans = self._plan_when_answered(saved, stop)
            except (PartitionOfflineError, DecodeLaterError, NoAnswerError):
                if spec.live and stop.is_set():
                    return
                raise
            count = execution.workers or 1
            if spec.each is None:
                count = len(plans[self._job.row_builder.source].split(count))
            on_poll = self._show_progress if count == 1 and not spec.live else None
            self._workers = WorkerPool(spec, count, self._job, execution.beam_args, stop, on_poll)
            stack.callback(self._workers.close)
            if spec.live is None and self._state is None:
                self._scan(plans, stop)
            else:
                self._follow(plans, saved or {}, stop)

    def _close_sources(self) -> None:
        for source in self._sources.values():
            source.close()

    def _load(self, stack: ExitStack) -> dict[str, Saved] | None:
        if not (folder := self._execution.state):
            return None
        self._state = stack.enter_context(closing(StateFolder(folder, self._fingerprint)))
        saved = self._state.load(self._lacks_only_deleted_topics)
        if saved is not None:
            _log.info("resuming from the state in %s", folder)
            had_from = any(each.progress.since != BEFORE_ALL for each in saved.values())
            if had_from and not self._spec.timing.needs_time:
                _log.warning(
                    "the saved run had --from; records from here on count whatever their time"
                )
        return saved

    def _lacks_only_deleted_topics(self, saved: Progress) -> bool:
        named = set(self._spec.topics)
        if self._spec.each or not named < saved.topics:
            return False
        dropped = saved.topics - named
        return not Cluster(self._spec.client, self._clock).require(dropped, optional=dropped)

    def _plan_when_answered(
        self, saved: dict[str, Saved] | None, stop: threading.Event
    ) -> dict[str, Progress]:
        """A watch that resumes waits for its brokers, so that it can tell of their outage."""
        spec, warned = self._spec, False
        while True:
            try:
                return self._plan(saved, stop)
            except NoAnswerError as error:
                if saved is None or spec.stops or stop.is_set():
                    raise
                cause = str(error).splitlines()[0].rstrip(".")
            if not warned:
                _log.warning("%s; waiting for the brokers", cause)
            name, warned = self._job.row_builder.source, True
            self._on_status(Status(name, troubles=(cause,), placeholder=bool(spec.each)))
            self._clock.sleep(1.0)

    def _plan(self, saved: dict[str, Saved] | None, stop: threading.Event) -> dict[str, Progress]:
        progress = None if saved is None else {name: each.progress for name, each in saved.items()}
        name = self._job.row_builder.source

        def waiting(trouble: str) -> bool:
            self._on_status(Status(name, heard_at=self._clock.now() / 1000, troubles=(trouble,)))
            return not stop.is_set()

        if self._discovery:
            plans = self._discovery.begin(progress)
            self._accounts.given_up.update(self._discovery.put_off if self._spec.stops else ())
        else:
            plans = {name: plan(self._spec, (progress or {}).get(name), waiting=waiting, led=True)}
        self._heard_at = self._clock.now()
        return plans

    def _scan(self, plans: dict[str, Progress], stop: threading.Event) -> None:
        """Runs a plain scan. No result is needed early, so a lone worker's step is not timed."""
        seconds = math.inf if (self._execution.workers or 1) == 1 else _STEP_SECONDS
        coming = deque(sorted(plans))
        sizes = {name: min(max(plans[name].left, _SMALL_TOPIC), _BIG_TOPIC) for name in coming}
        self._unbegun = sum(progress.left for progress in plans.values())
        while not stop.is_set():
            room = _SCANNED_OFFSETS - sum(sizes[name] for name in self._sources)
            while coming and (room := room - sizes[coming[0]]) >= 0:
                name = coming.popleft()
                spill_store = SpillStore(self._job.sketch_config, self._job.timing.window_spec)
                self._unbegun -= plans[name].left
                self._add(SourceRun(name, self._job, None, plans[name], {}, spill_store))
            if not self._sources:
                break
            self._step(seconds, lambda name, parts: self._sources[name].add(parts))
            # The rows come in the order of the names.
            while (first := next(iter(self._sources.values()), None)) and first.progress.done:
                if self._spec.each is None:
                    self._accounts.check_counted()
                self._retire([first])
        self._finish(self._sources.values())
        if self._spec.each and not stop.is_set():
            self._check_some_read(plans)
            self._accounts.check_counted()

    def _follow(
        self, plans: dict[str, Progress], saved: dict[str, Saved], stop: threading.Event
    ) -> None:
        spec, sources, ticks = self._spec, self._sources, self._clock.ticks
        fresh = not any(each.windows for each in saved.values())
        for name, progress in plans.items():
            windows = saved.pop(name).windows if name in saved else {}
            self._add(SourceRun(name, self._job, spec.live, progress, windows))
        self._set_aside(saved)
        present = [name for name, source in sources.items() if not source.is_deleted]
        self._on_begin({*present, *(self._discovery.put_off if self._discovery else ())})
        # Without this a kill before the first record would move `--from latest` past unread ones.
        self._save(sources.values(), always=True)
        if spec.live:
            self._say_what_is_watched()
        seconds = _STEP_SECONDS
        while not self._is_done() and not stop.is_set():
            touched, merging = self._step(seconds)
            began = ticks()
            over = [each for each in touched if spec.each and each.is_over(self._clock.now())]
            self._retire(over)
            kept = [each for each in touched if each not in over]
            self._save([*kept, *self._discover()], always=bool(over))
            # Steps get longer as state grows, so merging and saving stay a small share of the time.
            seconds = max(_STEP_SECONDS, 10 * (merging + ticks() - began))
        if spec.live is None and fresh and spec.each is None:
            self._accounts.check_counted()
        self._finish(sources.values())
        if spec.each and spec.stops and not stop.is_set():
            self._check_some_read(plans)
            if spec.live is None and fresh:
                self._accounts.check_counted()

    def _is_done(self) -> bool:
        spec, sources = self._spec, self._sources.values()
        # Until its end has passed, a topic may yet appear.
        awaits_topics = spec.each and not spec.stops and self._clock.now() < spec.timing.until
        return not awaits_topics and all(source.progress.done for source in sources)

    def _step(
        self, seconds: float, collect: Collect | None = None
    ) -> tuple[list[SourceRun], float]:
        """Returns the sources that may have changed, and how long merging their windows took."""
        steps = defaultdict[str, dict[int, StepResult]](dict)
        for worker, answer in enumerate(self._workers.step(seconds, collect)):
            for name, step in answer.items():
                steps[name][worker] = step
                self._accounts.add(step.accounts)
        touched, began = [self._sources[name] for name in sorted(steps)], self._clock.ticks()
        rows = [source.advance(steps[source.name]) for source in touched]
        if touched:
            check_open_windows(sum(len(source.windows) for source in self._sources.values()))
        merging = self._clock.ticks() - began
        self._outputs.write_all(chain.from_iterable(rows))
        for source in touched:
            self._workers.tell(source.name, source.workers, source.progress.watermark, source.due)
            self._on_status(source.status(self._heard_at))
        self._accounts.given_up.update(each.name for each in touched if each.progress.failed)
        if self._spec.live is None:
            self._show_progress(0, sum(each.progress.left for each in self._sources.values()))
        return touched, merging

    def _add(self, source: SourceRun) -> None:
        self._sources[source.name] = source
        source.workers = self._workers.add(source.name, source.progress)
        self._workers.tell(source.name, source.workers, source.progress.watermark, source.due)
        self._waiting.pop(source.name, None)
        self._on_status(source.status(self._heard_at))

    def _retire(self, sources: Iterable[SourceRun]) -> None:
        for source in sources:
            self._meter.hide()
            self._outputs.write_all(source.last_rows())
            self._workers.remove(source.name, source.workers)
            self._sources.pop(source.name).close()

    def _set_aside(self, saved: dict[str, Saved]) -> None:
        """Drops the saved sources that are no longer chosen; keeps those that could not start."""
        for name, each in saved.items():
            each.progress.done = False
            source = SourceRun(name, self._job, self._spec.live, each.progress, each.windows)
            if self._discovery and name in self._discovery.put_off:
                # Its state stays for a later run.
                source.progress.done = source.progress.failed = True
                self._sources[name] = source
                self._on_status(Status(name, troubles=(self._discovery.put_off[name],)))
            else:
                _log.warning("topic %r is no longer chosen: its saved state is dropped", name)
                self._outputs.write_all(source.last_rows() if self._spec.live else ())

    def _discover(self) -> list[SourceRun]:
        """Starts the topics that have appeared, and reports those that wait."""
        discovery, spec = self._discovery, self._spec
        if discovery is None or spec.stops:
            return []
        found = discovery.look(self._sources)
        if found:
            _log.info("now also watching %s", _some_of(found))
        for name, progress in found.items():
            self._add(SourceRun(name, self._job, spec.live, progress, {}))
        waiting = {
            name: why for name, why in discovery.put_off.items() if name not in self._sources
        }
        if placeholder := not (self._sources or waiting):
            waiting[self._job.row_builder.source] = f"no topic matches {spec.each} yet"
        for name in waiting.keys() | self._waiting.keys():
            status = Status(name, heard_at=discovery.heard_at / 1000, gone=name not in waiting)
            if name in waiting:
                status = replace(status, troubles=(waiting[name],), placeholder=placeholder)
            self._on_status(status)
        self._waiting = waiting
        return [self._sources[name] for name in found]

    def _say_what_is_watched(self) -> None:
        cursors = [
            c for each in self._sources.values() for c in each.progress.cursors if not c.deleted
        ]
        topics = dict.fromkeys(cursor.topic for cursor in cursors)
        if not topics:
            _log.info("watching for topics that match %s; Ctrl-C stops", self._spec.each)
            return
        plural = "s" * (len(cursors) != 1)
        _log.info(
            "watching %s (%d partition%s); Ctrl-C stops", _some_of(topics), len(cursors), plural
        )

    def _finish(self, sources: Iterable[SourceRun]) -> None:
        self._meter.hide()
        sources = sorted(sources, key=lambda source: source.name)
        if self._spec.live is None and not all(source.progress.done for source in sources):
            _log.warning(
                "stopped before the end, so %s partial",
                "the last topics' rows are" if self._spec.each else "every row is",
            )
        self._outputs.write_all(row for source in sources for row in source.last_rows())

    def _check_some_read(self, topics: Iterable[str]) -> None:
        if self._accounts.given_up.issuperset(topics):
            raise RunError(f"none of the topics of {self._spec.each} could be read")

    def _show_progress(self, in_this_step: int, left: int) -> None:
        read = self._accounts.reader.read + in_this_step
        self._meter.show(read, read / max(read + left + self._unbegun, 1))

    def _save(self, touched: Collection[SourceRun], *, always: bool = False) -> None:
        if self._state is None:
            return
        changed = [self._state.update(s.name, s.progress, s.windows, s.changed) for s in touched]
        for source in touched:
            source.changed = set()
        if always or any(changed):
            self._state.save(self._sources)


def _some_of(topics: Iterable[str]) -> str:
    names = list(topics)
    return ", ".join(names) if len(names) <= 8 else f"{len(names):,} topics"
