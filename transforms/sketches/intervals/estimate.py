"""An answer with its interval."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, init=False)
class Estimate:
    """`value`, and bounds that hold the truth at the confidence asked for.

    When `exact`, the three are equal; they are ints if every weight was a whole number.
    """

    value: float
    lower: float
    upper: float
    exact: bool = False

    def __init__(self, value: float, lower: float, upper: float, exact: bool = False) -> None:
        # Three times as fast as what a frozen dataclass is given, and every row needs many.
        own = self.__dict__
        own["value"], own["lower"], own["upper"], own["exact"] = value, lower, upper, exact

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value, value, value, True)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def _asdict(self) -> dict[str, Any]:
        """Beam YAML logs whatever has this method."""
        return dict(vars(self))


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")


def check_zero_at_zero(g: Callable[[Any], float]) -> None:
    try:
        with np.errstate(all="ignore"):
            at_zero = g(0)
    except (ValueError, ZeroDivisionError):
        at_zero = 0  # As with f·log(f), whose limit is meant.
    if abs(at_zero) > 0:
        raise ValueError(f"g(0) must be 0, not {at_zero!r}: keys that never occur add nothing")
