"""How much a set of records changed between two sets of slices."""

from dataclasses import dataclass

import numpy as np

from beam_moments.pipelines.explain.sample import Floats
from beam_moments.transforms.decoding.columns.buffers import Mask


@dataclass(frozen=True)
class Contrast:
    """Its methods take the weight in each slice, of one set of records or of a row of sets."""

    before: Mask
    after: Mask
    # For each slice: the weight of all the records, and its length.
    totals: Floats
    seconds: Floats

    def gain(self, weights: Floats) -> Floats:
        """The G statistic: twice the log-likelihood gained if these have a factor of their own."""
        inside, whole = self.sums(weights), self.sums(self.totals)
        outside = [np.maximum(total - own, 0) for own, total in zip(inside, whole, strict=True)]
        gain: Floats = 2 * (_fit(*inside) + _fit(*outside) - _fit(*whole))
        return gain

    def shares(self, weights: Floats) -> tuple[Floats, Floats]:
        """Their share of all the records, before and after."""
        (before, after), (all_before, all_after) = self.sums(weights), self.sums(self.totals)
        return before / all_before, after / all_after

    def shift(self, weights: Floats) -> Floats:
        """By how much their share rose."""
        before, after = self.shares(weights)
        return after - before

    def rise(self, weights: Floats) -> Floats:
        """How much more they weigh than they would have at their earlier rate."""
        (before, after), (earlier, later) = self.sums(weights), self.sums(self.seconds)
        return after - before * later / earlier

    def excess(self, weights: Floats) -> Floats:
        """The size of their rise or fall, less any part that the other records have too."""
        before, after = self.sums(weights)
        others_before, others_after = self.sums(self.totals - weights)
        beyond_others = after - before * others_after / np.maximum(others_before, 1e-100)
        excess: Floats = np.minimum(np.abs(beyond_others), np.abs(self.rise(weights)))
        return excess

    def sums(self, weights: Floats) -> tuple[Floats, Floats]:
        return weights @ self.before, weights @ self.after

    @property
    def has_records(self) -> bool:
        return all(map(bool, self.sums(self.totals)))


def _fit(before: Floats, after: Floats) -> Floats:
    """The log-likelihood of splitting so, with the best chance."""
    return _x_log_x(before) + _x_log_x(after) - _x_log_x(before + after)


def _x_log_x(x: Floats) -> Floats:
    product: Floats = x * np.log(np.maximum(x, 1e-300))
    return product
