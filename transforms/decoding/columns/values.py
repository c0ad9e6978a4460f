"""The text of a value, so that one value is one key in every format."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal, InvalidOperation
from types import NoneType
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.sketches.hashing.value_text import (
    TextualValue,
    column_text,
    is_textual,
    text_of,
    without_trailing_zeros,
)

# Marks a field that a record does not have, as None marks one that it has and is null.
ABSENT = msgspec.UNSET

# Numbers are written out in full up to this power of ten, which covers every float.
_MAX_EXPONENT = 400
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


class FieldFault(str):
    """Why a value is unreadable, as in "holds ...". The field's name is added once it is known."""


def describe_fault(name: str, reason: str) -> str:
    return f"the field {name!r} {reason}" if isinstance(reason, FieldFault) else reason


class BadValue:
    """Stands for an unreadable value. It makes a record undecodable only for paths that meet it."""

    def __init__(self, what: str) -> None:
        self.reason = what if isinstance(what, FieldFault) else FieldFault(f"holds {what}")


OUT_OF_RANGE = BadValue("a date, time or number that is out of range")
NOT_UNICODE = BadValue("text that is not valid Unicode, such as half an emoji")
TOO_DEEP = BadValue("a value that is nested too deeply")
NOT_A_LIST = BadValue("a value that is not a list of records")


class BadValueError(Exception):
    """Some value has no text of its own. Holds a BadValue."""


class Elements(list[Any]):
    """What a path with `[]` found in one record."""


class RecordList(list[Any]):
    """What a path that ends in `paths.AS_LIST` found in one record."""


class WrappedValue(dict[str, Any]):
    """A message that stands for a JSON value, its `meaning`. A path may lead into either."""

    def __init__(self, fields: Mapping[str, Any], meaning: Any) -> None:
        super().__init__(fields)
        self.meaning = meaning


def to_array(values: list[Any]) -> pa.Array:
    """Decoded values as a column: int64 if all fit, otherwise their text. Raises BadValueError."""
    try:
        return pa.array(values, pa.binary())
    except (pa.ArrowException, UnicodeError):
        kinds = set(map(type, values)) - {NoneType}
    if type(ABSENT) in kinds:
        return to_array([None if value is ABSENT else value for value in values])
    if kinds == {bool}:
        return as_text(pa.array(values, pa.bool_()))
    if kinds == {int}:
        try:
            return pa.array(values, pa.int64())
        except (OverflowError, pa.ArrowException):
            pass
    elif kinds <= {int, float, Decimal}:
        return _plain_numbers(pa.array([None if each is None else str(each) for each in values]))
    return pa.array(list(map(_text_of, values)), pa.binary())


def text_or_spoiled(value: Any) -> bytes | BadValue | None:
    try:
        return _text_of(value)
    except BadValueError as error:
        spoiled: BadValue = error.args[0]
        return spoiled


def as_container(value: Any) -> Any:
    """Python's other records and sequences as a dict or a list. Anything else stays as it is."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return list(value)
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value


def as_text(values: pa.Array) -> pa.Array:
    """A column of any type as a binary array of its values' text."""
    kind = values.type
    if kind == pa.binary():
        return values
    if pa.types.is_dictionary(kind):
        return as_text(values.dictionary).take(values.indices)
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _plain_numbers(values.cast(pa.string()))
    if is_textual(kind):
        return column_text(values)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_temporal(kind):
        return values.cast(pa.string()).cast(pa.binary())
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return as_text(to_array(to_python(values)))
    return values.cast(pa.binary())


def to_python(values: pa.Array) -> list[Any]:
    """Nested Arrow values as the lists and dictionaries that JSON would give."""
    try:
        # A map may have a key twice. The last is taken, as in JSON.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            decoded: list[Any] = values.to_pylist(maps_as_pydicts="lossy")
    except (OverflowError, ValueError) as error:
        if len(values) == 1:
            return [NOT_UNICODE if isinstance(error, UnicodeError) else OUT_OF_RANGE]
        half = len(values) // 2
        return to_python(values[:half]) + to_python(values[half:])
    return decoded


def is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def _text_of(value: Any) -> bytes | None:
    if value is None or value is ABSENT:
        return None
    try:
        text = _spelled(value)
        return text.encode() if isinstance(text, str) else text
    except UnicodeError:
        raise BadValueError(NOT_UNICODE) from None
    except RecursionError:
        raise BadValueError(TOO_DEEP) from None
    except (OverflowError, ValueError):
        raise BadValueError(OUT_OF_RANGE) from None
    except TypeError:
        raise BadValueError(BadValue("a map whose keys have no text")) from None


def _spelled(value: Any) -> str | bytes | None:
    if isinstance(value, (str, bytes)):
        return value
    if isinstance(value, (dict, list)):
        return _as_json(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, float | Decimal | np.floating):
        return _plain_number(str(value))
    if isinstance(value, bytearray | memoryview):
        return bytes(value)
    plain = _plain(value)
    return None if plain is None else _spelled(plain)


def _as_json(value: dict[Any, Any] | list[Any]) -> bytes:
    if type(value) in (Elements, RecordList):
        raise BadValueError(BadValue("several keys"))
    try:
        return _nested.encode(value)
    except TypeError:
        # A map whose keys are not strings cannot be sorted until they are.
        return _nested.encode(msgspec.to_builtins(value, str_keys=True, enc_hook=_plain))


def _plain(value: Any) -> Any:
    """What JSON can hold, in place of a value that it cannot."""
    if isinstance(value, BadValue):
        raise BadValueError(value)
    if isinstance(value, TextualValue):
        return text_of(value)
    if type(value).__name__ == "NAType":
        # pandas' null.
        return None
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "to_utc_datetime"):
        # Beam's Timestamp.
        return value.to_utc_datetime(has_tz=True)
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    container = as_container(value)
    return str(value) if container is value else container


_nested = msgspec.json.Encoder(order="sorted", decimal_format="number", enc_hook=_plain)


def _plain_numbers(numbers: pa.Array) -> pa.Array:
    unusual = pc.match_substring_regex(numbers, r"[a-zA-Z]|^-0(\.0*)?$").fill_null(False)
    plain = without_trailing_zeros(numbers)
    if unusual.true_count:
        rewritten = [_plain_number(each) for each in numbers.filter(unusual).to_pylist()]
        plain = pc.replace_with_mask(plain, unusual, pa.array(rewritten))
    return plain.cast(pa.binary())


def _plain_number(text: str) -> str:
    """A number without exponent or trailing zeros, and with every digit that it had."""
    if text in _NOT_FINITE:
        return _NOT_FINITE[text]
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    if number.is_zero():
        return "0"
    if not number.is_finite() or abs(number.adjusted()) > _MAX_EXPONENT:
        return str(number)
    plain = f"{number:f}"
    return plain.rstrip("0").rstrip(".") if "." in plain else plain
