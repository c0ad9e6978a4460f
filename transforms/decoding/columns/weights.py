"""Columns of weights, with the decimal marks and digit grouping of spreadsheets."""

from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.ambiguity import AmbiguousValueError, Convention
from beam_moments.transforms.decoding.columns.buffers import (
    Floats,
    Mask,
    bytes_of,
    keep_where,
    mask_of,
)
from beam_moments.transforms.decoding.columns.values import as_text

# Below this a whole number is the same as int64 and as float64, whichever its batch needs.
MAX_WEIGHT = 2**53

# The patterns run over bytes, so other characters are spelled as UTF-8.
_SPACE = r"(?:\s|\xc2\xa0|\xe2\x80[\xaf\x89])"
_MINUS = r"\xe2\x88\x92"
_GROUPING = rf"(?:{_SPACE}|'|\xe2\x80\x99)"
_EITHER_MARK = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _number_pattern(mark: str, other: str) -> str:
    # The last alternative is the Indian grouping, 12,34,567.
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPING})\d{{3}})+"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    )
    return rf"^[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = r"^[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$"


class WeightFault(IntEnum):
    NONE = 0
    ABSENT = 1
    UNREADABLE = 2
    NEGATIVE = 3
    FRACTIONAL = 4
    TOO_LARGE = 5


REASONS: dict[int, str] = {
    WeightFault.ABSENT: "is missing",
    WeightFault.UNREADABLE: "is not a number",
    WeightFault.NEGATIVE: "is negative; --signed allows negative weights",
    WeightFault.FRACTIONAL: "is a fraction, and a chosen --estimator takes only whole weights",
    WeightFault.TOO_LARGE: "is beyond the limit of 2^53",
}


class PlainNumbers:
    """Numbers as programs write them: a decimal point and no grouping."""

    def read(self, text: pa.Array) -> Floats:
        """The numbers, with NaN for what is not one."""
        try:
            return _to_floats(text)
        except pa.ArrowInvalid:
            text = _trimmed(text)
            return _to_floats(keep_where(text, _matches(text, _PLAIN)))


class SpreadsheetNumbers(PlainNumbers):
    """Numbers in one column of a table: 1234.5, 1,234.5, 1.234,5 or 1 234,5.

    Only a value such as 1,234 has two readings. The rest of the column settles it, or else
    `presumed`, which holds only for a value that has that mark.
    """

    def __init__(self, mark: str | None, presumed: str | None) -> None:
        self._mark = mark
        self._presumed = presumed
        self._convention: Convention[str] = Convention()

    def read(self, text: pa.Array) -> Floats:
        if (self._mark or self._presumed) == "." and not self._convention.shows(","):
            try:
                numbers = _to_floats(text)
            except pa.ArrowInvalid:
                pass
            else:
                undecided = self._mark is None and not self._convention.shows(".")
                if undecided and ord(".") in bytes_of(text):
                    self._choose_marks(text)
                return numbers
        text = _trimmed(text)
        numbers = np.full(len(text), np.nan)
        rows = self._choose_marks(text) if self._mark is None else self._with_given_mark(text)
        for mark, chosen in rows.items():
            if chosen.any():
                bare = pc.replace_substring_regex(text.filter(chosen), rf"[^\deE+\-{mark}]", "")
                numbers[chosen] = _to_floats(pc.replace_substring(bare, ",", "."))
        return numbers

    def _with_given_mark(self, text: pa.Array) -> dict[str, Mask]:
        return {mark: _matches(text, _NUMBER[mark]) for mark in ".," if mark == self._mark}

    def _choose_marks(self, text: pa.Array) -> dict[str, Mask]:
        point, comma = _matches(text, _NUMBER["."]), _matches(text, _NUMBER[","])
        for mark, proof in ((".", point & ~comma), (",", comma & ~point)):
            if proof.any():
                self._convention.observe(mark)
                if self._convention.contradicted:
                    raise _ask_mark(proof, "has another decimal mark than earlier weights")
        either = _matches(text, _EITHER_MARK)
        chosen = None
        if either.any():
            grouped = either & _matches(text, ",")
            chosen = self._convention.apply(None if grouped.any() else self._presumed)
            if chosen is None:
                ambiguous = grouped if grouped.any() else either
                raise _ask_mark(ambiguous, "could have a decimal mark or a thousands separator")
        with_comma = (comma & ~point) | (either & (chosen == ","))
        return {".": point & ~with_comma, ",": with_comma}


def read_weights(
    values: pa.Array, numbers: PlainNumbers, signed: bool, whole: bool
) -> tuple[pa.Array, NDArray[np.uint8]]:
    """The weights, with 0 for a bad one, and for each its WeightFault."""
    if pa.types.is_integer(values.type) or values.type == pa.float64():
        weights = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    else:
        weights = numbers.read(as_text(values))
    faults = np.zeros(len(values), np.uint8)
    fractional = weights != np.floor(weights)
    if whole:
        faults[fractional] = WeightFault.FRACTIONAL
    if not signed:
        faults[weights < 0] = WeightFault.NEGATIVE
    faults[np.abs(weights) >= MAX_WEIGHT] = WeightFault.TOO_LARGE
    faults[np.isnan(weights)] = WeightFault.UNREADABLE
    faults[mask_of(values.is_null())] = WeightFault.ABSENT
    good = faults == WeightFault.NONE
    weights = np.where(good, weights, 0.0)
    return pa.array(weights if (fractional & good).any() else weights.astype(np.int64)), faults


def _ask_mark(rows: Mask, question: str) -> AmbiguousValueError:
    return AmbiguousValueError(int(rows.argmax()), f"{question}. Add --decimal . or --decimal ,")


def _matches(text: pa.Array, pattern: str) -> Mask:
    return mask_of(pc.match_substring_regex(text, pattern))


def _trimmed(text: pa.Array) -> pa.Array:
    if not _matches(text, r"[^!-~]").any():
        return text
    text = pc.replace_substring_regex(text, f"^{_SPACE}+|{_SPACE}+$", "")
    return pc.replace_substring_regex(text, _MINUS, "-")


def _to_floats(text: pa.Array) -> Floats:
    numbers: Floats = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return numbers
