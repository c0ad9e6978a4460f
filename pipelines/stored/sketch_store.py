"""Removes repeated rows, and keeps their sketches in a temporary file until they are merged.

A row may be replaced by the very last one read, so nothing can be merged before the end; and a
day of full sketches, one a minute, is a gigabyte.
"""

import logging
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from typing import IO, NamedTuple

import msgspec

from beam_moments.transforms.errors import RunError, writing_temporary_files
from beam_moments.transforms.rows.conversion import was_moments_row
from beam_moments.transforms.rows.row import MOMENTS, REPEATS, Identity, Row
from beam_moments.transforms.rows.row_sketch import RowSketch
from beam_moments.transforms.text.names import shown_where

_log = logging.getLogger(__name__)


class SketchSeries(NamedTuple):
    source: str
    field: str
    group: str | None
    where: tuple[str, ...] = ()

    @classmethod
    def of(cls, row: Row) -> "SketchSeries":
        return cls(row.source, row.field, row.group, row.conditions)

    @property
    def stream(self) -> "SketchSeries":
        """What its groups have in common."""
        return self._replace(group=None)

    def __str__(self) -> str:
        group = "" if self.group is None else f", group {self.group[:80]!r}"
        return f"{self.source}{shown_where(self.where)}, field {self.field}{group}"


class Extent(NamedTuple):
    """Where some bytes are in the temporary file."""

    offset: int
    size: int


class StoredSketch(NamedTuple):
    place: str
    # The row without its estimates, top keys and sketches.
    row: Row
    extent: Extent
    # The row has the estimate `repeats`, which its Profile gives.
    with_repeats: bool


class SketchStore:
    def __init__(self, file: IO[bytes], rows: Iterable[tuple[str, Row]]) -> None:
        self._file = file
        self.repeats = 0
        # The estimators that a merge had to leave out.
        self.dropped_estimators: set[str] = set()
        kept: dict[Identity, StoredSketch] = {}
        makers: dict[object, tuple[str, str | None, str | None]] = {}
        disputed = []
        for place, row in rows:
            if row.sketch is not None:
                maker = makers.setdefault(SketchSeries.of(row), (place, row.by, row.weight))
                _check_made_alike(*maker, place, row)
            if earlier := kept.get(row.identity):
                self.repeats += 1
                if not row.replaces(earlier.row):
                    continue
                differ = not earlier.row.partial and earlier.row.records != row.records
                if differ and not was_moments_row(row):
                    disputed.append((earlier.place, place))
            kept[row.identity] = self._store(place, row)
        if disputed:
            _log.warning(
                "complete rows for one window differ in their records (%d cases, the first at %s "
                "and %s). The later row is used; they are not added up.",
                len(disputed),
                *disputed[0],
            )
        self.series: dict[SketchSeries, list[StoredSketch]] = {}
        for shelved in kept.values():
            self.series.setdefault(SketchSeries.of(shelved.row), []).append(shelved)

    @property
    def timezone(self) -> str | None:
        """Returns the zone of the rows' calendar windows, if they have just one."""
        zones = {part.row.timezone for parts in self.series.values() for part in parts}
        return zones.pop() if len(zones) == 1 else None

    def merged(self, parts: Sequence[StoredSketch]) -> RowSketch:
        total = self._load(parts[0])
        for part in parts[1:]:
            self.merge(total, self._load(part), parts[0].place, part.place)
        return total

    def merge(self, total: RowSketch, other: RowSketch, *places: str) -> None:
        """Adds `other` to `total`, and notes the estimators that this leaves out."""
        names = total.estimators.keys() | other.estimators.keys()
        total.drop_samplers()
        try:
            total.merge(other)
        except ValueError as error:
            raise RunError(f"{' and '.join(places)} have different settings: {error}.") from None
        self.dropped_estimators |= names - total.estimators.keys()

    def put(self, data: bytes) -> Extent:
        offset = self._file.tell()
        self._file.write(data)
        self._file.flush()
        return Extent(offset, len(data))

    def get(self, extent: Extent) -> bytes:
        return os.pread(self._file.fileno(), extent.size, extent.offset)

    def _store(self, place: str, row: Row) -> StoredSketch:
        # An empty sketch stands for one that is on disk.
        sketch = None if row.sketch is None else b""
        outline = msgspec.structs.replace(
            row, estimates={}, top=[], sketch=sketch, estimator_sketches=None
        )
        with_repeats = REPEATS in row.estimates.keys() - (row.estimator_sketches or {}).keys()
        return StoredSketch(place, outline, self.put(row.to_json()), with_repeats)

    def _load(self, part: StoredSketch) -> RowSketch:
        data = self.get(part.extent)
        try:
            row = msgspec.json.decode(data, type=Row)
            if not row.estimator_sketches:
                self.dropped_estimators |= row.estimates.keys() - {*MOMENTS, REPEATS}
            return RowSketch.from_row(row)
        except ValueError as error:
            raise RunError(f"{part.place}: {error}.") from None


def _check_made_alike(first: str, by: str | None, weight: str | None, place: str, row: Row) -> None:
    for flag, theirs, ours in (("--by", by, row.by), ("--weight", weight, row.weight)):
        if theirs != ours:
            raise RunError(
                f"{first} and {place} count different things: {flag} is {theirs or 'not set'} in "
                f"one and {ours or 'not set'} in the other. Keep each job's rows apart."
            )


@contextmanager
def shelve(rows: Iterable[tuple[str, Row]]) -> Iterator[SketchStore]:
    with writing_temporary_files(), tempfile.TemporaryFile() as file:
        yield SketchStore(file, rows)


def in_order(series: SketchSeries, parts: Sequence[StoredSketch]) -> list[StoredSketch]:
    """Returns the rows sorted by time. Raises if one has no sketch, or if two windows overlap."""
    for part in parts:
        if part.row.sketch is None:
            setting = "keep_sketches=True" if was_moments_row(part.row) else "--keep-sketches"
            raise RunError(
                f"{part.place}: the row has no sketch, and estimates cannot be added up. "
                f"Write the rows with {setting}."
            )
    ordered = sorted(
        parts, key=lambda part: (part.row.window_start is not None, part.row.window_start)
    )
    for earlier, later in pairwise(ordered):
        end, start = earlier.row.window_end, later.row.window_start
        if end is None or start is None or start < end:
            remedy = (
                "Use the rows of one job, in FixedWindows or in sessions without early panes."
                if was_moments_row(later.row)
                else "Use rows of one window length, written without --every."
            )
            raise RunError(
                f"The windows of {series} overlap, so records would count twice: "
                f"{window_text(earlier)} and {window_text(later)}. {remedy}"
            )
    return ordered


def window_text(part: StoredSketch) -> str:
    return f"{span_text(part.row.window_start, part.row.window_end)} ({part.place})"


def span_text(start: datetime | None, end: datetime | None) -> str:
    first, last = (at and at.isoformat().replace("+00:00", "Z") for at in (start, end))
    if first:
        return f"{first} to {last}" if last else f"from {first} on"
    return f"before {last}" if last else "all time"


def absent_from(
    series: SketchSeries, parts: Sequence[StoredSketch], others: Sequence[StoredSketch]
) -> bool:
    """Returns whether the group has no row in the window of one of the `others`.

    It may still have had records there, if that window overflowed into (other) or is partial.
    """
    if series.group is None or not others:
        return False
    own = {part.row.window_start for part in parts}
    return any(part.row.window_start not in own for part in others)
