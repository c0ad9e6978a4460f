"""A topic's records as they were read, each weighed by how many it stands for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.pipelines.survey.reading.extents import SKEW_MILLIS, Extent, Integers
from beam_moments.pipelines.survey.reading.retention import find_deletions
from beam_moments.pipelines.survey.reading.slices import SlicedRead
from beam_moments.transforms.windows.slicing import edges_of

Floats = NDArray[np.float64]
# Returns the topic's configuration, which is empty if it cannot be read.
Settings = Callable[[], Mapping[str, str]]

# A record that is stamped this long before the span, yet lies within it, is part of a backfill.
_BACKFILL_MILLIS = 5 * 60_000
# It must follow so many records of the span, since a single one may have a wrong time.
_BEYOND_A_GLITCH = 5
# So many bytes are decoded at a time, where a record counts as at least the second.
_DECODED_BYTES, _LEAST_COST = 4 * 10**6, 200


class Sections(NamedTuple):
    """By slice, in order of partition and offset. A slice stands for the offsets nearest to it."""

    partitions: Integers
    widths: Integers
    lengths: Floats


@dataclass(frozen=True)
class Sample:
    """Besides the columns that were read, the records have these:

    - `size`, in bytes, and `slice`, an index into `sections`;
    - `weight`, the records that it stands for, and `written`, those that compaction took as well;
    - `time`, at which those came. `timestamp` is its own, and both are in epoch milliseconds.
    """

    extent: Extent
    records: pa.RecordBatch | None = None
    sections: Sections | None = None
    # From when the records are still there.
    since: int = 0
    # If retention has taken the start of the span: from when even the quiet partitions are whole.
    whole_since: int | None = None
    # Whether compaction has thinned the span.
    compacted: bool = False
    # Whether the timestamps tell when the records were written: few are absent or in the future.
    timed: bool = True
    # Whether only the records that meet some conditions are left.
    filtered: bool = False

    @property
    def sliced(self) -> bool:
        return self.sections is not None and int(self.sections.widths.sum()) < self.extent.size

    @property
    def trimmed(self) -> bool:
        return self.whole_since is not None

    def to_decode(self) -> Iterator[pa.RecordBatch]:
        """Yields the records with their topic, a few at a time: decoding takes many copies."""
        assert self.records is not None
        costs = np.cumsum(self.records["size"].to_numpy() + _LEAST_COST) // _DECODED_BYTES
        for begin, end in pairwise(edges_of(costs).tolist()):
            topics = pa.repeat(self.extent.topic, end - begin)
            yield self.records.slice(begin, end - begin).append_column("topic", topics)

    def evened(self) -> "Sample":
        """Returns the sample thinned at random, so that its records have about one weight."""
        assert self.records is not None
        weights = self.records["weight"].to_numpy()
        most = np.quantile(weights, 0.9, weights=weights, method="inverted_cdf")
        kept = np.random.default_rng(0).random(len(weights)) * most < weights
        return self if kept.all() else replace(self, records=self.records.filter(kept))

    def where(self, wanted: pa.Array) -> "Sample":
        """Returns the sample of the wanted records, without their values and headers."""
        assert self.records is not None
        names = [name for name in self.records.schema.names if name not in ("value", "headers")]
        return replace(self, records=self.records.select(names).filter(wanted), filtered=True)


def weigh(extent: Extent, reads: Sequence[SlicedRead], settings: Settings) -> Sample:
    """Moves the reads' records to a sample. The settings are asked for only if offsets are gone."""
    reads = sorted(reads, key=lambda read: read.partition)
    if not any(read.batches for read in reads):
        return Sample(extent, since=extent.since)
    batch = pa.concat_batches([batch for read in reads for batch in read.batches])
    sections = _sections(extent, reads)
    for read in reads:
        read.batches.clear()
    partitions = batch["partition"].to_numpy().astype(np.int64)
    # Offsets of all partitions on one line, so that no step needs a loop over them.
    bases = np.cumsum(extent.sizes) - extent.ends
    places = batch["offset"].to_numpy() + bases[partitions]
    begins = np.array([each.begin for read in reads for each in read.slices])
    begins += bases[sections.partitions]
    slices = begins.searchsorted(places, "right") - 1
    weights = (sections.lengths / sections.widths)[slices]
    # Where each record would end on that line, were its slice stretched over its whole section.
    lows = np.cumsum(sections.lengths) - sections.lengths
    stretched = lows[slices] + (places - begins[slices] + 1) * weights
    has_gaps = bool(len(batch) < sections.widths.sum())
    compacted = has_gaps and "compact" in settings().get("cleanup.policy", "compact")

    stamps = batch["timestamp"].cast(pa.int64()).fill_null(-1).to_numpy()
    times, kept, timed = _times(extent, stamps, partitions)
    since = whole = None
    if timed:
        since, whole = _kept_since(extent, times[kept], partitions[kept], settings)
    if sections.widths.sum() < extent.size:
        times = _times_at(stretched - (weights + 1) / 2, places, times, partitions)
    if since is None:
        since = extent.since if extent.since > 0 else int(times.min())
    else:
        kept &= times >= since
    columns = dict(zip(batch.schema.names, batch.columns, strict=True)) | {
        "timestamp": np.where(stamps < 0, times, stamps),
        "time": times,
        "slice": slices,
        "weight": weights,
        "written": _written(extent, stretched, partitions, weights, times)
        if compacted
        else weights,
    }
    batch = pa.record_batch(columns)
    records = batch if kept.all() else batch.filter(kept) if kept.any() else None
    return Sample(extent, records, sections, since, whole, compacted, timed)


def _sections(extent: Extent, reads: Sequence[SlicedRead]) -> Sections:
    numbers, begins, stops = np.array(
        [(read.partition[1], *each) for read in reads for each in read.slices], np.int64
    ).T
    joined, middles = numbers[1:] == numbers[:-1], (stops[:-1] + begins[1:]) / 2
    lows = np.where(np.append(False, joined), np.append(0, middles), extent.starts[numbers])
    highs = np.where(np.append(joined, False), np.append(middles, 0), extent.ends[numbers])
    return Sections(numbers, stops - begins, highs - lows)


def _times(
    extent: Extent, stamps: Integers, partitions: Integers
) -> tuple[Integers, NDArray[np.bool_], bool]:
    """Returns when each record was written, whether that is in the span, and if the stamps say so.

    A record with no believable time was written when the one before it was.
    """
    since, until = max(extent.since, 0), extent.until
    inside = (stamps >= since) & (stamps < until + extent.live * SKEW_MILLIS)
    # By partition, the latest time so far. The partition's number is in the high bits.
    latest = np.where(inside, np.minimum(stamps, until), 0) + (partitions << 44)
    latest = np.maximum.accumulate(latest) - (partitions << 44)
    times = np.where(inside, np.minimum(stamps, until), np.maximum(latest, since))
    kept = inside | (stamps < 0) | (extent.live & (stamps >= until)) | bool(extent.arrived)
    # Old records show only behind a new one. If a partition has none, theirs would be missed there.
    if extent.live and extent.sizes[extent.ends > extent.firsts].all():
        newer = np.cumsum(inside, dtype=np.int64)
        newer -= (newer - inside)[partitions.searchsorted(partitions)]
        kept |= (newer >= _BEYOND_A_GLITCH) & (stamps < since - _BACKFILL_MILLIS)
    if not extent.live:
        times = np.where(stamps >= until, until, times)
    untimed = np.sum(kept & ((stamps < 0) | (stamps >= until + SKEW_MILLIS)))
    return times, kept, bool(not extent.arrived and 10 * untimed <= kept.sum())


def _kept_since(
    extent: Extent, times: Integers, partitions: Integers, settings: Settings
) -> tuple[int, int] | tuple[None, None]:
    """Returns from when the busy partitions are whole, and all are, if the span's start is gone."""
    numbers, rows = np.unique(partitions, return_index=True)
    is_cut = (extent.firsts > 0) & (extent.firsts == extent.starts)
    if not is_cut[numbers].any():
        return None, None
    oldest = {
        (extent.topic, int(n)): int(time) for n, time in zip(numbers, times[rows], strict=True)
    }
    firsts = {(extent.topic, int(n)): int(extent.firsts[n]) for n in np.flatnonzero(is_cut)}
    ends = dict(zip(extent.partitions, extent.ends.tolist(), strict=True))
    before, doubts = find_deletions(firsts, ends, oldest, 0, extent.until)
    if before is None:
        return None, None
    whole = max([before, *doubts.values()])
    # Without a limit on size, young records go only if someone deletes those of all partitions.
    # Otherwise a partition that starts late was just quiet for longer than the retention.
    if settings().get("retention.bytes") == "-1":
        millis = int(settings().get("retention.ms", -1))
        expired = extent.until - millis if millis >= 0 else extent.since
        all_cut = is_cut[extent.ends > extent.firsts].all()
        before = max(min(before, expired), min(oldest.values()) if all_cut else extent.since)
    return (before, whole) if before > extent.since else (None, None)


def _times_at(wanted: Floats, places: Integers, times: Integers, partitions: Integers) -> Integers:
    """Returns the time at each record's wanted place, between those of its partition's records."""
    first = places[partitions.searchsorted(partitions)]
    last = places[partitions.searchsorted(partitions, "right") - 1]
    return np.asarray(np.interp(wanted.clip(first, last), places, times), np.int64)


def _written(
    extent: Extent, stretched: Floats, partitions: Integers, weights: Floats, times: Integers
) -> Floats:
    """Gives each record the offsets since the one before it in its partition.

    Transactions' markers take offsets too. Their share shows where the records lie most densely.
    """
    starts = (np.cumsum(extent.sizes) - extent.sizes)[partitions]
    gaps: Floats = stretched - np.maximum(np.append(0, stretched[:-1]), starts)
    parts = np.array_split(np.argsort(times, kind="stable"), np.clip(len(times) // 50, 1, 20))
    return gaps * float(max(weights[rows].sum() / gaps[rows].sum() for rows in parts))
