"""Producers that pause, and whose partitions then wake one at a time.

Records that are in order within each partition, and whose partitions wake within --idle of each
other, are never late.
"""

import random
from collections import Counter
from contextlib import suppress
from functools import partial

import pytest

from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.windows.slicing import Timing, WindowSpec
from tests.exact_rows import millis
from tests.simulation.fake_clock import START
from tests.simulation.fake_cluster import Log
from tests.simulation.monitor import WINDOW, Killed, Monitor, kill
from tests.simulation.test_faults import OLD, fill
from tests.simulation.test_random_schedules import SEEDS

# In seconds, as by default.
IDLE, GRACE = 10, 5
OPTIONS = {"idle": 1000 * IDLE, "grace": 1000 * GRACE}


class Replay:
    """Bursts of whole past windows. Some partitions sit a burst out, and one may be new."""

    def __init__(self, cluster, seed, topics):
        self.chance = chance = random.Random(seed)
        # The records by topic and window, and the second at which the last one is written.
        self.written, self.end = Counter(), 0
        for topic in topics:
            logs = cluster.create(topic, chance.randint(2, 5))
            every, second = list(logs), chance.choice([0, IDLE - 1, 3 * IDLE])
            for burst in range(4):
                if burst and chance.random() < 0.2:
                    every.append(Log())
                    cluster.clock.at(second - 1, partial(logs.append, every[-1]))
                awake = chance.sample(every, chance.randint(len(every) - 1, len(every)))
                spread = chance.choice([0.5, IDLE / 2, IDLE - 0.5])
                delays = [0, *(chance.uniform(0, spread) for _ in awake[2:]), spread][: len(awake)]
                windows = range(6 * burst, 6 * burst + 6)
                for log, delay in zip(awake, delays, strict=True):
                    cluster.clock.at(second + delay, partial(fill, log, *windows))
                    self.written.update({(topic, OLD + w * WINDOW): 3 for w in windows})
                self.end = max(self.end, second := second + delays[-1])
                second += IDLE + chance.choice([-6, -1, 1, 7, 30])


class Readers:
    """As on Flink: none hears from the others, and a window closes when all have passed it."""

    def __init__(self, cluster, count, **timing):
        self.counted, self._clock = Counter(), cluster.clock
        timing = Timing(WindowSpec(WINDOW, WINDOW), **timing)
        self._spec = ReadSpec(
            ("t",), cluster, ("key",), timing, WatermarkPolicy(), clock=cluster.clock
        )
        self._shares = plan(self._spec).split(count)

    def run(self, until):
        """Goes on from a checkpoint of where the last run ended."""
        readers = [KafkaReader(self._spec, share) for share in self._shares]
        self._shares = [reader.progress for reader in readers]
        while self._clock.ticks() < until and not all(share.done for share in self._shares):
            for reader in (each for each in readers if not each.progress.done):
                for windowed in reader.poll().windowed_batches:
                    self.counted["t", windowed.ends[0] - WINDOW] += len(windowed.batch)
                reader.source.pass_last_window()

    @property
    def closed(self):
        watermark = min(share.watermark for share in self._shares)
        return {window: n for window, n in self.counted.items() if window[1] + WINDOW < watermark}


def complete(monitor):
    rows = (row for row in monitor.rows if not row["partial"])
    return {(row["source"], millis(row["window_start"])): row["records"] for row in rows}


@pytest.mark.parametrize("seed", SEEDS)
def test_no_record_is_late_after_a_pause(cluster, seed, tmp_path):
    replay = Replay(cluster, seed, "tu" if seed % 2 else "t")
    monitor = Monitor(cluster, "^" if seed % 2 else "t", state=tmp_path, **OPTIONS)
    for _ in range(seed % 3):
        cluster.clock.at(replay.chance.uniform(1, replay.end), kill)
    while not monitor.run(replay.end + 2 * IDLE, workers=replay.chance.randint(1, 3)):
        with suppress(Killed):
            cluster.clock.sleep(replay.chance.choice([0.1, 3]))
    assert complete(monitor) == replay.written


@pytest.mark.parametrize("seed", SEEDS)
def test_no_record_is_late_after_a_pause_for_readers_with_watermarks_of_their_own(cluster, seed):
    replay = Replay(cluster, seed, "t")
    readers = Readers(cluster, 1 + seed % 3)
    if seed % 2:
        readers.run(replay.chance.uniform(1, replay.end))
    readers.run(replay.end + 3 * IDLE)
    assert readers.closed == replay.written


@pytest.mark.parametrize("workers", [1, 2])
def test_a_partition_that_was_behind_when_a_short_pause_began_is_waited_for(cluster, workers):
    ahead, behind = cluster.create("t", 2)
    fill(behind, 0)
    for window in range(5):
        cluster.clock.at(2 * window, partial(fill, ahead, window))
    cluster.clock.at(37, partial(fill, ahead, 5))
    cluster.clock.at(66, partial(fill, behind, *range(6)))
    # Lanes take turns here, and with the usual --idle their turns would count as pauses.
    monitor = Monitor(cluster, "t", workers=workers, idle=30_000)
    monitor.run(105)
    assert monitor.counts == [(9, False)] + [(6, False)] * 5


@pytest.mark.parametrize("runner", ["direct", "flink"])
def test_a_run_does_not_reach_its_end_before_the_other_partitions_have_woken(cluster, runner):
    for log, second in zip(cluster.create("t", 2), (IDLE - 2, 2 * IDLE - 3), strict=True):
        cluster.clock.at(second, partial(fill, log, 0, 9))
    if runner == "direct":
        monitor = Monitor(cluster, "t", workers=2, to="2023-11-14T21:14:05Z", **OPTIONS)
        monitor.run(9 * IDLE)
        assert complete(monitor) == {("t", OLD): 6}
    else:
        readers = Readers(cluster, 2, until=OLD + WINDOW)
        readers.run(9 * IDLE)
        assert readers.counted == {("t", OLD): 6}
    assert cluster.clock.ticks() < 3 * IDLE


@pytest.mark.parametrize("since", [START, OLD])
@pytest.mark.parametrize("every", [1, 3, IDLE - 1, IDLE + 1])
@pytest.mark.parametrize(("runner", "count"), [("direct", 1), ("direct", 2), ("flink", 2)])
def test_partitions_that_never_wake_hold_a_window_for_a_bounded_time(
    cluster, runner, count, every, since
):
    """Without pauses they do not hold it at all."""
    log, seconds = cluster.create("t", 3)[0], range(0, 70, every)
    for second in seconds:
        cluster.clock.at(second, partial(log.write, since + 1000 * second))
    if runner == "direct":
        monitor = Monitor(cluster, "t", workers=count, **OPTIONS)
        monitor.run(70)
        closed = complete(monitor)
    else:
        readers = Readers(cluster, count)
        readers.run(70)
        closed = readers.closed
    # The brokers' word may be a few seconds old.
    due = 70 - GRACE - every - (IDLE if every > 1 else 0) - 4
    written = Counter(("t", since + 1000 * second // WINDOW * WINDOW) for second in seconds)
    expected = {w: n for w, n in written.items() if w[1] + WINDOW <= since + 1000 * due}
    assert expected.items() <= closed.items() <= written.items()


@pytest.mark.parametrize("tail", ["old records", "markers"])
def test_an_idle_reader_lets_windows_close_whatever_ends_the_other_partitions(cluster, tail):
    log, _ = cluster.create("t", 2)
    fill(log, *range(10))
    for _ in range(300):
        log.write(OLD + 8 * WINDOW) if tail == "old records" else log.write_marker()
    readers = Readers(cluster, 2)
    readers.run(4 * IDLE)
    assert len(readers.closed) == 10


def test_an_idle_reader_does_not_run_ahead_of_a_producer_that_falls_behind(cluster):
    busy, waking = cluster.create("t", 2)
    for quarter in range(400):
        time = START + 125 * (quarter + min(quarter, 80))
        for log in [busy, waking][: 1 + (quarter >= 320)]:
            cluster.clock.at(quarter / 4, partial(log.write, time))
    readers = Readers(cluster, 2)
    readers.run(130)
    assert readers.counted.total() == 480
