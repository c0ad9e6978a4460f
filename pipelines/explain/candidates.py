"""The conditions that a cause may be made of, and which records meet each."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.pipelines.explain.clocks import Drift, drift_of
from beam_moments.pipelines.explain.patterns import likely_patterns
from beam_moments.pipelines.explain.sample import Floats, Sample
from beam_moments.pipelines.explain.timeline import QUARTERS, SLICES, Timeline
from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    Mask,
    last_matches,
    list_offsets,
    mask_of,
    owners,
    take_at,
)
from beam_moments.transforms.decoding.conditions import Condition
from beam_moments.transforms.sketches.jit.compiling import kernel

# Of each span, for the work that is done in Python.
_PICKS = 800
# A value is tried if it has this share of some part of the timeline.
_LEAST_SHARE = 0.005
_MOST_VALUES, _MOST_ELEMENTS = 200, 20

# Conditions that exclude each other, and the one that each record meets, or -1.
_Column = tuple[Sequence[Condition | None], Integers]


class Candidates:
    """Conditions are known by their position in `conditions`, and records by theirs in time."""

    def __init__(self, sample: Sample, timeline: Timeline) -> None:
        self.conditions: list[Condition] = []
        # The fields whose values are not tried, because they follow the time.
        self.clocks: list[str] = []
        self._timeline, self._picks, self._parts = timeline, timeline.picks(_PICKS), timeline.parts
        self._times = sample.times[timeline.rows[self._picks]]
        self._column_of: list[int] = []
        self._patterns: set[Condition | None] = set()
        columns: list[NDArray[np.int32]] = []
        for name, values in sample.fields.items():
            for conditions, met in self._columns(name, values.take(timeline.rows)):
                numbers = np.full(len(conditions) + 1, -1, np.int32)
                for at, condition in enumerate(conditions):
                    if condition is not None:
                        numbers[at] = len(self.conditions)
                        self.conditions.append(condition)
                        self._column_of.append(len(columns))
                if numbers.max() >= 0:
                    columns.append(numbers[met])
        self.is_pattern: Mask = np.array([each in self._patterns for each in self.conditions], bool)
        self._met = np.empty((len(timeline.rows), len(columns)), np.int32)
        while columns:
            self._met[:, len(columns) - 1] = columns[-1]
            del columns[-1]

    def meets(self, rows: Integers, cause: Sequence[int]) -> Mask:
        found = np.ones(len(rows), bool)
        for condition in cause:
            found &= self._met[rows, self._column_of[condition]] == condition
        return found

    def weigh(self, rows: Integers) -> Floats:
        """Returns, for each condition and slice, the weight of these records that meet it."""
        sums = np.zeros((2 * SLICES, len(self.conditions)))
        _add(self._met, rows, self._timeline.slices, self._timeline.weights, sums)
        return sums.T

    def _columns(self, name: str, values: pa.Array) -> Iterator[_Column]:
        is_list = pa.types.is_list(values.type)
        picked = values.take(self._picks)
        if is_list:
            elements = picked.flatten()
            picked = take_at(
                elements, last_matches(list_offsets(picked), mask_of(elements.is_valid()))
            )
        texts = [
            None if text is None else text[:200].decode(errors="surrogateescape")
            for text in picked.to_pylist()
        ]
        parts = self._parts[self._picks]
        drift = drift_of(name, texts, self._times, parts)
        alone = [Condition.equals(name, None)]
        if drift is Drift.CLOCK:
            self.clocks.append(name)
        else:
            patterns = likely_patterns(texts, parts, grows=drift is Drift.GROWS)
            alone += [Condition.matches(name, pattern) for pattern in patterns]
            self._patterns.update(alone[1:])
            if is_list:
                rows = owners(list_offsets(values))
                alone += self._common(name, values.flatten(), rows, _MOST_ELEMENTS)[0]
            else:
                yield self._common(name, values, np.arange(len(values)), _MOST_VALUES)
        for condition in filter(None, alone):
            if (met := condition.holds(values)).any():
                yield [condition], met - 1

    def _common(self, name: str, texts: pa.Array, rows: Integers, most: int) -> _Column:
        """Returns conditions for the common texts. `rows` are the records that they are in."""
        encoded = texts.dictionary_encode()
        distinct = len(encoded.dictionary)
        codes = encoded.indices.fill_null(distinct).to_numpy().astype(np.int64)
        parts, weights = self._parts, self._timeline.weights
        totals = np.bincount(parts, weights, QUARTERS + 1)
        shares = (
            np.bincount(
                parts[rows] * (distinct + 1) + codes,
                (weights / totals[parts])[rows],
                len(totals) * (distinct + 1),
            )
            .reshape(len(totals), -1)
            .max(axis=0)[:distinct]
        )
        common = np.flatnonzero(shares >= _LEAST_SHARE)
        common = common[np.argsort(-shares[common], kind="stable")[:most]]
        places = np.full(distinct + 1, -1)
        places[common] = np.arange(len(common))
        values = encoded.dictionary.take(common).to_pylist()
        return [Condition.equals(name, value) for value in values], places[codes]


@kernel
def _add(
    met: NDArray[np.int32], rows: Integers, slices: Integers, weights: Floats, sums: Floats
) -> None:
    for row in rows:
        own, weight = slices[row], weights[row]
        for column in range(met.shape[1]):
            condition = met[row, column]
            if condition >= 0:
                sums[own, condition] += weight
