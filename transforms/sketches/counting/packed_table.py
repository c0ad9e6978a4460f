"""Whole counts of a few thousand keys at most, held as the bytes that an ExactTable stores.

It stands in for an ExactTable in the many small windows and groups. It takes less than half the
memory, is copied and stored for nothing, and one compiled call counts keys in any number of them.
It has no index, so each change builds it anew.

size (4) | hashes (8 each) | type (1) | counts (1, 2 or 4 each) | 0 | labels (2 each) | keys' bytes
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import (
    SCATTER,
    UNIT_WEIGHTS,
    Hashes,
    ascending_order,
    home_slot,
)
from beam_moments.transforms.sketches.hashing.key_text import MAX_KEPT_BYTES
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.labels import HEAD, LENGTH, START_SHIFT, label_text
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import (
    RUN,
    copy_run,
    load_byte,
    load_word,
    prefetch,
    store_word,
)
from beam_moments.transforms.sketches.serde.packing import ALL_ZERO
from beam_moments.transforms.sketches.serde.stored import Reader

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]
# Each holds one more than a key's position, or zero.
Slots = NDArray[np.uint16]
# A place in memory, which a kernel holds as an integer.
Address = Any

MOST_KEYS = 8192
_MOST_COUNT = 2**32 - 1
# By the types of `packing`.
_COUNT_TYPES = {1: "u1", 2: "<u2", 3: "<u4"}
# The most bytes that a key takes, and that a table takes beside its keys while it is written.
_KEY_BYTES, _SPARE_BYTES = 14 + MAX_KEPT_BYTES, 6 + RUN
# The columns in which a table is built. The last has the address of a key's bytes.
_HASH, _COUNT, _LABEL, _TEXT = range(4)
# An index has at least four slots a key, and fewer than this many.
_SLOTS_PER_KEY = 8
# The Python objects of a table.
_OWN_BYTES = 80

_NO_KEYS = Keys(np.empty(0, np.uint64), np.empty(0, np.int64), np.frombuffer(b"", np.uint8))


class PackedTable:
    """Keys in order of arrival. It is immutable. The kernels trust `data`, which `read` checks."""

    __slots__ = ("data", "size")

    def __init__(self, data: bytes, size: int) -> None:
        self.data, self.size = data, size

    @property
    def nbytes(self) -> int:
        return _OWN_BYTES + len(self.data)

    def copy(self) -> "PackedTable":
        return self

    def counts(self) -> Integers:
        """Returns a new array."""
        if not self.size:
            return np.empty(0, np.int64)
        at = 4 + 8 * self.size
        kind = _COUNT_TYPES[self.data[at]]
        return np.frombuffer(self.data, kind, self.size, at + 1).astype(np.int64)

    def records(self) -> tuple[Keys, Floats]:
        """Weighted keys that, once counted, give this table."""
        data, entries = np.frombuffer(self.data, np.uint8), np.empty((3, self.size), np.int64)
        _list_entries(data, entries)
        return Keys(entries[0].view(np.uint64), entries[2], data), entries[1].astype(np.float64)

    def busiest(self, wanted: int) -> list[tuple[int, str]]:
        """Returns the negated count and the text of the busiest keys, chosen by hash where tied."""
        data, entries = self.data, np.empty((min(wanted, self.size), 5), np.uint64)
        _find_busiest(np.frombuffer(data, np.uint8), entries)
        return [
            (-count, label_text(label, data[start:end], hashed))
            for count, hashed, label, start, end in entries.tolist()
        ]

    def with_keys(self, keys: Keys, weights: Floats | None) -> "PackedTable | None":
        """Returns the table with these keys counted too, or None as `with_keys_each` does."""
        return _built([self.data], [(len(self.data), self.size, 0, len(keys))], keys, weights)[0]

    def merged(self, other: "PackedTable") -> "PackedTable | None":
        """Returns the table of both, or None as `with_keys_each` does."""
        both = self.data + other.data if self.size else other.data
        return _built([both], [(len(both), self.size + other.size, 0, 0)], _NO_KEYS, None)[0]

    def in_hash_order(self) -> bytes:
        if self.size < 2:
            return self.data
        order = ascending_order(np.frombuffer(self.data, np.uint64, self.size, 4))
        ordered = np.empty(len(self.data) + _SPARE_BYTES, np.uint8)
        work = np.empty((3, self.size), np.int64), np.empty((self.size, 4), np.int64)
        length = _reorder(np.frombuffer(self.data, np.uint8), order, *work, ordered)
        return ordered[:length].tobytes()

    @classmethod
    def read(cls, body: Reader, limit: int) -> "PackedTable | None":
        """Reads a sound table of whole counts that fits. Anything else is left unread."""
        data = body.ahead
        size = int.from_bytes(data[:4], "little")
        if not 0 < size <= min(limit, MOST_KEYS):
            return None
        slots = np.empty(_SLOTS_PER_KEY * size, np.uint16)
        length = _sound_length(np.frombuffer(data.toreadonly(), np.uint8), size, SCATTER, slots)
        return cls(body.raw(length).tobytes(), size) if length else None


EMPTY = PackedTable(bytes(4), 0)


def with_keys_each(
    tables: Sequence[PackedTable],
    spans: Sequence[tuple[int, int]],
    keys: Keys,
    weights: Floats | None,
) -> list[PackedTable | None]:
    """Returns each table with its span of the keys counted too. Weights must be positive.

    It gives None where a weight is a fraction, a count would pass four bytes, or the table and the
    span together are longer than MOST_KEYS.
    """
    tasks = [(len(t.data), t.size, *span) for t, span in zip(tables, spans, strict=True)]
    return _built([table.data for table in tables], tasks, keys, weights) if tasks else []


def _built(
    sources: list[bytes], tasks: list[tuple[int, int, int, int]], keys: Keys, weights: Floats | None
) -> list[PackedTable | None]:
    """A task is the length of its source, the keys in that source, and its span of `keys`."""
    most = min(sum([size + end - begin for _, size, begin, end in tasks]), MOST_KEYS)
    work = np.empty((most, 4), np.int64), np.empty(_SLOTS_PER_KEY * most, np.uint16)
    # It is filled and emptied in turn, and so stays in the processor's cache.
    output = np.empty(_KEY_BYTES * most + _SPARE_BYTES, np.uint8)
    source, left = np.frombuffer(b"".join(sources), np.uint8), np.array(tasks, np.int64)
    amounts, view = UNIT_WEIGHTS if weights is None else weights, output.data
    tables: list[PackedTable | None] = []
    while True:
        done, used = _build(
            source, left, keys.hashes, keys.labels, keys.data, amounts, SCATTER, *work, output
        )
        tables += [
            PackedTable(view[begin:end].tobytes(), size) if size else None
            for _, size, begin, end in left[:done].tolist()
        ]
        if done == len(left):
            return tables
        source, left = source[used:], left[done:]


@kernel
def _number(address: Address, width: int) -> int:
    """Reads a count or a label. The load reaches backwards, where the table has its hashes."""
    return int(np.int64(load_word(address + width - 8) >> np.uint64(64 - 8 * width)))


@kernel
def _layout(table: Address) -> tuple[int, int, Address, Address, Address]:
    """Returns a table's size, a count's width, and the addresses of its counts, labels and text."""
    size = int(np.int64(load_word(table) & np.uint64(0xFFFFFFFF)))
    counts = table + 5 + 8 * size
    width = 1 << (_number(counts - 1, 1) - 1)
    labels = counts + width * size + 1
    return size, width, counts, labels, labels + 2 * size


@kernel
def _clear(slots: Slots, keys: int) -> int:
    """Empties enough slots for these keys, and returns how many: a power of two."""
    length = 1
    while 2 * length < _SLOTS_PER_KEY * keys:
        length *= 2
    for slot in range(length):
        slots[slot] = 0
    return length


@kernel
def _build(
    source: Bytes,
    tasks: Integers,
    new_hashes: Hashes,
    new_labels: Integers,
    new_text: Bytes,
    weights: Floats,
    scatter: int,
    entries: Integers,
    slots: Slots,
    output: Bytes,
) -> tuple[int, int]:
    """Does tasks until `output` is full. Returns how many, and the bytes of `source` they had.

    A task that is done holds its table's size, or 0 if it has none, and its span of `output`.
    """
    first, new_address = np.intp(source.ctypes.data), np.intp(new_text.ctypes.data)
    taken = written = 0
    for task in range(len(tasks)):
        length, old, begin, end = tasks[task, 0], tasks[task, 1], tasks[task, 2], tasks[task, 3]
        room, size = old + end - begin, 0
        if room <= MOST_KEYS and written + _KEY_BYTES * room + _SPARE_BYTES > len(output):
            return task, taken
        table, taken, tasks[task, 1] = first + taken, taken + length, 0
        if not 0 < room <= MOST_KEYS:
            continue
        in_use = _clear(slots, room)
        mask, one = np.uint64(in_use - 1), np.uint64(1)
        while old:  # A merge has two tables, end to end.
            listed, width, counts, labels, text = _layout(table)
            for i in range(listed):
                hashed, label = load_word(table + 4 + 8 * i), _number(labels + 2 * i, 2)
                count = _number(counts + width * i, width)
                slot = home_slot(hashed, scatter, in_use)
                while slots[slot] and entries[slots[slot] - one, _HASH] != np.int64(hashed):
                    slot = (slot + one) & mask
                if slots[slot]:
                    entries[slots[slot] - one, _COUNT] += count
                else:
                    entry, size = np.uint64(size), size + 1
                    entries[entry, _HASH], entries[entry, _COUNT] = hashed, count
                    entries[entry, _LABEL], entries[entry, _TEXT], slots[slot] = label, text, size
                text += label & LENGTH
            table, old = text, old - listed
        whole = True
        for position in range(begin, end):
            at = np.uint64(position)
            hashed, count = new_hashes[at], 1
            if len(weights):
                count = int(min(weights[at], _MOST_COUNT + 1.0))
                whole &= count == weights[at]
            slot = home_slot(hashed, scatter, in_use)
            while slots[slot] and entries[slots[slot] - one, _HASH] != np.int64(hashed):
                slot = (slot + one) & mask
            if slots[slot]:
                entries[slots[slot] - one, _COUNT] += count
                continue
            label, text = new_labels[at] & HEAD, new_address + (new_labels[at] >> START_SHIFT)
            prefetch(text)
            entry, size = np.uint64(size), size + 1
            entries[entry, _HASH], entries[entry, _COUNT] = hashed, count
            entries[entry, _LABEL], entries[entry, _TEXT], slots[slot] = label, text, size
        if whole:
            ends = first + len(source), new_address + len(new_text)
            tasks[task, 2] = written
            written += _write(entries, size, ends, np.intp(output.ctypes.data) + written)
            tasks[task, 1], tasks[task, 3] = size if written > tasks[task, 2] else 0, written
    return len(tasks), taken


@kernel
def _write(entries: Integers, size: int, ends: tuple[Address, Address], table: Address) -> int:
    """Writes so many entries as a table.

    Returns its length, or 0 if a count is too large. `ends` are those of the arrays with the text.
    What is stored past the end of one part, the next part writes over.
    """
    largest = 0
    for i in range(size):
        largest = max(largest, entries[i, _COUNT])
    if largest > _MOST_COUNT:
        return 0
    kind = 1 + (largest >= 2**8) + (largest >= 2**16)
    width = 1 << (kind - 1)
    store_word(table, np.uint64(size))
    for i in range(size):
        store_word(table + 4 + 8 * i, np.uint64(entries[i, _HASH]))
    at = table + 4 + 8 * size
    store_word(at, np.uint64(kind))
    for i in range(size):
        store_word(at + 1 + width * i, np.uint64(entries[i, _COUNT]))
    at += 1 + width * size
    store_word(at, np.uint64(ALL_ZERO))
    for i in range(size):
        store_word(at + 1 + 2 * i, np.uint64(entries[i, _LABEL]))
    at += 1 + 2 * size
    for i in range(size):
        text, length = entries[i, _TEXT], entries[i, _LABEL] & LENGTH
        if min(np.uint64(ends[0] - text), np.uint64(ends[1] - text)) >= np.uint64(length + RUN):
            for j in range(0, length, RUN):
                copy_run(at + j, text + j)
        else:
            for j in range(length):
                store_word(at + j, load_byte(text + j))
        at += length
    return int(at - table)


@kernel
def _list_entries(data: Bytes, entries: Integers) -> None:
    """Fills three rows with the hashes, the counts, and labels that point into `data`."""
    table = np.intp(data.ctypes.data)
    if entries.shape[1]:
        size, width, counts, labels, text = _layout(table)
        for i in range(size):
            label = _number(labels + 2 * i, 2)
            entries[0, i] = np.int64(load_word(table + 4 + 8 * i))
            entries[1, i] = _number(counts + width * i, width)
            entries[2, i] = (text - table) << START_SHIFT | label
            text += label & LENGTH


@kernel
def _reorder(
    data: Bytes, order: Integers, listed: Integers, entries: Integers, output: Bytes
) -> int:
    table = np.intp(data.ctypes.data)
    _list_entries(data, listed)
    for i in range(len(order)):
        label = listed[2, order[i]]
        entries[i, _HASH], entries[i, _COUNT] = listed[0, order[i]], listed[1, order[i]]
        entries[i, _LABEL], entries[i, _TEXT] = label & HEAD, table + (label >> START_SHIFT)
    end = table + len(data)
    return _write(entries, len(order), (end, end), np.intp(output.ctypes.data))


@kernel
def _find_busiest(data: Bytes, best: Hashes) -> None:
    """Fills each row with a count, a hash, a label and its span of `data`, the busiest first."""
    if not len(best):
        return
    table, last = np.intp(data.ctypes.data), len(best) - 1
    size, width, counts, labels, text = _layout(table)
    for i in range(size):
        count, hashed = np.uint64(_number(counts + width * i, width)), load_word(table + 4 + 8 * i)
        label, place = _number(labels + 2 * i, 2), min(i, last + 1)
        start, text = text - table, text + (label & LENGTH)
        while place and (
            count > best[place - 1, 0]
            or (count == best[place - 1, 0] and hashed < best[place - 1, 1])
        ):
            for part in range(5 if place <= last else 0):
                best[place, part] = best[place - 1, part]
            place -= 1
        if place <= last:
            best[place, 0], best[place, 1], best[place, 2] = count, hashed, label
            best[place, 3], best[place, 4] = start, text - table


@kernel
def _sound_length(data: Bytes, size: int, scatter: int, slots: Slots) -> int:
    """Returns the length of the table that `data` begins with, or 0 if it cannot be trusted."""
    table = np.intp(data.ctypes.data)
    if len(data) <= 4 + 8 * size or not 1 <= data[4 + 8 * size] <= 3:
        return 0
    _, width, counts, labels, text = _layout(table)
    if text - table > len(data) or _number(labels - 1, 1) != ALL_ZERO:
        return 0
    in_use = _clear(slots, size)
    for i in range(size):
        hashed, length = load_word(table + 4 + 8 * i), _number(labels + 2 * i, 2) & LENGTH
        if length > MAX_KEPT_BYTES or not _number(counts + width * i, width):
            return 0
        slot = home_slot(hashed, scatter, in_use)
        while slots[slot]:
            if load_word(table - 4 + 8 * np.intp(slots[slot])) == hashed:
                return 0
            slot = (slot + np.uint64(1)) & np.uint64(in_use - 1)
        slots[slot] = i + 1
        text += length
    return int(text - table) if text - table <= len(data) else 0
