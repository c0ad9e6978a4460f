"""What a Profile says about a stream."""

import math
from dataclasses import dataclass
from typing import Any

from beam_moments.transforms.sketches.intervals.estimate import Estimate

FRACTIONAL_REPEATS = "repeats are records, so a Profile with fractional weights has none to count"


@dataclass(frozen=True, init=False)
class TopKey:
    """One of the busiest keys of a `Report`.

    Attributes:
        key: The key, as text for display. To test a key, use `Profile.count`.
        count: Its estimated count.
        lower, upper: Bounds that always hold the true count.
    """

    key: str
    count: float
    lower: float
    upper: float

    def __init__(self, key: str, count: float, lower: float, upper: float) -> None:
        own = self.__dict__  # For speed, as in Estimate.
        own["key"], own["count"], own["lower"], own["upper"] = key, count, lower, upper


@dataclass(frozen=True, init=False)
class Report:
    """What a `Profile` says about a stream. Each answer but `top` is an `Estimate`.

    Attributes:
        f0: Distinct keys.
        f1: Records, or their total weight. It is always exact.
        f2: The sum of the squared counts: the size of the self-join.
        f3: The sum of the cubed counts.
        f_inf: The count of the busiest key. Its bounds always hold. If no key stands out, it is the
            largest count that is known, with a wide interval above it.
        entropy: The entropy of the keys' shares, in bits.
        effective_keys: F1²/F2: how many equally busy keys would give this skew.
        top: A `TopKey` for each of the busiest keys, by estimated count. Once the Profile
            estimates, it lists only keys that are sure to be busier than every key that was
            dropped, so on a flat stream it is empty. Keys whose bounds overlap, listed or not, may
            really rank the other way round.
    """

    f0: Estimate
    f1: Estimate
    f2: Estimate
    f3: Estimate
    f_inf: Estimate
    entropy: Estimate
    effective_keys: Estimate
    top: list[TopKey]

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

        It is kept through merges, pickles and Beam's coders, but not in stored bytes or `to_dict`.
        None means unknown: a part of the Profile came from bytes, or from a pickle or savepoint of
        a release that did not count them.
        """
        return self.__dict__.get("missing")

    def to_dict(self) -> dict[str, Any]:
        """Returns plain values for JSON, named as in a row. A number that overflowed is None."""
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
