"""What to take from each record."""

import re
from dataclasses import dataclass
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
        others = [name for name in (self.weight, self.time_field) if name is not None]
        return tuple(dict.fromkeys(parts + others))


def parts_of(expression: str) -> tuple[str, ...]:
    r"""The names in `a+b`. A plus is part of a name if it is written `\+` or joins nothing."""
    parts = re.split(r"(?<!\\)\+", expression)
    if not all(parts):
        parts = [expression]
    return tuple(part.replace(r"\+", "+") for part in parts)
