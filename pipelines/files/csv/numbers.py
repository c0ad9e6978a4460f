"""Weights with the decimal marks and digit grouping of spreadsheets."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.ambiguity import AmbiguousValueError, Convention
from beam_moments.transforms.decoding.columns.buffers import Floats, Mask, bytes_of
from beam_moments.transforms.decoding.columns.weights import (
    SPACE,
    PlainNumbers,
    matches,
    to_floats,
    trimmed,
)

_GROUPING = rf"(?:{SPACE}|'|\xe2\x80\x99)"
_EITHER_MARK = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _number_pattern(mark: str, other: str) -> str:
    # The last alternative is the Indian grouping, 12,34,567.
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPING})\d{{3}})+"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    )
    return rf"^[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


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
                numbers = to_floats(text)
            except pa.ArrowInvalid:
                pass
            else:
                undecided = self._mark is None and not self._convention.shows(".")
                if undecided and ord(".") in bytes_of(text):
                    self._choose_marks(text)
                return numbers
        text = trimmed(text)
        numbers = np.full(len(text), np.nan)
        rows = self._choose_marks(text) if self._mark is None else self._with_given_mark(text)
        for mark, chosen in rows.items():
            if chosen.any():
                bare = pc.replace_substring_regex(text.filter(chosen), rf"[^\deE+\-{mark}]", "")
                numbers[chosen] = to_floats(pc.replace_substring(bare, ",", "."))
        return numbers

    def _with_given_mark(self, text: pa.Array) -> dict[str, Mask]:
        return {mark: matches(text, _NUMBER[mark]) for mark in ".," if mark == self._mark}

    def _choose_marks(self, text: pa.Array) -> dict[str, Mask]:
        point, comma = matches(text, _NUMBER["."]), matches(text, _NUMBER[","])
        for mark, proof in ((".", point & ~comma), (",", comma & ~point)):
            if proof.any():
                self._convention.observe(mark)
                if self._convention.contradicted:
                    raise _ask_mark(proof, "has another decimal mark than earlier ones")
        either = matches(text, _EITHER_MARK)
        chosen = None
        if either.any():
            grouped = either & matches(text, ",")
            chosen = self._convention.apply(None if grouped.any() else self._presumed)
            if chosen is None:
                ambiguous = grouped if grouped.any() else either
                raise _ask_mark(ambiguous, "could have a decimal mark or a thousands separator")
        with_comma = (comma & ~point) | (either & (chosen == ","))
        return {".": point & ~with_comma, ",": with_comma}


def _ask_mark(rows: Mask, question: str) -> AmbiguousValueError:
    return AmbiguousValueError(int(rows.argmax()), f"{question}. Add --decimal . or --decimal ,")
