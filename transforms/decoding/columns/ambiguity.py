"""Ambiguous values, such as 01/02/2024 or 1,234, which the rest of their column may resolve."""

from collections.abc import Hashable
from typing import Generic, TypeVar

Reading = TypeVar("Reading", bound=Hashable)


class AmbiguousValueError(Exception):
    """The value in `row` has two readings, and nothing says which is meant."""

    def __init__(self, row: int, question: str) -> None:
        super().__init__(question)
        self.row = row


class Convention(Generic[Reading]):
    """What the unambiguous values of one column of a file have shown so far."""

    def __init__(self) -> None:
        self._shown: set[Reading] = set()
        self._applied: Reading | None = None

    def observe(self, reading: Reading) -> None:
        self._shown.add(reading)

    def shows(self, reading: Reading) -> bool:
        return reading in self._shown

    @property
    def contradicted(self) -> bool:
        """Whether ambiguous values were already read in a way that later values contradict."""
        return self._applied is not None and bool(self._shown - {self._applied})

    def apply(self, presumed: Reading | None = None) -> Reading | None:
        """The reading for an ambiguous value, or None if the user must say."""
        if len(self._shown) > 1 or self.contradicted:
            return None
        self._applied = next(iter(self._shown), presumed)
        return self._applied
