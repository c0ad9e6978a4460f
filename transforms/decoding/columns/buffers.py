"""Arrow's arrays as numpy sees them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

_LIST_TYPES = {
    pa.ListType: pa.list_,
    pa.LargeListType: pa.large_list,
    pa.ListViewType: pa.list_view,
    pa.LargeListViewType: pa.large_list_view,
}


def mask_of(flags: pa.Array) -> Mask:
    """A boolean array, with null as false."""
    mask: Mask = (flags.fill_null(False) if flags.null_count else flags).to_numpy(False)
    return mask


def flags_of(mask: Mask) -> pa.Array:
    """As `pa.array`, which packs the bits one by one."""
    bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(mask), [None, bits])


def offsets_and_bytes(text: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Value i of a binary array is `data[offsets[i] : offsets[i + 1]]`, and offsets start at 0."""
    offsets = _stored_offsets(text)
    return offsets - offsets[0], bytes_of(text)


def bytes_of(text: pa.Array) -> NDArray[np.uint8]:
    """Those of all the values of a binary array, end to end."""
    offsets = _stored_offsets(text)
    return np.frombuffer(text.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]


def _stored_offsets(text: pa.Array) -> NDArray[np.int32]:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def all_utf8(values: pa.Array) -> bool:
    try:
        values.cast(pa.string())
    except pa.ArrowInvalid:
        return False
    return True


def binary_array(offsets: NDArray[np.integer[Any]], data: bytes) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def keep_where(values: pa.Array, keep: Mask) -> pa.Array:
    """The values, with null wherever `keep` is false."""
    if keep.all():
        return values
    return values.take(pa.array(np.arange(len(values)), mask=~keep))


def list_offsets(lists: pa.Array) -> Integers:
    """List i is `lists.flatten()[offsets[i] : offsets[i + 1]]`."""
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def list_array(offsets: Integers, elements: pa.Array, null: Mask | None = None) -> pa.Array:
    mask = None if null is None else pa.array(null)
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), elements, mask=mask)


def owners(offsets: Integers) -> Integers:
    """For each element of some lists, the list that it is in."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def take_at(values: pa.Array, positions: Integers) -> pa.Array:
    """The values at these positions, with null where a position is negative."""
    return values.take(pa.array(positions, mask=positions < 0))


def last_matches(offsets: Integers, matches: Mask) -> Integers:
    """For each list, the position of its last matching element among all elements, or -1."""
    last, positions = np.full(len(offsets) - 1, -1), np.flatnonzero(matches)
    np.maximum.at(last, owners(offsets)[positions], positions)
    return last


def without_views(values: pa.Array) -> pa.Array:
    """Polars keeps text in view types, at any depth, and most of Arrow's kernels refuse them."""
    kind = with_leaves(values.type, _viewless)
    try:
        return values if kind == values.type else values.cast(kind)
    except pa.ArrowNotImplementedError:
        # Arrow casts no list view. Its elements come here again once they are taken out.
        return values


def _viewless(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(kind) else kind


def with_leaves(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """The type, with `change` applied in order to each type within it that holds no other."""

    def inner(field: pa.Field) -> pa.Field:
        return field.with_type(with_leaves(field.type, change))

    if isinstance(kind, pa.BaseExtensionType):
        storage = with_leaves(kind.storage_type, change)
        return kind if storage == kind.storage_type else storage
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, with_leaves(kind.value_type, change), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct(map(inner, kind))
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field), kind.keys_sorted)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(inner(kind.value_field), kind.list_size)
    if type(kind) in _LIST_TYPES:
        return _LIST_TYPES[type(kind)](inner(kind.value_field))
    return change(kind)


def leaf_types(kind: pa.DataType) -> list[pa.DataType]:
    leaves = []

    def note(leaf: pa.DataType) -> pa.DataType:
        leaves.append(leaf)
        return leaf

    with_leaves(kind, note)
    return leaves
