"""The symmetric p-stable distribution: variates for a key, and the quantiles that read them.

By Chambers, Mallows and Stuck (1976), with θ uniform on (0, π/2) and W exponential,

    |S|^p = sin(pθ)^p / cos θ · cos((1 − p)θ)^(1 − p)  ×  W^(p − 1).

The two factors are independent, so each is looked up in a table of equally likely cells, which is
many times faster than the formula. Only the cells that hold the heavy tail are computed in full.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing.families import mix
from beam_moments.transforms.sketches.jit.compiling import kernel

Floats = NDArray[np.float64]

CELL_BITS = 11
TAIL_CELLS = 16
_CELLS = 2**CELL_BITS
_NODES = 2**14


@kernel
def angle_factor(p: float, u: float) -> float:
    """The logarithm of the first factor, at θ = (1 − u)·π/2. Its tail is at small u."""
    angle = (1 - u) * math.pi / 2
    return (
        p * math.log(math.sin(p * angle))
        - math.log(math.sin(u * math.pi / 2))
        + (1 - p) * math.log(math.cos((1 - p) * angle))
    )


@kernel
def wait_factor(p: float, u: float) -> float:
    """The logarithm of the second factor, at the quantile u of W."""
    return (p - 1) * math.log(-math.log1p(-u))


@lru_cache(maxsize=16)
def factor_tables(p: float, power: float) -> Floats:
    """Both factors of |S|^power, at the middle of each cell."""
    middles = ((np.arange(_CELLS) + 0.5) / _CELLS).tolist()
    logs = [[factor(p, u) for u in middles] for factor in (angle_factor, wait_factor)]
    tables: Floats = np.exp(np.array(logs) * power / p)
    return tables


@kernel
def variate(word: np.uint64, p: float, power: float, tables: Floats) -> float:
    """sign(S)·|S|^power, from 64 random bits."""
    angle = np.int64(word) & (_CELLS - 1)
    wait = np.int64(word) >> CELL_BITS & (_CELLS - 1)
    size: float = tables[0, angle] * tables[1, wait]
    if min(angle, wait) < TAIL_CELLS:
        size = _tail_variate(word, angle, wait, p, power)
    return size * float(np.int64(word) >> 63 | 1)


@kernel
def _tail_variate(
    word: np.uint64, angle: np.int64, wait: np.int64, p: float, power: float
) -> float:
    finer = mix(word)
    first = (angle + (np.int64(finer >> np.uint64(24)) + 0.5) * 2.0**-40) / _CELLS
    second = (wait + (np.int64(mix(finer) >> np.uint64(24)) + 0.5) * 2.0**-40) / _CELLS
    return math.exp((angle_factor(p, first) + wait_factor(p, second)) * power / p)


def share_below(p: float, size: float) -> float:
    """The chance that |S|^p is at most `size`."""
    if p == 1:
        return math.atan(size) * 2 / math.pi
    # Given θ, the event is a bound on W.
    bounds = np.exp(np.minimum((_angle_nodes(p) - math.log(size)) / (1 - p), 700))
    beyond = float(np.exp(-bounds).mean())
    return beyond if p < 1 else 1 - beyond


@lru_cache(maxsize=16)
def median_size(p: float) -> float:
    """The median of |S|^p."""
    low, high = 0.5, 2.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if share_below(p, middle) < 0.5 else (low, middle)
    return middle


@lru_cache(maxsize=16)
def _angle_nodes(p: float) -> Floats:
    return np.array([angle_factor(p, (node + 0.5) / _NODES) for node in range(_NODES)])
