"""Finds the schema that each key or value names, as Confluent's deserializers do.

The id is a zero byte and four more, or a one and a GUID. Protobuf adds the indexes of its message.
All that is in the header `__key_schema_id` or `__value_schema_id`, or else before the payload.
No serializer puts a GUID before the payload.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Frames:
    # The payloads without their prefixes.
    bodies: pa.Array
    # The rows that name a schema, and for each its place in `distinct`.
    rows: Integers
    codes: Integers
    distinct: list[Frame]

    def grouped(self, topics: pa.Array | None) -> Iterator[tuple[str | None, Frame, list[int]]]:
        """Yields the rows of each topic and frame, the commonest first."""
        names, codes = [None], np.zeros(len(self.rows), np.int64)
        if topics is not None and len(self.rows):
            encoded = topics.take(self.rows).cast(pa.string()).dictionary_encode("encode")
            names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        pairs = self.codes * len(names) + codes
        order = np.argsort(pairs, kind="stable")
        distinct, starts, counts = np.unique(pairs[order], return_index=True, return_counts=True)
        for at in np.argsort(-counts, kind="stable").tolist():
            frame, topic = divmod(int(distinct[at]), len(names))
            rows = self.rows[order[starts[at] : starts[at] + counts[at]]]
            yield names[topic], self.distinct[frame], rows.tolist()


def id_header(side: str) -> str:
    """Returns the name of the header that holds the id for the "key" or the "value"."""
    return f"__{side}_schema_id"


def find_frames(payloads: pa.Array, headers: pa.Array | None, side: str) -> Frames:
    """A null payload names no schema, whatever its headers say."""
    present = mask_of(payloads.is_valid())
    named = pa.nulls(len(payloads), pa.binary()) if headers is None else _last(headers, side)
    in_header = present & mask_of(named.is_valid())
    encoded = named.filter(in_header).dictionary_encode()
    distinct = list(map(_header_frame, encoded.dictionary.to_pylist()))

    offsets, data = offsets_and_bytes(payloads)
    prefixed = present & ~in_header & (np.diff(offsets) >= PREFIX_BYTES)
    prefixed[prefixed] = data[offsets[:-1][prefixed]] == 0
    rows = np.flatnonzero(prefixed)
    ids = data[offsets[rows, None] + np.arange(1, PREFIX_BYTES)].view(">i4").ravel()
    ids, codes = np.unique(ids, return_inverse=True)
    if len(rows):
        bare = pc.binary_replace_slice(payloads, 0, PREFIX_BYTES, b"")
        payloads = pc.if_else(prefixed, bare, payloads)
    return Frames(
        payloads,
        np.concatenate([np.flatnonzero(in_header), rows]),
        np.concatenate([encoded.indices.to_numpy(), codes + len(distinct)]),
        [*distinct, *map(Frame, ids.tolist())],
    )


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
