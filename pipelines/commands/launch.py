"""Sets up a scan or a watch, hands it to its runner, and closes with the tally."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.jobs.from_options import (
    make_file_format,
    make_job,
    make_topics,
    state_fingerprint,
)
from beam_moments.pipelines.outputs.destinations import Write, open_outputs
from beam_moments.pipelines.runners.direct.light_import import import_beam
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.text import announce
from beam_moments.transforms.errors import temporary_folder
from beam_moments.transforms.rows.collector import freeze_loaded
from beam_moments.transforms.rows.job import Job

# A scan uses neither, and is not to wait while they load.
if TYPE_CHECKING:
    from beam_moments.pipelines.alerting.alerts import Alerts
    from beam_moments.pipelines.dashboard.board import Board


def run_topics(
    options: Options,
    stop: threading.Event,
    *,
    live: bool,
    also: Sequence[Write] = (),
    only: str | None = None,
    command: str = "watch",
) -> None:
    """`also` get the rows beside the outputs that the options name. The table shows `only`.

    `command` is what the page calls the run.
    """
    job, topics = _job(options, topics=True, live=live), make_topics(options, live=live)
    fingerprint = state_fingerprint(options, job, topics)
    execution, serving = options.execution, options.serving
    destinations = replace(options.destinations, tabled_source=only)
    # Beam needs one for every pipeline.
    temporary_folder()
    if direct := execution.runner == "direct":
        import_beam()
    spec = topics.read_spec(job)
    with ExitStack() as stack:
        outputs = stack.enter_context(
            open_outputs(
                destinations, topics.names, append=live, topics=direct, give_up=stop.is_set
            )
        )
        outputs.writers += also
        alerts = None
        # A job on a cluster that delivers no rows here is not made to for the sake of changes.
        wanted = outputs.writers or serving.port is not None or options.rules.all_receivers
        if live and (direct or wanted):
            from beam_moments.pipelines.alerting.alerts import open_alerts
            from beam_moments.pipelines.alerting.watch import Watch
            from beam_moments.pipelines.notify.notice import NoticeContext

            state = execution.state if direct else None
            if state:
                _check_state(state, fingerprint, spec.topics)
            context = NoticeContext.of(options)
            cluster = context.cluster_name or spec.client.brokers
            rows = job.row_builder
            assert rows.window_spec
            shape = rows.fields, rows.window_spec, rows.where, bool(rows.by)
            watch = Watch(*shape, options.grace, cluster, outputs.troubles)
            alerts = stack.enter_context(
                open_alerts(
                    options.rules,
                    context,
                    state=state,
                    watch=watch if direct else None,
                    hide_keys=not options.top,
                )
            )
            if not (direct or topics.each):
                alerts.set_sources([rows.source])
        # A board hands on to the alerts what it is given.
        watcher: Alerts | Board | None = alerts
        if serving.port is not None:
            from beam_moments.pipelines.dashboard import board as boards
            from beam_moments.pipelines.dashboard.server import serve
            from beam_moments.pipelines.notify.explain_command import ExplainCommand

            watcher = board = boards.Board(
                reads_brokers=direct,
                undelivered=outputs.troubles,
                alerts=alerts,
                command=boards.Command(
                    command, options.by, ExplainCommand.of(options), options.grace
                ),
            )
            announce(f"dashboard: {stack.enter_context(serve(board, serving))}")
        if watcher:
            outputs.writers.append(watcher.add)
        if direct:
            from beam_moments.pipelines.runners.direct.topics import TopicRun

            reports = (watcher.set_status, watcher.set_sources) if watcher else ()
            with _accounting(job) as accounts:
                TopicRun(execution, job, spec, fingerprint, outputs, accounts, *reports).run(stop)
        else:
            from beam_moments.pipelines.runners.portable.pipeline import read_topics

            read_topics(execution, job, topics, destinations, outputs, stop)


def _job(options: Options, *, topics: bool, live: bool = False) -> Job:
    # An estimator is a CombineFn, which would load all of Beam.
    if options.estimator and options.runner == "direct":
        import_beam()
    return make_job(options, topics=topics, live=live)


def _check_state(folder: str, fingerprint: dict[str, str], topics: Sequence[str]) -> None:
    """Refuses a folder that is in use or of other settings, before any history is put in it."""
    from beam_moments.pipelines.runners.direct.state import StateFolder

    with closing(StateFolder(folder, fingerprint)) as state:
        # Whether the topics left out have been deleted is for the run to find.
        state.load(lambda saved: set(topics) < saved.topics)


def run_files(options: Options, stop: threading.Event) -> None:
    from beam_moments.pipelines.files.paths import expand_paths

    file_format = make_file_format(options)
    job = _job(options, topics=False)
    execution, destinations = options.execution, options.destinations
    paths = expand_paths(options.sources)
    temporary_folder()
    if direct := execution.runner == "direct":
        import_beam()
    with open_outputs(destinations, paths, topics=direct) as outputs:
        if direct:
            from beam_moments.pipelines.runners.direct.files import scan_files

            with _accounting(job) as accounts:
                scan_files(execution, job, paths, file_format, outputs, accounts)
        else:
            from beam_moments.pipelines.runners.portable.pipeline import read_files

            read_files(execution, job, paths, file_format, destinations, outputs, stop)


@contextmanager
def _accounting(job: Job) -> Iterator[RunAccounts]:
    freeze_loaded()
    accounts = RunAccounts(job.row_builder.fields, live_keys=job.sketch_config.live_keys)
    yield accounts
    announce("\n".join(accounts.closing_lines()))
