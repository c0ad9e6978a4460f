"""What compaction would leave of a log: the keys whose last record is no tombstone, and its bytes.

It samples the k smallest hashes of all keys, the dead ones too, and keeps the last record of each.
Exact up to k keys; beyond that, the standard error of the live keys is 1/sqrt(k × the live share),
in 24k bytes. Merging is order-independent, and a record that comes twice changes nothing. The
sample is that of Bar-Yossef et al., "Counting distinct elements in a data stream" (2002).

Stored: the sample (`smallest_hashes.py`); an i64 order for each hash; an i64 size for each, or −1
for a tombstone; and a u8 that is 1 if any record was a tombstone. Then come an i64 floor, a u16
count of the keys that ever had a size above it, their ascending u64 hashes, and their largest i64
sizes.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_size
from beam_moments.transforms.sketches.counting.largest_sizes import Integers, LargestSizes, place_of
from beam_moments.transforms.sketches.counting.smallest_hashes import SmallestHashes
from beam_moments.transforms.sketches.counting.theta_format import FULL_RANGE
from beam_moments.transforms.sketches.hashing.keys import Keys, hashed_keys
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.hashing.weights import align_integers
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.sampled_total import total_behind
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

_TOMBSTONE = -1
_EARLIEST = -(2**63)


@dataclass(frozen=True)
class LiveReport:
    """What compaction would leave of a log, as `LiveKeys` estimates it. Each is an `Estimate`.

    Attributes:
        live_keys: The keys whose last record is no tombstone.
        live_bytes: The total size of those last records.
        tombstones: The keys whose last record is a tombstone.
    """

    live_keys: Estimate
    live_bytes: Estimate
    tombstones: Estimate

    def _asdict(self) -> dict[str, Any]:
        """Beam YAML logs whatever has this method."""
        return asdict(self)


class LiveKeys(SmallestHashes[LiveReport]):
    """The keys and bytes that compaction would leave of a log, as a `LiveReport`.

    The sample includes dead keys, so the error grows as the live share falls. It can miss a few
    very large records, so the sketch also remembers the 256 keys that had the largest, and the
    upper bound of `live_bytes` allows for them. Sketches that differ in `k` merge into one of the
    smaller `k`.

    Args:
        k: How many keys it samples. It is exact up to that many.

    >>> log = LiveKeys()
    >>> log.update(keys=["a", "b", "a", "b"], orders=[0, 1, 2, 3], sizes=[10, 10, 12, None])
    >>> report = log.estimate()
    >>> report.live_keys.value, report.live_bytes.value, report.tombstones.value
    (1, 12, 1)
    """

    kind = "live-keys"

    def __init__(self, *, k: int = 8192, seed: int = DEFAULT_SEED) -> None:
        super().__init__(k, seed)
        check_size(self._call(), 24 * self.k)
        # The last record of each sampled key.
        self._orders: Integers = np.empty(0, np.int64)
        self._sizes: Integers = np.empty(0, np.int64)
        # Of all records, sampled or not.
        self._largest = LargestSizes()
        self._saw_tombstone = False

    def update(self, keys: Any, orders: Any, sizes: Any) -> None:  # type: ignore[override]
        """Takes a batch of records, in any order and with repeats. On an error nothing is counted.

        Args:
            keys: Each record's key. A record whose key is missing is skipped. Kafka compacts each
                partition by itself, so use `(partition, key)`.
            orders: Whole numbers of up to 64 bits, such as offsets. A key's last record is that of
                the highest order, and of two with the same order, the larger.
            sizes: Whole numbers of up to 64 bits. A null or NaN marks a tombstone.
        """
        hashed = keys if type(keys) is Keys else hashed_keys(keys, labelled=False)
        orders, unordered = align_integers(hashed, orders, "order", per_row=hashed is not keys)
        sizes, dead = align_integers(hashed, sizes, "size", per_row=hashed is not keys)
        if unordered.any():
            raise ValueError("an order is null, so it is unknown which record came last")
        if (least := sizes.min(initial=0)) < 0:
            raise ValueError(f"a size must be at least 0, or null for a tombstone, not {least}")
        sizes[dead] = _TOMBSTONE
        hashed = self._seeded(hashed)
        self._add(hashed, None)
        self._record(hashed.hashes, orders, sizes)
        self._largest.add(hashed.hashes, sizes)
        self._saw_tombstone |= bool(dead.any())

    def _keep(self, ascending: Hashes, theta: int) -> None:
        """A key that joins the sample has no record yet."""
        before = self._hashes
        super()._keep(ascending, theta)
        self._orders, self._sizes = _carried(before, self._orders, self._sizes, self._hashes)

    def _record(self, hashes: Hashes, orders: Integers, sizes: Integers) -> None:
        _keep_last(self._hashes, self._orders, self._sizes, hashes, orders, sizes)

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        self._record(other._hashes << np.uint64(1), other._orders, other._sizes)
        self._largest.merge(other._largest)
        self._saw_tombstone |= other._saw_tombstone

    def _estimate(self, confidence: float) -> LiveReport:
        live = self._sizes[self._sizes != _TOMBSTONE]
        dead = self._keys_behind(len(self._sizes) - len(live), confidence)
        return LiveReport(
            live_keys=self._keys_behind(len(live), confidence),
            live_bytes=self._bytes_behind(live, confidence),
            tombstones=dead if self._saw_tombstone else Estimate.exactly(0),
        )

    def _bytes_behind(self, live: Integers, confidence: float) -> Estimate:
        if self._theta == FULL_RANGE:
            return Estimate.exactly(sum(live.tolist()))
        rate = self._theta / FULL_RANGE
        # The sample can well miss all of 2/rate keys, so that many of the largest are set apart.
        cap, excess = self._largest.cap(math.ceil(2 / rate))
        return total_behind(live.astype(np.float64), rate, float(cap), float(excess), confidence)

    def _write(self, body: Writer) -> None:
        super()._write(body)
        body.array(self._orders)
        body.array(self._sizes)
        body.numbers("?", self._saw_tombstone)
        self._largest.write(body)

    def _read(self, body: Reader) -> None:
        super()._read(body)
        self._orders = body.array(np.int64, len(self._hashes))
        self._sizes = body.array(np.int64, len(self._hashes))
        (self._saw_tombstone,) = body.numbers("?")
        self._largest.read(body)
        least = _TOMBSTONE if self._saw_tombstone else 0
        body.require((self._sizes >= least).all(), "a size is negative")


@kernel
def _carried(
    before: Hashes, orders: Integers, sizes: Integers, after: Hashes
) -> tuple[Integers, Integers]:
    """The records of the keys `before`, at their places among the keys `after`. Both ascend."""
    new_orders, new_sizes = np.empty(len(after), np.int64), np.empty(len(after), np.int64)
    old = 0
    for new in range(len(after)):
        if old < len(before) and before[old] == after[new]:
            new_orders[new], new_sizes[new] = orders[old], sizes[old]
            old += 1
        else:
            new_orders[new], new_sizes[new] = _EARLIEST, _TOMBSTONE
    return new_orders, new_sizes


@kernel
def _keep_last(
    sample: Hashes,
    last_orders: Integers,
    last_sizes: Integers,
    hashes: Hashes,
    orders: Integers,
    sizes: Integers,
) -> None:
    """Every hash up to the sample's greatest must be in the sample."""
    for i in range(len(hashes) if len(sample) else 0):
        value = hashes[i] >> np.uint64(1)
        if value <= sample[-1]:
            at = place_of(sample, len(sample), value)
            order, size = last_orders[at], last_sizes[at]
            if orders[i] > order or (orders[i] == order and sizes[i] > size):
                last_orders[at], last_sizes[at] = orders[i], sizes[i]
