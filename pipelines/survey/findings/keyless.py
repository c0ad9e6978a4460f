"""Tests the spread of records without keys, which producers send to one partition for a while.

Java's sticky partitioner moves on after a batch's bytes, and librdkafka's after some milliseconds.
"""

import math
from collections.abc import Sequence

import numpy as np

from beam_moments.pipelines.survey.findings.splits import Split, unlikely_split
from beam_moments.pipelines.survey.findings.traffic import Mask, SampledTraffic
from beam_moments.pipelines.survey.reading.extents import Integers
from beam_moments.pipelines.survey.reading.sample import Floats

# Java's default batch.size, what a record adds to its key and value, and a generous linger.
_BATCH_BYTES, _RECORD_BYTES, _STICK_MILLIS = 2**14, 10, 1000
# A run of fewer batches than this may be a single larger one.
_FEWEST_BATCHES = 6
# A partition pauses if it waits this many times as long as usual for its next record.
_PAUSE = 30
# Slices show no runs. A partition then has one for each such part of the span that it is seen in.
_PARTS = 40
# Level loads are no coincidence in so many records, and in so many partitions.
_MANY, _MANY_PARTITIONS = 1000, 6


def keyless_split(
    traffic: SampledTraffic, chosen: Mask, amounts: Floats, shown_in: Sequence[Floats]
) -> Split | None:
    """Returns a split of the chosen records' amounts that no sticky producers would give."""
    if not chosen.any():
        return None
    if traffic.sample.sliced:
        rows = traffic.chosen_in_time_order(chosen)
        stamps = traffic.stamps[rows] - traffic.stamps[rows].min()
        runs = stamps * _PARTS // (stamps.max() + 1) * traffic.count + traffic.partitions[rows]
        ordered = rows
    else:
        rows = _in_stamp_order(traffic, chosen)
        ordered = _with_runs_begun(traffic, rows)
        runs = _batches(traffic, ordered)
    _, firsts, lumps = np.unique(runs, return_index=True, return_inverse=True)
    totals = np.bincount(lumps, amounts[ordered]).astype(np.float64)
    split = unlikely_split(traffic.partitions[ordered[firsts]], totals, shown_in)
    if split is None:
        return None
    # The runs of several producers are interleaved, so they look shorter than they are.
    tenths = _by_tenth(traffic, rows, amounts)
    above = tenths[:, split.fuller].mean(axis=1) > tenths.mean(axis=1)
    if above.sum() < 9:
        return None
    if _takes_turns(traffic, chosen):
        return split
    # Batches that fall at random would hardly leave each group level.
    loads = _by_tenth(traffic, rows, traffic.weights)
    fewest = _FEWEST_BATCHES
    if loads.sum() >= _MANY and all(_is_level(loads[:, group]) for group in split):
        if np.count_nonzero(loads.sum(axis=0)) >= _MANY_PARTITIONS:
            return split
        fewest = 1
    return split if _outlasts_batches(traffic, rows, amounts, shown_in, fewest) else None


def _by_tenth(traffic: SampledTraffic, rows: Integers, amounts: Floats) -> Floats:
    """Returns the amounts by tenth of these rows' records, and by partition."""
    before = np.cumsum(traffic.weights[rows]) - traffic.weights[rows]
    tenths = (before * 10 // traffic.weights[rows].sum()).astype(np.int64)
    cells = tenths * traffic.count + traffic.partitions[rows]
    totals = np.bincount(cells, amounts[rows], 10 * traffic.count).astype(np.float64)
    return totals.reshape(10, -1)


def _is_level(tenths: Floats) -> bool:
    """Whether these partitions are unused, or are used throughout and differ only by chance."""
    if not tenths.any():
        return True
    loads = tenths.sum(axis=0)
    # This is Pearson's statistic, and about five standard deviations above its mean.
    alike = loads.var() / loads.mean() * len(loads) <= len(loads) + 7 * math.sqrt(len(loads))
    return bool(alike and np.count_nonzero(tenths, axis=0).min() >= 8)


def _takes_turns(traffic: SampledTraffic, chosen: Mask) -> bool:
    """Whether the partitions that are used get records strictly in turn, as by round robin."""
    rows = traffic.chosen_in_time_order(chosen)
    counts = _by_tenth(traffic, rows, traffic.weights)
    counts = counts[:, counts.any(axis=0)]
    return bool(counts.shape[1] > 1 and counts.min() >= 5 and np.ptp(counts, axis=1).max() <= 2)


def _outlasts_batches(
    traffic: SampledTraffic,
    rows: Integers,
    amounts: Floats,
    shown_in: Sequence[Floats],
    fewest: int,
) -> bool:
    """Whether the load is unlikely even if each partition's records came in whole batches."""
    partitions = traffic.partitions[rows]
    size = ((traffic.sizes + _RECORD_BYTES) * traffic.weights)[rows]
    seen = 0 if traffic.sample.sliced else _usual_stay(traffic)
    batches = np.bincount(partitions, size) // max(seen, _BATCH_BYTES)
    batches = np.where(batches < fewest, 1, batches)
    # Beyond a few thousand, more lumps make it no surer.
    counts = np.ceil(batches * min(10_000 / batches.sum(), 1)).astype(np.int64)
    lumps = np.repeat(np.bincount(partitions, amounts[rows]) / counts, counts)
    return unlikely_split(np.repeat(np.arange(len(counts)), counts), lumps, shown_in) is not None


def _usual_stay(traffic: SampledTraffic) -> float:
    """Returns the median bytes that a partition takes between two pauses, or 0 if none pauses."""
    rows = traffic.chosen_in_time_order(~traffic.keyed)
    partitions, sizes = traffic.partitions[rows], traffic.sizes[rows] + _RECORD_BYTES
    stays: list[float] = []
    for number in np.unique(partitions):
        places = np.flatnonzero(partitions == number)
        gaps = np.diff(places, prepend=-1, append=len(partitions))
        if (pauses := gaps > _PAUSE * np.median(gaps)).any():
            stays += np.bincount(np.append(0, pauses[1:-1].cumsum()), sizes[places]).tolist()
    return float(np.median(stays)) if stays else 0


def _batches(traffic: SampledTraffic, rows: Integers) -> Integers:
    """Numbers the rows by their run in one partition. A very long run is several batches."""
    partitions, times = traffic.partitions[rows], traffic.stamps[rows]
    starts = np.flatnonzero(np.diff(partitions, prepend=-1))
    lengths = np.diff(starts, append=len(rows))
    sizes = np.add.reduceat(traffic.sizes[rows] + _RECORD_BYTES, starts)
    pieces = np.minimum(
        sizes // _BATCH_BYTES,
        (times[starts + lengths - 1] - times[starts]) // _STICK_MILLIS,
    )
    pieces = np.where(pieces < _FEWEST_BATCHES, 1, pieces)
    run = np.repeat(np.arange(len(starts)), lengths)
    within = (np.arange(len(rows)) - starts[run]) * pieces[run] // lengths[run]
    numbers: Integers = (np.cumsum(pieces) - pieces)[run] + within
    return numbers


def _in_stamp_order(traffic: SampledTraffic, chosen: Mask) -> Integers:
    """Returns the chosen rows by stamp, interleaved where 3+ partitions share a millisecond."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.lexsort((traffic.partitions[rows], traffic.stamps[rows]))]
    moments, crowded, starts, sizes = _moments(traffic, rows)
    within = (np.arange(len(rows)) - starts + 0.5) / sizes
    return rows[np.lexsort((within * crowded[moments], moments))]


def _with_runs_begun(traffic: SampledTraffic, rows: Integers) -> Integers:
    """Moves the busiest partition's rows to the end of the last millisecond with 3+ partitions.

    They may be one run: librdkafka scatters records until it has a connection, and then sticks.
    """
    moments, crowded, _, sizes = _moments(traffic, rows)
    largest = np.zeros(len(crowded), np.int64)
    np.maximum.at(largest, moments, sizes)
    last = crowded & ~np.append(crowded[1:], False)
    return rows[np.lexsort((last[moments] & (sizes == largest[moments]), moments))]


def _moments(traffic: SampledTraffic, rows: Integers) -> tuple[Integers, Mask, Integers, Integers]:
    """Returns the rank of each row's millisecond, and which milliseconds have 3+ partitions.

    Also, for each row, the start and size of the group with its millisecond and partition.
    """
    _, moments = np.unique(traffic.stamps[rows], return_inverse=True)
    cells, starts, cell, sizes = np.unique(
        moments * traffic.count + traffic.partitions[rows], True, True, True
    )
    return moments, np.bincount(cells // traffic.count) >= 3, starts[cell], sizes[cell]
