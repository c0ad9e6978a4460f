"""Exact counts of a bounded number of keys, in a hash table that grows with the data.

Stored: the number of keys as a u32. If there are any, their u64 hashes follow, then their counts
and those counts' residues (`packing.py`), and their labels (`labels.py`).
"""

import secrets
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats, normalised, two_sum
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.labels import (
    HEAD,
    LENGTH,
    START_SHIFT,
    Labels,
    read_only,
)
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import load_word, prefetch, store_word
from beam_moments.transforms.sketches.serde.packing import read_counts, write_counts
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

Hashes = NDArray[np.uint64]

UNIT_WEIGHTS: Floats = np.empty(0)

# Slots are chosen by a secret of this process, so that no crafted keys can pile up in one place.
# Nothing that is stored or reported depends on it.
SCATTER = secrets.randbits(63) | 1 << 62 | 1
_SLOTS_PER_KEY = 4
_GROWTH = 4
_FIRST_KEYS = 256
# The Python objects of a table.
_OWN_BYTES = 700
# Key bytes are copied in whole words, which may run this far past their end.
_OVERRUN = 16
# A key's slot is fetched into the cache this many keys before its turn.
_AHEAD = 16

_NO_SLOTS = np.zeros(1, np.uint32)
_NO_HASHES = np.empty(0, np.uint64)
_NO_LABELS = np.empty(0, np.int64)
_NO_TEXT = np.empty(0, np.uint8)


class ExactTable:
    """Up to `limit` keys in order of arrival, each with its count and its label."""

    __slots__ = (
        "_counts",
        "_hashes",
        "_labels",
        "_residues",
        "_slots",
        "_text",
        "_text_used",
        "limit",
        "size",
    )

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.size = self._text_used = 0
        self._slots = _NO_SLOTS  # One more than a key's position, or zero.
        self._hashes = _NO_HASHES
        self._counts = self._residues = UNIT_WEIGHTS
        self._labels = _NO_LABELS
        self._text = _NO_TEXT

    @property
    def hashes(self) -> Hashes:
        return self._hashes[: self.size]

    @property
    def labels(self) -> Labels:
        return Labels(self._labels[: self.size], read_only(self._text[: self._text_used]))

    @property
    def nbytes(self) -> int:
        return _OWN_BYTES + 32 * len(self._hashes) + 4 * len(self._slots) + len(self._text)

    def counts(self) -> tuple[Floats, Floats | None]:
        """The counts as floats, and what rounding left out of them, if anything."""
        counts, residues = self._counts[: self.size], self._residues[: self.size]
        if not np.count_nonzero(residues.view(np.int64)):
            return counts, None
        if (counts + residues != counts).any():
            counts, residues = normalised(counts, residues)
        return counts, residues if residues.any() else None

    def add(self, keys: Keys, weights: Floats, start: int = 0) -> int:
        """Counts keys from `start` on. Returns where it stopped: early only if it is full."""
        end, was_empty = len(keys.hashes), not self.size
        if not len(self._hashes):
            self.reserve(min(end - start, _FIRST_KEYS), 0)
        while True:
            start, self.size, self._text_used = _count(
                self._slots,
                self._hashes,
                self._counts,
                self._residues,
                self._labels,
                self._text,
                self.size,
                self._text_used,
                SCATTER,
                keys.hashes,
                keys.labels,
                keys.data,
                weights,
                start,
            )
            if start == end or self.size == self.limit:
                return start
            if self.size == len(self._hashes):
                # A table that had keys already is likely to be given more after this.
                most = self.size + (end - start) * (1 if was_empty else _GROWTH)
                self.reserve(min(most, max(_GROWTH * self.size, _FIRST_KEYS)), 0)
            else:
                self.reserve(0, 2 * len(self._text) + int(keys.labels[start] & LENGTH))

    def reserve(self, keys: int, text: int) -> None:
        """Makes room for this many keys, as far as the limit allows, and bytes of their text."""
        if (keys := min(keys, self.limit)) > len(self._hashes):
            keys = min(1 << (keys - 1).bit_length(), self.limit)
            self._hashes = _enlarged(self._hashes, self.size, keys)
            self._counts = _enlarged(self._counts, self.size, keys)
            self._residues = _enlarged(self._residues, self.size, keys)
            self._labels = _enlarged(self._labels, self.size, keys)
            self._slots = _indexed(self.hashes, keys)
            text = max(text, keys * (self._text_used // self.size + 1 if self.size else 16))
        if text + _OVERRUN > len(self._text):
            self._text = _enlarged(self._text, self._text_used, text + _OVERRUN)

    def records(self) -> tuple[Keys, Floats]:
        """Weighted keys that, once counted, give this table."""
        return _as_records(self.hashes, self.labels, *self.counts())

    def copy(self) -> "ExactTable":
        twin = ExactTable(self.limit)
        if self.size:
            twin.size, twin._text_used, twin._slots = self.size, self._text_used, self._slots.copy()
            twin._hashes, twin._labels, twin._counts, twin._residues = (
                _enlarged(part, self.size, len(part))
                for part in (self._hashes, self._labels, self._counts, self._residues)
            )
            twin._text = _enlarged(self._text, self._text_used, len(self._text))
        return twin

    def clear(self) -> None:
        self.size = self._text_used = 0
        self._slots.fill(0)

    def write(self, body: Writer, *, ordered: bool) -> None:
        """When `ordered`, by hash, the bytes do not depend on the order of arrival."""
        body.numbers("I", self.size)
        if not self.size:
            return
        counts, residues = self.counts()
        hashes, labels = self.hashes, self.labels
        if ordered:
            rows = ascending_order(hashes)
            hashes, counts, labels = hashes[rows], counts[rows], labels.take(rows)
            residues = None if residues is None else residues[rows]
        body.array(hashes)
        write_counts(body, counts)
        write_counts(body, UNIT_WEIGHTS if residues is None else residues)
        labels.write(body)

    @classmethod
    def read(cls, body: Reader, limit: int) -> "ExactTable":
        table, (size,) = cls(limit), body.numbers("I")
        if not size:
            return table
        body.require(size <= limit, "more keys than the table holds")
        hashes = body.array("<u8", size)
        counts, residues = read_counts(body, size), read_counts(body, size)
        body.require(not np.count_nonzero(counts <= 0), "a count is not positive")
        if rounded := np.count_nonzero(residues):
            body.require((counts + residues == counts).all(), "a residue is too large")
        labels = Labels.read(body, size)
        table.reserve(size, len(labels.data))
        table.add(*_as_records(hashes, labels, counts, residues if rounded else None))
        body.require(table.size == size, "a key is listed twice")
        return table


def _as_records(
    hashes: Hashes, labels: Labels, counts: Floats, residues: Floats | None
) -> tuple[Keys, Floats]:
    keys = Keys(hashes, *labels)
    if residues is None:
        return keys, counts
    # Each residue comes straight after its count, so that both go into the same table.
    return keys.take(np.arange(len(keys)).repeat(2)), np.column_stack([counts, residues]).ravel()


def find(wanted: Hashes, among: Hashes) -> NDArray[np.int64]:
    """Each wanted hash's position in `among`, or −1. Neither may hold a hash twice."""
    positions = np.full(len(wanted), -1, np.int64)
    if len(wanted) and len(among):
        # Most of `among` is not wanted, and a nearly empty index says so at the first probe.
        _match(_indexed(wanted, 4 * len(wanted)), wanted, SCATTER, among, positions)
    return positions


def ascending_order(hashes: Hashes) -> NDArray[np.intp]:
    """np.argsort, but faster: it sorts the hashes' high bits with their positions below them."""
    if len(hashes) > _FIRST_KEYS:
        low = np.uint64((1 << len(hashes).bit_length()) - 1)
        packed = np.sort(hashes & ~low | np.arange(len(hashes), dtype=np.uint64))
        order: NDArray[np.intp] = (packed & low).view(np.intp)
        ordered = hashes[order]
        if (ordered[1:] >= ordered[:-1]).all():
            return order
    return hashes.argsort()


def _enlarged(array: NDArray[Any], used: int, size: int) -> NDArray[Any]:
    larger = np.empty(size, array.dtype)
    if used:
        larger[:used] = array[:used]
    return larger


def _indexed(hashes: Hashes, capacity: int) -> NDArray[np.uint32]:
    slots = np.zeros(_SLOTS_PER_KEY << (capacity - 1).bit_length(), np.uint32)
    if len(hashes):
        _index(slots, hashes, SCATTER)
    return slots


@kernel
def home_slot(hashed: np.uint64, scatter: int, slots: int) -> np.uint64:
    return (((hashed * np.uint64(scatter)) >> np.uint64(32)) * np.uint64(slots)) >> np.uint64(32)


@kernel
def _index(slots: NDArray[np.uint32], hashes: Hashes, scatter: int) -> None:
    mask = np.uint64(len(slots) - 1)
    for i in range(len(hashes)):
        slot = home_slot(hashes[i], scatter, len(slots))
        while slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = i + 1


@kernel
def _match(
    slots: NDArray[np.uint32],
    wanted: Hashes,
    scatter: int,
    among: Hashes,
    positions: NDArray[np.int64],
) -> None:
    mask = np.uint64(len(slots) - 1)
    for i in range(len(among)):
        slot = home_slot(among[i], scatter, len(slots))
        while slots[slot]:
            entry = slots[slot] - np.uint64(1)
            if wanted[entry] == among[i]:
                positions[entry] = i
                break
            slot = (slot + np.uint64(1)) & mask


@kernel
def _count(
    slots: NDArray[np.uint32],
    hashes: Hashes,
    counts: Floats,
    residues: Floats,
    labels: NDArray[np.int64],
    text: NDArray[np.uint8],
    size: int,
    used: int,
    scatter: int,
    new_hashes: Hashes,
    new_labels: NDArray[np.int64],
    new_text: NDArray[np.uint8],
    weights: Floats,
    start: int,
) -> tuple[int, int, int]:
    """Counts keys until one finds no room. Returns its position, and the keys and text in use."""
    mask = np.uint64(len(slots) - 1)
    text_address, new_text_address = np.intp(text.ctypes.data), np.intp(new_text.ctypes.data)
    slots_address, last = np.intp(slots.ctypes.data), len(new_hashes) - 1
    rounding = False  # As in `add_at`.
    for position in range(start, len(new_hashes)):
        coming = home_slot(new_hashes[np.uint64(min(position + _AHEAD, last))], scatter, len(slots))
        prefetch(slots_address + 4 * np.intp(coming))
        i = np.uint64(position)
        hashed = new_hashes[i]
        weight = weights[i] if len(weights) else 1.0
        slot = home_slot(hashed, scatter, len(slots))
        while slots[slot] and hashes[slots[slot] - np.uint64(1)] != hashed:
            slot = (slot + np.uint64(1)) & mask

        if slots[slot]:
            entry = slots[slot] - np.uint64(1)
            count, lost = two_sum(counts[entry], weight)
            rounding |= lost != 0
            if rounding:
                count, residues[entry] = two_sum(count, residues[entry] + lost)
            counts[entry] = count
            continue

        source, length = new_labels[i] >> START_SHIFT, new_labels[i] & LENGTH
        if size == len(hashes) or used + length + _OVERRUN > len(text):
            return position, size, used
        if length <= _OVERRUN and source + _OVERRUN <= len(new_text):
            store_word(text_address + used, load_word(new_text_address + source))
            store_word(text_address + used + 8, load_word(new_text_address + source + 8))
        else:
            for j in range(length):
                text[np.uint64(used + j)] = new_text[np.uint64(source + j)]
        entry = np.uint64(size)
        hashes[entry] = hashed
        counts[entry] = weight
        residues[entry] = 0.0
        labels[entry] = (used << START_SHIFT) | (new_labels[i] & HEAD)
        used += length
        size += 1
        slots[slot] = size
    return len(new_hashes), size, used
