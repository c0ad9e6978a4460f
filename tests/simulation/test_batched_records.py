"""Kafka records that hold any number of records still account for their offsets."""

import json

import pytest

from tests.exact_rows import by_window, final, reported
from tests.pipelines.runners.direct.test_topics import iso
from tests.simulation.monitor import WINDOW, Monitor, kill
from tests.simulation.test_faults import OLD

OPTIONS = {"records": "[]", "field": ("user",), "time_field": "at"}


def write(log, window, size, key=b"k"):
    """Returns the times and users of the elements."""
    pairs = [(OLD + window * WINDOW + WINDOW // 2, n % 3) for n in range(size)]
    log.write(OLD, key, json.dumps([{"at": at, "user": user} for at, user in pairs]).encode())
    return pairs


@pytest.mark.parametrize("workers", [1, 2])
def test_watch_that_is_killed_counts_each_element_once(cluster, tmp_path, workers):
    logs, cluster.fetch_size = cluster.create("t", 2), 3
    pairs = [pair for n in range(40) for pair in write(logs[n % 2], n // 4, n % 5)]
    cluster.clock.at(2, kill)
    monitor = Monitor(cluster, "t", state=tmp_path, workers=workers, **OPTIONS)
    assert not monitor.run(20)
    monitor.run(40)
    assert reported(final(monitor.rows)) == by_window(pairs, WINDOW)


def test_each_partitions_watermark_moves_by_its_own_elements(cluster):
    (ahead, behind), cluster.fetch_size = cluster.create("t", 2), 2
    pairs = [pair for n in range(20) for pair in write(ahead, 50 + n, 9) + write(behind, n, 1)]
    monitor = Monitor(cluster, "t", **OPTIONS)
    monitor.run(40)
    assert reported(final(monitor.rows)) == by_window(pairs, WINDOW)


def test_no_element_is_late_for_another_of_its_own_list(cluster):
    (log,) = cluster.create("t", 1)
    pairs = [(OLD + window * WINDOW, "u") for window in (9, 0, 5, 1)]
    log.write(OLD, b"k", json.dumps([{"at": at, "user": user} for at, user in pairs]).encode())
    monitor = Monitor(cluster, "t", **OPTIONS)
    monitor.run(40)
    assert reported(final(monitor.rows)) == by_window(pairs, WINDOW)


def test_compaction_leaves_holes_but_an_empty_list_is_none(cluster):
    (log,) = cluster.create("t", 1, "compact")
    layout = (0, 2, "a"), (0, 0, "b"), (0, 4, "c"), (3, 1, "d"), (3, 9, "e"), (3, 2, "e")
    for window, size, key in (*layout, (6, 5, "f")):
        write(log, window, size, key.encode())
    log.compact()
    monitor = Monitor(cluster, "t", live=False, **OPTIONS)
    monitor.run(20)
    assert monitor.counts == [(6, False), (3, True), (5, False)]


def test_scan_stops_beyond_its_end_by_the_elements_times(cluster):
    logs, cluster.fetch_size = cluster.create("t", 2), 50
    pairs = [pair for n in range(4000) for pair in write(logs[n % 2], n // 40, n % 5)]
    to = OLD + 4 * WINDOW
    monitor = Monitor(cluster, "t", live=False, to=iso(to), max_disorder=WINDOW, **OPTIONS)
    monitor.run(60)
    assert reported(monitor.rows) == by_window([it for it in pairs if it[0] < to], WINDOW)
    assert monitor.accounts.reader.unread > 0
