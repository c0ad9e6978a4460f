"""The row: what is reported for one source, field, group and window."""

from datetime import datetime

import msgspec

from beam_moments.transforms.text.times import to_datetime as to_datetime
from beam_moments.transforms.text.times import to_millis as to_millis

SCHEMA = 1
MISSING_GROUP = "(missing)"
OVERFLOW_GROUP = "(other)"
# The estimates that a Profile gives a row.
MOMENTS = ("f0", "f1", "f2", "f3", "f_inf", "entropy", "effective_keys")
# One more, if it is asked for.
REPEATS = "repeats"

Number = int | float
# Source, field, group, the window's start and end, and then each condition.
Identity = tuple[str, str, str | None, datetime | None, datetime | None, *tuple[str, ...]]


class RowEstimate(msgspec.Struct, frozen=True):
    """An estimate. None stands for a bound that does not exist or a value past the float range."""

    value: Number | None
    lower: Number | None
    upper: Number | None
    exact: bool


class RowTopKey(msgspec.Struct, frozen=True):
    key: str
    count: Number
    lower: Number
    upper: Number


class Skipped(msgspec.Struct, frozen=True):
    missing: int = 0
    undecodable: int = 0
    bad_weight: int = 0


class ProfileSizes(msgspec.Struct, frozen=True):
    sample: int = 8192
    heavy: int = 4096


class Row(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    schema: int
    source: str
    field: str
    group: str | None
    window_start: datetime | None
    window_end: datetime | None
    partial: bool
    records: int
    skipped: Skipped
    confidence: float
    estimates: dict[str, RowEstimate]
    top: list[RowTopKey]
    # With `keep_sketches`: the Profile (the CountSketch if `signed`), and those of `estimators`.
    sketch: bytes | None = None
    estimator_sketches: dict[str, bytes] | None = None
    # Beside the sketches: the `by` and `weight` that they were made with.
    by: str | None = None
    weight: str | None = None
    # For a calendar window: day, week or month, and the zone whose midnights it follows.
    window: str | None = None
    timezone: str | None = None
    # Unless they are the default ones.
    profile: ProfileSizes | None = None
    # The conditions that its records meet, if there are any.
    where: list[str] | None = None
    # Beside the sketches: the ends of the span that was read, if it has any.
    since: datetime | None = None
    until: datetime | None = None

    @property
    def conditions(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.where))) if self.where else ()

    @property
    def identity(self) -> Identity:
        start, end = self.window_start, self.window_end
        return self.source, self.field, self.group, start, end, *self.conditions

    @property
    def span(self) -> tuple[int, int]:
        """Returns the window's start and end in epoch milliseconds, or zeros without a window."""
        start, end = (to_millis(at) if at else 0 for at in (self.window_start, self.window_end))
        return start, end

    def replaces(self, earlier: "Row") -> bool:
        """Whether it supersedes a row of its identity. A partial row never beats a complete one."""
        return earlier.partial or not self.partial

    def to_json(self) -> bytes:
        return msgspec.json.encode(self)
