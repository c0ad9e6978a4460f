"""Messages on standard error."""

import json
import logging
import multiprocessing
import os
import sys
import threading
import traceback
from datetime import UTC, datetime
from typing import Any

from rich.console import Console
from rich.text import Text

from beam_moments.pipelines.terminal.streams import guard_streams
from beam_moments.transforms.text.names import printable

_DEBUG = "BEAM_MOMENTS_DEBUG"
# Holds plain, timed or json. It is in the environment so that worker processes inherit it.
_FORM = "_BEAM_MOMENTS_LOG_FORM"
_STYLES = {"warning": "yellow", "error": "red"}

# Markup, emoji codes and highlighting are off, so that a key is never read as a style.
messages = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str, style: str = "") -> None:
    _emit("info", text, style)


def announce(text: str) -> None:
    """For the lines that scripts look for, which are never given a time in front."""
    _emit("info", text, timed=False)


def report_error(text: str) -> None:
    _emit("error", text)


def is_interactive() -> bool:
    return messages.is_terminal and os.environ.get(_FORM) != "json"


def _emit(level: str, text: str, style: str = "", *, timed: bool = True) -> None:
    form = os.environ.get(_FORM)
    now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    if form == "json":
        messages.print(Text(json.dumps({"time": now, "level": level, "message": text})))
        return
    lead = f"{now} " if timed and form == "timed" else ""
    lines = (text if level == "info" else f"{level}: {text}").split("\n")
    shown = "\n".join(lead + printable(line) for line in lines)
    messages.print(Text(shown, _STYLES.get(level, style)))


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _emit(
            "warning" if record.levelno >= logging.WARNING else "info",
            printable(record.getMessage()),
        )


class _MainThreadOnly:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        if threading.current_thread() is threading.main_thread():
            self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def silence_worker_threads() -> None:
    """Beam's workers print a traceback for each failed bundle, even if the job was cancelled.

    A failure that matters comes back from the runner, and is reported once.
    """
    if not os.environ.get(_DEBUG):
        messages.file = sys.stderr
        sys.stderr = _MainThreadOnly(sys.stderr)


def set_log_format(name: str, *, timed: bool) -> None:
    """`name` is text or json. With `timed`, text that goes to no terminal has times in front."""
    plain = not timed or messages.is_terminal
    os.environ[_FORM] = "json" if name == "json" else "plain" if plain else "timed"
    if name == "json":
        sys.excepthook = lambda *crash: report_error("".join(traceback.format_exception(*crash)))


def start_logging() -> None:
    """Shows our own messages. Beam's are shown only when BEAM_MOMENTS_DEBUG is set."""
    if multiprocessing.parent_process() is None:
        os.environ.pop(_FORM, None)
    guard_streams()
    handler = _Handler()
    for name, level in (("beam_moments", logging.INFO), ("librdkafka", logging.DEBUG)):
        logger = logging.getLogger(name)
        logger.setLevel(level)
        logger.handlers, logger.propagate = [handler], False
    if os.environ.get(_DEBUG):
        logging.basicConfig(level=logging.INFO)
    else:
        logging.getLogger().addHandler(logging.NullHandler())
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
