"""The row in the form that Beam's sinks take: flat, and with a schema."""

# Beam's schemas do not understand `str | None`.
# ruff: noqa: UP045

import base64
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Optional

import apache_beam as beam

from beam_moments.transforms.rows.row import MOMENTS, Number, Row


class BusyKey(NamedTuple):
    """The key's true count is certain to lie within the bounds."""

    key: str
    count: float  # type: ignore[assignment]
    lower: float
    upper: float


class MomentsRow(NamedTuple):
    """What is reported for one field, group and window.

    Estimates are floats, since F3 soon passes 64 bits. A bound that does not exist is infinite.
    Times are ISO text, since Beam's Parquet sink refuses its own Timestamp.
    """

    field: str
    group: Optional[str]
    window_start: Optional[str]
    window_end: Optional[str]
    records: int
    missing: int
    undecodable: int
    bad_weight: int
    exact: bool
    f0: float
    f0_lower: float
    f0_upper: float
    f1: float
    f1_lower: float
    f1_upper: float
    f2: float
    f2_lower: float
    f2_upper: float
    f3: float
    f3_lower: float
    f3_upper: float
    f_inf: float
    f_inf_lower: float
    f_inf_upper: float
    entropy: float
    entropy_lower: float
    entropy_upper: float
    effective_keys: float
    effective_keys_lower: float
    effective_keys_upper: float
    top: Sequence[BusyKey]
    sketch: Optional[bytes]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON: an infinite number is None, and the sketch is base64."""
        plain = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in self._asdict().items()
        }
        plain["top"] = [key._asdict() for key in self.top]
        plain["sketch"] = self.sketch and base64.b64encode(self.sketch).decode()
        return plain


beam.coders.registry.register_coder(MomentsRow, beam.coders.RowCoder)


def flattened(row: Row, window_start: str | None, window_end: str | None) -> MomentsRow:
    numbers: list[Number | None] = []
    exact = True
    for name in MOMENTS:
        estimate = row.estimates[name]
        numbers += estimate.value, estimate.lower, estimate.upper
        exact &= estimate.exact
    skipped = row.skipped
    return MomentsRow._make(
        (
            *(row.field, row.group, window_start, window_end, row.records),
            *(skipped.missing, skipped.undecodable, skipped.bad_weight, exact),
            *[math.inf if number is None else float(number) for number in numbers],
            [BusyKey(k.key, float(k.count), float(k.lower), float(k.upper)) for k in row.top],
            row.sketch,
        )
    )
