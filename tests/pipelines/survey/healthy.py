"""Generates topics in which nothing is wrong."""

import numpy as np

from tests.pipelines.survey.logs import HOUR, NOW, Log, evenly, hashed, zipf

KEYED = ("zipf", "even", "unique", "sessions", "compacted", "trimmed", "grown", "half keyless")
KEYLESS = ("sticky", "many sticky", "lingering", "round robin", "random")
SHAPES = KEYED + KEYLESS


def arrivals(random, count):
    """Steady, ramping or wavy; in regular or irregular bursts; or only just begun."""
    at = np.sort(random.random(count))
    match random.integers(7):
        case 0:
            at = (np.sqrt(1 + 3 * at) - 1) ** random.choice([1, 1.2])
        case 1:
            grid = np.linspace(0, 1, 1000)
            rate = 1 + 0.5 * np.sin(grid * random.uniform(5, 60) + random.uniform(0, 7))
            at = np.interp(at, rate.cumsum() / rate.sum(), grid)
        case 2:
            bursts = random.choice([6, 12, 60])
            at = (at * bursts // 1 + at * bursts % 1 * 0.1 + random.uniform(0, 0.9)) / bursts
        case 3:
            gaps = np.where(np.diff(runs(random, count), prepend=-1), 400, 0.2)
            at = (gaps * random.exponential(size=count)).cumsum()
            at /= at[-1] * 1.001
        case 4:
            at = 1 - (1 - at) * random.uniform(0.01, 0.5)
    return (NOW - HOUR + at * HOUR).astype(np.int64)


def runs(random, count):
    """Numbers the records by their run. Runs have a median of 12 records, and a long tail."""
    lengths = np.ceil(random.lognormal(2.5, 1, count)).astype(int)
    return np.searchsorted(lengths.cumsum(), np.arange(count), "right")


def healthy(shape, random):
    count = int(10 ** random.uniform(0, 5))
    partitions = int(random.choice([1, 2, 3, 6, 8, 12, 24, 48, 100]))
    mean = random.choice([10, 100, 400, 1000])
    sizes = np.ceil(mean * random.lognormal(0, random.choice([0, 0.5, 1.5]), count))
    more = {"times": arrivals(random, count), "sizes": sizes}
    if shape in KEYLESS:
        return Log(None, keyless(shape, random, partitions, **more), partitions, **more)
    universe = int(random.choice([1000, 10_000, 100_000]))
    keys = zipf(random, count, random.choice([0.6, 0.8, 1.0, 1.1, 1.2]), universe)
    if shape == "even":
        keys = random.integers(partitions * random.choice([10, 100]), size=count)
    elif shape == "unique":
        keys = np.arange(count)
    elif shape == "sessions":
        # Thirty users are about at a time.
        keys = runs(random, count * 30)[:: 30 if count < 3000 else 1][:count] * 30
        keys += random.integers(30, size=count)
    log = hashed(random, keys, partitions, **more)
    if shape == "compacted":
        last = np.zeros(count, bool)
        last[count - 1 - np.unique(keys[::-1], return_index=True)[1]] = True
        clean = random.uniform(-0.3, 1, partitions) * count
        log.kept, log.compacted = last | (np.arange(count) > clean[log.homes]), True
    elif shape == "trimmed":
        log.kept = np.arange(count) >= (random.uniform(0.3, 0.9, partitions) * count)[log.homes]
    elif shape == "grown":
        old = hashed(random, keys, max(partitions // 2, 1)).homes
        homes = np.where(np.arange(count) < random.uniform(0.2, 0.8) * count, old, log.homes)
        return Log(keys, homes, partitions, times=evenly(count), sizes=sizes)
    elif shape == "half keyless":
        lacks = random.random(count) < 0.5
        log.homes[lacks] = sticky(random, sizes[lacks], partitions)
        return Log(np.where(lacks, -1, keys), log.homes, partitions, **more)
    return log


def sticky(random, sizes, partitions):
    """As Java's producer does it, with a batch.size of 16 kB or more."""
    batch = random.choice([2**14, 2**14, 2**15, 2**16])
    batches = ((sizes + 10).cumsum() + random.integers(batch)).astype(int) // batch
    return random.integers(partitions, size=batches.max(initial=0) + 1)[batches]


def keyless(shape, random, partitions, times, sizes):
    count = len(times)
    if shape == "sticky":
        return sticky(random, sizes, partitions)
    if shape == "many sticky":
        producers, homes = random.integers(random.choice([2, 3, 5, 10]), size=count), times * 0
        for producer in np.unique(producers):
            homes[producers == producer] = sticky(random, sizes[producers == producer], partitions)
        return homes
    if shape == "lingering":
        return random.integers(partitions, size=count)[np.unique(times // 10, False, True)[1]]
    turns = np.arange(count) % partitions
    return turns if shape == "round robin" else random.integers(partitions, size=count)


def healthy_topic(number):
    """Returns its shape, its log, and a budget: a third are read in slices, if they are large."""
    shape, random = SHAPES[number % len(SHAPES)], np.random.default_rng(number)
    return shape, healthy(shape, random), 10**6 if number % 3 == 0 else 10**9
