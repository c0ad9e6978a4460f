"""watch: follow topics until stopped."""

from dataclasses import replace

from ..errors import UsageError
from ..options import Options
from ..stopping import stop_on_signals

_DEFAULT_WINDOW = 60_000


def run(options: Options) -> None:
    if not options.sources:
        raise UsageError("name a topic to watch: beam-moments watch TOPIC -b HOST:PORT")
    with stop_on_signals() as stop:
        from ..running import run_topics

        run_topics(replace(options, window=options.window or _DEFAULT_WINDOW), stop, live=True)
