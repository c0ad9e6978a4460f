"""scan: read topics or files to their current end."""

import re
import signal
from pathlib import Path

from ..errors import RunError, UsageError
from ..options import Options
from ..settings import names_brokers
from ..stopping import stop_on_signals

_TOPIC = re.compile(r"(?!-$)[A-Za-z0-9._-]+")


def run(options: Options) -> None:
    if not options.sources:
        raise UsageError(
            "name a file, or a topic and its brokers: beam-moments scan TOPIC -b HOST:PORT"
        )
    if not _reads_files(options):
        with stop_on_signals() as stop:
            from ..running import run_topics

            run_topics(options, stop, live=False)
    elif options.runner != "direct":
        with stop_on_signals() as stop:
            from ..running import run_files

            run_files(options, stop)
    else:
        # There is nothing to save, and a read of standard input must be interrupted.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            from ..running import run_files

            run_files(options, None)
        except KeyboardInterrupt:
            raise RunError("stopped before the end of the files") from None


def _reads_files(options: Options) -> bool:
    """Brokers may be given for the output alone, so a name that is a file is still that file."""
    if not names_brokers(options):
        return True
    files = [
        s for s in options.sources if not _TOPIC.fullmatch(s) or ("." in s and Path(s).is_file())
    ]
    if files and len(files) < len(options.sources):
        raise UsageError(f"{files[0]} is a file, and a scan reads either files or topics")
    return bool(files)
