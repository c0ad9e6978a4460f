import pytest

from beam_moments.pipelines.alerting import alerts as module
from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.changes import detector
from beam_moments.transforms.errors import RunError, UsageError
from tests.cli import wait_until
from tests.pipelines.alerting.live import Clock, idle, notifying, play, watch
from tests.pipelines.alerting.receiver import receiving
from tests.pipelines.dashboard import sample_rows
from tests.transforms.changes.traffic import (
    HOUR,
    accounts,
    changes,
    hot,
    outline,
    story,
)


def ends(receiver):
    return [(notice["kind"], notice["end"] is not None) for notice in receiver.notices]


@pytest.fixture
def receiver():
    with receiving() as started:
        yield started


def test_restarts_and_rows_delivered_again_change_nothing(tmp_path, receiver):
    during = {at for at in range(200) if at % 24 == 15} | set(range(100, 110))
    rows, clock = story(hot, during, 200, HOUR), Clock()
    for start in range(0, 200, 13):
        with open_alerts(notifying(receiver.url), state=str(tmp_path), clock=clock) as alerts:
            alerts.add(rows[max(start - 3, 0) : start])
            play(alerts, clock, rows[start : start + 13])
    assert alerts.changes() == changes(rows)
    assert ends(receiver) == [("hot_key", False), ("hot_key", True)] * 3


@pytest.mark.parametrize("status", [503, 302])
def test_a_notice_waits_for_the_receiver_across_a_restart(tmp_path, receiver, caplog, status):
    receiver.status, clock = status, Clock()
    with open_alerts(notifying(receiver.url), state=str(tmp_path), clock=clock) as alerts:
        play(alerts, clock, story(hot, range(15, 20), 25))
        wait_until(lambda: receiver.tries >= 2)
        assert str(status) in alerts.troubles()[0]
    with open_alerts(notifying(receiver.url), state=str(tmp_path), clock=clock) as alerts:
        wait_until(alerts.troubles)
        receiver.status = 200
        wait_until(lambda: len(receiver.notices) == 2)
    assert ends(receiver) == [("hot_key", False), ("hot_key", True)]
    assert "s3cret" not in caplog.text
    assert not any(b"s3cret" in file.read_bytes() for file in tmp_path.iterdir())


def test_a_backlog_posts_only_what_still_lasts(receiver):
    rows = story(hot, {*range(15, 20), *range(30, 40)}, 40)
    with open_alerts(notifying(receiver.url), clock=Clock(40)) as alerts:
        for row in rows[:-1]:
            alerts.add([row])
        assert len(alerts.changes()) == 2
        alerts.add(rows[-1:])
    assert [(each["start"], each["end"]) for each in receiver.notices] == [
        ("2025-01-06T00:30:00Z", None)
    ]


def test_a_key_pings_nobody(receiver):
    key, clock = "<!channel> & @here", Clock()
    with open_alerts(notifying(receiver.url), clock=clock) as alerts:
        play(alerts, clock, story(lambda at: hot(at, key), range(15, 20), 20))
    (notice,) = receiver.notices
    assert notice["key"] == key
    assert notice["text"].startswith("&lt;!channel&gt; &amp; @\u200bhere is ")


@pytest.mark.parametrize(
    "url", ["file:///s3cret", "s3cret", "http://h:s3cret/", "http://h/s3cret x"]
)
def test_a_bad_address_is_refused_without_being_quoted(url):
    with pytest.raises(UsageError, match="--notify 1 ") as refusal, open_alerts(notifying(url)):
        pass
    assert "s3cret" not in str(refusal.value)


def test_silence_is_raised_by_the_clock_once_the_brokers_confirm_it(receiver):
    clock, rows = Clock(), story(lambda at: {}, range(20, 30), 35)
    with open_alerts(notifying(receiver.url), watch=watch(grace=5000), clock=clock) as alerts:
        play(alerts, clock, rows[:20])
        idle(alerts, clock, range(20, 24), read_to_end_at=None)
        idle(alerts, clock, range(24, 26), read_to_end_at=Clock(20)())
        idle(alerts, clock, range(26, 28), first_open_end=Clock(21)())
        assert alerts.changes() == []
        idle(alerts, clock, [28])
        assert outline(alerts.changes()) == [("silent", None, 20, None)]
        play(alerts, clock, rows[20:])
    assert outline(alerts.changes()) == [("silent", None, 20, 30)]
    assert ends(receiver) == [("silent", False), ("silent", True)]


def test_downtime_is_no_silence(tmp_path):
    clock, rows = Clock(), story(lambda at: {}, range(20, 50), 60)
    with open_alerts(state=str(tmp_path), watch=watch(grace=0), clock=clock) as alerts:
        play(alerts, clock, rows[:20])
    clock.at = 50
    with open_alerts(state=str(tmp_path), watch=watch(grace=0), clock=clock) as alerts:
        idle(alerts, clock, [50, 50.5])
        play(alerts, clock, rows[20:])
    assert alerts.changes() == []


def test_windows_that_two_workers_deliver_out_of_order_are_no_silence():
    rows = story(hot, range(30, 35), 60)
    with open_alerts() as alerts:
        for row in rows[:12] + rows[20:40] + rows[12:20] + rows[50:] + rows[40:50]:
            alerts.add([row])
        assert outline(alerts.changes()) == [("hot_key", "whale", 30, 35)]


def test_a_real_gap_is_a_silence_after_a_wait_or_at_the_end_of_the_run(monkeypatch):
    rows, silence = story(lambda _: {}, range(20, 30), 35), [("silent", None, 20, 30)]
    with open_alerts() as alerts:
        play(alerts, Clock(), rows)
        assert not alerts.changes()
    assert outline(alerts.changes()) == silence
    monkeypatch.setattr(module, "_GAP_WAIT", 0.2)
    with open_alerts() as alerts:
        play(alerts, Clock(), rows)
        assert outline(wait_until(alerts.changes, 20)) == silence


def test_a_deleted_topic_ends_its_changes():
    with open_alerts(clock=Clock(21)) as alerts:
        alerts.add(story(hot, range(15, 20), 20))
        alerts.set_status(Status("orders", gone=True))
    assert outline(alerts.changes()) == [("hot_key", "whale", 15, 21)]


def test_series_past_the_limit_are_reported_and_wait_for_room(monkeypatch, caplog):
    monkeypatch.setattr(detector, "MAX_SERIES", 1)
    with open_alerts() as alerts:
        alerts.add(story(accounts, (), 10, group="old"))
        for row in story(hot, {*range(30, 35), *range(140, 145)}, 150, group="new"):
            alerts.add([row])
    assert outline(alerts.changes()) == [("hot_key", "whale", 140, 145)]
    assert "in no further ones" in caplog.text


def test_a_folder_in_use_or_damaged_is_refused(tmp_path):
    with open_alerts(state=str(tmp_path)):
        pass
    with (
        open_alerts(state=str(tmp_path)),
        pytest.raises(RunError, match="another run is using"),
        open_alerts(state=str(tmp_path)),
    ):
        pass
    (tmp_path / "changes.sqlite").write_bytes(b"x" * 4096)
    with pytest.raises(RunError, match=r"changes\.sqlite"), open_alerts(state=str(tmp_path)):
        pass


def test_a_change_and_its_end_are_logged(caplog):
    counts = [sample_rows.flat() | ({"bot": 1000} if 20 <= n < 24 else {}) for n in range(60)]
    with caplog.at_level("INFO", "beam_moments"), open_alerts() as alerts:
        alerts.add([sample_rows.row(n, each) for n, each in enumerate(counts)])
    raised, ended = caplog.messages
    assert raised.startswith("change: bot is 50% of orders")
    assert ended.startswith("change: Ended: bot")
