"""Converts rows of either kind, the command's or a MomentsRow, to a Row. It loads no Beam."""

import math
import sys
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec

from beam_moments.transforms.rows.row import (
    MOMENTS,
    SCHEMA,
    Row,
    RowEstimate,
    RowTopKey,
    Skipped,
)

# The confidence of a Row that was a MomentsRow, which does not state one. No job can have it.
UNSTATED_CONFIDENCE = 0.0

_NEVER_COUNTS = ("entropy", "effective_keys")


class _NamedEstimate(msgspec.Struct):
    name: str
    value: float | None
    lower: float | None
    upper: float | None


_Flat = msgspec.defstruct(
    "_Flat",
    [
        ("field", str),
        ("group", str | None),
        *((name, datetime | None) for name in ("window_start", "window_end")),
        *((name, int) for name in ("records", *Skipped.__struct_fields__)),
        ("exact", bool),
        *((name + end, float | None) for name in MOMENTS for end in ("", "_lower", "_upper")),
        ("top", list[RowTopKey]),
        ("sketch", bytes | None, None),
        ("estimates", list[_NamedEstimate] | None, None),
    ],
)


def to_row(value: object, source: str = "") -> Row:
    """Returns the value as a Row, or raises a ValueError that says why it is none.

    It takes a Row or the dict of its JSON, and a MomentsRow: as a named tuple, a `beam.Row`, its
    `to_dict()` or a dict from Parquet. A MomentsRow gets `source`, and is partial for as long as
    its window is open by the clock.
    """
    if isinstance(value, Row):
        return value
    fields = _as_dict(value)
    if not isinstance(fields, Mapping):
        raise ValueError(f"a row is a MomentsRow or a dict, not {type(value).__name__}")
    if fields.get("schema", SCHEMA) != SCHEMA:
        raise ValueError(f"the row has schema {fields['schema']}, and this release reads {SCHEMA}")
    try:
        if "f0" in fields:
            row = checked(_unflattened(fields, source))
            start, end = row.window_start, row.window_end
            is_open = start and end and start <= datetime.now(UTC) < end
            return msgspec.structs.replace(row, partial=True) if is_open else row
        if "schema" in fields:
            return checked(msgspec.convert(fields, Row))
    except (msgspec.ValidationError, OverflowError) as error:
        raise ValueError(str(error)) from None
    raise ValueError("it has neither the field `schema` nor a MomentsRow's `f0`")


def was_moments_row(row: Row) -> bool:
    return row.confidence == UNSTATED_CONFIDENCE


def checked(row: Row) -> Row:
    """Returns the row with its times in UTC. Raises ValueError if no job can have written it."""
    numbers = [n for each in row.estimates.values() for n in (each.value, each.lower, each.upper)]
    numbers += [n for top in row.top for n in (top.count, top.lower, top.upper)]
    counts = [row.records, *msgspec.structs.astuple(row.skipped)]
    if not all(abs(number or 0) <= sys.float_info.max for number in numbers + counts):
        raise ValueError("a number is past the range of a float")
    if min(counts) < 0:
        raise ValueError("a count of records is negative")
    start, end = row.window_start, row.window_end
    if start is None and end is None:
        return row
    if not (start and end and start.tzinfo and end.tzinfo and start < end):
        raise ValueError("a window needs a start and a later end, each with a time zone")
    return msgspec.structs.replace(
        row, window_start=start.astimezone(UTC), window_end=end.astimezone(UTC)
    )


def _as_dict(value: Any) -> Any:
    return value._asdict() if hasattr(value, "_asdict") else value


def _unflattened(fields: Mapping[str, Any], source: str) -> Row:
    lists = {
        name: list(map(_as_dict, fields[name]))
        for name in ("top", "estimates")
        if isinstance(fields.get(name), list | tuple)
    }
    flat: Any = msgspec.convert({**fields, **lists}, _Flat)
    estimates = {}
    met = {n for n in MOMENTS if getattr(flat, f"{n}_lower") == getattr(flat, f"{n}_upper")}
    # `exact` is false if any estimator is not. F1 and F∞ have certain bounds, but other bounds
    # may meet by chance, so they count as exact only if all do.
    exact = met if flat.exact or (flat.estimates and met == set(MOMENTS)) else met & {"f1", "f_inf"}
    for name in MOMENTS:
        numbers = [getattr(flat, name + end) for end in ("", "_lower", "_upper")]
        estimates[name] = _estimate(numbers, name in exact, name not in _NEVER_COUNTS)
    for each in flat.estimates or ():
        if each.name in estimates:
            raise ValueError(f"it has two estimates named {each.name!r}")
        estimates[each.name] = _estimate([each.value, each.lower, each.upper], flat.exact, True)
    return Row(
        schema=SCHEMA,
        source=source,
        field=flat.field,
        group=flat.group,
        window_start=flat.window_start,
        window_end=flat.window_end,
        partial=False,
        records=flat.records,
        skipped=Skipped(flat.missing, flat.undecodable, flat.bad_weight),
        confidence=UNSTATED_CONFIDENCE,
        estimates=estimates,
        top=[RowTopKey(k.key, *map(_whole, (k.count, k.lower, k.upper))) for k in flat.top],
        sketch=flat.sketch,
    )


def _estimate(numbers: list[float | None], exact: bool, counts: bool) -> RowEstimate:
    numbers = [n if n is not None and math.isfinite(n) else None for n in numbers]
    exact = exact and None not in numbers
    value, lower, upper = map(_whole, numbers) if exact and counts else numbers
    return RowEstimate(value, lower, upper, exact)


def _whole(number: Any) -> Any:
    """Returns a whole float as an int, unless it is so large that it may have been rounded."""
    return int(number) if abs(number) < 2**53 and number % 1 == 0 else number
