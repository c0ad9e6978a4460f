"""A beam search for the sets of up to three conditions that best set the changed records apart."""

from collections.abc import Callable

import numpy as np

from beam_moments.pipelines.explain.candidates import Candidates
from beam_moments.pipelines.explain.contrast import Contrast
from beam_moments.pipelines.explain.sample import Floats
from beam_moments.transforms.decoding.columns.buffers import Integers

# Positions among the conditions of the Candidates.
Cause = tuple[int, ...]

_MOST_CONDITIONS, _BEAM = 3, 10
# A further condition must add a few percent to the gain, and more than chance would.
_LENGTH_FACTOR, _CHANCE_GAIN = 0.96, 6
_PATTERN_FACTOR = 0.95
# A pattern describes new values: by itself, its share must have risen by this factor.
_NEW = 3


class Search:
    """Searches among some of the records. `unit` is that of the Timeline."""

    def __init__(self, candidates: Candidates, rows: Integers, unit: float) -> None:
        self.candidates, self.unit = candidates, unit
        self._rows = rows
        self._weights: dict[Cause, Floats] = {}

    def weights(self, cause: Cause) -> Floats:
        """Returns the weight of its records in each slice."""
        weights: Floats = self._extended(cause[:-1])[cause[-1]]
        return weights

    def merit(self, cause: Cause, contrast: Contrast) -> float:
        """Returns its gain, less a price for each thing that makes it harder to read."""
        further, patterns = len(cause) - 1, self.candidates.is_pattern[list(cause)].sum()
        factor = _LENGTH_FACTOR**further * _PATTERN_FACTOR**patterns
        gain = contrast.gain(self.weights(cause))
        return float(gain * factor - _CHANCE_GAIN * self.unit * further)

    def promising(self, contrast: Contrast, score: Callable[[Floats], Floats]) -> list[Cause]:
        """Returns the causes of each length whose weights score best."""
        before, after = contrast.shares(self._extended(()))
        allowed = ~self.candidates.is_pattern | (after >= _NEW * before)
        # By their weights: conditions that pick the same records would otherwise fill the beam.
        found: dict[bytes, Cause] = {}
        beam: list[Cause] = [()]
        for _ in range(_MOST_CONDITIONS):
            tried = []
            for cause in beam:
                weights = self._extended(cause)
                scores = score(weights) * allowed
                best = np.argsort(-scores, kind="stable")[: 4 * _BEAM].tolist()
                tried += [(scores[at], (*cause, at), weights[at]) for at in best if scores[at] > 0]
            beam = []
            for _, cause, own in sorted(tried, key=lambda each: -each[0]):
                if len(beam) < _BEAM and own.tobytes() not in found:
                    beam.append(found.setdefault(own.tobytes(), cause))
        return list(found.values())

    def _extended(self, cause: Cause) -> Floats:
        """Returns the `weights` of the cause with each further condition."""
        cause = tuple(sorted(cause))
        if cause not in self._weights:
            rows = self._rows
            for condition in cause:
                rows = rows[self.candidates.meets(rows, [condition])]
            self._weights[cause] = self.candidates.weigh(rows)
        return self._weights[cause]
