"""A scan of files: one bounded pipeline."""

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
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.windows.slicing import WindowedBatch, split_by_window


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

    def windowed_batches() -> Iterator[WindowedBatch]:
        for batch in batches:
            polled = split_by_window(batch, job.timing, may_leave_uncut=True)
            accounts.add_poll(polled)
            meter.show(accounts.reader.read, min(done / total, 1.0) if total else None)
            yield from polled.windowed_batches

    with closing(SpillStore(job.sketch_config, job.timing.window_spec)) as storage:
        with closing(batches), Meter() as meter:
            Engine(job.sketch_config, job.timing.window_spec, execution.beam_args).run(
                windowed_batches(), storage.add
            )
        accounts.check_counted()
        outputs.write_all(row for each in storage.windows() for row in job.row_builder.rows(*each))
