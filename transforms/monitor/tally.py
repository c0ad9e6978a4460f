"""What became of the records that were read."""

from dataclasses import dataclass, fields

import numpy as np

from beam_moments.transforms.decoding.decoded import key_column, outcome_column
from beam_moments.transforms.windows.slicing import WindowedBatch


@dataclass
class Tally:
    """What became of the records, for one field. Each record is under exactly one outcome."""

    counted: int = 0
    missing: int = 0
    undecodable: int = 0
    bad_weight: int = 0
    bad_time: int = 0
    late: int = 0
    filtered: int = 0

    @property
    def read(self) -> int:
        return sum(getattr(self, outcome) for outcome in OUTCOMES)

    def add(self, other: "Tally") -> None:
        for outcome in OUTCOMES:
            setattr(self, outcome, getattr(self, outcome) + getattr(other, outcome))


OUTCOMES = tuple(outcome.name for outcome in fields(Tally))
# The outcomes that differ from field to field. The reader decides the others.
FIELD_OUTCOMES = OUTCOMES[:4]


def batch_tally(windowed: WindowedBatch, field: int) -> Tally:
    """Empty for late records, which the reader has already counted."""
    if windowed.batch is None or windowed.late:
        return Tally()
    if not windowed.batch.column(key_column(field)).null_count:
        return Tally(counted=windowed.batch.num_rows)
    outcomes = windowed.batch.column(outcome_column(field)).to_numpy()
    return Tally(*np.bincount(outcomes, minlength=4).tolist())
