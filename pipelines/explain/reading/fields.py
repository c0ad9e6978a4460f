"""Chooses the fields of a sample, and gives their texts as a condition sees them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.survey.discovery import MOST_FIELDS, FieldCounts
from beam_moments.transforms.decoding.assembly import Assembler, Column, Records
from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    Mask,
    binary_array,
    list_array,
    mask_of,
)
from beam_moments.transforms.decoding.columns.values import describe_fault
from beam_moments.transforms.decoding.conditions import Condition
from beam_moments.transforms.decoding.decoded import key_column
from beam_moments.transforms.decoding.input_warnings import InputWarnings, NoWarnings
from beam_moments.transforms.decoding.json.scanner import JsonScanner
from beam_moments.transforms.decoding.paths import EACH, steps
from beam_moments.transforms.decoding.selection import Selection

# Stands for an undecodable value until the sample is finished.
_UNDECODABLE = b"\xff\0undecodable"
# A field cannot be compared if its share of undecodable records moves this far between stretches.
_MOST_CHANGE = 0.2
_STRETCHES, _STRETCH_RECORDS = 10, 200
_NOISE_BYTES = 16


def choose_fields(
    counts: FieldCounts, is_measure: Callable[[str], bool], warnings: InputWarnings
) -> list[str]:
    """Returns the commonest fields that a condition can name, other than time and weight."""
    names = [name for name, count in counts.records.items() if count and not is_measure(name)]
    if unnamed := [name for name in names if Condition.equals(name, None) is None]:
        warnings.warn("unnamed", f"no condition can name {_listed(unnamed)}, so it is not tried.")
        names = [name for name in names if name not in set(unnamed)]
    if len(names) > MOST_FIELDS:
        warnings.warn(
            "many fields",
            f"there are {len(names):,} fields or more, and the {MOST_FIELDS} commonest are tried. "
            "Name others with --field.",
        )
    chosen = set(sorted(names, key=lambda name: -counts.records[name])[:MOST_FIELDS])
    return [name for name in names if name in chosen]


def read_apart(names: Sequence[str]) -> list[list[str]]:
    """Groups names so that none slows the JSON scanner for the rest, or changes their outcome."""
    parents = {parent for name in names for parent, rest in steps(name) if rest is not None}
    groups = defaultdict(list)
    for name in names:
        quick = name not in parents and bool(JsonScanner([name]).paths)
        groups[quick, name.startswith(EACH)].append(name)
    return list(groups.values())


def as_fields(names: Iterable[str]) -> tuple[str, ...]:
    """Writes names so that a Selection takes none for a composite."""
    return tuple(name.replace("+", r"\+") for name in names)


def text_type(name: str) -> pa.DataType:
    return pa.list_(pa.binary()) if EACH in name else pa.binary()


class Texts:
    """Turns columns into the texts of a Sample."""

    def __init__(self, selection: Selection, warnings: InputWarnings) -> None:
        self._warnings = warnings
        self._assemble = Assembler(
            Selection(("it",), missing=selection.missing), NoWarnings(), True
        )

    def of(self, name: str, column: Column, rows: Integers | None = None) -> pa.Array:
        """Returns the texts of these rows, or of all."""
        spoiled = np.zeros(len(column.values), bool)
        spoiled[list(column.faults)] = True
        if rows is not None:
            column, spoiled = replace(column, values=column.values.take(rows)), spoiled[rows]
        texts = self._assemble(Records({"it": replace(column, faults={})}, str))[key_column(0)]
        if EACH in name and not column.each:
            present = mask_of(texts.is_valid())
            texts = list_array(np.append(0, np.cumsum(present)), texts.drop_null(), ~present)
        if not spoiled.any():
            return texts
        first = int(spoiled.argmax() if rows is None else rows[spoiled.argmax()])
        self._warnings.warn(
            "undecodable field",
            f"in some records {describe_fault(name, column.faults[first])}. "
            "They count, but meet no condition on a field that cannot be decoded.",
        )
        mark = pa.scalar([_UNDECODABLE] if EACH in name else _UNDECODABLE, texts.type)
        return pc.if_else(spoiled, mark, texts)


def without_undecodable(
    fields: Mapping[str, pa.Array], in_spans: Sequence[Mask], warnings: InputWarnings
) -> dict[str, pa.Array]:
    """Leaves out the fields that stopped or started being decodable. The rest get noise instead.

    An undecodable value meets no condition, not even that of being missing. So it becomes random
    bytes, which share no value, prefix or shape that could be taken for a cause.
    """
    stretches = [
        stretch
        for rows in map(np.flatnonzero, in_spans)
        if len(rows)
        for stretch in np.array_split(rows, np.clip(len(rows) // _STRETCH_RECORDS, 1, _STRETCHES))
    ]
    kept, most = {}, 0
    for name, values in fields.items():
        is_list = pa.types.is_list(values.type)
        texts = values.flatten() if is_list else values
        if not (marked := mask_of(pc.equal(texts, _UNDECODABLE))).any():
            kept[name] = values
            continue
        spoiled = marked
        if is_list:
            spoiled = np.zeros(len(values), bool)
            spoiled[pc.list_parent_indices(values).to_numpy()[marked]] = True
        shares, count = [spoiled[rows].mean() for rows in stretches], int(spoiled.sum())
        most = max(most, count)
        if max(shares) - min(shares) <= _MOST_CHANGE and count < len(values):
            noise = np.random.default_rng(0).bytes(count * _NOISE_BYTES)
            noise = binary_array(np.arange(count + 1) * _NOISE_BYTES, noise)
            texts = pc.replace_with_mask(texts, marked, noise)
            kept[name] = (
                pa.ListArray.from_arrays(values.offsets, texts, mask=values.is_null())
                if is_list
                else texts
            )
    if most:
        lost = [name for name in fields if name not in kept]
        result = f" That is too many to compare {_listed(lost)}." if lost else ""
        warnings.warn(
            "undecodable fields",
            f"{most:,} of the {sum(map(len, stretches)):,} records looked at are undecodable, "
            f"wholly or in part.{result}",
        )
    return kept


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(map(repr, names[:3])) + more
