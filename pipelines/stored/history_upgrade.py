"""Makes the stretches of a stream from version 1 of history.sqlite, which had only rows."""

from itertools import pairwise

from msgspec.structs import replace

from beam_moments.pipelines.stored.database import Database
from beam_moments.pipelines.stored.history_tables import (
    LONGEST_LIFE,
    life_of,
    put_stretches,
    stored_calendar,
    unpack,
)
from beam_moments.pipelines.stored.stretches import Stretch
from beam_moments.transforms.changes.change import Series

_PAGE = 500


def summarise(database: Database, stream: int, length: int, whole: int) -> None:
    """Goes page by page, so that rows can be written meanwhile. A run may stop at any point.

    The stream has never been thinned to fewer than `whole` whole windows.
    """
    with database.transaction() as sql:
        query = "select start, max(life) from rows where stream = ? group by start order by start"
        windows = sql.execute(query, (stream,)).fetchall()
    reach, after = _reach(windows, length, whole), (-(2**62), 0)
    step = min([length, *(b[0] - a[0] for a, b in pairwise(windows))])
    while True:
        with database.transaction() as sql:
            page = sql.execute(
                'select start, "group", json from rows where stream = ? '
                f'and (start, "group") > (?, ?) order by start, "group" limit {_PAGE}',
                (stream, *after),
            ).fetchall()
        if not page:
            break
        after, placed = page[-1][:2], []
        with database.checked():
            for start, group, packed in page:
                stretch = Stretch.of(row := unpack(packed))
                life, until = reach.get(start, (1, start))
                if until > stretch.end:
                    count = (until - start) // step
                    guess = {"records": float(stretch.records) * count, "sampled": True}
                    stretch = replace(stretch, spans=((start, until),), windows=count, **guess)
                placed.append((stream, group, stored_calendar(Series.of(row)), life, stretch))
        with database.transaction() as sql:
            put_stretches(sql, placed, on_conflict="ignore")
    with database.transaction() as sql:
        folded = max((until for _, until in reach.values()), default=None)
        sql.execute("update streams set summarised = 1, folded = ? where id = ?", (folded, stream))


def _reach(windows: list[tuple[int, int]], length: int, whole: int) -> dict[int, tuple[int, int]]:
    """Returns, for each start, the spacing of the windows kept there, and how far it stands in.

    Version 1 left no trace of what it thinned away. But of the windows of one life it dropped the
    oldest first. So once a life has been seen, a later window of that life which is absent had no
    row. Up to the next such window, a row stands in for those that may have been dropped.
    """
    spacing, found = LONGEST_LIFE, {}
    for (start, life), (following, _) in pairwise(windows):
        # A change's window is kept whatever its number, and tells nothing of the others.
        if life == life_of(start, length):
            spacing = min(spacing, life)
        while spacing > 1 and windows[-1][0] - start < spacing // 2 * whole * length:
            spacing //= 2
        if spacing > 1:
            sure = start + (spacing - start // length % spacing) * length
            until = min(sure, following)
            found[start] = 1 << max((until - start) // length, 1).bit_length() - 1, until
    return found
