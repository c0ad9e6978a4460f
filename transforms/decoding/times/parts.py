"""A time that is spread over several fields, as in `Date+Time`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import keep_where, mask_of
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import as_text


def joined_time(whole: Column, parts: Sequence[Column]) -> Column:
    """Returns the parts' texts with spaces between them, or null where one of them is blank.

    `whole` is the field that is itself named `Date+Time`. A record that has it needs no parts.
    """
    if not whole.values.null_count:
        return whole
    texts = [pc.ascii_trim_whitespace(as_text(part.values).view(pa.string())) for part in parts]
    # Without its time of day, a date would be read as midnight.
    filled = np.logical_and.reduce([mask_of(pc.not_equal(text, "")) for text in texts])
    values = keep_where(pc.binary_join_element_wise(*texts, " ").view(pa.binary()), filled)
    if whole.values.null_count < len(values):
        values = pc.coalesce(as_text(whole.values), values)
    faults = {row: why for column in (whole, *parts) for row, why in column.faults.items()}
    return Column(values, faults, is_utc=all(part.is_utc for part in parts))
