"""What a restart needs: the detector's state, its changes and the notices not yet delivered.

They are saved together, so a row that is delivered again finds all of its effects or none.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby

import msgspec

from beam_moments.pipelines.stored.history import Database
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.detector import Detector

_TABLES = """
create table learnt (series, part, bytes, primary key (series, part));
create table changes (identity primary key, told, change);
create table notices (number integer primary key, body);
"""
_encode = msgspec.json.encode


class Journal:
    def __init__(self, folder: str) -> None:
        self._database = Database(folder, "changes.sqlite", _TABLES)

    def load(self, detector: Detector) -> tuple[list[tuple[Change, bool]], list[tuple[int, bytes]]]:
        """Restores the detector. Returns each change with whether it was told, and the notices."""
        with self._database.transaction() as sql:
            parts = sql.execute("select series, part, bytes from learnt order by series")
            for name, found in groupby(parts, lambda part: part[0]):
                series = msgspec.json.decode(name, type=Series)
                detector.restore(series, {part: data for _, part, data in found})
            changes = [
                (msgspec.json.decode(change, type=Change), bool(told))
                for told, change in sql.execute("select told, change from changes order by rowid")
            ]
            return changes, sql.execute("select * from notices order by number").fetchall()

    def save(
        self,
        detector: Detector,
        changes: Iterable[tuple[Change, bool]],
        dropped: Iterable[Change],
        notices: Sequence[tuple[int, bytes]],
    ) -> None:
        with self._database.transaction() as sql:
            for series, parts in detector.unsaved():
                name = _encode(series.stored())
                if parts is None:
                    sql.execute("delete from learnt where series = ?", (name,))
                for part, data in (parts or {}).items():
                    if data is None:
                        sql.execute(
                            "delete from learnt where series = ? and part = ?", (name, part)
                        )
                    else:
                        sql.execute("replace into learnt values (?, ?, ?)", (name, part, data))
            sql.executemany(
                "replace into changes values (?, ?, ?)",
                [(_name(change), told, _stored(change)) for change, told in changes],
            )
            sql.executemany(
                "delete from changes where identity = ?", [(_name(c),) for c in dropped]
            )
            sql.executemany("insert into notices values (?, ?)", notices)

    def settle(self, number: int) -> None:
        """The notice needs no more sending."""
        with self._database.transaction() as sql:
            sql.execute("delete from notices where number = ?", (number,))

    def close(self) -> None:
        self._database.close()


def _name(change: Change) -> bytes:
    return _encode((change.series.stored(), *change.identity[1:]))


def _stored(change: Change) -> bytes:
    return _encode(msgspec.structs.replace(change, series=change.series.stored()))
