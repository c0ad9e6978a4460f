"""What a restart needs: the detector's state, its changes and the notices not yet delivered.

They are saved together, so a row that is delivered again finds all of its effects or none.

These are the tables of changes.sqlite:

- `learnt` has the name (`part`) and the `bytes` of each part of what the detector has learnt. Its
  `series` is a JSON array: source, field, group, window length in milliseconds, calendar unit,
  zone, and any conditions.
- `changes` has each `change` as JSON, with its series. Its `identity` is a JSON array: the series,
  `raised_at` and `kind`. While it lasts, `told` is a JSON object from the id of each receiver that
  was told of it to the cluster's name at that time.
- `notices` has the JSON `body` that waits for a `receiver`. `number` is the order of sending, and
  `made` is in epoch milliseconds.

A receiver's id is the first 16 hexadecimal digits of the SHA-256 of its URL. In version 1, `told`
was 0 or 1.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby

import msgspec

from beam_moments.pipelines.notify.dispatch import Notice
from beam_moments.pipelines.stored.database import Database
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.detector import Detector

_VERSION_1 = """
create table learnt (series, part, bytes, primary key (series, part));
create table changes (identity primary key, told, change);
create table notices (number integer primary key, body);
"""
# Version 1 had one receiver, and no id for it. It gets the empty id, until `adopt`.
_VERSION_2 = """
alter table notices add column receiver default '';
alter table notices add column made;
update notices set made = 1000 * strftime('%s');
update changes set told = case when told then '{"":null}' else '{}' end;
"""
_encode = msgspec.json.encode

# The receivers that were told of a change that lasts, each with the cluster's name at that time.
Told = dict[str, str | None]


class Journal:
    def __init__(self, folder: str) -> None:
        self._database = Database(folder, "changes.sqlite", _VERSION_1, _VERSION_2)

    def adopt(self, receiver: str) -> None:
        """Lets this receiver take the place of version 1's."""
        with self._database.transaction() as sql:
            sql.execute("update notices set receiver = ? where receiver = ''", (receiver,))
            sql.execute(
                """update changes set told = replace(told, '"":', ?)""", (f'"{receiver}":',)
            )

    def load(self, detector: Detector) -> list[tuple[Change, Told]]:
        """Restores the detector, and returns the changes."""
        with self._database.transaction() as sql:
            parts = sql.execute("select series, part, bytes from learnt order by series")
            for name, found in groupby(parts, lambda part: part[0]):
                series = msgspec.json.decode(name, type=Series)
                detector.restore(series, {part: data for _, part, data in found})
            return [
                (msgspec.json.decode(change, type=Change), msgspec.json.decode(told, type=Told))
                for told, change in sql.execute("select told, change from changes order by rowid")
            ]

    def waiting(self) -> list[tuple[Notice, int]]:
        """Returns the notices in order, each with when it was made."""
        with self._database.transaction() as sql:
            found = sql.execute("select number, receiver, body, made from notices order by number")
            return [(Notice(*notice), made) for *notice, made in found]

    def save(
        self,
        detector: Detector,
        changes: Iterable[tuple[Change, Told]],
        dropped: Iterable[Change],
        notices: Sequence[Notice],
        now: int = 0,
    ) -> None:
        forgotten, deleted, written = [], [], []
        for series, parts in detector.unsaved():
            name = _encode(series.stored())
            if parts is None:
                forgotten.append((name,))
            for part, data in (parts or {}).items():
                if data is None:
                    deleted.append((name, part))
                else:
                    written.append((name, part, data))
        statements: dict[str, Sequence[Sequence[object]]] = {
            "delete from learnt where series = ?": forgotten,
            "delete from learnt where series = ? and part = ?": deleted,
            "insert into learnt values (?, ?, ?) "
            "on conflict (series, part) do update set bytes = excluded.bytes": written,
            "replace into changes values (?, ?, ?)": [
                (_name(change), _encode(told).decode(), _stored(change)) for change, told in changes
            ],
            "delete from changes where identity = ?": [(_name(change),) for change in dropped],
            "insert into notices (number, receiver, body, made) values (?, ?, ?, ?)": [
                (*notice, now) for notice in notices
            ],
        }
        with self._database.transaction() as sql:
            for statement, rows in statements.items():
                if rows:
                    sql.executemany(statement, rows)

    def settle(self, numbers: Sequence[int]) -> None:
        """These notices need no more sending."""
        with self._database.transaction() as sql:
            sql.executemany("delete from notices where number = ?", [(n,) for n in numbers])

    def close(self) -> None:
        self._database.close()


def _name(change: Change) -> bytes:
    return _encode((change.series.stored(), *change.identity[1:]))


def _stored(change: Change) -> bytes:
    return _encode(msgspec.structs.replace(change, series=change.series.stored()))
