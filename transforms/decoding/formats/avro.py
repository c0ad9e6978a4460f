"""Avro records as dictionaries, read with the schema that wrote them."""

import io
import json
from collections.abc import Callable, Iterable
from typing import IO, Any

import fastavro
from fastavro.read import LOGICAL_READERS

from beam_moments.transforms.decoding.columns.values import BadValue
from beam_moments.transforms.decoding.formats.avro_logical_types import READERS, is_valid

_BUILT_IN = (
    *("null", "boolean", "int", "long", "float", "double", "bytes", "string"),
    *("record", "error", "enum", "array", "map", "fixed"),
)
# Ends the name of a logical type whose reader gives BadValue in place of raising.
_TOLERANT = "-or-spoiled"
# Holds an enum's symbols during parsing. Writers allow `in-progress`, and fastavro does not.
_UNCHECKED_SYMBOLS = "unchecked symbols"


class AvroDecoder:
    """Schemas are given as JSON text. Each of `references` may use those before it.

    A value that its logical type cannot hold, such as a time past the year 9999, becomes BadValue.
    Text that is not UTF-8 gets surrogates. So either spoils only a path that reaches it.
    """

    def __init__(self, schema: str, references: Iterable[str] = ()) -> None:
        schemas = [json.loads(each) for each in (*references, schema)]
        self._strict, self._tolerant = _parse(schemas, ""), _parse(schemas, _TOLERANT)
        top = _essentials(schemas[-1], "")
        self.is_bytes, self._is_wrapped = top in ("bytes", {"type": "bytes"}), not _is_record(top)

    def __call__(self, body: bytes) -> Any:
        """The record that fills `body`. On damaged bytes fastavro may raise anything."""
        stream = io.BytesIO(body)
        record = self.read(stream)
        if stream.tell() != len(body):
            raise ValueError("bytes remain after the record")
        return record

    def read(self, stream: IO[bytes]) -> Any:
        """The next record of a stream that can seek."""
        start = stream.tell()
        try:
            record: Any = fastavro.schemaless_reader(stream, self._strict, None)
        except Exception:  # noqa: BLE001  Each logical type has failures of its own.
            stream.seek(start)
            record = fastavro.schemaless_reader(
                stream, self._tolerant, None, handle_unicode_errors="surrogateescape"
            )
        return record["value"] if self._is_wrapped else record


def _parse(schemas: list[Any], suffix: str) -> Any:
    named: dict[str, Any] = {}
    for number, schema in enumerate(schemas):
        top = _essentials(schema, suffix)
        if not _is_record(top):
            # fastavro keeps named types only with a record. A record adds no bytes to its field.
            fields = [{"name": "value", "type": top}]
            top = {"type": "record", "name": f"__wrapper_{number}", "fields": fields}
        parsed = fastavro.parse_schema(top, named)
    for each in named.values():
        if each["type"] == "enum":
            each["symbols"] = each[_UNCHECKED_SYMBOLS]
    return parsed


def _is_record(schema: Any) -> bool:
    return isinstance(schema, dict) and schema["type"] == "record"


def _essentials(schema: Any, suffix: str) -> Any:
    """What decides how bytes are read. Defaults do not, and writers allow many a wrong one."""
    if isinstance(schema, list):
        return [_essentials(branch, suffix) for branch in schema]
    if not isinstance(schema, dict):
        return schema
    if schema["type"] not in _BUILT_IN:
        return _essentials(schema["type"], suffix)
    kept = {key: schema[key] for key in ("type", "name", "namespace", "size") if key in schema}
    if schema["type"] == "enum":
        kept |= {"symbols": [], _UNCHECKED_SYMBOLS: schema["symbols"]}
    kept |= {key: _essentials(schema[key], suffix) for key in ("items", "values") if key in schema}
    if "fields" in schema:
        kept["fields"] = [
            {"name": field["name"], "type": _essentials(field["type"], suffix)}
            for field in schema["fields"]
        ]
    if "logicalType" in schema and is_valid(schema):
        kept |= {key: schema[key] for key in ("precision", "scale") if key in schema}
        is_ours = f"{schema['type']}-{schema['logicalType']}" in READERS
        kept["logicalType"] = f"{schema['logicalType']}{_TOLERANT if is_ours else suffix}"
    return kept


def _tolerating(name: str, read: Callable[..., Any]) -> Callable[..., Any]:
    spoiled = BadValue(f"a value that cannot be read as Avro's {name}")

    def tolerant(data: Any, schema: Any, _: Any) -> Any:
        try:
            return read(data, schema)
        except Exception:  # noqa: BLE001  Each logical type has failures of its own.
            return spoiled

    return tolerant


# Only under names of our own, so that other users of fastavro in this process see no change.
LOGICAL_READERS.update(
    {
        key + _TOLERANT: _tolerating(key.partition("-")[2], read)
        for key, read in (LOGICAL_READERS | READERS).items()
    }
)
