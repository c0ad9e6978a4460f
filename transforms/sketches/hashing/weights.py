"""Checks the numbers that come with a batch's keys, such as weights, and gives them one type."""

import contextlib
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing.frame_columns import unwrapped
from beam_moments.transforms.sketches.hashing.keys import Keys

# Far above any real quantity, and low enough that no total or square of one overflows.
MAX_WEIGHT = 1e100

Weights = NDArray[np.float64]

_EXACT_BITS = 53
_Number = numbers.Real | Decimal | np.bool_


def align_weights(keys: Keys, weights: Any, *, per_row: bool) -> tuple[Keys, Weights]:
    """Pairs each key with a finite float weight, leaving out the keys whose weight is zero.

    There is a weight for each row of the batch or, unless `per_row`, for each key that is present.
    """
    values = _of_present_keys(keys, _to_array(weights, "weight"), "weight", per_row)
    rows, floats = float_weights(values)
    return keys if rows is None else keys.take(rows), floats


def float_weights(values: NDArray[Any]) -> tuple[NDArray[np.intp] | None, Weights]:
    """Returns finite floats other than zero, and the row of each unless they are one to a row.

    An integer that a float cannot hold becomes several floats, which add up to it exactly.
    """
    if not len(values):
        return None, np.empty(0)
    rows = None
    if values.dtype.kind == "O":
        rows, values = _split(values.tolist())
    least, most = float(values.min()), float(values.max())
    if not -MAX_WEIGHT <= least <= most <= MAX_WEIGHT:
        raise _out_of_range(most if least >= -MAX_WEIGHT else least)
    if values.dtype.kind in "iu" and max(-least, most) >= 2.0**_EXACT_BITS:
        rows, values = _split(values.tolist())
    if least <= 0 <= most:
        counted = np.flatnonzero(values != 0)
        rows, values = counted if rows is None else rows[counted], values[counted]
    return rows, values.astype(np.float64)


def align_integers(
    keys: Keys, column: Any, name: str, *, per_row: bool
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """A new array with a 64-bit integer for each key, and which were null or NaN and are now 0."""
    column, null = unwrapped(column), None
    if isinstance(column, list | tuple) and set(map(type, column)) == {int, type(None)}:
        with contextlib.suppress(OverflowError):
            column = pa.array(column, pa.int64())
    if isinstance(column, pa.Array | pa.ChunkedArray) and pa.types.is_integer(column.type):
        column, null = column.fill_null(0), np.asarray(column.is_null())
    values = _of_present_keys(keys, _to_array(column, name), name, per_row)
    if null is not None:
        null = _of_present_keys(keys, null, name, per_row)
    elif values.dtype.kind in "fO":
        null = (values != values) | np.equal(values, np.array(None))
        values = np.where(null, 0, values)
    else:
        null = np.zeros(len(values), np.bool_)
    if not np.can_cast(values.dtype, np.int64):
        if values.dtype.kind == "O" and not all(isinstance(v, _Number) for v in values):
            raise TypeError(f"{name}s must be numbers")
        with np.errstate(invalid="ignore"):
            unfit = (values % 1 != 0) | (values < -(2**63)) | (values >= 2**63)
        if unfit.any():
            raise ValueError(f"{name}s must be whole numbers of 64 bits, not {values[unfit][0]}")
    return values.astype(np.int64), null


def _of_present_keys(keys: Keys, values: NDArray[Any], name: str, per_row: bool) -> NDArray[Any]:
    rows = len(keys) if keys.present is None else len(keys.present)
    if values.shape != (rows,) and (per_row or values.shape != (len(keys),)):
        raise ValueError(f"expected one {name} for each of {rows} keys, not shape {values.shape}")
    return values if len(values) == len(keys) else values[keys.present]


def _to_array(weights: Any, name: str) -> NDArray[Any]:
    weights = unwrapped(weights)
    if isinstance(weights, pa.Array | pa.ChunkedArray):
        if pa.types.is_dictionary(weights.type):
            weights = weights.cast(weights.type.value_type)
        if weights.null_count:
            weights = weights.to_pylist()
    values = np.asarray(weights)
    if values.dtype.kind not in "biufO":
        raise TypeError(f"{name}s must be numbers, not {values.dtype}")
    # numpy rounds the large integers of a list to floats when their neighbours do not fit int64.
    inferred = values.dtype.kind == "f" and isinstance(weights, list | tuple)
    if inferred and (np.abs(values) >= 2.0**_EXACT_BITS).any():
        return np.array(weights, object)
    return values


def _split(weights: list[Any]) -> tuple[NDArray[np.intp], Weights]:
    rows, pieces = [], []
    for row, weight in enumerate(weights):
        if weight is None:
            raise _out_of_range(weight)
        if not isinstance(weight, _Number):
            raise TypeError(f"weights must be numbers, not {type(weight).__name__}")
        rest: Any = weight
        if isinstance(weight, numbers.Integral) or _is_whole(weight):
            rest = int(rest)
            if abs(rest) > MAX_WEIGHT:
                raise _out_of_range(f"an integer of {rest.bit_length()} bits")
            while (excess := rest.bit_length() - _EXACT_BITS) > 0:
                piece = (abs(rest) >> excess << excess) * (1 if rest > 0 else -1)
                rows.append(row)
                pieces.append(float(piece))
                rest -= piece
        rows.append(row)
        pieces.append(float(rest))
    return np.array(rows, np.intp), np.array(pieces)


def _is_whole(weight: Any) -> bool:
    return abs(float(weight)) <= MAX_WEIGHT and weight == int(weight)


def _out_of_range(weight: object) -> ValueError:
    return ValueError(
        f"a weight must be a finite number within ±{MAX_WEIGHT:g}, not {weight}; "
        f"no sketch can count it"
    )
