"""Paths into decoded records: names joined by dots, and `[]` for each element of a list.

At each level the longest literal name wins. A string that holds JSON is followed.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import chain, islice, repeat
from operator import is_not
from types import NoneType
from typing import Any

from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import (
    ABSENT,
    NOT_A_LIST,
    BadValue,
    Elements,
    RecordList,
    WrappedValue,
    as_container,
)
from beam_moments.transforms.decoding.json.records import decode_text

EACH = "[]"
# The empty path is the whole record.
WHOLE = ""
# As a path's last name, this takes a list with its elements as they are: see `batched_records`.
AS_LIST = "\0"

_SAMPLED_RECORDS = 20
_MAX_NAMES = 1000
_MAX_LISTED_DEPTH = 4
_NEED_NO_OPENING = {dict, list, NoneType, type(ABSENT), BadValue, int, float, bool, Decimal}
_JSON_START = re.compile(r'\s*(?:(\{\s*")|[\[{])')
_BROKEN_JSON = BadValue("a string whose JSON is broken")


def steps(path: str) -> Iterator[tuple[str, str | None]]:
    """Each way to read a path as a name and the rest, longest name first."""
    yield path, None
    for position in range(len(path) - 1, -1, -1):
        if path[position] == ".":
            yield path[:position], path[position + 1 :]
        elif position and _starts_with_each(path[position:]):
            yield path[:position], path[position:]


def within_each(path: str) -> str | None:
    """If a path starts with `[]`, the path within each element."""
    return path.removeprefix(EACH).removeprefix(".") if _starts_with_each(path) else None


def list_of(path: str) -> str | None:
    """The path as far as its last `[]`. Paths that share this have their elements in step."""
    starts = [at for at in range(len(path)) if _starts_with_each(path[at:])]
    return path[: starts[-1]] + EACH if starts else None


def _starts_with_each(path: str) -> bool:
    return path == EACH or path.startswith((EACH + ".", EACH + EACH))


def is_index(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 10


def record_columns(
    records: list[Any],
    paths: Iterable[str],
    seen: "FieldsSeen",
    faults: Mapping[int, str] | None = None,
) -> dict[str, Column]:
    """A column for each path. `faults` says why each undecodable record, given as None, is so."""
    found = record_values(records, paths, seen)
    return {path: Column.of_values(values, faults or {}) for path, values in found.items()}


def record_values(
    records: list[Any], paths: Iterable[str], seen: "FieldsSeen"
) -> dict[str, list[Any]]:
    found = {path: records if path == WHOLE else pluck(records, path) for path in paths}
    for path, values in found.items():
        seen.note_values(path, values)
    if seen.unseen or not found:
        seen.note_sample(records)
    return found


def pluck(records: list[Any], path: str) -> list[Any]:
    """The value at a path in each record, or ABSENT. A path with `[]` gives Elements."""
    if path == AS_LIST:
        return list(map(_as_list, map(opened, records)))
    kinds = set(map(type, records))
    if WrappedValue in kinds:
        spelled = [dict(each) if type(each) is WrappedValue else None for each in records]
        return first_present(pluck(list(map(opened, records)), path), pluck(spelled, path))
    if not kinds <= _NEED_NO_OPENING:
        records = list(map(opened, records))
        kinds = set(map(type, records))
    found = None
    for name, rest in steps(path):
        values = _children(records, kinds, name)
        if any_present(values):
            found = first_present(found, values if rest is None else pluck(values, rest))
    if list in kinds and (within := within_each(path)) is not None:
        found = first_present(found, _each(records, within))
    if BadValue in kinds:
        spoiled = [each if type(each) is BadValue else ABSENT for each in records]
        found = first_present(found, spoiled)
    return found or [ABSENT] * len(records)


def opened(value: Any) -> Any:
    """The dict or list that a value is, or holds as JSON. Any other value stays as it is."""
    if type(value) in _NEED_NO_OPENING:
        return value
    if type(value) is WrappedValue:
        return opened(value.meaning)
    if not isinstance(value, str | bytes):
        return as_container(value)
    start = _JSON_START.match(value if isinstance(value, str) else value[:200].decode("latin-1"))
    if start is None:
        return value
    try:
        return decode_text(value)
    except (ValueError, RecursionError):
        # Plain text starts with a bracket too, as in "[INFO] started".
        return _BROKEN_JSON if start[1] else value


def _as_list(value: Any) -> Any:
    if type(value) is list:
        return RecordList(value)
    if value is None or value is ABSENT:
        return ABSENT
    return value if type(value) is BadValue else NOT_A_LIST


def _children(records: list[Any], kinds: set[type], name: str) -> list[Any]:
    values = None
    if dict in kinds:
        values = [each.get(name, ABSENT) if type(each) is dict else ABSENT for each in records]
    if is_index(name):
        index = int(name)
        items = [
            each[index]
            if type(each) is list and index < len(each)
            else (each.get(index, ABSENT) if type(each) is dict else ABSENT)
            for each in records
        ]
        values = first_present(values, items)
    return values or []


def _each(records: list[Any], path: str) -> list[Any]:
    if path == WHOLE:
        return [Elements(each) if type(each) is list else ABSENT for each in records]
    found = pluck([*chain.from_iterable(each for each in records if type(each) is list)], path)
    if not any_present(found):
        return [ABSENT] * len(records)
    items = iter(found)
    lists = [
        Elements(islice(items, len(each))) if type(each) is list else ABSENT for each in records
    ]
    if list_of(path) is None:
        return lists
    return [each if each is ABSENT else _flattened(each) for each in lists]


def _flattened(lists: Elements) -> Elements:
    inner = (each if type(each) is Elements else [each] for each in lists if each is not ABSENT)
    return Elements(chain.from_iterable(inner))


def any_present(values: list[Any]) -> bool:
    return any(map(is_not, values, repeat(ABSENT)))


def first_present(preferred: list[Any] | None, others: list[Any]) -> list[Any]:
    if preferred is None:
        return others
    return [
        other if each is ABSENT else each for each, other in zip(preferred, others, strict=True)
    ]


def sample(records: Any) -> Any:
    """A few of a list or an array, from all over it."""
    return records[:: len(records) // _SAMPLED_RECORDS + 1]


class FieldsSeen:
    """Which of the wanted paths some record had, and a sample of the paths that records have."""

    def __init__(self, wanted: Iterable[str]) -> None:
        self.unseen = list(wanted)
        self.names: dict[str, None] = {}

    def note_values(self, path: str, values: list[Any]) -> None:
        if path in self.unseen and any_present(values):
            self.unseen.remove(path)

    def note_sample(self, records: list[Any], path: str = WHOLE) -> None:
        for record in sample(records):
            self.note_record(record, path)

    def note_record(self, record: Any, path: str = WHOLE, depth: int = 0) -> None:
        """Notes the paths within a record, or within the value at `path`."""
        if len(self.names) >= _MAX_NAMES:
            return
        record, path = opened(record), path.removesuffix(".")
        if record and type(record) is dict and depth < _MAX_LISTED_DEPTH:
            for name, value in islice(record.items(), _MAX_NAMES):
                self.note_record(value, f"{path}.{name}" if path else str(name), depth + 1)
        elif record and type(record) is list and depth < _MAX_LISTED_DEPTH:
            self.note_record(record[0], path + EACH, depth + 1)
        elif path:
            self.names[path] = None
