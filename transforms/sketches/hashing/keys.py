"""A batch of keys, hashed once for any number of sketches.

`Keys` holds the keys that are not missing, in order. `hashes` has each key's base hash, and
`labels` points into `data` for its display text. `present` marks the rows of the batch that were
kept; it is None if all were, and in a selection.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing import key_bytes
from beam_moments.transforms.sketches.hashing.frame_columns import is_column
from beam_moments.transforms.sketches.hashing.key_columns import to_column
from beam_moments.transforms.sketches.hashing.labels import Labels
from beam_moments.transforms.sketches.hashing.murmur import hash_spans, remix

_START = np.zeros(1, np.int64)


class Keys:
    """A batch of hashed keys, as `hash_keys` returns it. It is opaque: pass it to `update`."""

    __slots__ = ("data", "hashes", "labels", "present")

    def __init__(
        self,
        hashes: NDArray[np.uint64],
        labels: NDArray[np.int64],
        data: NDArray[np.uint8],
        present: NDArray[np.bool_] | None = None,
    ) -> None:
        self.hashes = hashes
        self.labels = labels
        self.data = data
        self.present = present

    def __len__(self) -> int:
        return len(self.hashes)

    def __getitem__(self, rows: slice) -> "Keys":
        if rows.step is not None:
            return self.take(np.arange(len(self))[rows])
        return Keys(self.hashes[rows], self.labels[rows], self.data)

    def take(self, indices: NDArray[Any] | list[int]) -> "Keys":
        """The keys at these positions among `hashes`, or under this mask. No key is copied."""
        return Keys(self.hashes[indices], self.labels[indices], self.data)

    def remixed(self, seed: int) -> "Keys":
        hashes = np.empty_like(self.hashes)
        remix(self.hashes, np.uint64(seed), hashes)
        return Keys(hashes, self.labels, self.data)

    def display(self, index: int) -> str:
        return Labels(self.labels, self.data).text(index, self.hashes.item(index))


def is_batch(element: object) -> bool:
    """Whether it is a batch of keys, and not one key: a list, `Keys`, or any library's column."""
    return isinstance(element, list | Keys) or is_column(element)


def hash_keys(batch: Any) -> Keys:
    """Hashes a `batch` of keys once, so that several sketches can be updated with it.

    A key's identity never depends on its batch, its container or the process:

    - A string is its UTF-8 bytes, with no Unicode normalisation. The empty string is a key.
    - Numbers that Python calls equal are one key, such as `1`, `1.0`, `True` and `Decimal(1)`. So
      are all NaNs. Integers keep every digit. `"1"` and `1` are different keys.
    - A tuple, or a row of an Arrow struct array, is one composite key. Its parts may be None.
    - A date, a time, a datetime or a UUID is the same key as its text, such as
      `"2024-01-02T03:04:05.12Z"`. A datetime with a zone is taken to UTC.
    - An `Enum` member is its name, unless it is also an `int` or a `str`.
    - None, a null, a masked numpy element, `NaT` and `pd.NA` are missing, and are not counted.
    - Durations, dictionaries and other types raise `TypeError`.

    A pandas column of `float64` or `object` is read as its numpy array, where NaN is a key. If NaN
    stands for a missing value there, call `dropna()` or `convert_dtypes()` first.

    Keys are hashed to 64 bits, as in Apache DataSketches. As there, a 64-bit integer and the 8-byte
    string with the same bytes are one key. Two other keys share a hash with chance 2^−64, which
    exact answers ignore.
    """
    if isinstance(batch, Keys):
        return batch
    return hashed_keys(batch, labelled=True)


def hashed_key(key: object) -> Keys | None:
    """Returns one key without its label, or None if it is missing. Quicker than a batch of one."""
    form, encoded = key_bytes.encode(key)
    if form == key_bytes.MISSING:
        return None
    data, hashes = np.frombuffer(encoded, np.uint8), np.empty(1, np.uint64)
    hash_spans(data, _START, np.array([len(encoded)], np.int64), hashes)
    return Keys(hashes, _START, data)


def hashed_keys(batch: Any, *, labelled: bool) -> Keys:
    """Labels cost a tenth of the time, and only a sketch that lists keys reads them."""
    column = to_column(batch)
    present = None
    if len(column.forms) and column.forms.max() == key_bytes.MISSING:
        present = column.forms != key_bytes.MISSING
        column = column.take(present)
    hashes = np.empty(len(column.forms), np.uint64)
    if not hash_spans(column.data, column.starts, column.ends, hashes):
        raise ValueError("the Arrow array is damaged: its offsets point outside its data")
    if not labelled:
        return Keys(hashes, hashes.view(np.int64), column.data, present)
    return Keys(hashes, *Labels.of(column, hashes), present)
