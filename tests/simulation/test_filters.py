"""Records that a filter leaves out still tell the time."""

import pytest

from tests.exact_rows import millis
from tests.simulation.monitor import WINDOW, Monitor
from tests.simulation.test_faults import OLD, fill, troubles


@pytest.mark.parametrize("workers", [1, 2])
def test_filtered_records_close_windows_and_are_never_late(cluster, tmp_path, workers):
    logs = cluster.create("t", 2)
    for log in logs:
        fill(log, 0, 2)
        fill(log, 3, 4, 9, keys="b")
    cluster.clock.at(10, lambda: fill(logs[0], 0, keys="abbb"))
    monitor = Monitor(cluster, "t", state=tmp_path, where=("@key=a",), idle=None, workers=workers)
    monitor.run(30)
    assert [millis(row["window_start"]) for row in monitor.rows] == [OLD, OLD + 2 * WINDOW]
    assert monitor.counts == [(4, False)] * 2
    tally = monitor.statuses[-1].tallies["@key"]
    assert (tally.counted, tally.late, tally.filtered, tally.read) == (8, 1, 13, 22)
    assert not troubles(monitor)
    monitor.run(40)
    assert monitor.accounts.reader.read == 0
