"""Columns that store a repeated value once, and the memory that expanding them would take.

A composite such as `user+tags[]` repeats the user for each tag. A dictionary repeats its entries.
Copies are made for a few records at a time, and never for a record that needs too many.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import Integers, list_offsets, mask_of, owners

MAX_RECORD_BYTES = 64 * 2**20
TOO_MANY_COPIES = f"repeats values to more than the limit of {MAX_RECORD_BYTES // 2**20} MiB"
_RUN_BYTES = 8 * 2**20
_OFFSET_TYPES = {
    pa.string(): "i4",
    pa.binary(): "i4",
    pa.large_string(): "i8",
    pa.large_binary(): "i8",
}


def runs(sizes: Integers) -> Iterator[slice]:
    """Cuts records of these sizes into runs that fit in memory. Each has at least one record."""
    ends, begin = np.cumsum(sizes), 0
    while begin < len(sizes):
        end = int(np.searchsorted(ends, ends[begin] + _RUN_BYTES, side="right"))
        yield slice(begin, end)
        begin = end


def lists_in(keys: pa.Array) -> pa.Array | None:
    """In a decoded batch's keys, a part that has a list for each record, if there is one."""
    return next((part for part in _parts(keys) if pa.types.is_list(part.type)), None)


def composite_bytes(parts: list[pa.Array], lengths: Integers) -> Integers:
    """For each record, the bytes of the further copies that its list of that length needs."""
    singles = (_lengths(part) for part in parts if not pa.types.is_list(part.type))
    return sum(singles, np.zeros_like(lengths)) * np.maximum(lengths - 1, 0)


def listed_keys(keys: pa.Array, lists: pa.Array) -> Iterator[tuple[slice, Integers, pa.Array]]:
    """Yields runs of records, the record of each of their keys within the run, and those keys."""
    parts, offsets = _parts(keys), list_offsets(lists)
    for run in runs(composite_bytes(parts, np.diff(offsets))):
        rows = owners(offsets[run.start : run.stop + 1])
        flat = [
            part[run].flatten() if pa.types.is_list(part.type) else part[run].take(rows)
            for part in parts
        ]
        names = list(map(str, range(len(flat))))
        yield run, rows, flat[0] if len(flat) == 1 else pa.StructArray.from_arrays(flat, names)


def dictionary_bytes(values: pa.Array | pa.ChunkedArray) -> Integers:
    """For each value, the bytes of the dictionaries' entries that it holds, at any depth."""
    kind, sizes = values.type, np.zeros(len(values), np.int64)
    if "dictionary<" not in str(kind):
        return sizes
    if isinstance(values, pa.ChunkedArray):
        return np.concatenate([sizes[:0], *map(dictionary_bytes, values.chunks)])
    if pa.types.is_struct(kind):
        return sum(map(dictionary_bytes, values.flatten()), sizes)
    if pa.types.is_map(kind):
        return dictionary_bytes(values.cast(pa.list_(kind.field(0))))
    if pa.types.is_dictionary(kind):
        if kind.value_type not in _OFFSET_TYPES or not len(entries := values.dictionary):
            return sizes
        # The dictionary may be far larger than the batch, so only the entries in use are measured.
        at = values.indices.cast(pa.int64()).fill_null(0).to_numpy() + entries.offset
        count = entries.offset + len(entries) + 1
        offsets = np.frombuffer(entries.buffers()[1], _OFFSET_TYPES[kind.value_type], count)
        sizes[:] = (offsets[at + 1] - offsets[at]) * mask_of(values.indices.is_valid())
        return sizes
    if kind.num_fields != 1:
        return sizes
    totals = np.cumsum(np.append(0, dictionary_bytes(values.flatten())))
    return np.diff(totals[list_offsets(values)])


def _parts(keys: pa.Array) -> list[pa.Array]:
    is_composite = pa.types.is_struct(keys.type)
    return list(map(keys.field, range(keys.type.num_fields))) if is_composite else [keys]


def _lengths(text: pa.Array) -> Integers:
    lengths: Integers = pc.binary_length(text).fill_null(0).to_numpy().astype(np.int64)
    return lengths
