"""What the detector finds because `watch` knows its topics, their windows and their partitions."""

from zoneinfo import ZoneInfo

import pytest

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.metrics import render
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.monitor.tally import Tally
from beam_moments.transforms.windows.calendars import Calendar
from tests.pipelines.alerting.live import Clock, heard, idle, notifying, play, rule, watch
from tests.pipelines.dashboard.sample_rows import spring_days
from tests.transforms.changes.traffic import DAY, accounts, hot, outline, row, story


def arrive(alerts, clock, rows, read=None):
    """Each row comes with the status that follows it."""
    for each in rows:
        play(alerts, clock, [each])
        tallies = {"account": Tally(read or round(clock.at * 1000))}
        alerts.set_status(Status(each.source, tallies, watermark=clock(), read_to_end_at=clock()))


def test_a_topic_that_stops_is_one_change_whatever_its_fields(hook):
    clock, fields = Clock(), ("user", "account", "absent")
    with open_alerts(notifying(hook.url), watch=watch(*fields), clock=clock) as alerts:
        for at in (*range(20), *range(30, 35)):
            idle(alerts, clock, range(20, 30) if at == 30 else ())
            clock.at = at + 1
            rows = [row(at, accounts(at), field=field) for field in fields[:2]]
            alerts.add([*rows, row(at, {}, missing=rows[0].records, field="absent")])
    assert heard(hook) == [("orders", "silent", False), ("orders", "silent", True)]
    assert hook.accepted[0]["field"] == "user"


def test_a_job_that_does_not_run_is_raised_in_its_slot():
    runs, clock = [hour * 60 + minute for hour in range(12) for minute in range(10, 15)], Clock()
    with open_alerts(watch=watch(), clock=clock) as alerts:
        read = 5
        for at in range(12 * 60 + 16):
            if at in runs:
                arrive(alerts, clock, [row(at, accounts(at))], read := read + 600)
            else:
                idle(alerts, clock, [at + 1], tallies={"account": Tally(read)})
    late = [each for each in outline(alerts.changes()) if each[2] > 6 * 60]
    assert [(kind, start) for kind, _, start, _ in late] == [("silent", 12 * 60 + 10)]


@pytest.mark.parametrize("by", [None, "tenant"])
@pytest.mark.parametrize("restart", [False, True])
def test_an_empty_topic_that_fills_is_a_surge_and_no_silence(tmp_path, by, restart):
    clock, burst = Clock(), row(30, accounts(30, 3000), group=by and "acme")
    for part in (range(29), range(29, 31)) if restart else [range(31)]:
        with open_alerts(state=str(tmp_path), watch=watch(by=by), clock=clock) as alerts:
            idle(alerts, clock, part)
            if part.stop == 31:
                arrive(alerts, clock, [burst], 5)
                idle(alerts, clock, range(32, 60))
    assert outline(alerts.changes()) == [("surge", None, 30, 31)]


def test_a_topic_that_never_had_a_record_is_under_its_least():
    rules, clock = notifying(rules=[rule("orders", at_least=1)]), Clock()
    with open_alerts(rules, watch=watch("a", "b"), clock=clock) as alerts:
        idle(alerts, clock, range(5))
    assert [(c.series.field, c.kind, c.end) for c in alerts.changes()] == [("a", "drop", None)]


def test_old_records_that_are_written_to_an_empty_topic_are_judged():
    with open_alerts(watch=watch(), clock=(clock := Clock(100))) as alerts:
        idle(alerts, clock, range(100, 103))
        alerts.add(story(hot, range(15, 20), 25))
    assert outline(alerts.changes()) == [("hot_key", "whale", 15, 20)]


def test_a_followed_series_is_that_of_the_rows_to_come():
    zone = "America/New_York"
    job = watch("user", windows=Calendar("day", ZoneInfo(zone), zone), where=("b=1", "a=1"))
    expected = Series("orders", "user", None, DAY, "day", zone, ("a=1", "b=1"))
    assert job.series("orders") == [expected] == [Series.of(spring_days(where=["b=1", "a=1"])[0])]


@pytest.mark.parametrize(
    ("field", "partitions", "raised"), [("@key", 64, True), ("@key", 4, False), ("user", 64, False)]
)
def test_a_small_share_is_hot_if_it_overloads_a_partition(field, partitions, raised):
    def counts(at):
        return accounts(at, 50_000, 2000) | ({"whale": 2083} if at >= 30 else {})

    with open_alerts(watch=watch(field), clock=(clock := Clock())) as alerts:
        alerts.set_status(Status("orders", partitions=partitions))
        play(alerts, clock, [row(at, counts(at), field=field) for at in range(36)])
    assert outline(alerts.changes()) == [("hot_key", "whale", 30, None)] * raised


def test_a_silence_starts_where_the_last_window_ends_even_if_that_was_read_late():
    with open_alerts(watch=watch(), clock=(clock := Clock())) as alerts:
        arrive(alerts, clock, story(accounts, (), 19))
        alerts.add([row(19, accounts(19))])
        idle(alerts, clock, [20.1, *range(21, 26)])
    assert outline(alerts.changes()) == [("silent", None, 20, None)]


@pytest.mark.parametrize("deleted", [False, True])
def test_a_topic_that_has_left_is_no_longer_watched_and_has_only_its_history(
    tmp_path, hook, deleted
):
    clock, runs = Clock(), [["orders", "noisy"], ["orders"], ["orders"]]
    for number, names in enumerate(runs):
        with open_alerts(
            notifying(hook.url), state=str(tmp_path), watch=watch(), clock=clock
        ) as alerts:
            board = Board(alerts=alerts, reads_brokers=True)
            board.set_sources(names)
            if not number:
                play(board, clock, story(hot, (), 20))
                play(board, clock, story(hot, range(15, 20), 20, source="noisy"))
                if not deleted:
                    continue
                board.set_status(Status("noisy", gone=True))
            assert b"noisy" not in render(board)
            assert b'beam_moments_f0{field="account",source="orders"' in render(board)
            overview = view(board, {})["overview"]
            assert [each["source"] for each in overview["lines"]] == ["orders"]
            assert [each["source"] for each in overview["unwatched"]] == ["noisy"]
            shown = view(board, {"source": "noisy"})
            assert (shown["state"]["name"], shown["window"]["row"].source) == ("unwatched", "noisy")
    assert heard(hook) == [("noisy", "hot_key", False), ("noisy", "hot_key", True)]
    assert hook.accepted[1]["text"].startswith("No longer watched: whale")
