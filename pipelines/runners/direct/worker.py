"""One reader with its engine. Each step is one micro-batch: read, sketch, hand over."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.runners.direct.engine import Collect, Engine
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.reader import SharedReader
from beam_moments.transforms.kafka.reading.source_reader import Health
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.kafka.reading.watermark import ReaderWatermark
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.partial_windows import Evicted
from beam_moments.transforms.windows.slicing import AFTER_ALL, WindowedBatch

# Each step ends in merging and saving, so steps are longer while there is catching up to do.
_BACKLOG_STRETCH = 3

_log = logging.getLogger(__name__)

# Told how many records a step has read so far, and how many offsets its sources have left.
OnPoll = Callable[[int, int], None]


@dataclass
class StepRequest:
    """The input to a worker's step: what has changed since the last one, by source name."""

    # How long the step may take.
    seconds: float = 0.0
    removed: list[str] = field(default_factory=list)
    added: dict[str, Progress] = field(default_factory=dict)
    # Up to when windows are closed, and when the earliest open one ends.
    # A worker with no backlog ends its step as soon as it passes that end.
    windows: dict[str, tuple[int, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class StepResult:
    """What one worker's step produced for one source."""

    parts: Evicted
    accounts: RunAccounts
    progress: Progress
    reader_watermark: ReaderWatermark
    health: Health


class Worker:
    def __init__(
        self,
        spec: ReadSpec,
        job: Job,
        beam_args: tuple[str, ...],
        stopped: Callable[[], bool],
        on_poll: OnPoll | None = None,
    ) -> None:
        self._spec, self._reader = (
            spec,
            SharedReader(replace(spec, may_leave_uncut=spec.live is None)),
        )
        self._engine = Engine(job.sketch_config, job.timing.window_spec, beam_args)
        self._fields, self._stopped, self._on_poll = job.row_builder.fields, stopped, on_poll
        self._due: dict[str, int] = {}
        # Sources whose first records have yet to be checked for the fields.
        self._unchecked: set[str] = set()

    def step(self, request: StepRequest, collect: Collect | None = None) -> dict[str, StepResult]:
        """Returns results for the sources that may have changed. `collect` gets `parts` instead."""
        self._apply(request)
        accounts = defaultdict[str, RunAccounts](lambda: RunAccounts(self._fields))
        parts = defaultdict[str, Evicted](Evicted)
        windowed_batches = self._read(request.seconds, accounts)
        if (first := next(windowed_batches, None)) is not None:
            collect = collect or (lambda name, made: parts[name].extend(made))
            self._engine.run_sources(chain([first], windowed_batches), collect)
        steps = {}
        for name in dict.fromkeys([*request.added, *accounts]):
            source = self._reader.sources[name]
            if accounts[name].reader.read and name in self._unchecked:
                self._check_fields(name)
            steps[name] = StepResult(
                parts[name], accounts[name], source.progress, source.reader_watermark, source.health
            )
        return steps

    def close(self) -> None:
        self._reader.close()

    def _apply(self, request: StepRequest) -> None:
        if request.removed:
            self._reader.remove(request.removed)
        for name in request.removed:
            self._due.pop(name, None)
            self._unchecked.discard(name)
        self._reader.add(
            request.added, led=[n for n, share in request.added.items() if share.readers > 1]
        )
        self._unchecked.update(request.added)
        for name, (closed, due) in request.windows.items():
            self._due[name] = due
            self._reader.sources[name].close_to(closed)

    def _check_fields(self, name: str) -> None:
        self._unchecked.remove(name)
        decoder = self._reader.sources[name].spec.decode
        if isinstance(decoder, KafkaDecoder) and (unseen := decoder.unseen()):
            _log.warning("%s%s", f"topic {name!r}: " if self._spec.each else "", unseen)

    def _read(
        self, seconds: float, accounts: dict[str, RunAccounts]
    ) -> Iterator[tuple[str, WindowedBatch]]:
        reader, ticks = self._reader, self._spec.clock.ticks
        began, sketching, closing, finished = ticks(), False, False, False
        while not self._stopped():
            for name, polled in reader.poll().items():
                # Drops the batches that only mark a gap: the loop reads gaps from the progress.
                polled.windowed_batches = [
                    s for s in polled.windowed_batches if s.batch is not None or s.ends is None
                ]
                accounts[name].add_poll(polled)
                yield from ((name, windowed) for windowed in polled.windowed_batches)
                sketching |= bool(polled.windowed_batches or polled.filtered)
                ends = (windowed.ends[0] for windowed in polled.windowed_batches if windowed.ends)
                self._due[name] = min([self._due.get(name, AFTER_ALL), *ends])
                closing |= reader.sources[name].reached >= self._due[name]
                finished |= reader.sources[name].progress.done
            if self._on_poll:
                left = sum(source.progress.left for source in reader.sources.values())
                self._on_poll(sum(each.reader.read for each in accounts.values()), left)
            late = ticks() - began >= seconds * (_BACKLOG_STRETCH if reader.backlog else 1)
            # Until there are records, ending a step costs nothing.
            if not sketching or finished or late or (closing and not reader.backlog):
                return
