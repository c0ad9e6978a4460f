"""Turns a batch of keys into spans of one byte array, without per-key Python where it can.

Every path gives the bytes that `key_bytes.encode` defines.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing import key_bytes, value_text
from beam_moments.transforms.sketches.hashing.frame_columns import unwrapped
from beam_moments.transforms.sketches.hashing.key_bytes import INTEGER, MISSING, NAN, TAGGED, TEXT
from beam_moments.transforms.sketches.jit.compiling import kernel

_NONE = type(None)
_SINGLE_KEYS = (str, bytes, bytearray, memoryview, np.generic)
_TAGGED_HEAD = key_bytes.TAGGED_HEAD.size
_PART_HEAD = key_bytes.PART_HEAD.size


class KeyColumn(NamedTuple):
    """Key i has the form forms[i] and the bytes data[starts[i]:ends[i]]."""

    data: NDArray[np.uint8]
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    forms: NDArray[np.uint8]

    def take(self, rows: NDArray[Any]) -> "KeyColumn":
        return KeyColumn(self.data, self.starts[rows], self.ends[rows], self.forms[rows])


def to_column(batch: Any) -> KeyColumn:
    batch = unwrapped(batch)
    if isinstance(batch, list):
        return _from_list(batch)
    if isinstance(batch, pa.Array | pa.ChunkedArray):
        return _from_arrow(batch)
    if isinstance(batch, np.ndarray):
        return _from_numpy(batch)
    if isinstance(batch, _SINGLE_KEYS) or not isinstance(batch, Iterable):
        raise TypeError(
            f"expected a batch of keys (a list, numpy or Arrow array), not one "
            f"{type(batch).__name__}: put a single key in a list"
        )
    if isinstance(batch, Mapping):
        raise TypeError("expected a batch of keys, not a mapping: give its keys and weights apart")
    return _from_list(list(batch))


def _column(data: Any, starts: NDArray[np.int64], ends: NDArray[np.int64], form: int) -> KeyColumn:
    # numba compiles a kernel again for a read-only array, so key bytes are always read-only.
    view = np.frombuffer(memoryview(data).toreadonly(), np.uint8)
    return KeyColumn(view, starts, ends, np.full(len(starts), form, np.uint8))


def _from_list(keys: Sequence[Any]) -> KeyColumn:
    if (column := _from_strings(keys)) is not None:
        return column
    types = set(map(type, keys))
    try:
        if types <= {str, bytes, _NONE}:
            return _from_arrow(pa.array(keys, pa.large_binary()))
        if types <= {int, bool} or types == {float}:
            return _from_numpy(np.array(keys, np.float64 if float in types else np.int64))
        if types == {int, _NONE}:
            return _from_arrow(pa.array(keys, pa.int64()))
    except (OverflowError, UnicodeError, pa.ArrowInvalid):
        pass  # An integer beyond 64 bits, or a lone surrogate.
    if types == {tuple} and len(set(map(len, keys))) == 1:
        return _composite([_from_list(part) for part in zip(*keys, strict=True)], len(keys))
    return _one_by_one(keys)


def _from_strings(keys: Sequence[Any]) -> KeyColumn | None:
    """Joining is Python's quickest way through strings. None if a key is no string or has a NUL."""
    try:
        data = "\0".join(keys).encode("utf-8", "surrogatepass")
    except TypeError:
        return None
    gaps = np.flatnonzero(np.frombuffer(data, np.uint8) == 0)
    if len(gaps) != len(keys) - 1:
        return None
    return _column(data, np.append(0, gaps + 1), np.append(gaps, len(data)), TEXT)


def _one_by_one(keys: Sequence[Any]) -> KeyColumn:
    forms, encoded = zip(*map(key_bytes.encode, keys), strict=True)
    return _from_arrow(pa.array(encoded, pa.large_binary()))._replace(
        forms=np.array(forms, np.uint8)
    )


def _from_numpy(keys: NDArray[Any]) -> KeyColumn:
    if keys.ndim != 1:
        raise TypeError(f"an array of keys must have one dimension, not the shape {keys.shape}")
    kind = keys.dtype.kind
    if kind == "M":
        return _from_arrow(value_text.arrow_times(keys))
    if kind == "m":
        raise TypeError(f"{keys.dtype} is not a type of key: convert it to integers or strings")
    if kind in "biu":
        words = keys.astype(np.int64)
        column = _integers(words)
        if kind == "u" and (large := words < 0).any():
            return _with_tagged(column, large, key_bytes.BIG_INTEGER, words[large], padding=1)
        return column
    if kind == "f" and keys.itemsize <= 8:
        return _floats(keys)
    return _from_list(keys.tolist())


def _integers(words: NDArray[np.int64]) -> KeyColumn:
    offsets = np.arange(0, 8 * len(words) + 1, 8, dtype=np.int64)
    return _column(words.view(np.uint8), offsets[:-1], offsets[1:], INTEGER)


def _floats(keys: NDArray[Any]) -> KeyColumn:
    with np.errstate(invalid="ignore"):  # Signalling NaNs are keys like the others.
        values = keys.astype(np.float64)
        whole = np.isfinite(values) & (values == np.floor(values))
        nan = np.isnan(values)
        words = values.astype(np.int64)
    if (np.abs(values[whole]) >= 2.0**63).any():
        return _one_by_one(values.tolist())
    words[nan] = key_bytes.NAN_BITS
    column = _integers(words)
    column.forms[nan] = NAN
    others = ~(whole | nan)
    return _with_tagged(column, others, key_bytes.DOUBLE, values[others], padding=0)


def _with_tagged(
    column: KeyColumn, rows: NDArray[np.bool_], tag: int, words: NDArray[Any], padding: int
) -> KeyColumn:
    """Replaces some keys by tagged ones, whose payload is a word and `padding` zero bytes."""
    head = key_bytes.TAGGED_HEAD.pack(key_bytes.MARK, tag, 8 + padding)
    size = _TAGGED_HEAD + 8 + padding
    records = np.zeros((len(words), size), np.uint8)
    records[:, :_TAGGED_HEAD] = np.frombuffer(head, np.uint8)
    records[:, _TAGGED_HEAD : _TAGGED_HEAD + 8] = words.view(np.uint8).reshape(-1, 8)
    data = np.concatenate([column.data, records.ravel()])
    data.flags.writeable = False
    starts, ends = column.starts.copy(), column.ends.copy()
    starts[rows] = len(column.data) + size * np.arange(len(words))
    ends[rows] = starts[rows] + size
    column.forms[rows] = TAGGED
    return KeyColumn(data, starts, ends, column.forms)


def _from_arrow(keys: Any) -> KeyColumn:
    if keys.null_count == len(keys):
        nowhere = np.zeros(len(keys), np.int64)
        return _column(b"", nowhere, nowhere, MISSING)
    if isinstance(keys, pa.ChunkedArray):
        return _joined([_from_arrow(chunk) for chunk in keys.chunks])
    kind, types = keys.type, pa.types
    if types.is_string(kind) or types.is_binary(kind):
        column = _from_offsets(keys, np.int32)
    elif types.is_large_string(kind) or types.is_large_binary(kind):
        column = _from_offsets(keys, np.int64)
    elif kind in (pa.string_view(), pa.binary_view()) or types.is_fixed_size_binary(kind):
        return _from_arrow(keys.cast(pa.large_binary()))
    elif value_text.is_textual(kind):
        return _from_arrow(value_text.column_text(keys))
    elif types.is_boolean(kind):
        return _from_arrow(keys.cast(pa.int64()))
    elif types.is_integer(kind) or types.is_floating(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        dtype = f"{letter}{kind.bit_width // 8}"
        values = np.frombuffer(keys.buffers()[1], dtype, keys.offset + len(keys))
        column = _from_numpy(values[keys.offset :])
    elif types.is_dictionary(kind):
        column = _from_arrow(keys.dictionary).take(keys.indices.fill_null(0).to_numpy())
    elif types.is_struct(kind):
        column = _composite([_from_arrow(part) for part in keys.flatten()], len(keys))
    else:
        return _from_list(keys.to_pylist())
    if keys.null_count:
        bits = np.frombuffer(keys.buffers()[0], np.uint8)[keys.offset // 8 :]
        valid = np.unpackbits(bits, count=keys.offset % 8 + len(keys), bitorder="little")
        column.forms[valid[keys.offset % 8 :] == 0] = MISSING
    return column


def _from_offsets(keys: Any, offset_type: type[np.signedinteger[Any]]) -> KeyColumn:
    _, offset_buffer, data = keys.buffers()
    stored = np.frombuffer(offset_buffer, offset_type, keys.offset + len(keys) + 1)[keys.offset :]
    first, last = int(stored[0]), int(stored[-1])
    offsets = np.subtract(stored, first, dtype=np.int64)
    return _column(memoryview(data or b"")[first:last], offsets[:-1], offsets[1:], TEXT)


def _joined(columns: list[KeyColumn]) -> KeyColumn:
    if len(columns) == 1:
        return columns[0]
    sizes = [len(column.data) for column in columns]
    shifts = np.repeat(np.cumsum(sizes) - sizes, [len(column.forms) for column in columns])
    data, starts, ends, forms = (np.concatenate(field) for field in zip(*columns, strict=True))
    data.flags.writeable = False
    return KeyColumn(data, starts + shifts, ends + shifts, forms)


def _composite(parts: list[KeyColumn], rows: int) -> KeyColumn:
    lengths = [np.where(part.forms == MISSING, 0, part.ends - part.starts) for part in parts]
    payloads = sum(lengths, np.full(rows, _PART_HEAD * len(parts), np.int64))
    ends = np.cumsum(payloads + _TAGGED_HEAD)
    starts = ends - payloads - _TAGGED_HEAD
    data = np.empty(ends[-1], np.uint8)
    heads = np.empty(rows, [("mark", "u1"), ("tag", "u1"), ("length", "<u4")])
    heads["mark"], heads["tag"], heads["length"] = key_bytes.MARK, key_bytes.TUPLE, payloads
    data[starts[:, None] + np.arange(_TAGGED_HEAD)] = heads.view(np.uint8).reshape(rows, -1)
    cursors = starts + _TAGGED_HEAD
    for part, length in zip(parts, lengths, strict=True):
        if length.min() < 0 or part.starts.min() < 0 or part.ends.max() > len(part.data):
            raise ValueError("the Arrow array is damaged: its offsets point outside its data")
        _append_part(data, cursors, part.data, part.starts, length, part.forms)
    return _column(data, starts, ends, TAGGED)


@kernel
def _append_part(
    tuples: NDArray[np.uint8],
    cursors: NDArray[np.int64],
    data: NDArray[np.uint8],
    starts: NDArray[np.int64],
    lengths: NDArray[np.int64],
    forms: NDArray[np.uint8],
) -> None:
    for i in range(len(cursors)):
        at, start, length = cursors[i], starts[i], lengths[i]
        tuples[at] = forms[i]
        for j in range(4):
            tuples[at + 1 + j] = (length >> (8 * j)) & 0xFF
        for j in range(length):
            tuples[at + _PART_HEAD + j] = data[start + j]
        cursors[i] = at + _PART_HEAD + length
