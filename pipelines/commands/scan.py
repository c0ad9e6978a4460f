"""scan: read topics or files to their current end."""

import threading
from pathlib import Path

from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.stopping import interrupt_on_sigterm, stop_on_signals
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.client.topic_choice import is_pattern


def run(options: Options) -> None:
    if not (options.sources or options.all):
        raise UsageError(
            "name a file, or a topic and its brokers: beam-moments scan TOPIC -b HOST:PORT"
        )
    if not _reads_files(options):
        with stop_on_signals() as stop:
            from beam_moments.pipelines.commands.launch import run_topics

            run_topics(options, stop, live=False)
    elif options.runner != "direct":
        with stop_on_signals() as stop:
            from beam_moments.pipelines.commands.launch import run_files

            run_files(options, stop)
    else:
        # There is nothing to save, and a read of standard input must be interrupted.
        interrupt_on_sigterm()
        try:
            from beam_moments.pipelines.commands.launch import run_files

            run_files(options, threading.Event())
        except KeyboardInterrupt:
            raise RunError("stopped before the end of the files") from None


def _reads_files(options: Options) -> bool:
    kafka = options.kafka_access
    files = [
        source
        for source in options.sources
        if not (kafka.names_a_topic(source) or (kafka.given and is_pattern(source)))
    ]
    for source in files:
        if is_pattern(source) and not Path(source).exists():
            raise UsageError(
                f"{source} is a pattern of topics, which needs brokers: add -b HOST:PORT"
            )
        names = [name.strip() for name in source.split(",") if name.strip()]
        if "," in source and all(map(kafka.names_a_topic, names)) and not Path(source).exists():
            raise UsageError(f"put spaces between topics, not commas: scan {' '.join(names)}")
    if files and len(files) < len(options.sources):
        raise UsageError(f"{files[0]} is a file, and a scan reads either files or topics")
    return bool(files) and not options.all
