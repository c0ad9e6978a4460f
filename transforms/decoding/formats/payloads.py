"""The keys, or the values, of Kafka records, in each format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    all_utf8,
    bytes_of,
    keep_where,
    mask_of,
    offsets_and_bytes,
)
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.spans import PLAIN, with_odd_rows
from beam_moments.transforms.decoding.columns.values import is_utf8
from beam_moments.transforms.decoding.formats import signatures
from beam_moments.transforms.decoding.formats.msgpack import decode_msgpack
from beam_moments.transforms.decoding.formats.registry import Registry
from beam_moments.transforms.decoding.formats.schemas import compile_given_avro
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.json.fields import JsonFields
from beam_moments.transforms.decoding.json.scanner import JsonScanner
from beam_moments.transforms.decoding.paths import WHOLE, FieldsSeen, opened, record_values, sample
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.text.messages import Setting

UNSTRUCTURED = ("text", "bytes", "int")
# Schema Registry's framing: a zero byte, then the schema's id in four.
_FRAME_BYTES = 5
# The scanner takes seconds to compile, which a quiet topic would never repay.
_WORTH_SCANNING = 1000
# How many batches skip the scanner after one that it could not handle.
_PAUSED_BATCHES = 20

# The values of each path, and why each undecodable record is so.
Values = tuple[dict[str, list[Any]], dict[int, str]]


@dataclass
class _BySchema:
    """What became of the records of a batch that name a schema, by row."""

    records: dict[int, Any] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    # Why a record's schema is not at hand. The rest of such a record may still be JSON.
    unknown: dict[int, str] = field(default_factory=dict)


class PayloadReader:
    """Takes paths from one side of the records, "key" or "value". WHOLE is the side itself."""

    def __init__(
        self,
        side: str,
        formats: RecordFormats,
        paths: Sequence[str],
        seen: FieldsSeen,
        registry: Registry | None,
        warnings: InputWarnings,
    ) -> None:
        self._side, self._format = side, formats.format_of(side)
        self._seen, self._warnings = seen, warnings
        self._registry = None if self._format == "json" else registry
        schema = formats.schema_of(side)
        self._avro = None if schema is None else compile_given_avro(schema)
        self._whole_as_is = WHOLE in paths and self._format in ("auto", *UNSTRUCTURED)
        self._paths = [path for path in paths if path != WHOLE or not self._whole_as_is]
        self._json = JsonFields(self._paths, seen)
        self._may_advise = self._whole_as_is and self._format == "auto"
        is_json = self._avro is None and self._format in ("auto", "json")
        self._scanner, self._unscanned = JsonScanner(self._paths if is_json else ()), 0

    def read(self, payloads: pa.Array, topics: pa.Array | None) -> dict[str, Column]:
        columns = self._scan(payloads, topics) or self._decode(payloads, topics)
        if self._whole_as_is:
            read = {"text": self._read_text, "int": self._read_integers}.get(self._format, Column)
            columns[WHOLE] = read(payloads)
        if self._may_advise and payloads.null_count < len(payloads):
            self._may_advise = False
            some = sample(payloads.drop_null()).to_pylist()
            if advice := signatures.other_reading(some, self._side):
                self._warnings.warn(f"whole {self._side}", advice)
        return columns

    def values(self, payloads: pa.Array, topics: pa.Array | None) -> Values:
        if self._avro is not None:
            values, faults = self._read_each(
                payloads, self._decode_avro, f"does not fit {Setting('avro_schema')}"
            )
        elif self._format == "msgpack":
            values, faults = self._read_each(
                payloads, self._decode_msgpack, "is not MessagePack with fields"
            )
        else:
            values, faults = self._read_framed(payloads, topics)
        if faults:
            # Only the first is shown.
            row = min(faults)
            named = signatures.name_format(payloads[row].as_py(), self._side)
            faults[row] = named or faults[row]
        return values, {row: f"the {self._side} {why}" for row, why in faults.items()}

    def _decode(self, payloads: pa.Array, topics: pa.Array | None) -> dict[str, Column]:
        values, faults = self.values(payloads, topics) if self._paths else ({}, {})
        return {path: Column.of_values(each, faults) for path, each in values.items()}

    def _scan(self, payloads: pa.Array, topics: pa.Array | None) -> dict[str, Column] | None:
        """What `_decode` gives, but quicker, for a large batch that is mostly plain JSON."""
        self._unscanned -= 1
        if len(payloads) < _WORTH_SCANNING or not self._scanner.paths or self._seen.unseen:
            return None
        if self._unscanned >= 0 or bytes_of(payloads)[:1].tobytes() != b"{":
            return None
        spans = self._scanner.of_records(payloads)
        rows, odd_rows = np.arange(len(payloads)), np.flatnonzero(spans.kinds != PLAIN)
        if 2 * len(odd_rows) > len(rows) or not all(map(all_utf8, values := spans.values())):
            self._unscanned = _PAUSED_BATCHES
            return None
        odd = {}
        if len(odd_rows):
            odd = self._decode(payloads.take(odd_rows), topics and topics.take(odd_rows))
        return {
            path: with_odd_rows(each, rows, odd_rows, odd.get(path))
            for path, each in zip(self._scanner.paths, values, strict=True)
        }

    def _read_text(self, payloads: pa.Array) -> Column:
        if all_utf8(payloads):
            return Column(payloads)
        valid = np.array([each is None or is_utf8(each) for each in payloads.to_pylist()])
        as_bytes = signatures.format_setting(self._side, "bytes")
        reason = f"the {self._side} is not UTF-8; {as_bytes} takes any bytes"
        faults = dict.fromkeys(np.flatnonzero(~valid).tolist(), reason)
        return Column(keep_where(payloads, valid), faults)

    def _read_integers(self, payloads: pa.Array) -> Column:
        offsets, data = offsets_and_bytes(payloads)
        present, sizes = mask_of(payloads.is_valid()), np.diff(offsets)
        numbers, valid = np.zeros(len(payloads), np.int64), np.zeros(len(payloads), bool)
        for size in (1, 2, 4, 8):
            rows = np.flatnonzero(present & (sizes == size))
            numbers[rows] = data[offsets[rows, None] + np.arange(size)].view(f">i{size}").ravel()
            valid[rows] = True
        reason = f"the {self._side} is not an integer of 1, 2, 4 or 8 bytes"
        faults = dict.fromkeys(np.flatnonzero(present & ~valid).tolist(), reason)
        return Column(pa.array(numbers, mask=~valid), faults)

    def _read_each(self, payloads: pa.Array, decode: Callable[[bytes], Any], why: str) -> Values:
        records, faults = payloads.to_pylist(), {}
        for row, payload in enumerate(records):
            try:
                records[row] = None if payload is None else decode(payload)
            except Exception:  # noqa: BLE001  On damaged bytes, a decoder may raise anything.
                records[row], faults[row] = None, why
        return record_values(records, self._paths, self._seen), faults

    def _decode_avro(self, payload: bytes) -> Any:
        assert self._avro is not None
        try:
            return self._avro(payload)
        except Exception:
            if not payload.startswith(b"\0"):
                raise
        record = self._avro(payload[_FRAME_BYTES:])
        if self._warnings.is_new(kind := f"framed {self._side}"):
            self._warnings.warn(
                kind,
                f"Some {self._side}s start with a schema's id. It is skipped, and the rest is read "
                f"with {Setting('avro_schema')}. To read each with its own schema, use "
                f"{Setting('schema_registry')} instead.",
            )
        return record

    def _decode_msgpack(self, payload: bytes) -> Any:
        record = decode_msgpack(payload)
        # Almost any single byte is a MessagePack number.
        if WHOLE in self._paths or record is None or type(opened(record)) in (dict, list):
            return record
        raise ValueError("the record has no fields")

    def _read_framed(self, payloads: pa.Array, topics: pa.Array | None) -> Values:
        """JSON, or the format of the schema that a record's framing names."""
        framed, schema_ids = _frames(payloads)
        bodies, may_be_json = payloads, self._format in ("auto", "json")
        if len(framed):
            is_framed = np.zeros(len(payloads), bool)
            is_framed[framed] = True
            unframed = pc.binary_replace_slice(payloads, 0, _FRAME_BYTES, b"")
            bodies = pc.if_else(is_framed, unframed, payloads)
        by_schema = self._decode_by_schema(bodies, framed, schema_ids, topics)
        is_json = np.full(len(payloads), may_be_json)
        is_json[[*by_schema.records, *by_schema.faults]] = False
        values, not_json = self._json.read(keep_where(bodies, is_json))

        faults = {row: by_schema.unknown.get(row, f"is {why}") for row, why in not_json.items()}
        if faults and (row := min(faults)) not in framed:
            faults[row] = signatures.name_unmarked(payloads[row].as_py(), self._side) or faults[row]
        elif faults and self._registry is None and self._format == "auto":
            registry = Setting("schema_registry", ...)
            faults[row] = f"starts like Avro or Protobuf, not JSON; {registry} reads those"
        if not may_be_json:
            for row in np.flatnonzero(mask_of(payloads.is_valid())).tolist():
                if row not in by_schema.records:
                    faults[row] = by_schema.unknown.get(row, "does not start with a schema's id")
        if by_schema.records:
            records = list(by_schema.records.values())
            for path, found in record_values(records, self._paths, self._seen).items():
                for row, value in zip(by_schema.records, found, strict=True):
                    values[path][row] = value
        return values, faults | by_schema.faults

    def _decode_by_schema(
        self, bodies: pa.Array, framed: Integers, schema_ids: Integers, topics: pa.Array | None
    ) -> _BySchema:
        result = _BySchema()
        if self._registry is None:
            return result
        for topic, schema_id, rows in _by_schema(framed, schema_ids, topics):
            subject = topic and f"{topic}-{self._side}"
            schema = self._registry.schema(schema_id, subject, len(rows))
            if isinstance(schema, str):
                result.unknown |= dict.fromkeys(rows, f"names schema {schema_id}, {schema}")
            elif self._format not in ("auto", schema.format):
                why = f"has a schema for {schema.format}, not {self._format}"
                result.faults |= dict.fromkeys(rows, why)
            elif schema.decode is not None:
                for row, body in zip(rows, bodies.take(rows).to_pylist(), strict=True):
                    try:
                        result.records[row] = schema.decode(body)
                    except Exception:  # noqa: BLE001  On damaged bytes, fastavro raises anything.
                        result.faults[row] = f"does not fit its {schema.format} schema, {schema_id}"
        return result


def _by_schema(
    framed: Integers, schema_ids: Integers, topics: pa.Array | None
) -> Iterator[tuple[str | None, int, list[int]]]:
    """The rows of each topic and schema's id, the commonest first."""
    names, codes = [None], np.zeros(len(framed), np.int64)
    if topics is not None and len(framed):
        encoded = topics.take(framed).cast(pa.string()).dictionary_encode("encode")
        names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    pairs = schema_ids * len(names) + codes
    order = np.argsort(pairs, kind="stable")
    distinct, starts, counts = np.unique(pairs[order], return_index=True, return_counts=True)
    for at in np.argsort(-counts, kind="stable").tolist():
        schema_id, code = divmod(int(distinct[at]), len(names))
        yield names[code], schema_id, framed[order[starts[at] : starts[at] + counts[at]]].tolist()


def _frames(payloads: pa.Array) -> tuple[Integers, Integers]:
    """The rows that start with Schema Registry's framing, and their schemas' ids."""
    offsets, data = offsets_and_bytes(payloads)
    rows = np.flatnonzero(data.take(offsets[:-1], mode="clip") == 0 if len(data) else [])
    rows = rows[offsets[rows + 1] - offsets[rows] >= _FRAME_BYTES]
    if payloads.null_count:
        rows = rows[mask_of(payloads.is_valid())[rows]]
    ids = data[offsets[rows, None] + np.arange(1, _FRAME_BYTES)].view(">i4")
    return rows, ids.ravel().astype(np.int64)
