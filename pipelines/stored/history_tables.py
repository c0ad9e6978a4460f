"""The tables of history.sqlite, and the form of what they hold.

A stream is a source, a field with its filter, and a window length. Series that differ only in their
group or calendar share one. `rows` has the rows that are kept. `stretches` has the figures of every
window, kept or not: first one entry a row, and later one for several windows.

Times are epoch milliseconds. Beside the columns that say which row or stretch it is:

- `rows.life` is how many times `fitted.whole` windows the row is kept for, and `rows.json` is its
  JSON, compressed by zlib. `whole` is under 1,440 once the file has been full.
- A stretch is one window, or several of a block of `life` windows. `windows` says how many of them
  had a row, `records` counts their records, and `sampled` says that one row stands for them all.
  `figures` is MessagePack: see `stretches.py`.
"""

import sqlite3
import zlib
from collections.abc import Iterable

import msgspec

from beam_moments.pipelines.stored.stretches import Stretch
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import Row

VERSION_1 = """
create table streams (id integer primary key, source, field, length);
create unique index names on streams (source, field, length);
create table rows (stream, start, "group", life, partial, json);
create unique index places on rows (stream, start, "group");
"""
# `summarised` says that every row has its stretch. No stretch of several windows ends after
# `folded`. The stretches of a stream of version 1 are made when they are first needed.
# `fitted` has the number of whole windows with which the file fits its limit, if it has been full.
VERSION_2 = """
alter table streams add column summarised default 0;
alter table streams add column folded;
create table stretches (
  stream, start, "group", calendar, life, "end", windows, records, sampled, figures,
  primary key (stream, start, "group")
) without rowid;
create table fitted (whole);
insert into fitted values (null);
"""
LONGEST_LIFE = 1 << 10

StreamName = tuple[str, str, int]
# No group is the number 0, since a key of an index cannot be null.
StoredGroup = str | int

_decode = msgspec.json.Decoder(Row).decode


def stream_name(series: Series) -> StreamName:
    return series.source, "\0".join([series.field, *series.where]), series.length or 1


def stored_group(group: str | None) -> StoredGroup:
    return 0 if group is None else group


def stored_calendar(series: Series) -> str:
    return series.calendar and f"{series.calendar} {series.timezone}"


def life_of(start: int, length: int) -> int:
    """Every second window lives twice as long, every fourth four times, and so on."""
    number = start // length | LONGEST_LIFE
    return number & -number


def pack(row: Row) -> bytes:
    # Setting up zlib's default tables takes longer than compressing a row.
    packer = zlib.compressobj(1, wbits=12, memLevel=4)
    slim = msgspec.structs.replace(row, sketch=None, estimator_sketches=None)
    return packer.compress(slim.to_json()) + packer.flush()


def unpack(packed: bytes) -> Row:
    return _decode(zlib.decompress(packed))


def put_stretches(
    sql: sqlite3.Connection,
    placed: Iterable[tuple[int, StoredGroup, str, int, Stretch]],
    on_conflict: str = "replace",
) -> None:
    """Stores each stretch under its stream, group, calendar and life."""
    sql.executemany(
        f"insert or {on_conflict} into stretches values (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [
            (stream, it.start, *rest, it.end, it.windows, it.records, it.sampled, it.to_bytes())
            for stream, *rest, it in placed
        ],
    )
