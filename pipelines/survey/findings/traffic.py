"""A sample as the arrays that the findings judge."""

from collections.abc import Callable
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_moments.pipelines.survey.reading.extents import Integers
from beam_moments.pipelines.survey.reading.sample import Floats, Sample
from beam_moments.transforms.rows.row import to_datetime
from beam_moments.transforms.text.names import shown
from beam_moments.transforms.windows.slicing import edges_of

Mask = NDArray[np.bool_]

# Traffic that stopped longer ago than this has no last minutes to judge.
_STALE_MILLIS = 5 * 60_000
# Partitions were added if chance would leave them unused for so long less often than this.
_CHANCE_OF_GROWTH = 0.01


class SampledTraffic:
    """The arrays go by record: see `Sample`. `text` gives that of a key, if it may be shown."""

    def __init__(
        self, sample: Sample, keys: pa.Array, text: Callable[[Any], str] | None, zone: tzinfo
    ) -> None:
        records = sample.records
        assert records is not None
        self.sample, self.count = sample, len(sample.extent.ends)
        self.partitions: Integers = records["partition"].to_numpy().astype(np.int64)
        self.stamps: Integers = records["timestamp"].to_numpy()
        self.times: Integers = records["time"].to_numpy()
        self.slices: Integers = records["slice"].to_numpy()
        self.sizes: Integers = records["size"].to_numpy()
        self.weights: Floats = records["weight"].to_numpy()
        self.written: Floats = records["written"].to_numpy()
        # librdkafka spreads records with an empty key as it does those with none.
        empty = pc.equal(pc.binary_length(records["key"]), 0).fill_null(False)
        if empty.true_count and np.ptp(self.partitions[np.asarray(empty)]):
            keys = pc.if_else(empty, None, keys)
        encoded = keys.dictionary_encode()
        # Keys are numbered from 0. A record without one has -1.
        self.keys: Integers = encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
        self.keyed: Mask = self.keys >= 0
        self._distinct, self._text, self._zone = encoded.dictionary, text, zone
        # What each record adds to its key and its partition, by the word for the unit.
        self.amounts = {"records": self.weights, "bytes": self.weights * self.sizes}

    def loads(self, amounts: Floats) -> Floats:
        """Returns each partition's part of these amounts, as a multiple of the mean."""
        totals = np.bincount(self.partitions, amounts, self.count).astype(np.float64)
        return totals / (totals.mean() or 1)

    def key_text(self, key: int) -> str | None:
        return self._text(self._distinct[key].as_py()) if self._text else None

    def key_name(self, key: int) -> str:
        return "one key" if (text := self.key_text(key)) is None else f"key {shown(text, 44)}"

    def clock_text(self, millis: int) -> str:
        """Returns the nearest minute. Slices tell a time only roughly."""
        moment = to_datetime(millis + 30_000).astimezone(self._zone)
        return f"{'about ' * self.sample.sliced}{moment:%H:%M %Z}"

    @cached_property
    def in_time_order(self) -> Integers:
        """The rows by time. Partitions take turns within a millisecond."""
        edges = edges_of(self.times * self.count + self.partitions)
        begins, sizes = (np.repeat(each, np.diff(edges)) for each in (edges[:-1], np.diff(edges)))
        return np.lexsort(((np.arange(len(sizes)) - begins + 0.5) / sizes, self.times))

    def chosen_in_time_order(self, chosen: Mask) -> Integers:
        return self.in_time_order[chosen[self.in_time_order]]

    @cached_property
    def newest(self) -> int | None:
        """The time of the last record, if that can be believed and the traffic still goes on."""
        newest = int(self.times.max())
        goes_on = self.sample.extent.until - newest <= _STALE_MILLIS
        return newest if goes_on and self.sample.timed else None

    @cached_property
    def growth(self) -> tuple[int, bool]:
        """When the newest partitions had their first record ever, and if they were plainly added.

        They were if many keys or keyless records came before that, and none went to them, and if
        they have had a fair part since.
        """
        rows = np.argsort(self.stamps, kind="stable")
        stamps, partitions, keys = self.stamps[rows], self.partitions[rows], self.keys[rows]
        # The rows that first reach a higher partition, above all that had records before the span.
        highest = np.maximum.accumulate(partitions)
        older = np.flatnonzero(self.sample.extent.starts).max(initial=-1)
        steps = np.flatnonzero((highest[1:] > highest[:-1]) & (highest[1:] > older)) + 1
        if not len(steps):
            return int(stamps[0]), False
        is_new = keys < 0
        is_new[np.unique(keys, return_index=True)[1]] = True
        chances = np.append(0, is_new.cumsum())[stamps.searchsorted(stamps[steps])]
        had = np.maximum(highest[steps - 1], older) + 1
        for step, count, chance in zip(steps[::-1], had[::-1], chances[::-1], strict=True):
            if (count / self.count) ** chance < _CHANCE_OF_GROWTH:
                new = partitions[step:] >= count
                fair = new.sum() >= max(len(new) * (1 - count / self.count) / 4, 3)
                if fair and (~new & (stamps[step:] > stamps[step])).any():
                    return int(stamps[step]), True
        return int(stamps[steps[-1] if highest[-1] == self.count - 1 else 0]), False
