"""watch: follow topics until stopped."""

from dataclasses import replace

from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.stopping import stop_on_signals
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.topic_choice import is_pattern


def run(options: Options) -> None:
    if not (options.sources or options.all):
        raise UsageError(
            "name a topic to watch, or give --all: beam-moments watch TOPIC -b HOST:PORT"
        )
    if listed := next((s for s in options.sources if "," in s and not is_pattern(s)), None):
        raise UsageError(f"put spaces between topics, not commas: watch {listed.replace(',', ' ')}")
    with stop_on_signals() as stop:
        from beam_moments.pipelines.commands.launch import run_topics
        from beam_moments.transforms.monitor.windowing import LIVE_WINDOW

        run_topics(replace(options, window=options.window or LIVE_WINDOW), stop, live=True)
