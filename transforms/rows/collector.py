"""Keeps Python's garbage collector away from work that makes many objects, all of which stay."""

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
