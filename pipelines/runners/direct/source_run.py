"""One source in the loop: its windows merged over the workers, its rows and its status."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.runners.direct.spill_store import SpillStore
from beam_moments.pipelines.runners.direct.worker import StepResult
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.source_reader import Health
from beam_moments.transforms.kafka.reading.spec import WatermarkPolicy
from beam_moments.transforms.kafka.reading.watermark import closing_time
from beam_moments.transforms.rows.adding_up import merge_into, windows_of
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.partial_windows import Evicted, check_open_windows
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.rows.window_sketches import WindowSketches
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL


class SourceRun:
    def __init__(
        self,
        name: str,
        job: Job,
        live: WatermarkPolicy | None,
        progress: Progress,
        windows: dict[int, WindowSketches],
        spill_store: SpillStore | None = None,
    ) -> None:
        """A run that needs no window before its end may keep them in a `spill_store`."""
        self.name, self.progress, self.windows = name, progress, windows
        # A scan's reader does not list the windows of the records that it leaves uncut.
        progress.open_ends.update(windows)
        self.accounts = RunAccounts(job.row_builder.fields)
        # The windows that have been added to since the last save.
        self.changed: set[int] = set()
        # The workers that read it, and the latest result from each that has returned one.
        self.workers: list[int] = []
        self._steps: dict[int, StepResult] = {}
        self._live, self._window_spec, self._spill_store = live, job.timing.window_spec, spill_store
        self._sketch_config, self._until = job.sketch_config, job.timing.until
        # A resumed run keeps the start of the first.
        self._builder = replace(job.row_builder, source=name, since=progress.since)

    @property
    def due(self) -> int:
        return min(self.windows, default=AFTER_ALL) if self._live else AFTER_ALL

    @property
    def is_deleted(self) -> bool:
        return all(cursor.deleted for cursor in self.progress.cursors)

    @property
    def health(self) -> Health:
        return Health.join([step.health for step in self._steps.values()])

    def is_over(self, now: int) -> bool:
        """Whether it is deleted, and has no open window and none that a new topic could share."""
        if self.windows or not self.is_deleted or self._window_spec is None:
            return False
        last = max((last for _, last in self.progress.gaps), default=now)
        return self._window_spec.end(self._window_spec.last_holding(last)) < now

    def add(self, evicted: Evicted) -> None:
        if self._spill_store:
            self._spill_store.add(evicted)
            return
        if evicted.records:
            # Checks the limit first: these records close no window, and sketching is far slower.
            firsts = (ends.start for records in evicted.records for ends in records.ends())
            check_open_windows(len({*self.windows, *firsts}))
        for end, sketches in windows_of(evicted.in_order(self._sketch_config), self._window_spec):
            merge_into(self.windows, end, sketches)
            self.changed.add(end)

    def advance(self, steps: Mapping[int, StepResult]) -> Iterator[Row]:
        """Merges the workers' results, and returns the rows of the windows that this closes."""
        for worker, step in steps.items():
            self.add(step.parts)
            self.accounts.add(step.accounts)
            self._steps[worker] = replace(step, parts=Evicted())
        latest, watermark = (
            [self._steps[worker] for worker in self.workers],
            self.progress.watermark,
        )
        reader_watermarks = [step.reader_watermark for step in latest]
        if self._live:
            watermark = max(
                watermark, closing_time(reader_watermarks, self._live.grace, self.windows)
            )
        progress = self.progress = Progress.join([step.progress for step in latest], watermark)
        if self._live and not (progress.failed or all(c.finished for c in progress.cursors)):
            # An idle worker does not know whether the others have just become active again.
            progress.done &= closing_time(reader_watermarks, self._live.grace, None) >= self._until
        closed = sorted(end for end in self.windows if end <= watermark)
        return self._rows([(end, self.windows.pop(end)) for end in closed], stopped=False)

    def last_rows(self) -> Iterator[Row]:
        """Returns the rows of the windows that are still open."""
        windows = self._spill_store.windows() if self._spill_store else sorted(self.windows.items())
        return self._rows(windows, stopped=self.progress.failed or not self.progress.done)

    def status(self, heard_at: int) -> Status:
        """Returns the status. `heard_at` is used until a worker hears from the brokers again."""
        health, watermark = self.health, self.progress.watermark
        known = bool(self._steps) and all(s.health.lag is not None for s in self._steps.values())
        lags: dict[str, dict[int, int]] = {}
        for (topic, partition), offsets in health.lags.items():
            if offsets is not None:
                lags.setdefault(topic, {})[partition] = offsets
        return Status(
            self.name,
            self.accounts.tallies(),
            health.lag if known else None,
            self.accounts.reader.lost,
            watermark / 1000 if watermark > BEFORE_ALL else None,
            max(heard_at, health.heard_at or 0) / 1000,
            health.troubles,
            lags,
            health.read_to_end_at / 1000 if health.read_to_end_at > BEFORE_ALL else None,
            self.is_deleted,
            self.due / 1000 if self.due < AFTER_ALL else None,
            len(self.progress.cursors) if len(self.progress.topics) == 1 else 0,
            bool(health.troubles) and not health.faulty,
        )

    def close(self) -> None:
        if self._spill_store:
            self._spill_store.close()

    def _rows(
        self, windows: Iterable[tuple[int, WindowSketches]], *, stopped: bool
    ) -> Iterator[Row]:
        progress = self.progress
        cut_short = stopped or (progress.lost_some and self._window_spec is None)
        # A gap that one worker found applies to the records of all workers.
        coverage = Coverage(tuple(progress.gaps), progress.horizon, cut_short)
        return (row for each in windows for row in self._builder.rows(*each, coverage))
