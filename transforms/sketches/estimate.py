"""An answer with its interval."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """`value`, and bounds that hold the truth at the confidence asked for.

    When `exact`, the three are equal; they are ints if every weight was a whole number.
    """

    value: float
    lower: float
    upper: float
    exact: bool = False

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value, value, value, True)


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
