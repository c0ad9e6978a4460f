"""`dashboard`: serves the page and /metrics from another job's rows."""

from dataclasses import replace

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board, Command
from beam_moments.pipelines.dashboard.following import follow_files, follow_topic
from beam_moments.pipelines.dashboard.server import serve
from beam_moments.pipelines.notify.explain_command import ExplainCommand
from beam_moments.pipelines.notify.notice import NoticeContext
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.stored.reading import paths_and_topics
from beam_moments.pipelines.terminal.stopping import stop_on_signals
from beam_moments.pipelines.terminal.text import announce
from beam_moments.transforms.errors import UsageError

DEFAULT_PORT = 8080


def run(options: Options) -> None:
    paths, topics = paths_and_topics(options.sources, options.kafka_access)
    if not options.sources or (len(paths) + len(topics) > 1 and (topics or "-" in paths)):
        raise UsageError(
            "dashboard follows files of rows, or - for standard input, or one topic with -b"
        )
    port = DEFAULT_PORT if options.port is None else options.port
    command = Command("dashboard", explain=ExplainCommand.of(options), grace=options.grace)
    with (
        stop_on_signals() as stop,
        open_alerts(
            options.rules, NoticeContext.of(options), state=options.state, hide_keys=not options.top
        ) as alerts,
        serve(
            board := Board(alerts=alerts, command=command),
            replace(options.serving, port=port),
        ) as url,
    ):
        announce(f"Dashboard: {url}")
        if topics:
            follow_topic(board, topics[0], options.kafka_access, stop)
        else:
            follow_files(board, options.sources, stop)
