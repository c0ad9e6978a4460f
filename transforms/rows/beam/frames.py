"""Frames of pandas, polars and their like, read without importing the library."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.sketches.hashing.frame_columns import unwrapped


def is_frame(element: object) -> bool:
    kind = type(element)
    return hasattr(kind, "columns") and any(
        hasattr(kind, protocol) for protocol in ("__arrow_c_stream__", "__dataframe__")
    )


def column_names(frame: Any) -> list[str]:
    return list(map(str, [*frame.columns, *_index_names(frame)]))


def read_columns(
    frame: Any, wanted: Collection[str], warnings: InputWarnings
) -> dict[str, pa.Array | pa.ChunkedArray | list[Any]]:
    """Each wanted column in Arrow or, where it holds Python objects, as a list of them."""
    labels = [label for label in frame.columns if str(label) in wanted]
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"the frame has two columns of one name among {labels}: rename one")
    columns = {
        str(name): frame.index.get_level_values(name)
        for name in _index_names(frame)
        if str(name) in wanted
    }
    columns |= {str(label): frame[label] for label in labels}
    return {name: _values(name, column, warnings) for name, column in columns.items()}


def _index_names(frame: Any) -> list[Any]:
    names = getattr(getattr(frame, "index", None), "names", ())
    return [name for name in names if name is not None]


def _values(name: str, column: Any, warnings: InputWarnings) -> Any:
    values = unwrapped(column)
    if not isinstance(values, np.ndarray):
        return values
    # A column that numpy holds has no nulls of its own, so pandas writes NaN for them.
    if values.dtype == np.float64 and np.isnan(values).any() and (np.abs(values) > 2**53).any():
        warnings.warn(
            f"rounded {name}",
            f"The column {name!r} holds floats beyond 2^53 beside NaN. If those were integers, "
            'pandas has rounded them and distinct keys have merged. Use the dtype "Int64".',
        )
    try:
        # Left to choose a type for objects, Arrow would change some to suit the others.
        return pa.array(values, pa.binary() if values.dtype == object else None, from_pandas=True)
    except (pa.ArrowException, UnicodeError):
        nulls = np.asarray(column.isna()).tolist()
        return [None if null else each for each, null in zip(values.tolist(), nulls, strict=True)]
