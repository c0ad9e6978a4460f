import numpy as np
import pyarrow as pa
import pytest

from beam_moments.pipelines.survey.findings import SampledTraffic
from beam_moments.pipelines.survey.sampling import Sample
from beam_moments.pipelines.survey.stretch import Stretch

HOUR = 3_600_000


def kinds(keys, homes, partitions, millis=HOUR):
    times = np.linspace(0, millis, len(homes), endpoint=False).astype(np.int64)
    ends = {("t", p): int(n) for p, n in enumerate(np.bincount(homes, minlength=partitions))}
    stretch = Stretch(0, HOUR, dict.fromkeys(ends, 0), ends)
    records = pa.table({"partition": homes, "timestamp": times, "size": [100] * len(homes)})
    keys = pa.nulls(len(homes), pa.int64()) if keys is None else pa.array(keys)
    return [
        f.kind for f in SampledTraffic(Sample("t", stretch, stretch, records), keys, str).findings()
    ]


@pytest.mark.parametrize("partitions", [1, 2, 5, 48])
def test_healthy_topics_have_no_finding(partitions):
    random = np.random.default_rng(partitions)
    for size in (1, 5, 30, 300, 5000):
        for exponent in (0, 1, 1.2):
            shares = np.arange(1, 1001.0) ** -exponent
            keys = random.choice(1000, size, p=shares / shares.sum())
            assert not kinds(keys, random.integers(partitions, size=1000)[keys], partitions)
        # At random, by Java's batches of 16 kB, and by librdkafka's 10 ms.
        for stick, millis in ((1, HOUR), (160, HOUR), (5000, 10), (500, 100)):
            homes = random.integers(partitions, size=size)[np.arange(size) // stick]
            assert not kinds(None, homes, partitions, millis)


@pytest.mark.parametrize("millis", [1, 4, 30])
def test_producer_that_scatters_records_until_it_has_connected_is_healthy(millis):
    random = np.random.default_rng(millis)
    for scattered in range(50, 5000, 50):
        homes = np.where(np.arange(5000) < scattered, random.integers(5, size=5000), 0)
        assert not kinds(None, homes, 5, millis), scattered


@pytest.mark.parametrize("millis", [2, 4, 30])
def test_burst_that_favours_a_partition_throughout_is_uneven(millis):
    numbers = np.arange(5000)
    assert kinds(None, np.where(numbers % 2, 3, numbers % 5), 5, millis) == ["uneven_partitions"]


def test_keys_that_moved_to_added_partitions_are_not_split():
    keys = np.random.default_rng(0).integers(500, size=5000)
    assert not kinds(keys, np.where(np.arange(5000) < 4000, keys % 2, keys % 7), 7)


def test_each_trouble_gets_its_own_finding_alone():
    random = np.random.default_rng(0)
    keys, half = random.integers(2000, size=4000), random.random(4000) < 0.5
    hot = np.where(half, 7, keys)
    assert kinds(hot, hot % 6, 6) == ["hot_key"]
    assert kinds(keys % 3, keys % 3, 6) == ["few_keys"]
    assert kinds(keys, np.where(keys < 1000, 2, keys % 6), 6) == ["uneven_partitions"]
    assert kinds(None, np.where(half, 2, keys % 6), 6) == ["uneven_partitions"]
    # A few batches in one partition are luck, and a megabyte is not.
    assert not kinds(None, np.zeros(500, int), 6)
    assert kinds(None, np.zeros(10_000, int), 6) == ["uneven_partitions"]
    keys %= 100
    assert kinds(keys, np.where(half & (keys == 7), 0, keys % 6), 6) == ["split_key"]


@pytest.mark.parametrize("last", [HOUR, 1000, 0, 9 * HOUR])
def test_narrowing_keeps_the_partitions_in_proportion(last):
    times = {("t", p): np.linspace(0, last, n) for p, n in enumerate((30_000, 10_000))}
    whole = Stretch(0, HOUR, dict.fromkeys(times, 0), {p: len(t) for p, t in times.items()})
    part = whole.narrowed(1000, lambda at: {p: int(t.searchsorted(at)) for p, t in times.items()})
    assert 500 <= part.size <= 1000
    assert part.sizes[0] == pytest.approx(3 * part.sizes[1], abs=3)
    assert part.aligned == (last <= HOUR)
