"""The keys, or the values, of Kafka records, in each format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.columns.buffers import (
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
from beam_moments.transforms.decoding.formats.framing import (
    PREFIX_BYTES,
    Frames,
    id_header,
)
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
    """Takes paths from one side of the records, "key" or "value". WHOLE is the side itself.

    A batch has that side as a column. Its `topic` and `headers` are used if it has them.
    """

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
        schema = formats.schema_of(side)
        self._avro = None if schema is None else compile_given_avro(schema)
        self._whole_as_is = WHOLE in paths and self._format in ("auto", *UNSTRUCTURED)
        self._paths = [path for path in paths if path != WHOLE or not self._whole_as_is]
        by_schema = self._avro is None and self._format in ("auto", "avro", "protobuf")
        self._registry = registry if by_schema and self._paths else None
        self._json = JsonFields(self._paths, seen)
        self._may_advise = self._whole_as_is and self._format == "auto"
        is_json = self._avro is None and self._format in ("auto", "json")
        self._scanner, self._unscanned = JsonScanner(self._paths if is_json else ()), 0

    @property
    def uses_headers(self) -> bool:
        """Whether it looks for schemas' ids in the headers, which are slow to fetch."""
        return self._registry is not None

    def read(self, batch: pa.RecordBatch) -> dict[str, Column]:
        payloads = self._payloads(batch)
        columns = self._scan(batch) or self._decode(batch)
        if self._whole_as_is:
            read = {"text": self._read_text, "int": self._read_integers}.get(self._format, Column)
            columns[WHOLE] = read(payloads)
        if self._may_advise and payloads.null_count < len(payloads):
            self._may_advise = False
            some = sample(payloads.drop_null()).to_pylist()
            if advice := signatures.other_reading(some, self._side):
                self._warnings.warn(f"whole {self._side}", advice)
        return columns

    def values(self, batch: pa.RecordBatch) -> Values:
        payloads = self._payloads(batch)
        if self._avro is not None:
            values, faults = self._read_each(
                payloads, self._decode_avro, f"does not fit {Setting('avro_schema')}"
            )
        elif self._format == "msgpack":
            values, faults = self._read_each(
                payloads, self._decode_msgpack, "is not MessagePack with fields"
            )
        else:
            values, faults = self._read_framed(batch)
        if faults:
            # Only the first is shown.
            row = min(faults)
            faults[row] = self._explain(batch.slice(row, 1), faults[row])
        return values, {row: f"the {self._side} {why}" for row, why in faults.items()}

    def _payloads(self, batch: pa.RecordBatch) -> pa.Array:
        return batch.column(self._side).cast(pa.binary())

    def _explain(self, record: pa.RecordBatch, fault: str) -> str:
        """Returns a better reason for one record's fault, if its headers or its bytes give one."""
        headers = _optional(record, "headers")
        names = [] if headers is None else headers.flatten().field(0).to_pylist()
        if self.uses_headers and id_header(self._side) in names:
            return fault
        if named := signatures.name_headers(names, self._side) or signatures.name_format(
            self._payloads(record)[0].as_py(), self._side
        ):
            return named
        if self.uses_headers and headers is None:
            return f"{fault}. If its schema's id is in a header, add 'headers' to the columns read"
        return fault

    def _decode(self, batch: pa.RecordBatch) -> dict[str, Column]:
        values, faults = self.values(batch) if self._paths else ({}, {})
        return {path: Column.of_values(each, faults) for path, each in values.items()}

    def _scan(self, batch: pa.RecordBatch) -> dict[str, Column] | None:
        """What `_decode` gives, but quicker, for a large batch that is mostly plain JSON."""
        payloads = self._payloads(batch)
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
            odd = self._decode(batch.take(odd_rows))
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
        record = self._avro(payload[PREFIX_BYTES:])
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

    def _read_framed(self, batch: pa.RecordBatch) -> Values:
        """JSON, or the format of the schema that a record's framing names."""
        payloads, may_be_json = self._payloads(batch), self._format in ("auto", "json")
        headers = _optional(batch, "headers") if self.uses_headers else None
        frames = Frames(payloads, headers, self._side)
        by_schema = self._decode_by_schema(frames, _optional(batch, "topic"))
        is_json = np.full(len(payloads), may_be_json)
        is_json[[*by_schema.records, *by_schema.faults]] = False
        values, not_json = self._json.read(keep_where(frames.bodies, is_json))

        faults = {row: by_schema.unknown.get(row, f"is {why}") for row, why in not_json.items()}
        if faults and (row := min(faults)) not in frames.rows:
            first, has_registry = payloads[row].as_py(), self._registry is not None
            named = signatures.name_unmarked(first, self._side, has_registry=has_registry)
            faults[row] = named or faults[row]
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

    def _decode_by_schema(self, frames: Frames, topics: pa.Array | None) -> _BySchema:
        result = _BySchema()
        if self._registry is None:
            return result
        header = f"has a header {id_header(self._side)}"
        for topic, (schema_id, indexes), rows in frames.grouped(topics):
            if schema_id is None:
                result.unknown |= dict.fromkeys(rows, f"{header} that holds no schema's id")
                continue
            subject = topic and f"{topic}-{self._side}"
            schema = self._registry.schema(schema_id, subject, len(rows))
            if isinstance(schema, str):
                result.unknown |= dict.fromkeys(rows, f"names schema {schema_id}, {schema}")
            elif self._format not in ("auto", schema.format):
                why = f"has a schema for {schema.format}, not {self._format}"
                result.faults |= dict.fromkeys(rows, why)
            elif indexes is not None and bool(indexes) != (schema.format == "protobuf"):
                why = f"{header} that does not fit its {schema.format} schema, {schema_id}"
                result.faults |= dict.fromkeys(rows, why)
            elif schema.decode is not None:
                for row, body in zip(rows, frames.bodies.take(rows).to_pylist(), strict=True):
                    try:
                        result.records[row] = schema.decode(indexes + body if indexes else body)
                    except Exception:  # noqa: BLE001  On damaged bytes, fastavro raises anything.
                        result.faults[row] = f"does not fit its {schema.format} schema, {schema_id}"
        return result


def _optional(batch: pa.RecordBatch, name: str) -> pa.Array | None:
    return batch.column(name) if name in batch.schema.names else None
