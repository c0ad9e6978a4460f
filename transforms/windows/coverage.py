"""Whether a row is partial: the one place that decides it."""

from dataclasses import dataclass
from typing import Self

from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL, Gap

# A window's start and end. None stands for a row without a window.
Span = tuple[int, int] | None


@dataclass(frozen=True)
class Coverage:
    """What is known not to have been read."""

    gaps: tuple[Gap, ...] = ()
    # Records from this time on may be still to come.
    horizon: int = AFTER_ALL
    # Records of any time may be absent: the run was stopped, or lost some that it could not date.
    cut_short: bool = False

    @classmethod
    def between(cls, since: int, until: int) -> Self:
        """Returns that of reading every record from `since` up to `until`, and no other."""
        return cls(((BEFORE_ALL, since - 1),), until)

    def is_partial(self, span: Span) -> bool:
        """Whether the row may lack records. One without a window does only if `cut_short`."""
        if self.cut_short or span is None:
            return self.cut_short
        start, end = span
        return end > self.horizon or any(start <= last and first < end for first, last in self.gaps)


WHOLE = Coverage()
