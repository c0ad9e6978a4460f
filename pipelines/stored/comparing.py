"""Picks one series from each of two sets of rows, and compares their keys."""

from collections.abc import Iterable, Iterator
from datetime import datetime

import msgspec

from beam_moments.pipelines.stored.sketch_store import SketchSeries, absent_from, in_order, shelve
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.rows.row import OVERFLOW_GROUP, Row, RowEstimate
from beam_moments.transforms.rows.row_sketch import RowSketch, to_row_estimate
from beam_moments.transforms.sketches import CountSketch, Estimate, Profile
from beam_moments.transforms.sketches.profile.comparison import MovedKey
from beam_moments.transforms.text.names import shown_where

SCHEMA = 1
_LISTED = 8


class Side(msgspec.Struct, frozen=True, omit_defaults=True):
    source: str
    field: str
    group: str | None
    window_start: datetime | None
    window_end: datetime | None
    partial: bool
    rows: int
    records: int
    estimates: dict[str, RowEstimate]
    where: tuple[str, ...] = ()
    # As in the first row and the last.
    since: datetime | None = None
    until: datetime | None = None


class Moved(msgspec.Struct, frozen=True):
    key: str
    before: RowEstimate
    after: RowEstimate
    change: RowEstimate


class Difference(msgspec.Struct, frozen=True):
    """What `compare --json` prints."""

    schema: int
    a: Side
    b: Side
    partial: bool
    confidence: float
    estimates: dict[str, RowEstimate]
    moved: list[Moved]
    new_keys: list[Moved]


def read_side(
    name: str,
    rows: Iterable[tuple[str, Row]],
    field: str | None,
    group: str | None,
    confidence: float,
) -> tuple[Side, RowSketch]:
    """Merges all the windows of the one series that `field` and `group` select."""
    seen: dict[SketchSeries, None] = {}

    def wanted() -> Iterator[tuple[str, Row]]:
        for place, row in rows:
            seen[SketchSeries.of(row)] = None
            if field in (None, row.field) and (row.group in (group, OVERFLOW_GROUP) or row.partial):
                yield place, row

    with shelve(wanted()) as store:
        series = _choose(name, list(seen), field, group)
        parts = in_order(series, store.series[series])
        doubtful = [
            part
            for other, theirs in store.series.items()
            for part in theirs
            if other.stream == series.stream and (other.group == OVERFLOW_GROUP or part.row.partial)
        ]
        total = store.merged(parts)
    if isinstance(total.sketch, Profile):
        report = total.sketch.estimate(confidence)
        estimates = {"f0": report.f0, "f1": report.f1}
    else:
        estimates = {"f1": total.net_weight}
    side = Side(
        *series[:3],
        where=series.where,
        window_start=parts[0].row.window_start,
        window_end=parts[-1].row.window_end,
        since=parts[0].row.since,
        until=parts[-1].row.until,
        partial=any(part.row.partial for part in parts) or absent_from(series, parts, doubtful),
        rows=len(parts),
        records=total.records,
        estimates=_intervals(estimates),
    )
    return side, total


def _choose(
    name: str, found: list[SketchSeries], field: str | None, group: str | None
) -> SketchSeries:
    if not found:
        raise RunError(f"{name} holds no rows.")
    matching = [series for series in found if field in (None, series.field)]
    if not matching:
        raise UsageError(
            f"{name} has no field {field!r}. It has {_listed(s.field for s in found)}."
        )
    if len({series.field for series in matching}) > 1:
        raise UsageError(
            f"{name} holds several fields: {_listed(s.field for s in found)}. Choose with --field."
        )
    groups = [series.group for series in matching if series.group is not None]
    matching = [series for series in matching if series.group == group]
    if not matching and not groups:
        raise UsageError(f"{name} has no groups. Leave out --group.")
    if not matching:
        problem = "is split into groups" if group is None else f"has no group {group!r}"
        raise UsageError(f"{name} {problem}. Choose with --group from {_listed(groups)}.")
    if len(matching) > 1:
        raise UsageError(
            f"{name} holds rows of several sources or filters, which may share records: "
            f"{_listed(s.source + shown_where(s.where) for s in matching)}. "
            "Put the rows of one in a file of its own."
        )
    return matching[0]


def _listed(texts: Iterable[str]) -> str:
    distinct = sorted(set(texts))
    more = f" and {len(distinct) - _LISTED:,} more" if len(distinct) > _LISTED else ""
    return ", ".join(repr(text[:80]) for text in distinct[:_LISTED]) + more


def difference(
    a: tuple[Side, RowSketch], b: tuple[Side, RowSketch], confidence: float, top: int
) -> Difference:
    first, second = a[1].sketch, b[1].sketch
    moved, new_keys = [], []
    try:
        if isinstance(first, Profile) and isinstance(second, Profile):
            found = first.compare(second, confidence, top=top)
            names = "shared", "new", "lost", "jaccard", "join_size"
            estimates = {name: getattr(found, name) for name in names}
            moved, new_keys = _keys(found.moved), _keys(found.new_keys)
        elif isinstance(first, CountSketch) and isinstance(second, CountSketch):
            estimates = {"join_size": first.inner_product(second, confidence)}
        else:
            raise ValueError("only one of them with --signed")
    except ValueError as error:
        raise RunError(f"The two sides were written with different settings: {error}.") from None
    partial = a[0].partial or b[0].partial
    return Difference(
        SCHEMA, a[0], b[0], partial, confidence, _intervals(estimates), moved, new_keys
    )


def _keys(keys: list[MovedKey]) -> list[Moved]:
    return [Moved(k.key, *map(to_row_estimate, (k.before, k.after, k.change))) for k in keys]


def _intervals(estimates: dict[str, Estimate]) -> dict[str, RowEstimate]:
    return {name: to_row_estimate(estimate) for name, estimate in estimates.items()}
