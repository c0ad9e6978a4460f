"""What is raised for one source. It may differ between runs, since it changes nothing stored."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from beam_moments.transforms.changes.change import Kind

# For each sensitivity, the factor on the distance from the baseline that raises a change.
STRICTNESS = {"low": 1.4, "normal": 1.0, "high": 0.75}


@dataclass(frozen=True, kw_only=True)
class Policy:
    sensitivity: str = "normal"
    # The zone of the source's rhythms and days off.
    timezone: str = "UTC"
    # On these days no drop or silence is raised, and nothing is learnt.
    days_off: frozenset[date] = frozenset()
    ignore: frozenset[Kind] = frozenset()
    # Limits on the records in a window. What is beyond them never becomes usual.
    at_most: float | None = None
    at_least: float | None = None


# Gives the policy of a source, by its name.
Policies = Callable[[str], Policy]
