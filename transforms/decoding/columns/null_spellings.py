"""Finds keys such as `-` and NULL, which are counted as keys and more likely stand for none."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import Mask
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import as_text

# Words such as "none" and "unknown" are left out, since they are as often a real category.
_SPELLINGS = rb"""
    - -- NULL null Null (null) (NULL) <null> [NULL] \N N/A n/a #N/A NA <NA> None nan NaN NaT
    nil <nil> undefined (empty) (blank)
""".split()
_LEAST_SHARE, _LEAST_COUNT = 0.01, 3
_SAMPLED_PER_BATCH = 500
# The counts start afresh after this many values, so that a late burst is not diluted.
_SAMPLE_SIZE = 2000
# After this many batches, only one in so many is sampled.
_EVERY = 32


class NullSpellings:
    """Samples one field, batch after batch. Values in `missing` are already dealt with."""

    def __init__(self, missing: Collection[bytes]) -> None:
        self._missing = missing
        self._spellings = pa.array({*_SPELLINGS, b""} - {*missing}, pa.binary())
        self._random = np.random.default_rng(0)
        self._batches = self._sampled = 0
        self._counts: Counter[bytes] = Counter()

    def frequent(self, column: Column, counted: Mask | None) -> list[bytes]:
        """Returns the spellings that are frequent in the `counted` rows, commonest first."""
        self._batches += 1
        if self._batches > _EVERY and self._batches % _EVERY:
            return []
        values = column.values
        if pa.types.is_integer(values.type):
            return []
        values = self._sample(values, counted)
        texts = as_text(self._sample(values.flatten(), None) if column.each else values)
        if self._sampled >= _SAMPLE_SIZE:
            self._sampled, self._counts = 0, Counter()
        self._sampled += len(texts) - texts.null_count
        found = pc.is_in(texts, self._spellings)
        if not found.true_count:
            return []
        self._counts.update(texts.filter(found).to_pylist())
        least = max(_LEAST_COUNT, _LEAST_SHARE * self._sampled)
        frequent = [text for text, count in self._counts.most_common() if count >= least]
        others = {*texts.unique().drop_null().to_pylist()} - {*frequent, *self._missing}
        return [text for text in frequent if not _is_real(text, others)]

    def _sample(self, values: pa.Array, among: Mask | None) -> pa.Array:
        rows = np.arange(len(values)) if among is None else np.flatnonzero(among)
        if len(rows) > _SAMPLED_PER_BATCH:
            rows = self._random.choice(rows, _SAMPLED_PER_BATCH, replace=False)
        return values.take(rows)


def _is_real(text: bytes, others: set[bytes]) -> bool:
    """Whether it is NA among codes, for Namibia or North America, or a minus beside a plus."""
    if text == b"NA":
        return 2 * sum(len(it) <= 5 and it.isalpha() and it.isupper() for it in others) >= len(
            others
        )
    return text == b"-" and b"+" in others
