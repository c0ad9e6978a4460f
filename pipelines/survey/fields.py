"""The survey's line for one field, as a candidate for the partition key."""

import re
from collections.abc import Iterable, Sequence

import msgspec
import pyarrow as pa

from beam_moments.pipelines.survey.counting import count_rows
from beam_moments.pipelines.survey.load import PLACED_KEYS, expected_load
from beam_moments.transforms.rows.row import SCHEMA, Row, RowEstimate, RowTopKey
from beam_moments.transforms.text.numbers import counted, percent

_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d|$)")
_MUCH_MISSING, _NEARLY_UNIQUE, _ENOUGH_RECORDS = 0.05, 0.95, 100


class FieldLine(msgspec.Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    field: str
    partitions: int
    records: int
    missing: float
    estimates: dict[str, RowEstimate]
    top: list[RowTopKey]
    # Among the records that have the field. None if none has.
    expected_load: float | None
    cautions: list[str]


def field_lines(
    batches: Iterable[pa.RecordBatch], fields: Sequence[str], partitions: int, top: int
) -> list[FieldLine]:
    """Returns the fields' lines, most even load first. Fields that many records lack come last."""
    rows = count_rows(batches, fields, max(top, PLACED_KEYS))
    lines = [_line(row, partitions, top) for row in rows if row.records]
    return sorted(
        lines,
        key=lambda line: (line.missing > _MUCH_MISSING, line.expected_load or partitions + 1),
    )


def _line(row: Row, partitions: int, top: int) -> FieldLine:
    f0, f1, f2 = (row.estimates[name].value or 0 for name in ("f0", "f1", "f2"))
    missing, cautions = 1 - f1 / row.records, []
    if missing > _MUCH_MISSING:
        cautions.append(f"{percent(missing)} of the records would have no key")
    if 0 < f0 < partitions:
        cautions.append(f"only {counted(round(f0), 'value')} for {partitions:,} partitions")
    elif row.top and row.top[0].lower > max(f1 / partitions, 10):
        cautions.append("its commonest value alone is more than a partition's share")
    if row.top and all(_TIME.match(key.key) for key in row.top):
        cautions.append("a time: records of the same moment would all go to one partition")
    elif f1 >= _ENOUGH_RECORDS and f0 >= _NEARLY_UNIQUE * f1:
        cautions.append("hardly a value repeats, so it would keep no records together")
    counts = [key.count for key in row.top[:PLACED_KEYS]]
    return FieldLine(
        field=row.field,
        partitions=partitions,
        records=row.records,
        missing=missing,
        estimates=row.estimates,
        top=row.top[:top],
        expected_load=expected_load(counts, f1, f2, partitions) if f1 else None,
        cautions=cautions,
    )
