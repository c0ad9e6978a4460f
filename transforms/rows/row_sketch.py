"""All that is kept for one row: its sketches and its counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from itertools import pairwise, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.rows.row import (
    MOMENTS,
    REPEATS,
    SCHEMA,
    Number,
    ProfileSizes,
    Row,
    RowEstimate,
    RowTopKey,
    Skipped,
)
from beam_moments.transforms.sketches import (
    AmsSampler,
    CountSketch,
    Estimate,
    LiveKeys,
    Profile,
    from_bytes,
)
from beam_moments.transforms.sketches.base import Sketch
from beam_moments.transforms.sketches.counting.counters import precise_sum
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.intervals.estimate import check_confidence
from beam_moments.transforms.sketches.profile.sketch import update_each
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.calendars import Calendar

_USUAL_SIZES = ProfileSizes()
_NOTHING = Fraction(0)

# The net weight is text, since it is an exact fraction of any size.
Stored = tuple[bytes, dict[str, bytes], int, int, int, int, str]


@dataclass(slots=True)
class RowSketch:
    # A Profile, or a CountSketch where weights are signed.
    sketch: Sketch[Any]
    estimators: dict[str, Sketch[Any]] = field(default_factory=dict)
    records: int = 0
    missing: int = 0
    undecodable: int = 0
    bad_weight: int = 0
    # The sum of signed weights, which a CountSketch does not keep.
    net: Fraction = _NOTHING

    @classmethod
    def from_row(cls, row: Row) -> "RowSketch":
        """Reads a row's stored sketches. Raises ValueError if it has none, or a damaged one."""
        if row.sketch is None:
            keep = Setting("keep_sketches", True)
            raise ValueError(Message("the row has no sketch: write it with {}", keep))
        sketch = from_bytes(row.sketch)
        if not isinstance(sketch, Profile | CountSketch) or "f1" not in row.estimates:
            raise ValueError(f"the row's sketch is a {sketch.kind}, which no row is made from")
        estimators = {
            name: from_bytes(data) for name, data in (row.estimator_sketches or {}).items()
        }
        net = (row.estimates["f1"].value or 0) if isinstance(sketch, CountSketch) else 0
        skipped = row.skipped
        return cls(
            sketch,
            estimators,
            row.records,
            skipped.missing,
            skipped.undecodable,
            skipped.bad_weight,
            Fraction(net),
        )

    @property
    def net_weight(self) -> Estimate:
        return Estimate.exactly(int(self.net) if self.net.denominator == 1 else float(self.net))

    @property
    def nbytes(self) -> int:
        size = 500 + self.sketch.nbytes
        for estimator in self.estimators.values():
            size += estimator.nbytes
        return size

    def copy(self) -> "RowSketch":
        estimators = {name: estimator.copy() for name, estimator in self.estimators.items()}
        counts = self.records, self.missing, self.undecodable, self.bad_weight
        return RowSketch(self.sketch.copy(), estimators, *counts, self.net)

    def skip(self, missing: int, undecodable: int, bad_weight: int) -> None:
        self.records += missing + undecodable + bad_weight
        self.missing += missing
        self.undecodable += undecodable
        self.bad_weight += bad_weight

    def merge(self, other: "RowSketch") -> None:
        """Adds `other`, and drops any estimator that one side lacks: it would be too low."""
        self.sketch.merge(other.sketch)
        self.estimators = {n: e for n, e in self.estimators.items() if n in other.estimators}
        for name, estimator in self.estimators.items():
            estimator.merge(other.estimators[name])
        self.records += other.records
        self.missing += other.missing
        self.undecodable += other.undecodable
        self.bad_weight += other.bad_weight
        if other.net:
            self.net += other.net

    def settle(self, *, finished: bool) -> None:
        if isinstance(self.sketch, Profile):
            self.sketch._settle(finished=finished)

    def drop_samplers(self) -> None:
        """Drops the AMS samplers, which cannot merge with others that may share a key."""
        self.estimators = {
            n: e for n, e in self.estimators.items() if not isinstance(e, AmsSampler)
        }

    def stored(self) -> Stored:
        estimators = {name: estimator.snapshot() for name, estimator in self.estimators.items()}
        counts = self.records, self.missing, self.undecodable, self.bad_weight
        return self.sketch.snapshot(), estimators, *counts, str(self.net)

    @classmethod
    def from_stored(cls, stored: Stored) -> "RowSketch":
        sketch, estimators, records, missing, undecodable, bad_weight, net = stored
        return cls(
            from_bytes(sketch),
            {name: from_bytes(data) for name, data in estimators.items()} if estimators else {},
            records,
            missing,
            undecodable,
            bad_weight,
            _NOTHING if net == "0" else Fraction(net),
        )

    def to_row(
        self,
        *,
        source: str,
        field: str,
        group: str | None,
        window_start: datetime | None,
        window_end: datetime | None,
        partial: bool,
        confidence: float,
        top: int,
        keep_sketches: bool,
        by: str | None = None,
        weight: str | None = None,
        calendar: Calendar | None = None,
        where: tuple[str, ...] = (),
        repeats: bool = False,
        since: datetime | None = None,
        until: datetime | None = None,
    ) -> Row:
        sketch, profile = self.sketch, None
        hottest: list[RowTopKey] = []
        if isinstance(sketch, Profile):
            sketch.top = top
            if (sizes := ProfileSizes(sketch.sample, sketch.heavy)) != _USUAL_SIZES:
                profile = sizes
            estimates, hottest = _answers(sketch, confidence)
            others = {REPEATS: sketch.repeats(confidence)} if repeats else {}
        else:
            estimates, others = {}, {"f1": self.net_weight, "f2": sketch.estimate(confidence)}
        kept = {}
        for name, extra in self.estimators.items():
            answer = extra.estimate(confidence)
            others |= vars(answer) if isinstance(extra, LiveKeys) else {name: answer}
            if keep_sketches:
                kept[name] = extra.to_bytes()
        for name, answer in others.items():
            estimates[name] = to_row_estimate(answer)
        return Row(
            schema=SCHEMA,
            source=source,
            field=field,
            group=group,
            window_start=window_start,
            window_end=window_end,
            partial=partial,
            records=self.records,
            skipped=Skipped(self.missing, self.undecodable, self.bad_weight),
            confidence=confidence,
            estimates=estimates,
            top=hottest,
            sketch=self.sketch.to_bytes() if keep_sketches else None,
            estimator_sketches=kept or None,
            by=by if keep_sketches else None,
            weight=weight if keep_sketches else None,
            window=calendar.unit if calendar else None,
            timezone=calendar.zone_name if calendar else None,
            profile=profile,
            where=list(where) if where else None,
            since=since if keep_sketches else None,
            until=until if keep_sketches else None,
        )


def count_each(
    sketches: Sequence[RowSketch],
    edges: NDArray[np.int64],
    keys: Keys,
    weights: NDArray[Any] | None,
    records: list[int],
) -> None:
    """Counts in each sketch the keys between its edge and the next, which so many records had.

    A record has several keys if its field is a list.
    """
    profiles = [each.sketch for each in sketches if isinstance(each.sketch, Profile)]
    together = len(profiles) == len(sketches) > 1
    if together:
        update_each(profiles, edges, keys, weights)
    for each, count, (begin, end) in zip(sketches, records, pairwise(edges.tolist()), strict=True):
        each.records += count
        if not count or (together and not each.estimators):
            continue
        own = keys if len(sketches) == 1 else keys[begin:end]
        amounts = None if weights is None else weights[begin:end]
        if not together:
            each.sketch.update(own, amounts)
        for estimator in each.estimators.values():
            if not isinstance(estimator, LiveKeys):
                estimator.update(own, amounts)
        if amounts is not None and each.sketch.deletions:
            each.net += _total(amounts)


def _answers(profile: Profile, confidence: float) -> tuple[dict[str, RowEstimate], list[RowTopKey]]:
    check_confidence(confidence)
    if plain := profile._plain_report():
        numbers, busiest = plain
        exact = map(RowEstimate, numbers, numbers, numbers, repeat(True))
        top = [RowTopKey(key, -less, -less, -less) for less, key in sorted(busiest)]
        return dict(zip(MOMENTS, exact, strict=True)), top
    report = profile.estimate(confidence)
    estimates = {name: to_row_estimate(getattr(report, name)) for name in MOMENTS}
    return estimates, [RowTopKey(k.key, k.count, k.lower, k.upper) for k in report.top]


def to_row_estimate(estimate: Estimate) -> RowEstimate:
    if estimate.exact:
        value = estimate.value if type(estimate.value) is int else _finite(estimate.value)
        return RowEstimate(value, value, value, True)
    value, lower, upper = map(_finite, (estimate.value, estimate.lower, estimate.upper))
    return RowEstimate(value, lower, upper, False)


def _finite(number: Number) -> Number | None:
    if isinstance(number, int):
        return number
    return float(number) if math.isfinite(number) else None


def _total(weights: NDArray[Any]) -> Fraction | int:
    if weights.dtype.kind == "f":
        value, residue = precise_sum(weights)
        return Fraction(value) + Fraction(residue)
    # In halves, since the sum of 64-bit integers may not be one.
    return (int((weights >> 32).sum()) << 32) + int((weights & np.int64(2**32 - 1)).sum())
