"""What explain asks of a source of records, and what it gets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.conditions import Condition

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Span:
    """From `start` up to `end`, in epoch milliseconds. BEFORE_ALL and AFTER_ALL leave it open."""

    start: int
    end: int

    @property
    def seconds(self) -> float:
        return (self.end - self.start) / 1000

    def holds(self, times: Integers) -> NDArray[np.bool_]:
        return (self.start <= times) & (times < self.end)


@dataclass(frozen=True)
class Sample:
    """Records of some spans, in order of time. None is filtered out, undecodable or weighs 0."""

    times: Integers
    # Each record's own weight, which is 1 where records are counted.
    weights: Floats
    # The chance that each had of being sampled: 1 in a span that was kept whole.
    chances: Floats
    # By the name that a condition would use: each record's text, as binary, and null if it is
    # missing. A name with `[]` has a list of such texts.
    fields: Mapping[str, pa.Array]
    # Where a user can find a record: "partition 3, offset 881204", or "edits.csv, line 7".
    place: Callable[[int], str]
    # The times of the source's first and last records, whatever the spans and the filter, as far
    # as reading showed them. None if it has no records.
    first: int | None
    last: int | None
    # Records from before this time have been deleted, by retention or by hand.
    deleted_before: int | None = None


class Reader(Protocol):
    """Each call is one pass over the records of the spans, which do not overlap."""

    def sample(self, spans: Sequence[Span]) -> Sample:
        """Returns a sample of fixed size from each span."""

    def count(self, spans: Sequence[Span], causes: Sequence[Sequence[Condition]]) -> Floats:
        """Returns, at [i, j], the exact weight in span j of the records that meet all of cause i.

        A cause with no conditions is every record.
        """
