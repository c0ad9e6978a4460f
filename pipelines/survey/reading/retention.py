"""Tells from which time on a topic's records are all still there.

A topic whose records all expired, and which has just been written to again, looks like one that is
trimmed to those minutes.
"""

from collections.abc import Mapping
from typing import NamedTuple

from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.reading.peeking import Offsets

# A partition is quiet if the busiest has had this many times its records.
_QUIET = 10
# A record that is within this share of the retention of expiring shows retention at work.
_NEAR = 0.1


class Deletions(NamedTuple):
    before: int | None
    # Partitions that may also have lost later records, each with the time up to which they may.
    doubts: dict[Partition, int]


def find_deletions(
    firsts: Offsets, ends: Offsets, times: Mapping[Partition, int], retention: int, now: int
) -> Deletions:
    """`times` are those of the first records. `retention` is in milliseconds, or not above 0.

    A busy partition lost records until just before its first. A quiet or an empty one may have
    lost none for long before, so it only raises a doubt. Retention deletes nothing that is young.
    """
    trimmed = {p: times.get(p, now) for p, first in firsts.items() if first > 0}
    if trimmed and not times:
        return Deletions(now, {})
    expiry, near = now - retention, now - int((1 - _NEAR) * retention)
    expires = retention > 0 and min(times.values(), default=now) <= near
    sure, doubts, busiest = [], {}, max(ends.values(), default=0)
    for partition, time in trimmed.items():
        bound = expiry if expires and time > near else time
        if partition in times and _QUIET * ends[partition] >= busiest:
            sure.append(bound)
            doubts[partition] = time
        else:
            doubts[partition] = bound
    before = max(sure, default=None)
    return Deletions(before, {p: at for p, at in doubts.items() if before is None or at > before})
