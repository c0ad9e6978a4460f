"""Random draws for the sketches that toss coins.

Shards that toss the same coins have errors that add up instead of cancelling, and then their
intervals do not hold. So no sketch keeps a generator, which a copy, a pickle or a fork would
duplicate, and none derives one from its seed: every step starts from fresh entropy.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from beam_moments.transforms.sketches.hashing.families import GOLDEN_GAMMA, mix
from beam_moments.transforms.sketches.jit.compiling import kernel

_SYSTEM = random.SystemRandom()
_source: ContextVar[random.Random] = ContextVar("source", default=_SYSTEM)


def fresh_stream() -> np.uint64:
    """The name of a new sequence of draws, for `uniform`."""
    return np.uint64(_source.get().getrandbits(64))


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """For tests and measurements: draws in this thread stay independent, but follow from `seed`."""
    token = _source.set(random.Random(seed))
    try:
        yield
    finally:
        _source.reset(token)


@kernel
def uniform(stream: np.uint64, draw: int) -> float:
    """Draw number `draw` of a stream, strictly between 0 and 1."""
    word = mix(stream + GOLDEN_GAMMA * np.uint64(draw))
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52
