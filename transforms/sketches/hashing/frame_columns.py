"""Reads the columns of pandas, polars and other frame libraries, without importing any.

A column with nulls of its own must not pass through numpy, which would make floats of its
integers and NaN of its nulls.
"""

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa

_ARROW_REFUSALS = (pa.ArrowException, TypeError, ValueError, OverflowError)


def is_column(value: object) -> bool:
    """Whether it offers itself to numpy or to Arrow as an array."""
    protocols = ("__array__", "__arrow_c_stream__", "__arrow_c_array__")
    return not isinstance(value, np.generic) and any(hasattr(type(value), p) for p in protocols)


def unwrapped(column: Any) -> Any:
    """A column as an Arrow array, a plain numpy array or a list. Anything else is left as it is."""
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()
    if isinstance(column, list | pa.Array | pa.ChunkedArray) or not is_column(column):
        return column
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) or len(getattr(column, "shape", ())) > 1:
        return np.asarray(column)
    if hasattr(dtype, "na_value"):
        return _from_pandas_extension(column)
    if str(dtype) == "Object":  # polars would hand Arrow the objects' addresses.
        return list(column)
    try:
        if hasattr(column, "__arrow_c_stream__"):
            return pa.chunked_array(column)
        if hasattr(column, "__arrow_c_array__"):
            return pa.array(column)
    except _ARROW_REFUSALS:
        return list(column)  # A type that Arrow lacks, such as polars' Int128.
    return np.asarray(column)


def _from_pandas_extension(column: Any) -> Any:
    categories = getattr(column.dtype, "categories", None)
    if getattr(categories, "tz", None):  # Arrow 21 would drop the zone, and so change the keys.
        column = column.astype(column.dtype.categories.dtype)
    # Arrow would force objects of several types into one, and make lists of tuples.
    if categories is None or categories.dtype != object or categories.inferred_type == "string":
        with contextlib.suppress(*_ARROW_REFUSALS):
            values = pa.array(column)
            if "extension<pandas." not in str(values.type):  # A period would become an integer.
                return values
    values = np.array(column.astype(object))
    values[np.asarray(column.isna())] = None
    return values.tolist()
