"""Fields of JSON records. msgspec skips, without building them, the fields that are not wanted."""

import re
from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import msgspec
import pyarrow as pa

from beam_moments.transforms.decoding.columns.values import ABSENT, BadValue
from beam_moments.transforms.decoding.json.records import JsonRecords
from beam_moments.transforms.decoding.paths import (
    AS_LIST,
    EACH,
    WHOLE,
    FieldsSeen,
    any_present,
    first_present,
    is_index,
    opened,
    pluck,
    sample,
    steps,
)
from beam_moments.transforms.text.messages import Setting

# A path of n names can be read in 2^(n-1) ways; longer ones than this are followed in dictionaries.
_MAX_TYPED_STEPS = 5
# What a path may lead on through, where it was not decoded to a struct.
_UNTYPED = {str, dict, BadValue}


class _Level:
    """The struct that holds the wanted names of one JSON object."""

    def __init__(self, paths: Iterable[str]) -> None:
        below: dict[str, list[str | None]] = {}
        for path in paths:
            for name, rest in steps(path):
                below.setdefault(name, []).append(rest)
        self._attributes = {name: f"field_{number}" for number, name in enumerate(below)}
        self._levels = {
            name: _Level(filter(None, rests))
            for name, rests in below.items()
            if all(rest and _can_be_typed(rest) for rest in rests)
        }
        self.struct: Any = msgspec.defstruct(
            "Fields",
            [(self._attributes[name], self._type_of(name), ABSENT) for name in below],
            rename={attribute: name for name, attribute in self._attributes.items()},
            gc=False,
        )

    def _type_of(self, name: str) -> Any:
        if name not in self._levels:
            return Any
        return self._levels[name].struct | list[msgspec.Raw] | str | float | bool | None

    def pluck(self, structs: list[Any], path: str) -> list[Any]:
        found, all_typed = None, True
        for name, rest in steps(path):
            attribute = self._attributes[name]
            try:
                values = list(map(attrgetter(attribute), structs))
            except AttributeError:
                values, all_typed = [getattr(each, attribute, ABSENT) for each in structs], False
            if any_present(values):
                if rest is not None:
                    follow = self._levels[name].pluck if name in self._levels else pluck
                    values = follow(values, rest)
                found = first_present(found, values)
        if not all_typed and _UNTYPED & set(map(type, structs)):
            untyped = [each if type(each) in _UNTYPED else None for each in structs]
            found = first_present(found, pluck(untyped, path))
        return found or [ABSENT] * len(structs)


class JsonFields:
    """Takes the same paths from batch after batch of JSON records."""

    def __init__(self, paths: Iterable[str], seen: FieldsSeen) -> None:
        self._paths = tuple(paths)
        self._seen = seen
        self._reads_lists = any(map(_starts_in_list, self._paths))
        self._level: _Level | None = None
        self._records = self._whole_records = JsonRecords()
        if WHOLE not in self._paths and all(map(_can_be_typed, self._paths)):
            self._level = _Level(self._paths)
            self._records = JsonRecords(self._level.struct | None, self._level.struct())

    def read(self, records: pa.Array) -> tuple[dict[str, list[Any]], dict[int, str]]:
        """The values of each path, and why each undecodable record is so. A null has no fields."""
        decoded, faults = self._records.decode(records)
        if WHOLE not in self._paths:
            self._refuse_others(decoded, faults)
        follow = pluck if self._level is None else self._level.pluck
        columns = {path: follow(decoded, path) if path else decoded for path in self._paths}
        for path, values in columns.items():
            self._seen.note_values(path, values)
        if self._seen.unseen or not self._paths:
            self._seen.note_sample(self._whole_records.decode(sample(records))[0])
        return columns, faults

    def _refuse_others(self, decoded: list[Any], faults: dict[int, str]) -> None:
        """Finds the records that are neither objects nor strings that hold one."""
        for row in self._records.others:
            record = decoded[row]
            if record is None or isinstance(record, dict | msgspec.Struct):
                continue
            inner = opened(record)
            if type(inner) is list and not self._reads_lists:
                faults[row] = (
                    f"a JSON array, not an object ({Setting('records', EACH)} makes each element "
                    f"a record, and {EACH}.NAME reads each element's field)"
                )
            elif type(inner) not in (dict, list):
                faults[row] = "not a JSON object"
            decoded[row] = None if row in faults else inner


def _can_be_typed(path: str) -> bool:
    # msgspec refuses field names that JSON would escape.
    plain = not re.search(r'["\\\x00-\x1f\ud800-\udfff]', path)
    short = path.count(".") + path.count(EACH) <= _MAX_TYPED_STEPS
    return plain and short and not _starts_in_list(path)


def _starts_in_list(path: str) -> bool:
    return path.startswith((EACH, AS_LIST)) or is_index(path.partition(".")[0].partition(EACH)[0])
