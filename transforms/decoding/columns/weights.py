"""Columns of weights."""

from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.buffers import (
    Floats,
    Mask,
    keep_where,
    mask_of,
)
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.text.messages import Message, Setting

# Below this a whole number is the same as int64 and as float64, whichever its batch needs.
MAX_WEIGHT = 2**53

# The patterns run over bytes, so other characters are spelled as UTF-8.
SPACE = r"(?:\s|\xc2\xa0|\xe2\x80[\xaf\x89])"
_MINUS = r"\xe2\x88\x92"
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
    WeightFault.NEGATIVE: "is negative",
    WeightFault.FRACTIONAL: "is a fraction",
    WeightFault.TOO_LARGE: "is beyond the limit of 2^53",
}
UNSIGNED_REMEDIES: dict[int, Message] = {
    WeightFault.FRACTIONAL: Message(
        "a sketch in {} takes only whole weights", Setting("estimators")
    )
}
REMEDIES = UNSIGNED_REMEDIES | {
    WeightFault.NEGATIVE: Message("{} allows negative weights", Setting("signed", True))
}


class PlainNumbers:
    """Numbers as programs write them: a decimal point and no grouping."""

    def read(self, text: pa.Array) -> Floats:
        """The numbers, with NaN for what is not one."""
        try:
            return to_floats(text)
        except pa.ArrowInvalid:
            text = trimmed(text)
            return to_floats(keep_where(text, matches(text, _PLAIN)))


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


def matches(text: pa.Array, pattern: str) -> Mask:
    return mask_of(pc.match_substring_regex(text, pattern))


def trimmed(text: pa.Array) -> pa.Array:
    if not matches(text, r"[^!-~]").any():
        return text
    text = pc.replace_substring_regex(text, f"^{SPACE}+|{SPACE}+$", "")
    return pc.replace_substring_regex(text, _MINUS, "-")


def to_floats(text: pa.Array) -> Floats:
    numbers: Floats = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return numbers
