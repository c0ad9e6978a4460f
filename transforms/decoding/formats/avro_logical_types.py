"""Readers of Avro's logical types, where fastavro has none or one that merges different values."""

import io
import struct
from collections.abc import Callable
from datetime import datetime, time, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from functools import partial
from typing import Any
from uuid import UUID

import fastavro

Schema = dict[str, Any]

_EPOCH = datetime(1970, 1, 1)
_EXACT = Context(MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX)
_FIXED_SIZES = {"uuid": 16, "duration": 12}


def is_valid(schema: Schema) -> bool:
    """Avro's specification has a reader ignore a logical type that is invalid."""
    name = schema["logicalType"]
    if name != "decimal":
        return "size" not in schema or schema["size"] == _FIXED_SIZES.get(str(name))
    precision, scale = schema.get("precision"), schema.get("scale", 0)
    if not (isinstance(precision, int) and isinstance(scale, int) and 0 <= scale <= precision):
        return False
    digits = len(str(2 ** (8 * schema["size"] - 1))) - 1 if "size" in schema else precision
    return 0 < precision <= digits


def _decimal(data: bytes, schema: Schema) -> Decimal:
    """fastavro would round a number that has more digits than the schema's precision."""
    return _EXACT.scaleb(int.from_bytes(data, signed=True), -schema.get("scale", 0))


def _big_decimal(data: bytes, _: Schema) -> Decimal:
    stream = io.BytesIO(data)
    digits, scale = (fastavro.schemaless_reader(stream, kind, None) for kind in ("bytes", "int"))
    if stream.tell() != len(data):
        raise ValueError("bytes remain after the scale")
    return _decimal(digits, {"scale": scale})


def _time(micros_per_tick: int, ticks: int, _: Schema) -> time:
    """fastavro would give a time of day for a negative number."""
    if not 0 <= (micros := ticks * micros_per_tick) < 86_400_000_000:
        raise ValueError("the time is outside the day")
    return (_EPOCH + timedelta(0, 0, micros)).time()


def _timestamp_nanos(zone: str, nanos: int, _: Schema) -> str:
    """Returns the time's text, since a datetime has no nanoseconds."""
    seconds, fraction = divmod(nanos, 10**9)
    text = f"{(_EPOCH + timedelta(0, seconds)).isoformat()}.{fraction:09}"
    return text.rstrip("0").rstrip(".") + zone


def _duration(data: bytes, _: Schema) -> str:
    """Returns ISO 8601 text. fastavro would take a month for 30 days."""
    months, days, millis = struct.unpack("<III", data)
    seconds = f"{millis // 1000}.{millis % 1000:03}".rstrip("0").rstrip(".")
    return f"P{months}M{days}DT{seconds}S"


# By fastavro's name for each: the type that is stored, and then the logical type.
READERS: dict[str, Callable[[Any, Schema], Any]] = {
    "bytes-decimal": _decimal,
    "fixed-decimal": _decimal,
    "bytes-big-decimal": _big_decimal,
    "fixed-uuid": lambda data, _: UUID(bytes=data),
    "int-time-millis": partial(_time, 1000),
    "long-time-micros": partial(_time, 1),
    "long-timestamp-nanos": partial(_timestamp_nanos, "Z"),
    "long-local-timestamp-nanos": partial(_timestamp_nanos, ""),
    "fixed-duration": _duration,
}
