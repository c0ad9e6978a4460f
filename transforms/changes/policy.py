"""What is raised for one source. It may differ between runs, since it changes nothing stored."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any, Literal, get_args

import msgspec

from beam_moments.transforms.changes.change import Kind
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import SettingsError, UsageError
from beam_moments.transforms.text.messages import Message, Setting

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

    @classmethod
    def of(cls, **given: Any) -> "Policy":
        """Returns the policy with these fields, having checked each. Dates may be ISO text."""
        for name, value in given.items():
            kind, wanted = _CHECKS[name]
            try:
                given[name] = msgspec.convert(value, kind)
            except msgspec.ValidationError:
                raise SettingsError(Message("{} is not {}", Setting(name, value), wanted)) from None
        policy = cls(**given)
        try:
            find_zone(policy.timezone)
        except UsageError as error:
            raise SettingsError(str(error)) from None
        if policy.at_most is not None and (policy.at_least or 0) > policy.at_most:
            least, most = Setting("at_least", policy.at_least), Setting("at_most", policy.at_most)
            raise SettingsError(Message("{} is above {}", least, most))
        return policy


_LIMIT = Annotated[float, msgspec.Meta(ge=0, le=1e300)] | None, "a number of records"
_CHECKS: dict[str, tuple[Any, str]] = {
    "sensitivity": (Literal[tuple(STRICTNESS)], f"one of {', '.join(STRICTNESS)}"),
    "timezone": (str, "the name of a time zone"),
    "days_off": (frozenset[date], 'a list of dates, such as ["2025-12-25"]'),
    "ignore": (frozenset[Kind], f"a list of these: {', '.join(get_args(Kind))}"),
    "at_most": _LIMIT,
    "at_least": _LIMIT,
}


# Gives the policy of a source, by its name.
Policies = Callable[[str], Policy]
