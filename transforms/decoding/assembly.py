"""Builds a decoded batch from any reader's columns. Only this decides whether a record counts."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_moments.transforms.decoding import decoded
from beam_moments.transforms.decoding.columns import repeats, weights
from beam_moments.transforms.decoding.columns.ambiguity import AmbiguousValueError
from beam_moments.transforms.decoding.columns.buffers import (
    Floats,
    Integers,
    Mask,
    flags_of,
    keep_where,
    list_array,
    list_offsets,
    mask_of,
    owners,
    take_at,
)
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.null_spellings import NullSpellings
from beam_moments.transforms.decoding.columns.values import as_text, describe_fault
from beam_moments.transforms.decoding.conditions import Condition
from beam_moments.transforms.decoding.input_warnings import InputWarnings, quoted
from beam_moments.transforms.decoding.paths import EACH, list_of
from beam_moments.transforms.decoding.selection import Selection, parts_of
from beam_moments.transforms.decoding.times import reading as times
from beam_moments.transforms.decoding.times.ambiguity import find_ambiguity
from beam_moments.transforms.decoding.times.cut_zones import find_cut_zone
from beam_moments.transforms.decoding.times.parts import joined_time
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting

__all__ = ["Assembler", "Column", "Records"]


@dataclass(frozen=True)
class Records:
    """A batch of records, by the names that a Selection asks for."""

    columns: Mapping[str, Column]
    # Where a user can find a row: "edits.csv, line 7".
    place: Callable[[int], str]
    # For JSON Lines: the `text` and `number` of some rows' lines, to read more fields from later.
    lines: Callable[[Integers], pa.Array] | None = None
    # Where records are the elements of lists: for each, the row that its list was in.
    parents: Integers | None = None
    # There too: gives some rows' elements, as they were decoded.
    elements: Callable[[Integers], list[object]] | None = None

    def of_parents(self, values: pa.Array) -> pa.Array:
        """Returns a value for each record, from those of the rows that were read."""
        return values if self.parents is None else values.take(self.parents)


class Assembler:
    """Decodes the batches of one source. `one_writer` is true of a file, and not of a topic.

    `offers_settings` is false where there is no `signed` or `missing` for a warning to name.
    """

    def __init__(
        self,
        selection: Selection,
        warnings: InputWarnings,
        one_writer: bool,
        numbers: weights.PlainNumbers | None = None,
        offers_settings: bool = True,
    ) -> None:
        self._selection = selection
        self._warnings = warnings
        # Each column shows for itself which decimal mark it has.
        self._numbers: dict[str, weights.PlainNumbers] = defaultdict(
            partial(deepcopy, numbers or weights.PlainNumbers())
        )
        self._remedies = {
            "time": times.REMEDIES,
            "weight": weights.REMEDIES if offers_settings else weights.UNSIGNED_REMEDIES,
        }
        self._times = times.TimeReader(selection.time_format, selection.timezone, one_writer)
        missing = [text.encode(errors="surrogateescape") for text in selection.missing]
        self._missing = pa.array(missing, pa.binary())
        self._looked_at: set[Condition] = set()
        self._offers_settings = offers_settings
        self._nulls = {
            name: NullSpellings(missing) for it in selection.expressions for name in parts_of(it)
        }

    def __call__(self, records: Records) -> dict[str, pa.Array]:
        selection = self._selection
        batch: dict[str, pa.Array] = {}
        verdicts = weight_outcomes = None
        if selection.where:
            records, verdicts = self.filtered(records)
            batch[decoded.FILTERED_COLUMN] = flags_of(verdicts == decoded.FILTERED)
        self._report_undecodable(records)
        if selection.weight is not None:
            batch[decoded.WEIGHT_COLUMN], weight_outcomes = self._weights(
                records, selection.weight, verdicts
            )
        for index, expression in enumerate(selection.fields):
            keys, outcomes = self._keys(records, expression, weight_outcomes)
            if verdicts is not None:
                keys = keep_where(keys, verdicts == decoded.COUNTED)
                outcomes = np.where(verdicts, verdicts, outcomes)
            batch[decoded.key_column(index)] = keys
            batch[decoded.outcome_column(index)] = pa.array(outcomes)
        if selection.by is not None:
            batch[decoded.GROUP_COLUMN] = self._groups(records, selection.by)
        if selection.time_field is not None:
            batch.update(self._timestamps(records, selection.time_field, verdicts))
        self._report_null_spellings(records, verdicts)
        return batch

    def filtered(self, records: Records) -> tuple[Records, NDArray[np.uint8]]:
        """Applies `where`. Returns the records less the filtered ones' faults, and the verdicts."""
        for condition in self._selection.where:
            self._report_replaced_text(records, condition)
            self._report_likely_mistake(records, condition)
        verdicts = self._verdicts(records, self._selection.where)
        return _without_faults(records, verdicts == decoded.FILTERED), verdicts

    def meeting(self, records: Records, conditions: Sequence[Condition]) -> Mask:
        """Which records meet all these conditions. An undecodable field meets none."""
        meets: Mask = self._verdicts(records, conditions) == decoded.COUNTED
        return meets

    def _verdicts(self, records: Records, conditions: Sequence[Condition]) -> NDArray[np.uint8]:
        """COUNTED, FILTERED or UNDECODABLE for each record, by the conditions alone."""
        verdicts = np.zeros(len(next(iter(records.columns.values())).values), np.uint8)
        _mark_undecodable(
            {each.field: records.columns[each.field] for each in conditions}, verdicts
        )
        for condition in conditions:
            column = records.columns[condition.field]
            if column.each:
                texts = self._text(column.values.flatten())
                values = list_array(list_offsets(column.values), texts)
            else:
                values = texts = self._text(column.values)
            numbers = None
            if condition.compares_numbers:
                numbers = self._compared_numbers(records, condition.field, texts)
            verdicts[~condition.holds(values, numbers) & ~_undecodable(column)] = decoded.FILTERED
        return verdicts

    def _report_replaced_text(self, records: Records, condition: Condition) -> None:
        """Warns of a condition on a text that the format or `missing` has already replaced."""
        name = condition.field
        read_as = {**dict.fromkeys(self._selection.missing, ""), **records.columns[name].read_as}
        for text, value in read_as.items():
            if text and condition.asks_for(text):
                meant = Condition(name, condition.operator[:-1] + "=", value)
                self._warnings.warn(
                    f"where {condition}",
                    f"{text!r} in {name!r} is read as {value or 'missing'}, so "
                    f"{Setting('where', [str(condition)])} holds for "
                    f"{'every' if condition.operator.startswith('!') else 'no'} record. "
                    f"Use {Setting('where', [str(meant)])}.",
                )

    def _report_likely_mistake(self, records: Records, condition: Condition) -> None:
        """Looks at the first batch that has the condition's field."""
        column, name = records.columns[condition.field], condition.field
        values = column.values.flatten() if column.each else column.values
        if condition in self._looked_at or values.null_count == len(values):
            return
        self._looked_at.add(condition)
        if column.whole_lists and condition.value:
            meant: Condition | None = replace(condition, field=name + EACH)
            found = "holds lists, and each whole list is one value. To test their elements"
        elif (near := condition.near_miss(as_text(values))) is not None:
            meant = Condition.equals(name, near)
            meant = meant and replace(meant, operator=condition.operator[:-1] + meant.operator)
            if hidden := self._selection.hides_values:
                meant = None
            found = f"has {quoted(near, hidden)}, which is not the text {condition.value!r}"
            found += ". To mean that"
        else:
            return
        remedy = Setting("where", [str(meant)] if meant else ...)
        self._warnings.warn(f"where {condition}", f"{name!r} {found}, use {remedy}.")

    def _compared_numbers(self, records: Records, name: str, texts: pa.Array) -> Floats:
        column = records.columns[name]

        def about(position: int, predicate: str) -> str:
            row = int(owners(list_offsets(column.values))[position]) if column.each else position
            value = quoted(texts[position].as_py(), self._selection.hides_values)
            return f"{records.place(row)}: the value {value} in {name!r} {predicate}"

        try:
            numbers = self._numbers[name].read(texts)
        except AmbiguousValueError as error:
            raise UsageError(about(error.row, str(error))) from None
        kind = f"not a number {name}"
        if self._warnings.is_new(kind):
            unreadable = ~np.isfinite(numbers) & mask_of(texts.is_valid())
            if unreadable.any():
                predicate = "is not a number. Such values meet no condition with < or >."
                self._warnings.warn(kind, about(int(unreadable.argmax()), predicate))
        return numbers

    def _keys(
        self, records: Records, expression: str, weight_outcomes: NDArray[np.uint8] | None
    ) -> tuple[pa.Array, NDArray[np.uint8]]:
        columns = {name: records.columns[name] for name in parts_of(expression)}
        self._report_whole_lists(columns)
        outcomes = np.zeros(len(next(iter(columns.values())).values), np.uint8)
        if weight_outcomes is not None:
            outcomes[:] = weight_outcomes
        if any(column.each for column in columns.values()):
            return self._listed_keys(records, expression, outcomes), outcomes
        parts = [self._text(columns[name].values) for name in parts_of(expression)]
        for part in parts:
            if part.null_count:
                outcomes[mask_of(part.is_null())] = decoded.MISSING
        _mark_undecodable(columns, outcomes)
        if len(parts) > 1:
            return _composite(parts, outcomes != decoded.COUNTED), outcomes
        if weight_outcomes is None:
            return parts[0], outcomes
        return keep_where(parts[0], outcomes == decoded.COUNTED), outcomes

    def _listed_keys(
        self, records: Records, expression: str, outcomes: NDArray[np.uint8]
    ) -> pa.Array:
        """A list of keys for each record. In a composite, a single value goes with each element."""
        columns = {name: records.columns[name] for name in parts_of(expression)}
        lists = {name: each.values for name, each in columns.items() if each.each}
        if len(set(map(list_of, lists))) > 1:
            raise UsageError(
                f"{expression!r} joins the elements of different lists, which have no pairing. "
                "Join fields of one list's elements, or count each list as a field of its own."
            )
        offsets = list_offsets(next(iter(lists.values())))
        rows = owners(offsets)
        flat = {name: self._text(_in_step(values, offsets)) for name, values in lists.items()}
        texts = {name: self._text(each.values) for name, each in columns.items() if not each.each}
        whole = np.logical_and.reduce([mask_of(part.is_valid()) for part in flat.values()])
        counts = np.bincount(rows[whole], minlength=len(outcomes))
        for text in texts.values():
            counts *= mask_of(text.is_valid())
        outcomes[counts == 0] = decoded.MISSING
        _mark_undecodable(columns, outcomes)
        singles = [texts[name] for name in parts_of(expression) if name in texts]
        too_large = repeats.composite_bytes(singles, counts) > repeats.MAX_RECORD_BYTES
        if too_large.any():
            outcomes[too_large] = decoded.UNDECODABLE
            self._warnings.warn(
                "repeats",
                f"{records.place(int(too_large.argmax()))}: the field {expression!r} "
                f"{repeats.TOO_MANY_COPIES}. Such records are counted as undecodable.",
            )
        counted = outcomes == decoded.COUNTED
        offsets, kept = np.concatenate([[0], np.cumsum(counts * counted)]), whole & counted[rows]
        for name, elements in flat.items():
            texts[name] = list_array(offsets, elements.filter(kept), ~counted)
        parts = [texts[name] for name in parts_of(expression)]
        return parts[0] if len(parts) == 1 else _composite(parts, ~counted)

    def _groups(self, records: Records, expression: str) -> pa.Array:
        parts = [_single(records, name, "group").values for name in parts_of(expression)]
        if len(parts) > 1:
            return _joined(list(map(self._text, parts)))
        (values,) = parts
        # Arrow cannot join batches whose dictionaries hold a null.
        if (
            pa.types.is_dictionary(values.type)
            and not (texts := self._text(values.dictionary)).null_count
        ):
            return pa.DictionaryArray.from_arrays(values.indices, texts, safe=False)
        return self._text(values)

    def _weights(
        self, records: Records, name: str, verdicts: NDArray[np.uint8] | None
    ) -> tuple[pa.Array, NDArray[np.uint8]]:
        column, selection = _single(records, name, "weight"), self._selection
        try:
            values, faults = weights.read_weights(
                self._present(column.values),
                self._numbers[name],
                selection.signed,
                selection.whole_weights,
            )
        except AmbiguousValueError as error:
            raise UsageError(self._about(records, name, error.row, "weight", str(error))) from None
        undecodable = _undecodable(column)
        self._report(
            records, name, _to_report(faults, undecodable, verdicts), "weight", weights.REASONS
        )
        outcomes = np.where(faults, decoded.BAD_WEIGHT, decoded.COUNTED).astype(np.uint8)
        outcomes[undecodable] = decoded.UNDECODABLE
        return values, outcomes

    def _timestamps(
        self, records: Records, name: str, verdicts: NDArray[np.uint8] | None
    ) -> dict[str, pa.Array]:
        column, *parts = (_single(records, each, "time") for each in self._selection.time_names)
        last = parts[-1] if parts else column
        if parts:
            parts = [replace(part, values=self._present(part.values)) for part in parts]
            column = joined_time(column, parts)
        records = replace(records, columns={name: column})
        try:
            millis, faults = self._times.read(self._present(column.values), column.is_utc)
        except AmbiguousValueError as error:
            raise UsageError(self._about(records, name, error.row, "time", str(error))) from None
        undecodable = _undecodable(column)
        if bad := faults.any():
            self._report(
                records, name, _to_report(faults, undecodable, verdicts), "time", times.REASONS
            )
        guessing = self._selection.time_format is None and self._warnings.is_new("ambiguous time")
        if guessing and (ambiguity := find_ambiguity(column.values, millis, faults == 0)):
            self._warnings.warn(
                "ambiguous time", self._about(records, name, ambiguity[0], "time", ambiguity[1])
            )
        if self._warnings.is_new("cut zone") and not column.is_utc:
            zone = find_zone(self._selection.timezone)
            if (row := find_cut_zone(last, millis, self._times.zoneless, zone)) is not None:
                predicate = (
                    f"lacks the zone that follows it in its line, so it is read as {zone}. Join "
                    f"the zone's field to it, as in {Setting('time_field', name + '+ZONE')}, or "
                    f"take the zone into the time's group in {Setting('pattern')}."
                )
                self._warnings.warn("cut zone", self._about(records, name, row, "time", predicate))
        if self._selection.needs_time_of_day and (row := self._times.bare_date) is not None:
            predicate = (
                "has no time of day, so such records all fall in their day's first window. "
                f"If another field has it, join the two: {Setting('time_field', name + '+TIME')}."
            )
            self._warnings.warn("bare date", self._about(records, name, row, "time", predicate))
        kind = pa.timestamp("ms", "UTC")
        return {
            decoded.TIMESTAMP_COLUMN: pa.array(millis, kind, mask=faults != 0 if bad else None),
            decoded.UNDECODABLE_COLUMN: flags_of(undecodable),
        }

    def _text(self, values: pa.Array) -> pa.Array:
        return self._present(as_text(values))

    def _present(self, values: pa.Array) -> pa.Array:
        """The values, with null for those that `missing` names."""
        if not len(self._missing):
            return values
        return keep_where(values, ~mask_of(pc.is_in(as_text(values), self._missing)))

    def _report_whole_lists(self, columns: Mapping[str, Column]) -> None:
        for name, column in columns.items():
            if column.whole_lists:
                self._warnings.warn(
                    f"lists {name}",
                    f"{name!r} holds lists, and each whole list counts as one key. "
                    f"To count their elements, use {Setting('fields', [name + EACH])}.",
                )

    def _report_null_spellings(self, records: Records, verdicts: NDArray[np.uint8] | None) -> None:
        counted = None if verdicts is None else verdicts == decoded.COUNTED
        fields = defaultdict(list)
        for name, nulls in self._nulls.items():
            if self._warnings.is_new(f"null {name}"):
                fields[tuple(nulls.frequent(records.columns[name], counted))].append(name)
        fields.pop((), None)
        for found, names in fields.items():
            hidden = self._selection.hides_values
            setting = Setting("missing", ... if hidden else [it.decode() for it in found])
            remedy = f"Add {setting}" if self._offers_settings else "Replace it with None"
            self._warnings.warn_of_all(
                [f"null {name}" for name in names],
                f"{quoted(found[0], hidden)} is frequent in {', '.join(map(repr, names))}, and is "
                f"counted like any other value. {remedy} if it stands for no value.",
            )

    def _report_undecodable(self, records: Records) -> None:
        if not any(column.faults for column in records.columns.values()):
            return
        judged = replace(self._selection, by=None).names
        for name, column in sorted(records.columns.items(), key=_first_fault):
            kind = "undecodable" if name in judged else "undecodable group"
            if not (column.faults and self._warnings.is_new(kind)):
                continue
            row, reason = min(column.faults.items())
            if name in judged:
                result = "are counted as undecodable"
            elif any(row in records.columns[each].faults for each in judged):
                continue
            else:
                result = "go to the group (missing)"
            reason = describe_fault(name, reason)
            self._warnings.warn(kind, f"{records.place(row)}: {reason}. Such records {result}.")

    def _report(
        self,
        records: Records,
        name: str,
        faults: NDArray[np.uint8],
        noun: str,
        reasons: Mapping[int, str],
    ) -> None:
        if not faults.any():
            return
        for fault, reason in reasons.items():
            kind = f"{noun} {reason}"
            if self._warnings.is_new(kind) and (rows := faults == fault).any():
                message = self._about(records, name, int(rows.argmax()), noun, reason)
                if remedy := self._remedies[noun].get(fault):
                    message += f"; {remedy}"
                self._warnings.warn(kind, f"{message}. Such records are counted as bad {noun}s.")

    def _about(self, records: Records, name: str, row: int, noun: str, predicate: str) -> str:
        value = as_text(records.columns[name].values.slice(row, 1))[0].as_py()
        shown = "" if value is None else f" {quoted(value, self._selection.hides_values)}"
        return f"{records.place(row)}: the {noun}{shown} in {name!r} {predicate}"


def _without_faults(records: Records, rows: Mask) -> Records:
    """Forgets that these rows have undecodable values, which stay null."""
    columns = {
        name: replace(column, faults={at: why for at, why in column.faults.items() if not rows[at]})
        for name, column in records.columns.items()
    }
    return replace(records, columns=columns)


def _to_report(
    faults: NDArray[np.uint8], undecodable: Mask, verdicts: NDArray[np.uint8] | None
) -> NDArray[np.uint8]:
    """The faults of the records that would count but for them."""
    excused = undecodable if verdicts is None else undecodable | (verdicts == decoded.FILTERED)
    return np.where(excused, 0, faults)


def _first_fault(named: tuple[str, Column]) -> int:
    return min(named[1].faults, default=0)


def _single(records: Records, name: str, noun: str) -> Column:
    column = records.columns[name]
    if column.each:
        path, _, within = name.rpartition(EACH + ".")
        if EACH in within:
            first = name.replace(EACH, ".0").lstrip(".")
            remedy = f"Name one element by its position, as in {first!r}"
        else:
            remedy = (
                f"To make each element a record, use {Setting('records', path or EACH)}, and name "
                f"its fields from within it, as in {within!r}"
            )
        raise UsageError(
            f"{name!r} gives several values, and a record has one {noun}. Only a counted field "
            f"takes {EACH}. {remedy}."
        )
    return column


def _in_step(lists: pa.Array, offsets: Integers) -> pa.Array:
    """The elements, laid out by `offsets`. A list of another length gives nulls."""
    own = list_offsets(lists)
    if np.array_equal(own, offsets):
        return lists.flatten()
    rows = owners(offsets)
    positions = np.arange(len(rows)) + (own - offsets)[rows]
    return take_at(
        lists.flatten(), np.where((np.diff(own) == np.diff(offsets))[rows], positions, -1)
    )


def _composite(parts: list[pa.Array], null: Mask) -> pa.Array:
    names = [str(position) for position in range(len(parts))]
    return pa.StructArray.from_arrays(parts, names, mask=pa.array(null))


def _mark_undecodable(columns: Mapping[str, Column], outcomes: NDArray[np.uint8]) -> None:
    for column in columns.values():
        if column.faults:
            outcomes[list(column.faults)] = decoded.UNDECODABLE


def _undecodable(column: Column) -> Mask:
    mask = np.zeros(len(column.values), bool)
    mask[list(column.faults)] = True
    return mask


def _joined(parts: list[pa.Array]) -> pa.Array:
    """A bar within a part is doubled, so that different composites stay different groups."""
    escaped = [pc.replace_substring(part, b"|", b"||") for part in parts]
    return pc.binary_join_element_wise(*escaped, b" | ")
