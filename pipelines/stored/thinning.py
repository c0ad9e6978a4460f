"""Thins a stream of the history with age: rows are dropped, and their stretches are merged."""

import sqlite3
from collections import defaultdict

from beam_moments.pipelines.stored.history_tables import (
    LONGEST_LIFE,
    StoredGroup,
    put_stretches,
)
from beam_moments.pipelines.stored.stretches import Stretch, decode_stretch, merge


def thin(sql: sqlite3.Connection, stream: int, length: int, whole: int) -> None:
    """Keeps the latest `whole` windows, and half as many in each doubling of that age."""
    (newest,) = sql.execute("select max(start) from rows where stream = ?", (stream,)).fetchone()
    if newest is None:
        return
    # A window goes with all of its groups or with none.
    sql.execute(
        "delete from rows where stream = ?1 and start in (select start from rows where stream = ?1 "
        "and start <= ?2 - ?3 group by start having start <= ?2 - max(life) * ?3)",
        (stream, newest, whole * length),
    )
    sql.execute(
        "delete from stretches where stream = ? and start <= ?",
        (stream, newest - LONGEST_LIFE * whole * length),
    )
    _fold(sql, stream, length, whole, newest)


def _fold(sql: sqlite3.Connection, stream: int, length: int, whole: int, newest: int) -> None:
    """Merges the stretches of each block of windows that has no more than its first row left.

    A stretch's life is the size of its block, in windows.
    """
    due = sql.execute(
        'select start, "group", calendar, life, figures from stretches '
        "where stream = ?1 and start <= ?2 - ?3 and start <= ?2 - life * ?3",
        (stream, newest, whole * length),
    ).fetchall()
    blocks = defaultdict[tuple[StoredGroup, str, int, int], list[Stretch]](list)
    for start, group, calendar, life, figures in due:
        number, size = start // length, life
        while size < LONGEST_LIFE and (number | 2 * size - 1) + size * whole <= newest // length:
            size *= 2
        if size > life:
            blocks[group, calendar, size, number // size].append(decode_stretch(figures))
    if not blocks:
        return
    sql.executemany(
        'delete from stretches where stream = ? and start = ? and "group" = ?',
        [(stream, each.start, group) for (group, *_), parts in blocks.items() for each in parts],
    )
    merged = [(stream, *block[:3], merge(parts)) for block, parts in blocks.items()]
    put_stretches(sql, merged)
    sql.execute(
        "update streams set folded = max(coalesce(folded, ?1), ?1) where id = ?2",
        (max(each[-1].end for each in merged), stream),
    )
