"""A scan of files: one bounded pipeline."""

import logging
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.reading import read_files
from beam_moments.pipelines.files.threads import usable_cores
from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.outputs.destinations import Outputs
from beam_moments.pipelines.runners.direct.engine import Engine
from beam_moments.pipelines.runners.direct.spill_store import SpillStore
from beam_moments.pipelines.settings.choices import Execution
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.text.times import local_time
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    LAST_TIME,
    WindowedBatch,
    readable_times,
    split_by_window,
)

_log = logging.getLogger(__name__)


def scan_files(
    execution: Execution,
    job: Job,
    paths: list[str],
    file_format: FileFormat,
    outputs: Outputs,
    accounts: RunAccounts,
) -> None:
    sized = all(Path(path).is_file() for path in paths)
    total, done = sum(Path(path).stat().st_size for path in paths) if sized else 0, 0
    threads = execution.workers or usable_cores()

    def note_bytes(count: int) -> None:
        nonlocal done
        done += count

    batches = read_files(paths, job.selection, file_format, note_bytes, threads)

    # The first and last time of the records, for as long as none is between --from and --to.
    reach: list[int] = []

    def windowed_batches() -> Iterator[WindowedBatch]:
        for batch in batches:
            polled = split_by_window(batch, job.timing, may_leave_uncut=True)
            accounts.add_poll(polled)
            if polled.outside and not _any_inside(accounts):
                times, readable = readable_times(batch, job.timing.window_spec, LAST_TIME)
                seen = [*reach, int(times[readable].min()), int(times[readable].max())]
                reach[:] = min(seen), max(seen)
            meter.show(accounts.reader.read, min(done / total, 1.0) if total else None)
            yield from polled.windowed_batches

    with closing(SpillStore(job.sketch_config, job.timing.window_spec)) as storage:
        with closing(batches), Meter() as meter:
            Engine(job.sketch_config, job.timing.window_spec, execution.beam_args).run(
                windowed_batches(), storage.add
            )
        if reach and not _any_inside(accounts):
            _warn_of_empty_span(job, *reach)
        accounts.check_counted()
        coverage = Coverage.between(job.timing.since, job.timing.until)
        outputs.write_all(
            row for each in storage.windows() for row in job.row_builder.rows(*each, coverage)
        )


def _any_inside(accounts: RunAccounts) -> bool:
    reader = accounts.reader
    return reader.read > reader.bad_time + reader.undecodable


def _warn_of_empty_span(job: Job, first: int, last: int) -> None:
    zone = find_zone(job.selection.timezone)
    bounds = ("--from", job.timing.since), ("--to", job.timing.until)
    asked = [
        f"{flag} '{local_time(at, zone)}'" for flag, at in bounds if BEFORE_ALL < at < AFTER_ALL
    ]
    _log.warning(
        "no record is within %s. The records run from %s to %s (%s). A time with no date is "
        "the latest such time by the clock.",
        " ".join(asked),
        local_time(first, zone),
        local_time(last, zone),
        zone,
    )
