"""Decodes a batch of JSON records in few calls, yet as if each stood alone.

Records that start with `{` and end with `}` are joined by line ends and decoded together. Two of
them cannot fuse: a JSON string cannot hold a line end, and outside strings `}` is never followed
by `{` within one value. So each gives at least one value, and when there are as many values as
records each gave exactly one. Otherwise they are decoded again, one by one.
"""

import json
from collections.abc import Callable
from decimal import Decimal
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import Mask, mask_of, offsets_and_bytes
from beam_moments.transforms.decoding.columns.values import OUT_OF_RANGE

_FAILURES = (ValueError, RecursionError, ArithmeticError, msgspec.MsgspecError)
# Records are decoded this many at a time, so a bad one makes only this many be decoded twice.
_RUN_RECORDS = 256
# Decimal keeps every digit, where floats would make one key of several numbers.
_whole = msgspec.json.Decoder(float_hook=Decimal)


class JsonRecords:
    """Decodes to `kind` or, failing that, to dictionaries and lists.

    A record that is null or undecodable gives `nothing`.
    """

    def __init__(self, kind: Any = Any, nothing: Any = None) -> None:
        self._decoder = msgspec.json.Decoder(kind, float_hook=Decimal)
        self._nothing = nothing
        # The rows of the last batch that may hold a JSON value other than an object.
        self.others: list[int] = []

    def decode(self, records: pa.Array) -> tuple[list[Any], dict[int, str]]:
        """The decoded records, and why each undecodable one is so."""
        braced = _are_braced(records)
        faults: dict[int, str] = {}
        self.others = []
        if braced.all():
            return self._decode_together(records, faults), faults
        decoded = [self._nothing] * len(records)
        if braced.any():
            filler = b"null" if self._nothing is None else b"{}"
            decoded = self._decode_together(pc.if_else(braced, records, filler), faults)
        others = np.flatnonzero(~braced & mask_of(records.is_valid()))
        self.others = others.tolist()
        for row, payload in zip(self.others, records.take(others).to_pylist(), strict=True):
            decoded[row] = self._decode_alone(payload, row, faults)
        return decoded, faults

    def _decode_together(self, records: pa.Array, faults: dict[int, str]) -> list[Any]:
        offsets, data = offsets_and_bytes(pc.binary_replace_slice(records, 0, 0, b"\n"))
        edges = [*offsets[:-1:_RUN_RECORDS].tolist(), len(data)]
        decoded: list[Any] = []
        for start, end in pairwise(edges):
            first = len(decoded)
            try:
                run = self._decoder.decode_lines(data.data[start:end])
            except _FAILURES:
                run = []
            if len(run) != min(_RUN_RECORDS, len(records) - first):
                payloads = enumerate(records.slice(first, _RUN_RECORDS).to_pylist(), first)
                run = [self._decode_alone(payload, row, faults) for row, payload in payloads]
            decoded += run
        return decoded

    def _decode_alone(self, payload: bytes, row: int, faults: dict[int, str]) -> Any:
        try:
            record = self._decoder.decode(payload)
        except _FAILURES as error:
            try:
                record = _decode_tolerantly(payload)
            except _FAILURES as second:
                faults[row] = _reason(second if isinstance(second, RecursionError) else error)
                return self._nothing
        return self._nothing if record is None else record


def _are_braced(records: pa.Array) -> Mask:
    """Which records run from `{` to `}`, with at most a line end after it."""
    offsets, data = offsets_and_bytes(records)
    if not len(data):
        return np.zeros(len(records), bool)
    starts, lasts = offsets[:-1], offsets[1:] - 1
    lasts = lasts - (data.take(lasts, mode="clip") == ord("\n"))
    braced: Mask = (lasts > starts) & (data.take(starts, mode="clip") == ord("{"))
    braced &= data.take(lasts, mode="clip") == ord("}")
    return braced & mask_of(records.is_valid()) if records.null_count else braced


def decode_text(text: str | bytes) -> Any:
    """One JSON value, as dictionaries and lists. Raises ValueError or RecursionError."""
    try:
        return _whole.decode(text)
    except _FAILURES:
        return _decode_tolerantly(text)


def _decode_tolerantly(text: str | bytes) -> Any:
    """Slower, but a value that msgspec refuses is kept, so that it spoils no other field.

    It also takes a byte-order mark, and the NaN and Infinity that Python writes.
    """
    if isinstance(text, bytes):
        text = text.decode(errors="surrogateescape")
    return _tolerant.decode(text.removeprefix("\ufeff"))


def _in_range(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        try:
            return parse(text)
        except (ValueError, ArithmeticError):
            return OUT_OF_RANGE

    return number


_tolerant = json.JSONDecoder(
    parse_float=_in_range(Decimal), parse_int=_in_range(int), parse_constant=str
)


def _reason(error: BaseException) -> str:
    if isinstance(error, RecursionError):
        return "JSON nested too deeply"
    if isinstance(error, msgspec.ValidationError | ArithmeticError | UnicodeError):
        return "not a JSON object"
    return f"not JSON ({str(error).removeprefix('JSON is malformed: ').lower()})"
