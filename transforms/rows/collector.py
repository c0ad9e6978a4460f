"""Keeps Python's garbage collector from searching in vain. No other module changes it."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """A few thousand new groups start a full collection, which walks all of Beam for nothing.

    A higher threshold would outlast the work, and the process is the user's.
    """
    was_running = gc.isenabled()
    # Only a thread that will turn it on again may turn it off.
    if was_running:
        gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def collect_rarely(objects: int = 50_000) -> None:
    """From now on, starts a collection only after at least this many new objects.

    The default suits loading Beam and numba, which makes half a million objects that all stay.
    """
    gc.set_threshold(max(gc.get_threshold()[0], objects))


def freeze_loaded() -> None:
    """Spares later collections, and the interpreter's exit, from walking what exists now."""
    gc.freeze()
