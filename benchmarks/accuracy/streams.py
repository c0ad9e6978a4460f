"""The four shapes of stream. A trial keeps a stream's counts and gives it new keys."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

SHAPES = ("flat", "zipf", "planted", "sequential")


@dataclass(frozen=True)
class Stream:
    shape: str
    ranks: NDArray[np.int64]
    counts: NDArray[np.float64]

    def moment(self, order: float) -> float:
        return float((self.counts**order).sum())

    def keys(self, trial: int) -> NDArray[np.int64]:
        consecutive = self.ranks + (trial << 32)
        # Multiplying by an odd number scatters the integers and keeps them different.
        return consecutive if self.shape == "sequential" else consecutive * 0x2545F4914F6CDD1D


@lru_cache(maxsize=64)
def stream(shape: str, records: int) -> Stream:
    generator = np.random.default_rng(records)
    if shape == "flat":
        ranks = generator.integers(max(1, records // 2), size=records)
    elif shape == "zipf":
        shares = np.arange(1, 10 * records + 1) ** -1.1
        ranks = generator.choice(len(shares), size=records, p=shares / shares.sum())
    elif shape == "planted":
        # Among singletons, one key that makes up half of F2 and nearly all of F3.
        ranks = generator.permutation(np.maximum(np.arange(records) - int(records**0.5), 0))
    else:
        # The integers in order, twice, so that shards overlap.
        ranks = np.arange(records) % max(1, records // 2)
    return Stream(shape, ranks, np.unique(ranks, return_counts=True)[1].astype(np.float64))
