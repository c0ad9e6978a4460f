from types import SimpleNamespace

import pytest

from beam_moments.pipelines.alerting import ordering
from beam_moments.pipelines.alerting.ordering import InOrder
from tests.cli import wait_until
from tests.transforms.changes.traffic import row, window_of


def test_a_row_waits_for_as_long_as_earlier_ones_keep_coming(monkeypatch):
    clock, passed = SimpleNamespace(now=0), []
    monkeypatch.setattr(ordering, "time", SimpleNamespace(monotonic=lambda: clock.now))
    in_order = InOrder(passed.extend, 30)
    for clock.now, at in (0, 0), (0, 4), (25, 1), (50, 2), (75, 3):
        in_order.add([row(at, {"a": 1})])
    in_order.close()
    assert [window_of(each.window_start) for each in passed] == [0, 1, 2, 3, 4]


def test_a_gap_in_one_source_holds_up_no_other():
    passed = []
    in_order = InOrder(passed.extend, 30)
    for at, source in (0, "a"), (5, "a"), (9, "b"), (10, "b"):
        in_order.add([row(at, {"a": 1}, source=source)])
    assert [each.source for each in passed] == ["a", "b", "b"]
    in_order.close()


def test_a_failure_after_the_wait_reaches_the_next_caller():
    calls = []

    def deliver(rows):
        calls.append(rows)
        if len(calls) == 2:
            raise OSError("the disk is full")

    in_order = InOrder(deliver, 0.5)
    in_order.add([row(0, {"a": 1})])
    in_order.add([row(5, {"a": 1})])
    wait_until(lambda: len(calls) == 2, 20)
    with pytest.raises(OSError, match="the disk is full"):
        in_order.close()
