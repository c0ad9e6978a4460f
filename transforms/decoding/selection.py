"""What to take from each record."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from beam_moments.transforms.decoding.times.layouts import check_time_format
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting

# Conditions need Arrow, and --help must not wait for it.
if TYPE_CHECKING:
    from beam_moments.transforms.decoding.conditions import Condition


@dataclass(frozen=True)
class Selection:
    fields: tuple[str, ...]
    by: str | None = None
    weight: str | None = None
    signed: bool = False
    # A fractional weight is a bad weight.
    whole_weights: bool = False
    time_field: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    missing: tuple[str, ...] = ()
    # Also take what tells each Kafka key's last record: see `decoded`.
    last_records: bool = False
    # A record that fails any of these is left out.
    where: tuple["Condition", ...] = ()
    # Messages quote nothing from a record, since any of its values may be a key.
    hides_values: bool = False
    # The windows are shorter than a day, so a date alone does not place a record.
    needs_time_of_day: bool = False

    def __post_init__(self) -> None:
        if "" in (*self.fields, self.by, self.weight, self.time_field):
            example = Setting("fields", ["user"])
            raise UsageError(f"A field name is empty. Name a column or a path, as in {example}.")
        if self.time_format is not None:
            check_time_format(self.time_format)
        find_zone(self.timezone)

    @property
    def expressions(self) -> tuple[str, ...]:
        """The fields and the group: the options that may be composites."""
        return self.fields if self.by is None else (*self.fields, self.by)

    @property
    def where_text(self) -> str:
        return " and ".join(map(str, self.where))

    @property
    def names(self) -> tuple[str, ...]:
        """Everything that must be read from a record, once each, with composites taken apart."""
        return tuple(dict.fromkeys([*self.counted_names, *(each.field for each in self.where)]))

    @property
    def counted_names(self) -> tuple[str, ...]:
        """Those of `names` that are needed without the conditions."""
        parts = [part for expression in self.expressions for part in parts_of(expression)]
        weight = [] if self.weight is None else [self.weight]
        return tuple(dict.fromkeys([*parts, *weight, *self.time_names]))

    @property
    def time_names(self) -> tuple[str, ...]:
        """The time's field. For `date+time`, a field of that very name and then the parts."""
        if self.time_field is None:
            return ()
        parts = parts_of(self.time_field)
        return parts if len(parts) == 1 else (self.time_field, *parts)

    def needed(self, absent: Sequence[str]) -> list[str]:
        """The absent names that matter. `date+time` needs that very field, or else its parts."""
        whole, parts = self.time_names[:1], self.time_names[1:]
        spare = {*(whole if parts and whole[0] in absent else parts)}
        spare -= {*replace(self, time_field=None).names}
        return [name for name in absent if name not in spare]


def parts_of(expression: str) -> tuple[str, ...]:
    r"""The names in `a+b`. A plus is part of a name if it is written `\+` or joins nothing."""
    parts = re.split(r"(?<!\\)\+", expression)
    if not all(parts):
        parts = [expression]
    return tuple(part.replace(r"\+", "+") for part in parts)
