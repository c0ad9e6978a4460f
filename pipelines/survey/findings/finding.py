"""A finding, and the words that findings share."""

from collections.abc import Sequence
from datetime import datetime

import msgspec

from beam_moments.transforms.text.numbers import number_text

_LISTED = 4


class Finding(msgspec.Struct, frozen=True, omit_defaults=True):
    kind: str
    text: str
    # For trouble that began within the span.
    since: datetime | None = None


def partitions_text(numbers: Sequence[int]) -> str:
    """Names partitions, as in "partitions 6 and 7" or "24 partitions (1, 3, 5, 7, …)"."""
    names = [str(number) for number in sorted(numbers)]
    if len(names) > _LISTED:
        return f"{len(names):,} partitions ({', '.join(names[:_LISTED])}, …)"
    if len(names) == 1:
        return f"partition {names[0]}"
    return f"partitions {', '.join(names[:-1])} and {names[-1]}"


def rate_text(rate: float) -> str:
    """Words a number of records a second."""
    seconds, unit = (
        (1, "a second") if rate >= 1 else (60, "a minute") if rate >= 1 / 60 else (3600, "an hour")
    )
    number = number_text(float(f"{rate * seconds:.2g}"))
    return f"{number} record{'s' * (number != '1')} {unit}"
