"""Turns Ctrl-C and SIGTERM into a request to stop at the next safe point, and outlives SIGHUP."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PATIENCE = 3

_on_hangup: list[Callable[[], None]] = []


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """The third signal ends the process at once; saved state is always whole, so that is safe.

    Not the second: wrappers such as make and timeout pass on a signal that we also got directly.
    """
    stop, received = threading.Event(), 0

    def request_stop(number: int, _: FrameType | None) -> None:
        nonlocal received
        received += 1
        if received >= _PATIENCE:
            os._exit(128 + number)
        if received == 1:
            # Event.set takes a lock that the interrupted code may be holding.
            threading.Thread(target=stop.set).start()

    before = [signal.signal(number, request_stop) for number in _SIGNALS]
    try:
        with _outliving_hangups():
            yield stop
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)


def interrupt_on_sigterm() -> None:
    """Makes SIGTERM raise KeyboardInterrupt as Ctrl-C does, for work that has nothing to save."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextmanager
def on_hangup(act: Callable[[], None]) -> Iterator[None]:
    """`act` is called on SIGHUP, at any point of the main thread, within `stop_on_signals`."""
    _on_hangup.append(act)
    try:
        yield
    finally:
        _on_hangup.remove(act)


@contextmanager
def _outliving_hangups() -> Iterator[None]:
    """Survives SIGHUP, which logrotate sends, unless the process's terminal has closed."""
    ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    terminals = [] if ignored else [file for file in range(3) if os.isatty(file)]

    def handle(number: int, _: FrameType | None) -> None:
        if not all(map(os.isatty, terminals)):
            os._exit(128 + number)
        for act in _on_hangup:
            act()

    before = signal.signal(signal.SIGHUP, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)
