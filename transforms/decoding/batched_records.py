"""Records that come several to a list, as CloudTrail's do.

| At the path                 | Gives                               |
|-----------------------------|-------------------------------------|
| a list                      | a record for each element           |
| nothing, or null            | one record, which lacks every field |
| another value, or bad bytes | one undecodable record              |
"""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.arrow_paths import follow_column
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import Integers, Mask, mask_of, take_at
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import describe_fault, to_python
from beam_moments.transforms.decoding.input_warnings import InputWarnings, closest, list_fields
from beam_moments.transforms.decoding.paths import AS_LIST, EACH, FieldsSeen, record_columns
from beam_moments.transforms.text.messages import Setting


class BatchedRecords:
    """A reader takes `path` from each of its own records, with `seen`, and passes that to `split`.

    `records` is the path of the list, or `[]` if the record itself is the list.
    """

    def __init__(self, records: str, warnings: InputWarnings) -> None:
        self._name, self._warnings = records, warnings
        self.path = f"{records.removesuffix(EACH)}.{AS_LIST}".removeprefix(".")
        self.seen = FieldsSeen([self.path])

    def split(
        self, lists: Column, place: Callable[[int], str], paths: Sequence[str], seen: FieldsSeen
    ) -> Records:
        """Takes the paths from each element."""
        (is_list, parents), lengths = _layout(lists), lists.lengths()
        self._warn(lists, is_list, place)
        indexes, real = np.arange(len(parents)) - parents.searchsorted(parents), is_list[parents]
        positions = np.where(real, (np.cumsum(lengths) - lengths)[parents] + indexes, -1)
        elements = [] if lists.elements is None else lists.elements
        columns = _follow(elements, positions, paths, seen)
        faults = self._faults(lists, parents)
        return Records(
            {name: column.with_faults(faults) for name, column in columns.items()},
            lambda row: place(parents[row]) + f", element {indexes[row] + 1}" * bool(real[row]),
            parents=parents,
            elements=lambda rows: _at(elements, positions[rows]),
        )

    def share(self, column: Column, lists: Column) -> Column:
        """Gives each record that `split` makes its parent's value, such as a Kafka key."""
        is_list, parents = _layout(lists)
        shared = column.take(np.where(is_list[parents], parents, -1))
        return shared.with_faults(self._faults(lists, parents))

    def describe_unseen(self) -> str:
        """Ends a sentence that starts "No record", if none had anything at the path."""
        if not self.seen.unseen:
            return ""
        names = self.seen.names
        lists = dict.fromkeys(it.partition(EACH)[0] or EACH for it in names if EACH in it)
        near = closest(self._name.removesuffix(EACH), [*lists] or names)
        if near is None and len(lists) == 1:
            [near] = lists
        hint = f" Did you mean {near!r}?" if near else ""
        return f"has a list for {Setting('records', self._name)}.{hint}\n{list_fields(names)}"

    def _faults(self, lists: Column, parents: Integers) -> dict[int, str]:
        rows = parents.searchsorted(list(lists.faults)).tolist()
        reasons = (describe_fault(self._name, why) for why in lists.faults.values())
        return dict(zip(rows, reasons, strict=True))

    def _warn(self, lists: Column, is_list: Mask, place: Callable[[int], str]) -> None:
        empty, lacking = is_list & (lists.lengths() == 0), ~is_list
        lacking[list(lists.faults)] = False
        named = Setting("records", self._name)
        if empty.any():
            self._warnings.warn(
                "empty list",
                f"{place(int(empty.argmax()))}: the list of {named} is empty. "
                "Such lists hold no record, so they are not in the tally.",
            )
        if lacking.any():
            others = f" {list_fields(self.seen.names)}" if self.seen.unseen else ""
            self._warnings.warn(
                "no list",
                f"{place(int(lacking.argmax()))}: there is no list for {named}. "
                f"That counts as one record, which lacks every field.{others}",
            )


def _layout(lists: Column) -> tuple[Mask, Integers]:
    """Returns which rows have a list, and the row of each record."""
    is_list = mask_of(lists.values.is_valid())
    is_list[list(lists.faults)] = False
    return is_list, np.repeat(np.arange(len(is_list)), np.where(is_list, lists.lengths(), 1))


def _at(elements: list[object] | pa.Array, positions: Integers) -> list[object]:
    if isinstance(elements, pa.Array):
        return to_python(take_at(elements, positions))
    return list(map([*elements, None].__getitem__, positions.tolist()))


def _follow(
    elements: list[object] | pa.Array, positions: Integers, paths: Sequence[str], seen: FieldsSeen
) -> dict[str, Column]:
    """Takes the paths from the elements at these positions. A negative one has no fields."""
    all_once = len(positions) == len(elements) and positions.min(initial=0) >= 0
    if not isinstance(elements, pa.Array):
        return record_columns(elements if all_once else _at(elements, positions), paths, seen)
    values = elements if all_once else take_at(elements, positions)
    return {path: follow_column(values, path or None, path, seen) for path in paths}
