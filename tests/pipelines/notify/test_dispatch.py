import time
from email.utils import formatdate

import pytest

from beam_moments.pipelines.notify import receivers
from beam_moments.pipelines.notify.dispatch import Dispatcher, Timing
from beam_moments.pipelines.notify.metrics import families
from beam_moments.transforms.errors import RunError
from tests.cli import wait_until
from tests.pipelines.notify.mocks import slack, webhook
from tests.pipelines.notify.samples import QUICK, change, dispatching, ended, notices

TWENTY = [change(f"topic-{number}", length=10_000) for number in range(20)]


def metrics(dispatcher, label="--notify 1"):
    return {
        sample.name.removeprefix("beam_moments_notices_"): sample.value
        for family in families(dispatcher.queues())
        for sample in family.samples
        if sample.labels == {"receiver": label}
    }


def test_twenty_topics_found_over_several_seconds_are_one_message_and_so_is_their_return():
    with slack() as chat, dispatching(chat, timing=None) as (dispatcher, settled):
        for number, notice in enumerate(notices(chat, TWENTY)):
            dispatcher.send([notice])
            time.sleep(6 if number == 9 else 0.05)
        wait_until(lambda: settled)
        dispatcher.send(notices(chat, map(ended, TWENTY), 21))
        assert dispatcher.close() == 0
    assert settled == [list(range(1, 21)), list(range(21, 41))]
    stopped, returned = (each["text"] for each in chat.accepted)
    assert stopped.startswith("`prod`: 20 of 20 topics went silent at 01:19 UTC on 6 Jan: ")
    assert returned.startswith("`prod`: Ended: 20 of 20 topics went silent at 01:19")
    assert all(f"`topic-{n}`" in text for n in range(20) for text in (stopped, returned))


def test_a_burst_that_never_stops_is_sent_all_the_same_and_at_most_once_a_second():
    timing = Timing(quiet=1000, longest_burst=0.2)
    with slack() as chat, dispatching(chat, timing=timing) as (dispatcher, settled):
        numbers = iter(range(10_000))
        wait_until(
            lambda: dispatcher.send(notices(chat, [change()], next(numbers))) or len(settled) > 2,
            60,
        )
    assert len(chat.tries) == len(chat.accepted)


def test_a_receiver_that_hangs_delays_no_other_and_shows_in_the_metrics():
    with webhook() as dead, webhook() as alive, dispatching(dead, alive) as (dispatcher, settled):
        dead.awake.clear()
        dispatcher.send([*notices(dead, TWENTY), *notices(alive, TWENTY, 21)])
        wait_until(lambda: len(settled) == 20 and dead.tries)
        assert settled == [[number] for number in range(21, 41)]
        assert [each["source"] for each in alive.accepted] == [f"topic-{n}" for n in range(20)]
        stuck = metrics(dispatcher)
        assert stuck.pop("stuck_seconds") > 0
        assert stuck == {"waiting": 20, "delivered_total": 0, "dropped_total": 0}
        well = {"waiting": 0, "stuck_seconds": 0, "delivered_total": 20, "dropped_total": 0}
        assert metrics(dispatcher, "--notify 2") == well
        assert dispatcher.close() == 20


@pytest.mark.parametrize("status", [408, 429, 500, 503])
def test_a_passing_failure_loses_nothing_and_is_reported_once(status, caplog):
    with webhook() as hook, dispatching(hook) as (dispatcher, settled):
        hook.answer = (status, "later", {})
        dispatcher.send(notices(hook, TWENTY[:2]))
        wait_until(lambda: len(hook.tries) > 7)
        assert not settled
        assert dispatcher.troubles() == caplog.messages
        assert f"status {status} (later)" in caplog.messages[0]
        hook.answer = None
        wait_until(lambda: settled == [[1], [2]] and not dispatcher.troubles())


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_obeyed(as_date):
    with webhook() as hook, dispatching(hook) as (dispatcher, settled):
        began = time.monotonic()
        asked = formatdate(time.time() + 3, usegmt=True) if as_date else "2"
        hook.answer = (429, "", {"Retry-After": asked})
        dispatcher.send(notices(hook, [change()]))
        wait_until(lambda: hook.tries)
        hook.answer = None
        wait_until(lambda: settled)
    assert len(hook.tries) == 2
    assert hook.tries[1] - began >= 2


@pytest.mark.parametrize(
    ("status", "reason"),
    [
        (302, "redirects are not followed"),
        (400, "invalid_payload"),
        (403, "action_prohibited"),
        (404, "no_service"),
        (410, "channel_is_archived"),
    ],
)
def test_a_refusal_is_shown_with_its_reason_and_holds_up_nothing(status, reason, caplog):
    with webhook() as hook, dispatching(hook) as (dispatcher, settled):
        hook.answer = (status, reason, {"Location": "/elsewhere"})
        dispatcher.send(notices(hook, TWENTY[:3]))
        wait_until(lambda: len(settled) == 3)
        assert (len(hook.tries), metrics(dispatcher)["dropped_total"]) == (5 + 1 + 1, 3)
        assert dispatcher.troubles() == caplog.messages[-1:]
        assert "gave up on 1 notice" in caplog.messages[-1]
        assert f"status {status} ({reason}" in caplog.messages[-1]
        hook.answer = None
        dispatcher.send(notices(hook, TWENTY[3:4], 4))
        wait_until(lambda: len(settled) == 4 and not dispatcher.troubles())
    assert [each["source"] for each in hook.accepted] == ["topic-3"]


def test_a_full_queue_drops_the_oldest_but_not_the_one_on_its_way():
    with webhook() as hook, dispatching(hook) as (dispatcher, settled):
        hook.awake.clear()
        [first] = notices(hook, [change()])
        dispatcher.send([first])
        wait_until(lambda: hook.tries)
        dispatcher.send(first._replace(number=number) for number in range(2, 10_003))
        assert settled == [[2, 3]]
        assert (metrics(dispatcher)["waiting"], metrics(dispatcher)["dropped_total"]) == (10_000, 2)


def test_delivery_outlives_a_full_disk_and_a_fault_in_sending(monkeypatch, caplog):
    def settle(_):
        raise RunError("the disk is full")

    def deliver(receiver, bodies, real=receivers._Json.deliver):
        if b"topic-0" in bodies[0]:
            raise KeyError(hook.url)
        return real(receiver, bodies)

    monkeypatch.setattr(receivers._Json, "deliver", deliver)
    with webhook() as hook:
        dispatcher = Dispatcher({hook.url: "--notify 1"}, settle, QUICK)
        dispatcher.send(notices(hook, TWENTY[:3]))
        wait_until(lambda: len(hook.accepted) == 2, 30)
        dispatcher.close()
    assert "a restart may repeat a notice: the disk is full" in caplog.text
    assert "KeyError" in caplog.text
    assert "s3cret" not in caplog.text
