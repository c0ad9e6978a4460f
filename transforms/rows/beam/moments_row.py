"""The row in the form that Beam's sinks take: flat, and with a schema."""

# Beam's schemas do not understand `str | None`.
# ruff: noqa: UP045

import base64
import math
from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple, Optional

import apache_beam as beam

from beam_moments.transforms.rows.row import MOMENTS, Row


class BusyKey(NamedTuple):
    """One of the busiest keys of a `MomentsRow`.

    Attributes:
        key: The key, as text for display.
        count: Its estimated count.
        lower, upper: Bounds that always hold the true count.
    """

    key: str
    count: float  # type: ignore[assignment]
    lower: float
    upper: float


class MomentsRow(NamedTuple):
    """What is reported for one field, group and window. It is a named tuple with a Beam schema.

    A window without records has no row. A row does not name its `where`, so keep the rows of each
    filter apart. The commands `dashboard`, `changes`, `rollup` and `compare` read these rows from
    Parquet, JSON Lines or a topic.

    Attributes:
        field, group: What was counted. `group` is None without `by`.
        window_start, window_end: ISO text in UTC, since Beam's Parquet sink refuses its own
            Timestamp. None in the global window, and outside the years 1 to 9999.
        records: All records of the group and window, counted or not.
        missing, undecodable, bad_weight: The records that were not counted, by cause.
        exact: Whether every number in the row is exact, but for rounding to a float.
        f0, f1, f2, f3, f_inf, entropy, effective_keys: The answers of a `Report`. They are floats,
            since F3 soon passes 64 bits.
        f0_lower, f1_lower, f2_lower, f3_lower, f_inf_lower, entropy_lower, effective_keys_lower:
            Their lower bounds.
        f0_upper, f1_upper, f2_upper, f3_upper, f_inf_upper, entropy_upper, effective_keys_upper:
            Their upper bounds. One that does not exist is infinite.
        top: The busiest keys first, each a `BusyKey`.
        sketch: The bytes of the row's `Profile` with `keep_sketches`, and otherwise None.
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

    @property
    def estimates(self) -> Sequence["NamedEstimate"]:
        """The answers of the job's `repeats` and `estimators`. Other jobs lack this field.

        Each has a `name`, a `value`, a `lower` and an `upper`.
        """
        raise AttributeError(
            "a row has `estimates` only if its job was given `estimators` or `repeats`"
        )

    def to_dict(self) -> dict[str, Any]:
        """Returns plain values for JSON: an infinite number is None, and the sketch is base64.

        After a shuffle, a worker in another process rebuilds a row from its schema, without its
        methods. `beam.Map(MomentsRow.to_dict)` works on either form.
        """
        plain = _finite_or_none(self)
        plain["top"] = [key._asdict() for key in self.top]
        plain["sketch"] = self.sketch and base64.b64encode(self.sketch).decode()
        if "estimates" in plain:
            plain["estimates"] = list(map(_finite_or_none, plain["estimates"]))
        return plain


class NamedEstimate(NamedTuple):
    """The answer of one of a job's `estimators`."""

    name: str
    value: float
    lower: float
    upper: float


_COLUMNS = {**MomentsRow.__annotations__, "estimates": Sequence[NamedEstimate]}


class MomentsRowWithEstimates(namedtuple("_Columns", _COLUMNS), MomentsRow):  # type: ignore[misc]
    """The row of a job with `estimators`. Other jobs' tables do not gain its last column."""

    __slots__ = ()
    __annotations__ = _COLUMNS


beam.coders.registry.register_coder(MomentsRow, beam.coders.RowCoder)
beam.coders.registry.register_coder(MomentsRowWithEstimates, beam.coders.RowCoder)


def flattened(row: Row, window_start: str | None, window_end: str | None) -> MomentsRow:
    numbers: list[float] = []
    exact = True
    for estimate in row.estimates.values():
        bounded = estimate.value, estimate.lower, estimate.upper
        numbers += [math.inf if number is None else float(number) for number in bounded]
        exact &= estimate.exact
    skipped, extras = row.skipped, 3 * len(MOMENTS)
    values = (
        *(row.field, row.group, window_start, window_end, row.records),
        *(skipped.missing, skipped.undecodable, skipped.bad_weight, exact),
        *numbers[:extras],
        [BusyKey(k.key, float(k.count), float(k.lower), float(k.upper)) for k in row.top],
        row.sketch,
    )
    if len(numbers) == extras:
        return MomentsRow._make(values)
    named = [
        NamedEstimate(name, *numbers[3 * at : 3 * at + 3]) for at, name in enumerate(row.estimates)
    ]
    return tuple.__new__(MomentsRowWithEstimates, (*values, named[len(MOMENTS) :]))


def _finite_or_none(values: Any) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in values._asdict().items()
    }
