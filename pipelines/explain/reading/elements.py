"""How a sample keeps the elements of `records`, each as a value of its own.

Its fields must have the texts that a scan sees, or a cause's condition would match nothing.
"""

from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.columns.values import BadValue, as_text, text_or_spoiled
from beam_moments.transforms.decoding.record_formats import RecordFormats

# Neither JSON nor MessagePack.
_UNDECODABLE = b"\xc1"


def kept_formats(formats: RecordFormats) -> RecordFormats:
    """JSON is quicker to read again, but it would spell bytes and times in its own way."""
    has_schemas = formats.schema_registry or formats.schema_of("value")
    kept = "msgpack" if has_schemas or formats.value_format == "msgpack" else "json"
    return RecordFormats(
        formats.key_format, kept, formats.schema_registry, formats.schema_of("key")
    )


def kept_values(records: Records, rows: Integers, kept: RecordFormats) -> pa.Array:
    """Returns these elements in the `kept` format. `records` has the column @value."""
    column = records.columns["@value"]
    if kept.value_format == "json" or records.elements is None:
        values = as_text(column.values.take(rows))
    else:
        values = pa.array(list(map(_packed, records.elements(rows))), pa.binary())
    return pc.if_else(np.isin(rows, list(column.faults)), _UNDECODABLE, values)


def _packed(element: Any) -> bytes | None:
    try:
        return None if element is None else msgspec.msgpack.encode(_plain(element))
    except (RecursionError, TypeError, ValueError):
        return _UNDECODABLE


def _plain(value: Any) -> Any:
    """Replaces what MessagePack would not give back by its text."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if type(value) in (str, bytes, bool, float) or (type(value) is int and abs(value) < 2**63):
        return value
    text = text_or_spoiled(value)
    return None if text is None or isinstance(text, BadValue) else text.decode()
