"""A scan that leaves each partition some way beyond --to."""

import json

import pytest

from tests.exact_rows import by_window, reported
from tests.pipelines.runners.direct.test_topics import iso
from tests.simulation.fake_clock import START
from tests.simulation.monitor import WINDOW, Monitor
from tests.simulation.test_faults import OLD

TO, DISORDER, DAY = OLD + 4 * WINDOW, 30_000, 86_400_000
# Fifty records a second for two minutes. Every seventh is almost too late.
TIMES = [OLD + 20 * n - (DISORDER - 1) * (n % 7 == 0) for n in range(6000)]


def write(log, times, *, stamp=None):
    for n, time in enumerate(times):
        log.write(stamp or time, b"k%d" % (n % 5), json.dumps({"at": time}).encode())


def exact(*partitions):
    timed = [(t, n % 5) for times in partitions for n, t in enumerate(times) if t < TO]
    return by_window(timed, WINDOW)


def scan(cluster, *sources, **options):
    cluster.fetch_size = 250
    options = {"to": iso(TO), "max_disorder": DISORDER} | options
    monitor = Monitor(cluster, *sources, live=False, **options)
    monitor.run()
    assert not any(row["partial"] for row in monitor.rows)
    return monitor


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("time_field", [None, "at"])
@pytest.mark.parametrize("source", ["t", "^t"])
def test_it_stops_early_and_misses_no_straggler(cluster, caplog, source, time_field, workers):
    # The second partition gets there later, and the third never.
    partitions = TIMES, [OLD] * 2000 + TIMES, TIMES[:900]
    for log, times in zip(cluster.create("t", 3), partitions, strict=True):
        write(log, times, stamp=time_field and OLD + 50 * WINDOW)
    monitor = scan(cluster, source, time_field=time_field, workers=workers)
    assert (reported(monitor.rows), caplog.text) == (exact(*partitions), "")
    polled = monitor.accounts.reader
    # The last record before the limit is number 3,997, and 1,000 more end in the 20th fetch.
    assert (polled.read + polled.outside, polled.unread) == (5000 + 7000 + 900, 2000)
    assert "2,000 offsets beyond --max-disorder were not read." in monitor.accounts.closing_lines()


def test_without_it_the_topic_is_read_to_its_end(cluster):
    write(*cluster.create("t", 1), times := [*TIMES, OLD])
    monitor = scan(cluster, "t", max_disorder=None)
    assert (reported(monitor.rows), monitor.accounts.reader.unread) == (exact(times), 0)


@pytest.mark.parametrize("count", [1, 3000])
@pytest.mark.parametrize("stray", [START + DAY, START - 1], ids=["future", "past"])
def test_stray_times_do_not_cut_the_span_short(cluster, caplog, stray, count):
    write(*cluster.create("t", 1), times := [OLD, *[stray] * count, *TIMES])
    monitor = scan(cluster, "t")
    assert reported(monitor.rows) == exact(times)
    # A time in the future is known to be wrong. Any other shows that the disorder is greater.
    assert bool(monitor.accounts.reader.unread) == (stray > START)
    assert caplog.text.count("so it is read to its end") == (stray < START)


def test_a_partition_that_shows_more_disorder_is_read_to_its_end(cluster, caplog):
    partitions = [*TIMES[:3000], OLD, *TIMES[3000:], OLD], TIMES
    for log, times in zip(cluster.create("t", 2), partitions, strict=True):
        write(log, times)
    monitor = scan(cluster, "t")
    assert (reported(monitor.rows), monitor.accounts.reader.unread) == (exact(*partitions), 1000)
    assert "topic 't', partition 0: records are further out of order than" in caplog.text


def test_a_resumed_scan_reads_on_from_where_it_stopped(cluster, tmp_path):
    write(*cluster.create("t", 1), times := [*TIMES, *[TIMES[-1]] * 2000, OLD])
    assert reported(scan(cluster, "t", state=tmp_path).rows) == exact(TIMES)
    assert reported(scan(cluster, "t", state=tmp_path).rows) == exact(TIMES)
    assert reported(scan(cluster, "t", state=tmp_path, max_disorder=None).rows) == exact(times)
