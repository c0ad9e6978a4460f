"""How a partition is named."""

from collections import defaultdict
from collections.abc import Iterable

Partition = tuple[str, int]

_LISTED = 10


def name_partitions(partitions: Iterable[Partition]) -> str:
    """Names partitions for a message, as in "topic 'orders', partitions 0, 2"."""
    numbers = defaultdict(list)
    for topic, number in sorted(partitions):
        numbers[topic].append(str(number))
    return _some(
        "; ",
        [
            f"topic {topic!r}, partition{'s' * (len(theirs) > 1)} {_some(', ', theirs)}"
            for topic, theirs in numbers.items()
        ],
    )


def _some(between: str, names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return between.join(names[:_LISTED]) + more
