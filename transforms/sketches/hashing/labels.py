"""The display text that a sketch keeps for its keys.

Stored: a u16 for each key, and then the keys' kept bytes end to end. The bits of the u16 are:

- 0 to 7: the number of bytes kept, at most 200;
- 8 to 13: the key's form (`key_bytes.py`);
- 15: the key was longer than 200 bytes;
- 14: the kept bytes of such a key are its first 128, its last 64, and its hash with the default
  seed as a u64. Without this bit they are its first 200, which is read but no longer written.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing import key_text
from beam_moments.transforms.sketches.hashing.key_columns import KeyColumn
from beam_moments.transforms.sketches.hashing.key_text import HEAD_BYTES, MAX_KEPT_BYTES, TAIL_BYTES
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import load_word, store_word
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

# A label is one integer:
# where its bytes start (48 bits) | cut (1) | both ends kept (1) | form (6) | bytes kept (8).
START_SHIFT = 16
HEAD = 0xFFFF
LENGTH = 0xFF
_CUT = 0x8000
_BOTH_ENDS = 0x4000
_FORM = 0x3F


class Labels(NamedTuple):
    """A label for each key, and the read-only bytes that they point into."""

    labels: NDArray[np.int64]
    data: NDArray[np.uint8]

    @classmethod
    def of(cls, column: KeyColumn, hashes: NDArray[np.uint64]) -> "Labels":
        """They point into the column's own bytes, unless a key is too long to be kept whole."""
        labels = np.empty(len(hashes), np.int64)
        if not _point(column.starts, column.ends, column.forms, labels):
            return cls(labels, column.data)
        data = np.empty(_end_to_end(labels), np.uint8)
        _keep_ends(labels, column.starts, column.ends, hashes, column.data, data)
        return cls(labels, read_only(data))

    @classmethod
    def read(cls, body: Reader, size: int) -> "Labels":
        labels = body.array("<u2", size).astype(np.int64)
        used = _end_to_end(labels)
        body.require(used >= 0, "a key's text is too long")
        return cls(labels, np.frombuffer(bytes(body.raw(used)), np.uint8))

    def write(self, body: Writer) -> None:
        """The keys' bytes must lie end to end, in order."""
        body.array(self.labels.astype("<u2"))
        body.array(self.data)

    def take(self, rows: NDArray[Any]) -> "Labels":
        """The chosen keys, with their bytes copied end to end."""
        labels = self.labels[rows]
        sources = labels >> START_SHIFT
        data = np.empty(_end_to_end(labels), np.uint8)
        _gather(labels, sources, self.data, data)
        return Labels(labels, read_only(data))

    def followed_by(self, other: "Labels") -> "Labels":
        labels = np.concatenate([self.labels, other.labels + (len(self.data) << START_SHIFT)])
        return Labels(labels, read_only(np.concatenate([self.data, other.data])))

    def text(self, index: int, hashed: int) -> str:
        label = self.labels.item(index)
        start = label >> START_SHIFT
        return label_text(label, self.data[start : start + (label & LENGTH)].tobytes(), hashed)


def label_text(label: int, kept: bytes, hashed: int) -> str:
    """The key's hash in the sketch is shown only where the label holds just its head."""
    form = (label >> 8) & _FORM
    if not label & _CUT:
        return key_text.whole_text(form, kept)
    if not label & _BOTH_ENDS:
        return key_text.head_text(form, kept, hashed)
    head, tail, base = kept[:HEAD_BYTES], kept[HEAD_BYTES:-8], kept[-8:]
    return key_text.ends_text(form, head, tail, int.from_bytes(base, "little"))


def read_only(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Arrow's bytes are read-only. Ours are made so, or numba would compile each kernel twice."""
    view = data.view()
    view.setflags(write=False)
    return view


@kernel
def _point(
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    forms: NDArray[np.uint8],
    labels: NDArray[np.int64],
) -> bool:
    """Returns whether any key is too long."""
    flags = 0
    for i in range(len(labels)):
        length = ends[i] - starts[i]
        kept = length if length <= MAX_KEPT_BYTES else MAX_KEPT_BYTES | _CUT | _BOTH_ENDS
        labels[i] = (starts[i] << START_SHIFT) | (np.int64(forms[i]) << 8) | kept
        flags |= kept
    return flags >= _CUT


@kernel
def _keep_ends(
    labels: NDArray[np.int64],
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    hashes: NDArray[np.uint64],
    source: NDArray[np.uint8],
    data: NDArray[np.uint8],
) -> None:
    source_address, address = np.intp(source.ctypes.data), np.intp(data.ctypes.data)
    for i in range(len(labels)):
        at = labels[i] >> START_SHIFT
        if not labels[i] & _CUT:
            for j in range(labels[i] & LENGTH):
                data[np.uint64(at + j)] = source[np.uint64(starts[i] + j)]
            continue
        for j in range(0, HEAD_BYTES + TAIL_BYTES, 8):
            place = starts[i] + j if j < HEAD_BYTES else ends[i] - HEAD_BYTES - TAIL_BYTES + j
            store_word(address + at + j, load_word(source_address + place))
        store_word(address + at + HEAD_BYTES + TAIL_BYTES, hashes[i])


@kernel
def _end_to_end(labels: NDArray[np.int64]) -> int:
    """Starts each label where the last ends. Returns their length, or −1 if one is too long."""
    used = 0
    for i in range(len(labels)):
        if labels[i] & LENGTH > MAX_KEPT_BYTES:
            return -1
        labels[i] = (used << START_SHIFT) | (labels[i] & HEAD)
        used += labels[i] & LENGTH
    return used


@kernel
def _gather(
    labels: NDArray[np.int64],
    sources: NDArray[np.int64],
    source: NDArray[np.uint8],
    data: NDArray[np.uint8],
) -> None:
    source_address, address = np.intp(source.ctypes.data), np.intp(data.ctypes.data)
    for i in range(len(labels)):
        start, length = labels[i] >> START_SHIFT, labels[i] & LENGTH
        # What whole words copy past a key's end, the next keys write over.
        if start + length + 8 <= len(data) and sources[i] + length + 8 <= len(source):
            for j in range(0, length, 8):
                store_word(address + start + j, load_word(source_address + sources[i] + j))
        else:
            for j in range(length):
                data[np.uint64(start + j)] = source[np.uint64(sources[i] + j)]
