"""A stretch: what is kept of one group's consecutive windows once their rows are gone."""

from collections.abc import Iterable, Sequence

import msgspec

from beam_moments.transforms.rows.row import Number, Row, RowEstimate

# `share` is that of the hottest key. history.sqlite holds the values in this order.
MEASURES = ("records", "f0", "share", "entropy", "f1", "effective_keys", "f2")

# A start and an end, in epoch milliseconds.
Span = tuple[int, int]
# The lowest and the highest value. Unless all are exact, the outermost bounds follow.
Extremes = tuple[Number | None, ...]

_LARGEST_INTEGER, _LARGEST_FLOAT = 2**53, 1e300


class Stretch(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """history.sqlite holds these as arrays, so a new field goes last and has a default."""

    # The times that its windows cover, in order. What lies between them had no row.
    spans: tuple[Span, ...]
    # The number of windows that had a row, of those that were partial, and of their records.
    windows: int
    partial: int
    records: Number
    # For each of `MEASURES`. Partial windows count only if it has no others.
    values: tuple[Extremes | None, ...]
    # Some of its windows were thinned away without a trace, and one row stands for them.
    sampled: bool = False

    @classmethod
    def of(cls, row: Row) -> "Stretch":
        get, records = row.estimates.get, _storable(row.records)
        total = (_extremes(get("f1")) or (0,))[0] or 0
        values = (
            (records, records),
            _extremes(get("f0")),
            _extremes(get("f_inf"), total) if total > 0 else None,
            _extremes(get("entropy")),
            _extremes(get("f1")),
            _extremes(get("effective_keys")),
            # It is charted only for signed rows, which have nothing else.
            None if "f0" in row.estimates else _extremes(get("f2")),
        )
        return cls((row.span,), 1, int(row.partial), records, values)

    @property
    def start(self) -> int:
        return self.spans[0][0]

    @property
    def end(self) -> int:
        return self.spans[-1][1]

    def covers(self, time: int) -> bool:
        return any(start <= time < end for start, end in self.spans)

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)


decode_stretch = msgspec.msgpack.Decoder(Stretch).decode


def merge(stretches: Sequence[Stretch]) -> Stretch:
    if len(stretches) == 1:
        return stretches[0]
    columns = zip(*(each.values for each in telling(stretches)), strict=True)
    return Stretch(
        tuple(joined(span for each in stretches for span in each.spans)),
        sum(each.windows for each in stretches),
        sum(each.partial for each in stretches),
        _storable(sum(each.records for each in stretches)),
        tuple(_outermost([each for each in column if each]) for column in columns),
        any(each.sampled for each in stretches),
    )


def telling(stretches: Sequence[Stretch]) -> Sequence[Stretch]:
    """Returns those whose values count: a partial window's dip says nothing of the traffic."""
    return [each for each in stretches if each.partial < each.windows] or stretches


def joined(spans: Iterable[Span]) -> list[Span]:
    """Returns the spans in order, with those that touch or overlap made one."""
    found: list[Span] = []
    for start, end in sorted(spans):
        if not found or start > found[-1][1]:
            found.append((start, end))
        elif end > found[-1][1]:
            found[-1] = found[-1][0], end
    return found


def _outermost(column: list[Extremes]) -> Extremes | None:
    if not column:
        return None
    values = min(each[0] or 0 for each in column), max(each[1] or 0 for each in column)
    if all(len(each) == 2 for each in column):
        return values
    lowers = [each[-2] for each in column]
    uppers = [each[-1] for each in column]
    return (
        *values,
        None if None in lowers else min(each or 0 for each in lowers),
        None if None in uppers else max(each or 0 for each in uppers),
    )


def _extremes(estimate: RowEstimate | None, divisor: Number | None = None) -> Extremes | None:
    if estimate is None or estimate.value is None:
        return None
    numbers = (estimate.value, estimate.value, estimate.lower, estimate.upper)
    return tuple(
        None if each is None else _storable(each) / divisor if divisor else _storable(each)
        for each in numbers[: 2 if estimate.exact else 4]
    )


def _storable(number: Number) -> Number:
    """MessagePack and SQLite have no integers beyond 64 bits."""
    if abs(number) <= _LARGEST_INTEGER:
        return number
    return float(max(-_LARGEST_FLOAT, min(number, _LARGEST_FLOAT)))
