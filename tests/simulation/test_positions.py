"""Logs that no longer lead up to a cursor, and the client's races in saying so."""

import pytest

from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.positions import refusals
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from tests.simulation.fake_clock import START


def spec_for(cluster, **more):
    return ReadSpec(("t",), cluster, ("key",), live=WatermarkPolicy(), clock=cluster.clock, **more)


def write(log, keys):
    for key in keys:
        log.write(START, key.encode())


def keys_read(reader):
    pieces = [
        windowed for _ in range(10) for windowed in reader.poll().windowed_batches if windowed.batch
    ]
    return b"".join(
        key for windowed in pieces for key in windowed.batch["key"].to_pylist()
    ).decode()


def reader_at_the_end(cluster, partitions=1):
    logs = cluster.create("t", partitions)
    for log in logs:
        write(log, "abcdef")
    reader = KafkaReader(spec_for(cluster), plan(spec_for(cluster)))
    assert keys_read(reader) == "abcdef" * partitions
    return reader, logs


def test_the_cut_is_found_when_a_fetch_is_refused_before_the_epoch_is_checked(cluster, caplog):
    reader, (log,) = reader_at_the_end(cluster)
    log.truncate(2)
    write(log, "xy")
    cluster.fetches_at_once = True
    assert keys_read(KafkaReader(spec_for(cluster), reader.progress)) == "xy"
    (warning,) = caplog.messages
    assert "the log was truncated to offset 2" in warning


def test_the_epoch_is_checked_though_the_first_seeks_fail(cluster):
    reader, (log,) = reader_at_the_end(cluster)
    log.truncate(4)
    write(log, "wxyz")
    cluster.early_seeks = 3
    assert keys_read(KafkaReader(spec_for(cluster), reader.progress)) == "wxyz"


@pytest.mark.parametrize("replacements", ["", "x", "wxyz", "uvwxyz"])
def test_a_refusal_that_outlives_its_repair_changes_nothing(cluster, caplog, replacements):
    reader, (log,) = reader_at_the_end(cluster)
    log.truncate(2)
    cluster.fetches_at_once = True
    reader = KafkaReader(spec_for(cluster), reader.progress)
    consumer = reader._reader._fetcher._consumers._quick
    (refusal,) = consumer._refusals
    reader.poll()
    consumer._refusals.append(refusal)
    write(log, replacements)
    assert keys_read(reader) == replacements
    assert len(caplog.messages) == 1


def test_a_partition_that_is_cut_during_the_repair_of_another_is_repaired_once(cluster, caplog):
    reader, logs = reader_at_the_end(cluster, 2)
    cluster.fetches_at_once = True
    logs[0].truncate(1)
    cluster.clock.at(
        cluster.clock.ticks() + 0.3, lambda: (logs[1].truncate(2), write(logs[1], "x"))
    )
    assert keys_read(reader) == "x"
    assert [message.rpartition("; ")[2] for message in caplog.messages] == [
        "resuming at offset 1",
        "resuming at offset 2",
    ]


@pytest.mark.parametrize("grown", ["", "uvwxyz"])
def test_without_an_epoch_a_refusal_is_a_loss_even_if_the_log_grows_again(cluster, caplog, grown):
    (log,) = cluster.create("t", 1)
    write(log, "abcdef")
    spec = spec_for(cluster, from_latest=True)
    progress = plan(spec)
    log.truncate(2)
    cluster.fetches_at_once = True
    reader = KafkaReader(spec, progress)
    write(log, grown)
    assert keys_read(reader) == grown[4:]
    assert reader.progress.lost_some
    (warning,) = caplog.messages
    assert "the log was cut short or replaced below offset 6" in warning


@pytest.mark.parametrize(("fault", "value"), [("fetch_error", "Oops"), ("early_seeks", 1000)])
def test_a_position_that_cannot_be_checked_is_not_taken_for_good(cluster, fault, value):
    write(*cluster.create("t", 1), "ab")
    setattr(cluster, fault, value)
    with pytest.raises(KafkaAccessError, match="topic 't', partition 0: cannot check the offset"):
        refusals(spec_for(cluster), [Cursor("t", 0, 5, epoch=0)], {("t", 0): 2})
