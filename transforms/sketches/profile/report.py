"""What a Profile says about a stream."""

import math
from dataclasses import dataclass
from typing import Any

from beam_moments.transforms.sketches.intervals.estimate import Estimate

FRACTIONAL_REPEATS = "repeats are records, so a Profile with fractional weights has none to count"


@dataclass(frozen=True, init=False)
class TopKey:
    """A busy key, as text for display. Its true count is certain to lie within the bounds."""

    key: str
    count: float
    lower: float
    upper: float

    def __init__(self, key: str, count: float, lower: float, upper: float) -> None:
        own = self.__dict__  # For speed, as in Estimate.
        own["key"], own["count"], own["lower"], own["upper"] = key, count, lower, upper


@dataclass(frozen=True, init=False)
class Report:
    f0: Estimate
    """Distinct keys."""

    f1: Estimate
    """Records, or their total weight. Always exact."""

    f2: Estimate
    """The sum of the squared counts: the size of the self-join."""

    f3: Estimate
    """The sum of the cubed counts."""

    f_inf: Estimate
    """The count of the busiest key."""

    entropy: Estimate
    """Of the keys' shares, in bits."""

    effective_keys: Estimate
    """F1²/F2: how many equally busy keys would give this skew."""

    top: list[TopKey]
    """The busiest keys first. Once estimated, only those sure to beat every unlisted key."""

    def __init__(
        self,
        f0: Estimate,
        f1: Estimate,
        f2: Estimate,
        f3: Estimate,
        f_inf: Estimate,
        entropy: Estimate,
        effective_keys: Estimate,
        top: list[TopKey],
        missing: int | None = None,
    ) -> None:
        own = self.__dict__  # For speed, as in Estimate.
        own["f0"], own["f1"], own["f2"], own["f3"], own["f_inf"] = f0, f1, f2, f3, f_inf
        own["entropy"], own["effective_keys"], own["top"] = entropy, effective_keys, top
        own["missing"] = missing

    # Not a field, so that `==`, `asdict` and the tables made from `to_dict` do not depend on it.
    @property
    def missing(self) -> int | None:
        """How many records were skipped because their key was None, whatever their weights.

        None means unknown: stored bytes do not hold it, and part of the Profile came from bytes.
        """
        return self.__dict__.get("missing")

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, named as in a row. A number that overflowed is None."""
        answers = {name: _plain(v) for name, v in vars(self).items() if isinstance(v, Estimate)}
        return {**answers, "top": [_plain(entry) for entry in self.top]}

    def _asdict(self) -> dict[str, Any]:
        """Beam YAML logs whatever has this method."""
        return self.to_dict()


def _plain(answer: Estimate | TopKey) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in vars(answer).items()
    }
