"""One field of a batch of records, as every reader gives it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    list_array,
    list_offsets,
    mask_of,
    take_at,
    without_views,
)
from beam_moments.transforms.decoding.columns.values import (
    ABSENT,
    BadValue,
    BadValueError,
    Elements,
    RecordList,
    as_text,
    text_or_spoiled,
    to_array,
    to_python,
)

_LOOKED_AT = 100


@dataclass(frozen=True)
class Column:
    values: pa.Array
    # Why each undecodable record is so, by row. Its value is null.
    faults: Mapping[int, str] = field(default_factory=dict)
    # The path has `[]`, and `values` has a list of elements for each record. They may be null.
    each: bool = False
    # The path has no `[]` and ends at lists, so that a whole list is one value.
    whole_lists: bool = False
    # The file's format says that these times are in UTC, though they name no zone.
    is_utc: bool = False
    # The path ends in `paths.AS_LIST`. These are the elements of all the lists, as they were
    # decoded, and `values` has each list's length.
    elements: list[Any] | pa.Array | None = None
    # Texts that the format reads as others, as a log reads a dash. "" stands for no value.
    read_as: Mapping[str, str] = field(default_factory=dict)
    # Gives the line that a row's value was cut from, if there is one.
    line: Callable[[int], bytes] | None = None

    @classmethod
    def of_values(cls, values: list[Any], faults: Mapping[int, str]) -> Self:
        """From what a path found in decoded records."""
        whole_lists = list in map(type, values[:_LOOKED_AT])
        try:
            return cls(to_array(values), faults, whole_lists=whole_lists)
        except BadValueError:
            pass
        kinds = set(map(type, values))
        if RecordList in kinds:
            lengths = [len(each) if type(each) is RecordList else each for each in values]
            elements = [*chain.from_iterable(each for each in values if type(each) is RecordList)]
            counted = cls.of_values(lengths, faults)
            return cls(counted.values.cast(pa.int64()), counted.faults, elements=elements)
        if Elements in kinds:
            lists = [each if type(each) is Elements else _alone(each) for each in values]
            offsets = np.cumsum([0, *map(len, lists)])
            return cls.of_elements(offsets, cls.of_values([*chain(*lists)], {}), faults)
        texts, faults = list(map(text_or_spoiled, values)), dict(faults)
        for row, text in enumerate(texts):
            if type(text) is BadValue:
                texts[row], faults[row] = None, text.reason
        return cls(pa.array(texts, pa.binary()), faults, whole_lists=whole_lists)

    @classmethod
    def of_arrow(cls, values: pa.Array) -> Self:
        """From an Arrow array of any type, each of whose values is taken whole."""
        values = without_views(values)
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        is_extension = isinstance(values.type, pa.BaseExtensionType) and values.type != pa.uuid()
        if is_extension or pa.types.is_nested(values.type):
            return cls.of_values(to_python(values), {})
        # Whatever reads a column's bytes expects 32-bit offsets.
        is_large = values.type in (pa.large_string(), pa.large_binary())
        return cls(as_text(values) if is_large else values)

    @classmethod
    def of_elements(cls, offsets: Integers, elements: Self, faults: Mapping[int, str]) -> Self:
        """Record i has the elements from `offsets[i]` up to `offsets[i + 1]`."""
        rows = np.searchsorted(offsets, list(elements.faults), side="right") - 1
        faults = {**dict(zip(rows.tolist(), elements.faults.values(), strict=True)), **faults}
        flat = elements.values
        if elements.elements is not None:
            lengths = np.diff(np.append(0, np.cumsum(elements.lengths()))[offsets])
            lacking = np.diff(np.append(0, np.cumsum(mask_of(flat.is_valid())))[offsets]) == 0
            return cls(pa.array(lengths, mask=lacking), faults, elements=elements.elements)
        if elements.each:
            offsets, flat = list_offsets(flat)[offsets], flat.flatten()
        return cls(list_array(offsets, as_text(flat)), faults, each=True)

    def lengths(self) -> Integers:
        """Returns how many of `elements` each record has."""
        if self.elements is None:
            return np.zeros(len(self.values), np.int64)
        lengths: Integers = self.values.fill_null(0).to_numpy()
        return lengths

    def take(self, rows: Integers) -> Self:
        """Returns the column of these rows, which may repeat. A negative one is null."""
        spoiled = np.flatnonzero(np.isin(rows, list(self.faults))).tolist()
        faults = {at: self.faults[rows[at]] for at in spoiled}
        return replace(self, values=take_at(self.values, rows), faults=faults, line=None)

    def with_faults(self, faults: Mapping[int, str]) -> Self:
        """Adds the faults of rows that are null."""
        return replace(self, faults={**self.faults, **faults}) if faults else self

    def to_values(self) -> list[Any]:
        """Returns the values from which `of_values` would build this column."""
        values: list[Any]
        if (flat := self.elements) is not None:
            rest = iter(flat if isinstance(flat, list) else to_python(flat))
            sizes = self.values.to_pylist()
            values = [None if size is None else RecordList(islice(rest, size)) for size in sizes]
        elif self.each:
            values = [Elements(each) for each in self.values.to_pylist()]
        else:
            values = as_text(self.values).to_pylist()
        for row, reason in self.faults.items():
            values[row] = BadValue(reason)
        return values


def _alone(value: Any) -> list[Any]:
    return [] if value is None or value is ABSENT else [value]
