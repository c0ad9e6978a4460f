"""Paths into Arrow columns. They mean what they do in `paths`, and touch no other field."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns import repeats
from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    Mask,
    keep_where,
    last_matches,
    list_offsets,
    mask_of,
    take_at,
    without_views,
)
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import ABSENT, FieldFault, as_text, to_python
from beam_moments.transforms.decoding.paths import (
    AS_LIST,
    EACH,
    WHOLE,
    FieldsSeen,
    first_present,
    is_index,
    pluck,
    sample,
    steps,
    within_each,
)

# The position of a name among the names of a schema or a struct, if it is there.
Find = Callable[[str, Sequence[str]], int | None]

_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)
_TEXTS = (
    *(pa.string(), pa.large_string(), pa.string_view()),
    *(pa.binary(), pa.large_binary(), pa.binary_view()),
)


class ArrowFields:
    """Takes the same paths from batch after batch of one schema."""

    def __init__(
        self, schema: pa.Schema, paths: Iterable[str], seen: FieldsSeen, find: Find | None = None
    ) -> None:
        self._seen, self._find = seen, find or _exactly
        routes = {path: _route(list(schema), path, self._find) for path in paths}
        self._routes = {
            path: (schema.names[route[0]], route[1]) for path, route in routes.items() if route
        }
        # The paths that no record of this schema can have.
        self.unknown = [path for path in routes if path not in self._routes]
        # The columns that `read` needs.
        self.columns = list(dict.fromkeys(column for column, _ in self._routes.values()))
        # The paths that the schema has.
        self.names = [name for field in schema for name in _leaf_names(field.type, field.name)]

    def read(self, batch: pa.RecordBatch) -> dict[str, Column]:
        """A column for each path that is not unknown."""
        return {
            path: follow_column(batch.column(column), rest, path, self._seen, self._find)
            for path, (column, rest) in self._routes.items()
        }


def follow_column(
    values: pa.Array, rest: str | None, path: str, seen: FieldsSeen, find: Find | None = None
) -> Column:
    """Follows `rest`, the end of `path` that is left after the column's name."""
    values, faults = without_views(values), {}
    if pa.types.is_nested(values.type):
        too_large = repeats.dictionary_bytes(values) > repeats.MAX_RECORD_BYTES
        values, reason = keep_where(values, ~too_large), FieldFault(repeats.TOO_MANY_COPIES)
        faults = dict.fromkeys(np.flatnonzero(too_large).tolist(), reason)
    found = _follow(values, rest, find or _exactly)
    if found is not None:
        seen.note_values(path, [None])
        return found.column.with_faults(faults)
    if path in seen.unseen:
        seen.note_sample(to_python(sample(values)), path.removesuffix(rest or ""))
    return Column(pa.nulls(len(values), pa.binary()), faults)


@dataclass(frozen=True)
class _Found:
    column: Column
    # The rows that have the path, if only as null.
    present: Mask


def _exactly(name: str, names: Sequence[str]) -> int | None:
    return names.index(name) if name in names else None


def _route(fields: list[pa.Field], path: str, find: Find) -> tuple[int, str | None] | None:
    """The position of the field that a path leads into, and the rest of the path."""
    for name, rest in steps(path):
        position = find(name, [field.name for field in fields])
        if position is not None and _may_have(fields[position].type, rest, find):
            return position, rest
    return None


def _may_have(kind: pa.DataType, path: str | None, find: Find) -> bool:
    if path is None or path == AS_LIST:
        return True
    if pa.types.is_dictionary(kind):
        return _may_have(kind.value_type, path, find)
    if isinstance(kind, pa.BaseExtensionType):
        return _may_have(kind.storage_type, path, find)
    if pa.types.is_struct(kind):
        return _route(list(kind), path, find) is not None
    return bool(pa.types.is_nested(kind)) or kind in _TEXTS


def _follow(values: pa.Array, path: str | None, find: Find) -> _Found | None:
    """None if no row has the path."""
    kind = values.type
    if path is None:
        return _Found(Column.of_arrow(values), np.ones(len(values), bool))
    if pa.types.is_dictionary(kind):
        return _follow(values.dictionary_decode(), path, find)
    if isinstance(kind, pa.BaseExtensionType):
        return _follow(values.storage, path, find)
    if pa.types.is_struct(kind) and path != AS_LIST:
        route = _route(list(kind), path, find)
        return route and _follow(pc.struct_field(values, [route[0]]), route[1], find)
    if pa.types.is_map(kind) and path != AS_LIST:
        return _in_maps(values, path, find)
    if isinstance(kind, _LISTS) and not pa.types.is_map(kind):
        return _in_lists(values, path, find)
    if not _may_have(kind, path, find):
        return None
    items = pluck(to_python(as_text(values) if kind in _TEXTS else values), path)
    present = np.array([each is not ABSENT for each in items], bool)
    return _Found(Column.of_values(items, {}), present) if present.any() else None


def _in_lists(lists: pa.Array, path: str, find: Find) -> _Found | None:
    offsets, elements = list_offsets(lists), lists.flatten()
    if path == AS_LIST:
        lengths = pc.list_value_length(lists).cast(pa.int64())
        return _Found(Column(lengths, elements=elements), mask_of(lists.is_valid()))
    if (within := within_each(path)) is not None:
        found = _follow(elements, None if within == WHOLE else within, find)
        return found and _Found(
            Column.of_elements(offsets, found.column, {}), mask_of(lists.is_valid())
        )
    for name, rest in steps(path):
        if is_index(name):
            positions = offsets[:-1] + int(name)
            return _at(elements, np.where(positions < offsets[1:], positions, -1), rest, find)
    return None


def _in_maps(maps: pa.Array, path: str, find: Find) -> _Found | None:
    entries = maps.cast(pa.list_(pa.struct([maps.type.key_field, maps.type.item_field])))
    offsets, (keys, items) = list_offsets(entries), entries.flatten().flatten()
    keys, found = as_text(keys), None
    for name, rest in steps(path):
        matches = mask_of(pc.equal(keys, name.encode(errors="surrogateescape")))
        if other := _at(items, last_matches(offsets, matches), rest, find):
            found = other if found is None else _first_of(found, other)
    return found


def _at(elements: pa.Array, positions: Integers, path: str | None, find: Find) -> _Found | None:
    """Follows a path from one element of each row, which a negative position lacks."""
    present = positions >= 0
    found = _follow(take_at(elements, positions), path, find) if present.any() else None
    return found and _Found(found.column, found.present & present)


def _first_of(preferred: _Found, other: _Found) -> _Found:
    pairs = zip(preferred.column.to_values(), preferred.present, strict=True)
    values = [value if present else ABSENT for value, present in pairs]
    values = first_present(values, other.column.to_values())
    return _Found(Column.of_values(values, {}), preferred.present | other.present)


def _leaf_names(kind: pa.DataType, path: str) -> Iterator[str]:
    if pa.types.is_struct(kind):
        for field in kind:
            yield from _leaf_names(field.type, f"{path}.{field.name}")
    elif isinstance(kind, _LISTS) and not pa.types.is_map(kind):
        yield from _leaf_names(kind.value_type, path + EACH)
    else:
        yield path
