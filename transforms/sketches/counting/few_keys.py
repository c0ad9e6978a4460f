"""Whole counts of a handful of keys, for which plain Python is done before numpy has started.

It stands in for an ExactTable in the many tiny windows and groups, and is stored as the same bytes.
"""

import struct
from functools import cache
from itertools import accumulate

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.hashing.key_text import MAX_KEPT_BYTES
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.labels import HEAD, LENGTH, START_SHIFT
from beam_moments.transforms.sketches.serde.packing import ALL_ZERO, BYTES
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

# No Profile samples fewer.
MOST_KEYS = 16
# Every count stays a number that a float holds exactly.
_MOST_COUNT = 2**52
_ENTRY_BYTES = 160

# A key's count, its label without the place of its bytes, and those bytes.
Entry = tuple[int, int, bytes]


class FewKeys(dict[int, Entry]):
    """By hash, in order of arrival."""

    __slots__ = ()

    @property
    def size(self) -> int:
        return len(self)

    @property
    def nbytes(self) -> int:
        size = 0
        for entry in self.values():
            size += _ENTRY_BYTES + len(entry[2])
        return size

    def counts(self) -> tuple[int, ...]:
        """In rising order."""
        return tuple(sorted([entry[0] for entry in self.values()]))

    def add(self, keys: Keys, weights: Floats | None) -> bool:
        """Counts all of the keys or, if they might not fit, none."""
        if len(self) + len(keys.hashes) > MOST_KEYS:
            return False
        amounts = [1.0] * len(keys.hashes) if weights is None else weights.tolist()
        if weights is not None and not self._has_room_for(amounts):
            return False
        data = keys.data.data
        for hashed, label, amount in zip(
            keys.hashes.tolist(), keys.labels.tolist(), map(int, amounts), strict=True
        ):
            if entry := self.get(hashed):
                self[hashed] = entry[0] + amount, entry[1], entry[2]
            else:
                start = label >> START_SHIFT
                self[hashed] = (
                    amount,
                    label & HEAD,
                    data[start : start + (label & LENGTH)].tobytes(),
                )
        return True

    def _has_room_for(self, amounts: list[float]) -> bool:
        total = sum(amounts) + max(self.values(), default=(0,))[0]
        return total < _MOST_COUNT and all(map(float.is_integer, amounts))

    def records(self) -> tuple[Keys, Floats]:
        """Weighted keys that, once counted, give these counts. There must be some."""
        counts, heads, texts = zip(*self.values(), strict=True)
        starts = accumulate(map(len, texts), initial=0)
        labels = [start << START_SHIFT | head for head, start in zip(heads, starts, strict=False)]
        data = np.frombuffer(b"".join(texts), np.uint8)
        keys = Keys(np.array(list(self), np.uint64), np.array(labels, np.int64), data)
        return keys, np.array(counts, np.float64)

    def copy(self) -> "FewKeys":
        return FewKeys(self)

    def write(self, body: Writer, *, ordered: bool) -> bool:
        """As `ExactTable.write`, if there are keys and each count fits a byte."""
        if not self:
            return False
        hashes = sorted(self) if ordered else self
        counts, heads, texts = zip(*map(self.__getitem__, hashes), strict=True)
        if max(counts) > 255:
            return False
        numbers = _layout(len(self)).pack(len(self), *hashes, BYTES, *counts, ALL_ZERO, *heads)
        body.parts += numbers, *texts
        return True

    @classmethod
    def read(cls, body: Reader) -> "FewKeys | None":
        """What `write` wrote. Anything else, sound or damaged, is left unread."""
        data = body.ahead
        size = data[0] if data else 0
        if not 0 < size <= MOST_KEYS or len(data) < (at := _layout(size).size):
            return None
        numbers = _layout(size).unpack_from(data)
        counts = numbers[size + 2 : 2 * size + 2]
        if (numbers[0], numbers[size + 1], numbers[-size - 1]) != (size, BYTES, ALL_ZERO):
            return None
        few = cls()
        for hashed, count, head in zip(numbers[1:], counts, numbers[-size:], strict=False):
            if not count or head & LENGTH > MAX_KEPT_BYTES:
                return None
            few[hashed] = count, head, data[at : (at := at + (head & LENGTH))].tobytes()
        if len(few) < size or at > len(data):
            return None
        body.raw(at)
        return few


@cache
def _layout(size: int) -> struct.Struct:
    return struct.Struct(f"<I{size}QB{size}BB{size}H")
