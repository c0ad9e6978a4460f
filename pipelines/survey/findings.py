"""What is wrong with a topic, where its records show it beyond chance."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.pipelines.survey.sampling import Sample
from beam_moments.transforms.text.names import shown
from beam_moments.transforms.text.numbers import counted, percent

Integers = NDArray[np.int64]

# Each test errs on a healthy topic with about this chance, which is 3.7 standard errors.
_RISK, _Z = 1e-4, 3.7
_UNEVEN_LOAD = 1.5
# Under Zipf's law the first key has about twice the records of the second.
_CLIFF, _LEADERS, _DOMINANT = 3, 3, 0.4
# A producer learns of new partitions within metadata.max.age.ms, by default this.
_METADATA_AGE = 300_000
# The sticky partitioners move on after a batch's bytes (Java) or some milliseconds (librdkafka).
_STICK_BYTES, _STICK_MILLIS = 2**16, 1000


class Finding(msgspec.Struct, frozen=True):
    kind: str
    text: str


class SampledTraffic:
    """A sample's records, counted exactly. `name` gives the text of a key, if it may be shown."""

    def __init__(self, sample: Sample, keys: pa.Array, name: Callable[[Any], str] | None) -> None:
        assert sample.records is not None
        self._sample, self._count = sample, sample.partitions
        self._partitions: Integers = sample.records["partition"].to_numpy().astype(np.int64)
        self._times: Integers = sample.records["timestamp"].to_numpy()
        self._sizes: Integers = sample.records["size"].to_numpy()
        encoded = keys.dictionary_encode()
        # A record without a key has -1.
        self._keys: Integers = encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
        self._distinct, self._text = encoded.dictionary, name
        self._keyed = self._keys >= 0
        self._key_counts = np.bincount(self._keys[self._keyed])
        self.loads = np.bincount(self._partitions, minlength=self._count)
        self._last_began, self._grown = self._growth()

    def findings(self) -> list[Finding]:
        if self._count == 1:
            return []
        return [*self._hot_key(), *self._few_keys(), *self._uneven(), *self._split_key()]

    def _hot_key(self) -> Iterator[Finding]:
        counts, total = self._key_counts, len(self._keys)
        order = np.argsort(-counts, kind="stable")[: _LEADERS + 1]
        top = counts[order].tolist()
        if len(top) < 2 or (share := _least_share(top[0], total)) < min(1 / self._count, 0.25):
            return
        stands_out = any(
            _least_share(more, more + fewer) > _CLIFF / (_CLIFF + 1)
            for more, fewer in pairwise(top[: (len(counts) + 3) // 2])
        )
        if stands_out or share > max(_DOMINANT, 2 / len(counts)):
            text = f"{self._name(int(order[0]))} is {percent(top[0] / total)} of the records"
            homes = np.unique(self._partitions[self._keys == order[0]])
            if len(homes) == 1:
                text += f"; its partition, {homes[0]}, takes {self._load_text(int(homes[0]))}"
            yield Finding("hot_key", text)

    def _few_keys(self) -> Iterator[Finding]:
        counts = self._key_counts
        keys, once, twice = len(counts), np.sum(counts == 1), np.sum(counts == 2)
        enough = counts.sum() >= max(50, 10 * keys, 0.9 * len(self._keys))
        # The number of keys seen only once estimates how many were not seen at all.
        if enough and keys + once * once / (twice + 1) < self._count:
            text = f"only {counted(keys, 'key')} for {self._count:,} partitions"
            if unused := int(np.sum(self.loads == 0)):
                text += f", so {counted(unused, 'partition')} got nothing"
            yield Finding("few_keys", text)

    def _uneven(self) -> Iterator[Finding]:
        """Reports a partition with more load than key hashing or a sticky partitioner explains."""
        judged = self._times > self._last_began if self._grown else np.ones(len(self._keys), bool)
        loads = np.bincount(self._partitions[judged], minlength=self._count)
        busiest, offsets = int(loads.argmax()), np.array(self._sample.whole.sizes)
        # The offsets cover the whole span, and compaction does not thin them.
        if self._sample.ragged or any(
            each[busiest] < _UNEVEN_LOAD * each.mean() for each in (loads, offsets)
        ):
            return
        keyed, keyless = judged & self._keyed, self._in_time_order(judged & ~self._keyed)
        if len(keyless) > keyed.sum() and self._may_be_sticky(keyless, busiest):
            return
        pairs = self._keys[keyed] * self._count + self._partitions[keyed]
        lumps = np.concatenate([np.unique(pairs, return_counts=True)[1], self._sticks(keyless)])
        if _chance_of_load(lumps, int(loads[busiest]), self._count) < _RISK:
            cause = "its keys" if keyed.sum() >= len(keyless) else "batching of keyless records"
            yield Finding(
                "uneven_partitions",
                f"partition {busiest} takes {self._load_text(busiest)}, more than {cause} can "
                "explain; check the producers' partitioner",
            )

    def _split_key(self) -> Iterator[Finding]:
        columns = {"key": self._keys, "partition": self._partitions, "time": self._times}
        grouped = pa.table(columns).filter(self._keyed).group_by(["key", "partition"])
        places = grouped.aggregate([("time", "min"), ("time", "max")])
        places = places.sort_by([(name, "ascending") for name in ("key", "time_min", "time_max")])
        keys, first, last = (places[name].to_numpy() for name in ("key", "time_min", "time_max"))
        # When partitions are added, a key leaves its old partition for good.
        if self._grown:
            moved = last[:-1] <= np.maximum(self._last_began + _METADATA_AGE, first[1:])
        else:
            moved = (last[:-1] < first[1:]) & (last[:-1] < self._last_began)
        split = np.unique(keys[:-1][(keys[:-1] == keys[1:]) & ~moved])
        if len(split):
            key = int(split[self._key_counts[split].argmax()])
            homes = np.unique(self._partitions[self._keys == key]).tolist()
            where = f"{len(homes)} partitions"
            if len(homes) == 2:
                where = f"partitions {homes[0]} and {homes[1]}"
            text = f"{self._name(key)} is in {where}, so its records may be read out of order"
            if len(split) > 1:
                text += f"; so may those of {counted(len(split) - 1, 'other key')}"
            yield Finding("split_key", text)

    def _name(self, key: int) -> str:
        if self._text is None:
            return "one key"
        return f"key {shown(self._text(self._distinct[key].as_py()), 44)}"

    def _load_text(self, partition: int) -> str:
        return f"{self.loads[partition] / self.loads.mean():.1f}× the mean"

    def _growth(self) -> tuple[int, bool]:
        """When the last partition had its first record ever, and whether it was plainly added."""
        last = self._count - 1
        if self._sample.whole.starts[self._sample.topic, last] or not self.loads[last]:
            return int(self._times.min()), False
        began = int(self._times[self._partitions == last].min())
        before = self._times < began
        chances = len(np.unique(self._keys[before])) + np.sum(before & ~self._keyed)
        others_go_on = np.any((self._times > began) & (self._partitions < last))
        return began, bool(others_go_on and (last / self._count) ** chances < 0.01)

    def _in_time_order(self, chosen: NDArray[np.bool_]) -> Integers:
        """Returns the chosen rows by time, interleaved where 3+ partitions share a millisecond."""
        rows = np.flatnonzero(chosen)
        rows = rows[np.lexsort((self._partitions[rows], self._times[rows]))]
        moments, crowded, starts, sizes = self._moments(rows)
        within = (np.arange(len(rows)) - starts + 0.5) / sizes
        return rows[np.lexsort((within * crowded[moments], moments))]

    def _with_runs_begun(self, rows: Integers) -> Integers:
        """Moves the busiest partition's rows to the end of the last millisecond with 3+ partitions.

        They may be one run: librdkafka scatters records until it has a connection, and then sticks.
        """
        moments, crowded, _, sizes = self._moments(rows)
        largest = np.zeros(len(crowded), np.int64)
        np.maximum.at(largest, moments, sizes)
        last = crowded & ~np.append(crowded[1:], False)
        return rows[np.lexsort((last[moments] & (sizes == largest[moments]), moments))]

    def _moments(self, rows: Integers) -> tuple[Integers, NDArray[np.bool_], Integers, Integers]:
        """Returns the rank of each row's millisecond, and which milliseconds have 3+ partitions.

        Also, for each row, the start and size of the group with its millisecond and partition.
        """
        _, moments = np.unique(self._times[rows], return_inverse=True)
        cells, starts, cell, sizes = np.unique(
            moments * self._count + self._partitions[rows], True, True, True
        )
        return moments, np.bincount(cells // self._count) >= 3, starts[cell], sizes[cell]

    def _may_be_sticky(self, rows: Integers, busiest: int) -> bool:
        """Whether sticky producers may explain the load. Slow ones can stick for the whole span."""
        there = self._partitions[rows] == busiest
        if not self.loads.all() and self._sizes[rows[there]].sum() < 2 * _STICK_BYTES:
            return True
        tenths = np.array_split(there, 10)
        return sum(int(part.sum()) * self._count > len(part) for part in tenths) < 9

    def _sticks(self, rows: Integers) -> Integers:
        """Returns the lengths of keyless runs in one partition. Very long runs are split."""
        if not len(rows):
            return rows
        rows = self._with_runs_begun(rows)
        starts = np.flatnonzero(np.diff(self._partitions[rows], prepend=-1))
        lengths, times = np.diff(starts, append=len(rows)), self._times[rows]
        pieces = np.minimum(
            np.add.reduceat(self._sizes[rows], starts) // _STICK_BYTES,
            (times[starts + lengths - 1] - times[starts]) // _STICK_MILLIS,
        ).clip(1, lengths)
        return np.repeat(-(-lengths // pieces), pieces)


def _least_share(count: int, total: int) -> float:
    """The lower end of Wilson's score interval."""
    spread = _Z * math.sqrt(count * (total - count) / total + _Z**2 / 4)
    return (count + _Z**2 / 2 - spread) / (total + _Z**2)


def _chance_of_load(lumps: Integers, load: int, partitions: int) -> float:
    """Chernoff's bound on some partition getting this load, if each lump goes to one at random."""
    sizes, repeats = np.unique(lumps, return_counts=True)
    slopes = np.geomspace(0.01 / sizes[-1], 20, 200)
    each = np.logaddexp(math.log1p(-1 / partitions), np.outer(slopes, sizes) - math.log(partitions))
    return partitions * math.exp(min((each @ repeats - slopes * load).min(), 0))
