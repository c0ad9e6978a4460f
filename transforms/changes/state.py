"""What is saved of one series, beside its pages of slots.

changes.sqlite and savepoints hold these as arrays, so a new field goes last and has a default.
"""

import msgspec

from beam_moments.transforms.changes.baseline import BaselineState
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.changes.diagnosis import Diagnosis
from beam_moments.transforms.changes.runs import Run
from beam_moments.transforms.changes.slots import OpenSlot


class Lasting(msgspec.Struct, array_like=True):
    """A change that has been raised and has not ended."""

    change: Change
    cause: Diagnosis
    # Its start, on the series' own clock.
    since: int
    # The measures that moved with it. They raise no change of their own while it lasts.
    explained: list[int] = []
    echo: str = ""
    calm: int = 0
    calm_from: int = 0
    # It is followed, so that it is not learnt, but neither it nor its end is output.
    hidden: bool = False
    # It is beyond a limit of the policy.
    limit: bool = False
    # If it is a missed run, the volume that would show that the run has come.
    level: float | None = None
    # It is a long, mild rise, which single windows hardly show.
    gradual: bool = False


class Gap(msgspec.Struct, array_like=True):
    """The current run of empty windows in which records were expected."""

    start: int = 0
    windows: int = 0
    surprise: float = 0.0
    # Whether it is too long to be usual, and whether a change has been raised for it.
    unusual: bool = False
    raised: bool = False
    # The start of its first window. `start` is that of the part in which somebody was reading.
    first: int = 0


class SeriesState(msgspec.Struct, array_like=True):
    learnt: BaselineState = msgspec.field(default_factory=BaselineState)
    slots: list[OpenSlot] = []
    # The end of the last window taken: in epoch milliseconds, and on the series' own clock.
    end: int | None = None
    time: int = 0
    # Windows that end by then have been judged for silence.
    checked: int | None = None
    # The starts of later windows that have only a partial row.
    partial: list[int] = []
    records: int = 0
    # The number of unusual windows in a row, and the start of the first.
    odd: int = 0
    odd_from: int = 0
    lasting: list[Lasting] = []
    gap: Gap = msgspec.field(default_factory=Gap)
    # The longest gap that has lately been usual, in windows.
    usual_gap: float = 0.0
    # How many unusual gaps have come soon after each other, and when the last one ended.
    pauses: int = 0
    paused_until: int = 0
    awaited: Run | None = None
    # The place of its field among those of its source, and the end of the last window but one.
    rank: int | None = None
    previous_end: int | None = None
    # For a total of groups: the start, the end and the records so far of the latest window.
    summing: tuple[int, int, int] | None = None
