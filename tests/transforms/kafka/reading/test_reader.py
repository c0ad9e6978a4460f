"""The reader as a runner's source uses it, with no owner that sees the other readers."""

from contextlib import closing

import pytest

from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.errors import DecodeLaterError
from beam_moments.transforms.kafka.reading import fetcher
from beam_moments.transforms.kafka.reading.losses.reports import MAX_REPORTS
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.windows.slicing import PollResult, Timing, WindowSpec
from tests.cli import wait_until
from tests.simulation.fake_clock import START
from tests.simulation.fake_cluster import FakeCluster

OLD = START - 3_600_000
SECONDS = Timing(WindowSpec(1000, 1000))
LIVE = WatermarkPolicy(grace=0, idle=1000)


@pytest.fixture
def cluster():
    return FakeCluster()


def spec_for(cluster, columns=("key",), **more):
    return ReadSpec(tuple(cluster.logs), cluster, columns, clock=cluster.clock, **more)


def read(reader, polls=1000):
    total = PollResult()
    while polls and not reader.progress.done:
        polled, polls = reader.poll(), polls - 1
        total.windowed_batches += polled.windowed_batches
        total.add_counts(polled)
    return total


def told(polled):
    return [
        (windowed.ends[0] - OLD) // 1000
        for windowed in polled.windowed_batches
        if windowed.batch is None
    ]


def test_each_record_has_its_place_across_holes_and_none_is_read_past_the_end(cluster):
    logs = [*cluster.create("a", 2), *cluster.create("b", 1)]
    for log in logs:
        log.write(OLD)
        log.write(OLD)
    logs[1].write_marker()
    logs[1].write(OLD)
    spec = spec_for(cluster, decode=lambda batch: batch)
    progress = plan(spec)
    logs[2].write(OLD)
    (windowed,) = read(KafkaReader(spec, progress)).windowed_batches
    places = [f"{at['topic']}{at['partition']}@{at['offset']}" for at in windowed.batch.to_pylist()]
    assert places == ["a0@0", "a0@1", "a1@0", "a1@1", "a1@3", "b0@0", "b0@1"]


@pytest.mark.parametrize("column", ["key", "value"])
def test_null_values_are_tombstones_and_empty_ones_are_not(cluster, column):
    (log,) = cluster.create("t", 1)
    for value in (b"v", None, b"", None):
        log.write(OLD, value=value)
    spec = spec_for(cluster, (column,))
    assert read(KafkaReader(spec, plan(spec))).tombstones == 2


def failing_until(cluster, seconds):
    def decode(batch):
        if cluster.clock.ticks() < seconds:
            raise DecodeLaterError("the registry is down")
        return batch

    return decode


def test_nothing_moves_while_the_decoder_waits_and_then_nothing_is_lost(cluster, caplog):
    cluster.create("t", 2)[0].write(OLD)
    spec = spec_for(cluster, timing=SECONDS, live=LIVE, decode=failing_until(cluster, 70))
    progress = plan(spec, led=True)
    reader = KafkaReader(spec, progress)
    while cluster.clock.ticks() < 69:
        assert reader.poll(0.5) == PollResult()
    assert (reader.progress, reader.source.reader_watermark.idle_at) == (progress, None)
    assert reader.source.health.troubles == ("the registry is down",)
    assert read(reader, 40).read == 1
    assert (reader.progress.watermark, reader.source.health.troubles) == (OLD + 1000, ())
    assert caplog.messages == [
        "the registry is down; waiting for it",
        "reading t again",
    ]


def test_a_read_with_an_end_gives_up_on_the_decoder_after_a_minute(cluster):
    cluster.create("t", 1)[0].write(OLD)
    spec = spec_for(cluster, decode=failing_until(cluster, 999))
    with pytest.raises(DecodeLaterError):
        read(KafkaReader(spec, plan(spec)))
    assert 60 < cluster.clock.ticks() < 63


def test_one_of_several_idle_readers_keeps_up_with_live_traffic_and_seldom_reads_it(cluster):
    _, log = cluster.create("t", 2)
    for half in range(100):
        cluster.clock.at(half / 2, lambda: log.write(cluster.clock.now()))
    spec = spec_for(cluster, timing=SECONDS, live=WatermarkPolicy(grace=0))
    reader = KafkaReader(spec, plan(spec).split(2)[0])
    read(reader, 80)
    began, made, make = cluster.clock.ticks(), [], cluster.consumer
    cluster.consumer = lambda **how: made.append(how) or make(**how)
    read(reader, 40)
    assert len(made) <= 1 + (cluster.clock.ticks() - began) / 5
    assert 0 <= cluster.clock.now() - reader.progress.watermark < 2000


def test_an_idle_reader_goes_by_the_clock_if_the_others_records_are_gone(cluster):
    _, log = cluster.create("t", 2)
    log.write(OLD)
    spec = spec_for(cluster, timing=SECONDS, live=LIVE)
    reader = KafkaReader(spec, plan(spec).split(2)[0])
    log.trim(log.end)
    read(reader, 120)
    assert reader.progress.watermark > OLD + 1000


def test_only_a_partition_in_tiered_storage_is_read_patiently_and_only_up_to_its_end(cluster):
    tiered, local = cluster.create("t", 2)
    for log in [tiered, local] * 6:
        log.write(OLD)
    tiered.local, cluster.fetch_size, made, make = 4, 1, [], cluster.consumer
    cluster.consumer = lambda **how: made.append(make(**how)) or made[-1]
    spec = spec_for(cluster, live=LIVE)
    reader = KafkaReader(spec, plan(spec))
    assert (read(reader, 7).read, len(made)) == (6, 1)
    assert read(reader, 3).read > 0
    assert [each.partitions for each in made] == [[("t", 1)], [("t", 0)]]
    read(reader, 40)
    assert [cursor.offset for cursor in reader.progress.cursors] == [6, 6]
    assert [each.partitions for each in made] == [[("t", 0), ("t", 1)], []]


def test_records_that_reach_tiered_storage_behind_a_readers_back_are_read(cluster):
    (log,) = cluster.create("t", 1)
    spec = spec_for(cluster, live=LIVE)
    reader = KafkaReader(spec, plan(spec))
    read(reader, 10)
    log.write(OLD)
    log.local = 1
    assert read(reader, 40).read == 1


def test_a_slow_link_is_soon_no_longer_taken_for_tiered_storage(cluster, monkeypatch):
    (log,) = cluster.create("t", 1)
    for second in range(0, 100, 5):
        log.write(OLD)
        cluster.clock.at(second, lambda: setattr(cluster, "fetch_size", 1))
        cluster.clock.at(second + 0.3, lambda: setattr(cluster, "fetch_size", 0))
    spec = spec_for(cluster)
    reader = KafkaReader(spec, plan(spec))
    count = read(reader, 80).read
    monkeypatch.delattr(type(cluster.consumer()), "incremental_assign")
    assert count + read(reader).read == 20


def losing(cluster, readers, **planning):
    """A reader whose first records, of seconds 0 to 4, are deleted before it reads them."""
    logs = cluster.create("t", 4)
    for log in logs:
        for second in range(10):
            log.write(OLD + 1000 * second)
    spec = spec_for(cluster, timing=SECONDS, live=WatermarkPolicy(grace=0, idle=None))
    share = plan(spec, **planning).split(readers)[0]
    for log in logs:
        log.trim(5)
    return KafkaReader(spec, share), logs


def test_a_loss_before_the_first_watermark_is_told_once_to_the_windows_that_others_may_have(
    cluster,
):
    polled = read(losing(cluster, 2)[0], 10)
    assert (polled.lost, told(polled)) == (10, [1, 2, 3, 4, 5, 6])


def test_notices_are_bounded_where_nothing_says_how_old_records_are(cluster):
    reader, logs = losing(cluster, 2, led=True)
    assert len(told(reader.poll())) == MAX_REPORTS
    logs[0].trim(7)
    assert told(reader.poll()) == [6, 7, 8]


def test_a_lone_reader_tells_only_its_own_open_windows(cluster):
    reader, logs = losing(cluster, 1)
    assert told(read(reader, 10)) == []
    logs[0].write(OLD + 9500)
    logs[0].write(OLD + 20_000)
    logs[0].trim(11)
    assert told(read(reader, 10)) == [10]


def test_readers_restored_among_other_topics_still_read_each_record_once(cluster):
    for name in "bc":
        cluster.create(name, 2)
    shares = plan(spec_for(cluster, timing=SECONDS, live=LIVE)).split(2)
    del cluster.logs["c"]
    cluster.create("a", 2)
    for log in cluster.logs["a"] + cluster.logs["b"]:
        log.write(START + 60_000)
    readers = [KafkaReader(spec_for(cluster, timing=SECONDS, live=LIVE), s) for s in shares]
    assert [read(reader, 60).read for reader in readers] == [2, 2]
    assert all(reader.source.reader_watermark.idle_at for reader in readers)


def test_for_flink_an_idle_reader_goes_a_second_past_its_last_window_and_no_further(cluster):
    cluster.create("t", 1)[0].write(OLD)
    spec = spec_for(cluster, timing=SECONDS, live=LIVE)
    reader = KafkaReader(spec, plan(spec))
    read(reader, 20)
    reader.source.pass_last_window()
    assert reader.progress.watermark == OLD + 2000


@pytest.mark.parametrize("column", ["key", "timestamp", "value"])
def test_the_clients_events_in_a_full_batch_are_not_records(kafka, monkeypatch, column):
    topic = kafka.topic()
    for partition in range(4):
        kafka.send_keys(topic, "abc", OLD, partition)
    # Twelve records and four ends of partitions.
    monkeypatch.setattr(fetcher, "_CONSUME", 4)
    spec = ReadSpec((topic,), ClientSettings(kafka.brokers), (column,), live=WatermarkPolicy())
    with closing(KafkaReader(spec, plan(spec))) as reader:
        polls = []
        wait_until(lambda: polls.append(reader.poll(1)) or sum(c.read for c in polls) >= 12)
    assert sum(polled.read for polled in polls) == 12
    assert [cursor.offset for cursor in reader.progress.cursors] == [3] * 4
