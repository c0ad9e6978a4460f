"""Finds the schema that each key or value names, as Confluent's deserializers do.

The id is a zero byte and four more, or a one and a GUID. Protobuf adds the indexes of its message.
All that is in the header `__key_schema_id` or `__value_schema_id`, or else before the payload.
No serializer puts a GUID before the payload.
"""

from collections.abc import Iterator
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    last_matches,
    list_offsets,
    mask_of,
    offsets_and_bytes,
    take_at,
)

PREFIX_BYTES = 5
_GUID_BYTES = 17


class Frame(NamedTuple):
    # None if a header holds no id.
    schema_id: int | UUID | None
    # What follows the id in a header. None for a prefix, where the indexes start the body.
    indexes: bytes | None = None


class Frames:
    """The `rows` that name a schema, and all the `bodies`: the payloads without their prefixes.

    A null payload names no schema, whatever its headers say.
    """

    def __init__(self, payloads: pa.Array, headers: pa.Array | None, side: str) -> None:
        self._payloads = self.bodies = payloads
        self._prefixed = self.rows = _prefixed_rows(payloads)
        self._headers: pa.Array | None = None
        if headers is not None:
            last = _last(headers, side)
            in_header = mask_of(pc.and_(payloads.is_valid(), last.is_valid()))
            self._headers = last.filter(in_header)
            self._prefixed = self._prefixed[~in_header[self._prefixed]]
            self.rows = np.concatenate([self._prefixed, np.flatnonzero(in_header)])
        if len(self._prefixed):
            is_prefixed = np.zeros(len(payloads), bool)
            is_prefixed[self._prefixed] = True
            bare = pc.binary_replace_slice(payloads, 0, PREFIX_BYTES, b"")
            self.bodies = pc.if_else(is_prefixed, bare, payloads)

    def grouped(self, topics: pa.Array | None) -> Iterator[tuple[str | None, Frame, list[int]]]:
        """Yields the rows of each topic and frame, the commonest first."""
        frames, places = self._distinct()
        names, codes = [None], np.zeros(len(self.rows), np.int64)
        if topics is not None and len(self.rows):
            encoded = topics.take(self.rows).cast(pa.string()).dictionary_encode("encode")
            names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        pairs = places * len(names) + codes
        order = np.argsort(pairs, kind="stable")
        distinct, starts, counts = np.unique(pairs[order], return_index=True, return_counts=True)
        for at in np.argsort(-counts, kind="stable").tolist():
            frame, topic = divmod(int(distinct[at]), len(names))
            rows = self.rows[order[starts[at] : starts[at] + counts[at]]]
            yield names[topic], frames[frame], rows.tolist()

    def _distinct(self) -> tuple[list[Frame], Integers]:
        """Returns the distinct frames, and for each of `rows` the place of its own."""
        offsets, data = offsets_and_bytes(self._payloads)
        ids = data[offsets[self._prefixed, None] + np.arange(1, PREFIX_BYTES)].view(">i4").ravel()
        ids, places = np.unique(ids, return_inverse=True)
        frames = list(map(Frame, ids.tolist()))
        if self._headers is not None:
            encoded = self._headers.dictionary_encode()
            places = np.concatenate([places, encoded.indices.to_numpy() + len(frames)])
            frames += map(_header_frame, encoded.dictionary.to_pylist())
        return frames, places


def id_header(side: str) -> str:
    """Returns the name of the header that holds the id for the "key" or the "value"."""
    return f"__{side}_schema_id"


def _prefixed_rows(payloads: pa.Array) -> Integers:
    offsets, data = offsets_and_bytes(payloads)
    rows = np.flatnonzero(data.take(offsets[:-1], mode="clip") == 0 if len(data) else [])
    rows = rows[offsets[rows + 1] - offsets[rows] >= PREFIX_BYTES]
    return rows[mask_of(payloads.is_valid())[rows]] if payloads.null_count else rows


def _last(headers: pa.Array, side: str) -> pa.Array:
    names, values = headers.flatten().flatten()
    positions = last_matches(list_offsets(headers), mask_of(pc.equal(names, id_header(side))))
    return take_at(values.cast(pa.binary()), positions)


def _header_frame(header: bytes) -> Frame:
    if header[:1] == b"\0" and len(header) >= PREFIX_BYTES:
        return Frame(int.from_bytes(header[1:PREFIX_BYTES], signed=True), header[PREFIX_BYTES:])
    if header[:1] == b"\1" and len(header) >= _GUID_BYTES:
        return Frame(UUID(bytes=header[1:_GUID_BYTES]), header[_GUID_BYTES:])
    return Frame(None)
