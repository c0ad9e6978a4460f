"""An answer with its interval."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, overload

import numpy as np


@dataclass(frozen=True, init=False)
class Estimate:
    """A number, with bounds that hold the truth at the confidence asked for.

    `float`, `round`, format specs, ordering, and `==` with a number all use `value`. For arithmetic
    or a truth test, use `value` itself.

    Attributes:
        value: The estimate.
        lower, upper: Its bounds. An upper bound that does not exist is `math.inf`.
        exact: Whether the three are equal and true. A Profile's exact counts and moments are ints
            if every weight was whole. With fractional weights they are exact but for rounding to a
            float.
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

    @overload
    def __round__(self, digits: None = None) -> int: ...
    @overload
    def __round__(self, digits: int) -> float: ...
    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, spec: str) -> str:
        # Without rounding, "d" would work only until a sketch begins to estimate.
        return (
            format(round(self) if spec.endswith("d") else self.value, spec) if spec else str(self)
        )

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Estimate):
            return vars(self) == vars(other)
        return other == self.value

    def __hash__(self) -> int:
        return hash(self.value)

    # Against another Estimate, Python goes on to call that one's reflected method.
    def __lt__(self, other: "float | Estimate") -> bool:
        return self.value < other

    def __le__(self, other: "float | Estimate") -> bool:
        return self.value <= other

    def __gt__(self, other: "float | Estimate") -> bool:
        return self.value > other

    def __ge__(self, other: "float | Estimate") -> bool:
        return self.value >= other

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
