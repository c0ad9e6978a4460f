"""Chooses among the MomentsRows that a trigger's panes give for one window."""

import logging
import math
from collections import OrderedDict, defaultdict
from datetime import timedelta
from typing import NamedTuple

from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.conversion import was_moments_row
from beam_moments.transforms.rows.row import Identity, Row

# A few window lengths may be those of a few jobs. More are taken for sessions.
_MAX_LENGTHS = 3
_REMEDY = "Use AccumulationMode.ACCUMULATING, and keep the rows of each job apart."

_log = logging.getLogger(__name__)


class _Pane(NamedTuple):
    place: str
    records: int
    # Exact F0 and F2, which more records cannot lower. Empty if they are estimated.
    moments: tuple[float, ...]

    def may_follow(self, other: "_Pane") -> bool:
        """Returns whether this pane may contain `other`, a pane with no more records."""
        pairs = zip(self.moments, other.moments, strict=False)
        grew = self.records > other.records
        return all(math.isclose(new, old) or (grew and new > old) for new, old in pairs)


class Panes:
    """Keeps the pane with most records, since rows have no pane number and shards have no order.

    With `merging`, for totals, it refuses panes that cannot be accumulating ones. Without, for a
    timeline, it refuses sessions. It remembers `limit` rows. The command's own rows pass untouched.
    """

    def __init__(self, *, merging: bool, limit: float = math.inf) -> None:
        self.passed_over = 0
        self.warning: str | None = None
        self._merging, self._limit = merging, limit
        self._fullest: OrderedDict[Identity, _Pane] = OrderedDict()
        self._lengths: defaultdict[tuple[str, str], set[timedelta]] = defaultdict(set)

    def admit(self, place: str, row: Row) -> Row | None:
        """Returns the row, or None if a fuller pane of its window has come."""
        if not was_moments_row(row):
            return row
        f0, f2 = row.estimates["f0"], row.estimates["f2"]
        pane = _Pane(place, row.records, (f0.value or 0, f2.value or 0) if f2.exact else ())
        earlier = self._fullest.get(row.identity, pane)
        if earlier.place != place:
            self._report(earlier, pane)
        if pane.records < earlier.records:
            self.passed_over += 1
            return None
        self._fullest[row.identity] = pane
        if len(self._fullest) > self._limit:
            self._fullest.popitem(last=False)
        start, end = row.window_start, row.window_end
        if start and end and not self._merging:
            self._lengths[row.source, row.field].add(end - start)
            if len(self._lengths[row.source, row.field]) > _MAX_LENGTHS:
                raise RunError(
                    f"The windows of {row.source} have many lengths, as sessions do, so they make "
                    "no timeline. Use FixedWindows or SlidingWindows, or merge them with rollup."
                )
        return row

    def forget(self, files: list[str]) -> None:
        """Drops the panes of files that are about to be read again."""
        starts = tuple(f"{file}, " for file in files)
        for identity in [at for at, pane in self._fullest.items() if pane.place.startswith(starts)]:
            del self._fullest[identity]

    def _report(self, first: _Pane, second: _Pane) -> None:
        found = f"One window has several rows, as at {first.place} and {second.place}"
        fewer, more = sorted((first, second), key=lambda pane: pane.records)
        if self._merging and not more.may_follow(fewer):
            raise RunError(f"{found}, and neither holds all of its records. {_REMEDY}")
        if not self.warning:
            self.warning = (
                f"{found}. The one with most records is used, which is right for accumulating "
                f"panes and too low for discarding ones. {_REMEDY}"
            )
            _log.warning("%s", self.warning)
