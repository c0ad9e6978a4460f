"""Cuts the two spans into slices of time, by which a change is told from the usual variation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from beam_moments.pipelines.explain.sample import Floats, Sample, Span
from beam_moments.transforms.decoding.columns.buffers import Integers, Mask

# Of each span. The usual span's come first.
SLICES = 8
QUARTERS = 4
IS_USUAL: Mask = np.arange(2 * SLICES) < SLICES


@dataclass(frozen=True)
class Timeline:
    """The sampled records of both spans."""

    # Their positions in the sample.
    rows: Integers
    slices: Integers
    # The weight that each stands for.
    weights: Floats
    # The length of each slice.
    seconds: Floats
    # The least weight that can be told apart: of the lightest record, where the sample is thinnest.
    unit: float

    @classmethod
    def of(cls, sample: Sample, usual: Span, span: Span) -> Self:
        rows = np.flatnonzero(usual.holds(sample.times) | span.holds(sample.times))
        times = sample.times[rows]
        is_usual = usual.holds(times)
        slices = np.where(is_usual, _slices(times, usual), SLICES + _slices(times, span))
        if len(np.unique(slices[is_usual] * QUARTERS // SLICES)) < 2:
            # The usual records all have about one time, so only chance can be measured.
            slices[is_usual] = np.arange(is_usual.sum()) % SLICES
        seconds = np.repeat([usual.seconds, span.seconds], SLICES) / SLICES
        weights = (sample.weights / sample.chances)[rows]
        unit = max(weights[is_usual].min(), weights[~is_usual].min())
        return cls(rows, slices, weights, seconds, float(unit))

    @property
    def parts(self) -> Integers:
        """For each record, its quarter of the usual span, or QUARTERS for the other span."""
        return np.minimum(self.slices * QUARTERS // SLICES, QUARTERS)

    def picks(self, count: int) -> Integers:
        """Returns up to `count` positions from each span, evenly spread over its weight."""
        found = []
        for own in map(np.flatnonzero, (IS_USUAL[self.slices], ~IS_USUAL[self.slices])):
            running, size = np.cumsum(self.weights[own]), min(count, len(own))
            # Equal steps could keep in step with a pattern in the records.
            steps = np.arange(size) + np.random.default_rng(0).random(size)
            found.append(own[np.searchsorted(running, steps * running[-1] / size)])
        return np.concatenate(found)


def _slices(times: Integers, span: Span) -> Integers:
    return (times - span.start) * SLICES // (span.end - span.start)
