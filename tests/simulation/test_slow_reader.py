"""A reader that is itself paused, busy or starved does not blame the brokers."""

import pytest

from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.kafka.errors import DecodeLaterError
from tests.simulation.monitor import Monitor
from tests.simulation.test_faults import fill, troubles
from tests.simulation.test_unreadable import during


def before(monkeypatch, kind, method, action):
    original = getattr(kind, method)
    monkeypatch.setattr(kind, method, lambda *given: action() or original(*given))


def pause(cluster, monkeypatch, at, seconds):
    """Stops the process within a fetch, as SIGSTOP does. Nothing has come when it wakes."""
    kind, due = type(cluster.consumer()), [seconds]
    consume = kind.consume

    def paused(*given):
        if not due or cluster.clock.ticks() < at:
            return consume(*given)
        cluster.clock.sleep(due.pop())
        return []

    monkeypatch.setattr(kind, "consume", paused)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("source", ["t", "^t"])
@pytest.mark.parametrize("times_out", [False, True])
def test_a_pause_is_no_trouble(cluster, caplog, monkeypatch, source, live, times_out):
    fill(cluster.create("t", 2)[0], 0, keys="k" * 100)
    cluster.fetch_size = 1
    if times_out:
        # The client gives up on the questions that are out when it is stopped.
        during(cluster, 7.5, 10.5, cluster, "delay", 99)
    pause(cluster, monkeypatch, 10, 90)
    monitor = Monitor(cluster, source, live=live)
    monitor.run(140)
    assert (monitor.counts, troubles(monitor), caplog.text) == ([(100, False)], set(), "")


@pytest.mark.parametrize("live", [False, True])
def test_slow_decoding_is_no_trouble(cluster, caplog, monkeypatch, live):
    for name in "abc":
        fill(cluster.create(name, 2)[0], 0, keys="k" * 5)
    cluster.fetch_size = 1
    before(monkeypatch, KafkaDecoder, "__call__", lambda: cluster.clock.sleep(25))
    monitor = Monitor(cluster, all=True, live=live, idle=100_000)
    monitor.run(600)
    assert (monitor.counts, troubles(monitor), caplog.text) == ([(5, False)] * 3, set(), "")


def test_a_partition_that_waits_for_a_starved_client_is_no_trouble(cluster, caplog, monkeypatch):
    """Its fetches overrun, and bring one partition at a time though they are never full."""
    first, second = cluster.create("t", 2)
    for log in first, second:
        fill(log, 0, keys="k" * 100)
    cluster.fetch_size, kind = 1, type(cluster.consumer())
    fetch = kind._fetch

    def in_turn(consumer, key):
        return fetch(consumer, key) if key[1] == 0 or cluster.clock.ticks() > 200 else []

    monkeypatch.setattr(kind, "_fetch", in_turn)
    before(monkeypatch, kind, "consume", lambda: cluster.clock.sleep(2))
    monitor = Monitor(cluster, "t", live=False)
    monitor.run()
    assert (monitor.counts, caplog.text) == ([(200, False)], "")


def test_a_starved_reader_still_finds_brokers_that_are_frozen(cluster, caplog, monkeypatch):
    fill(*cluster.create("t", 1), 0)
    before(monkeypatch, type(cluster.consumer()), "consume", lambda: cluster.clock.sleep(2))
    during(cluster, 20, 150, cluster, "frozen", True)
    Monitor(cluster, "t").run(200)
    assert "no answer from the leader" in caplog.messages[0]
    assert caplog.messages[1:] == ["topic 't', partition 0: no longer held up"]


def registry_down(cluster, monkeypatch, is_down, takes):
    def fail():
        if is_down(cluster.clock.ticks()):
            cluster.clock.sleep(takes)
            raise DecodeLaterError("the registry is down")

    before(monkeypatch, KafkaDecoder, "__call__", fail)


@pytest.mark.usefixtures("big_topics")
@pytest.mark.parametrize("takes", [0, 1, 20])
def test_the_topics_of_a_scan_wait_for_a_registry_together(cluster, caplog, monkeypatch, takes):
    for number in range(40):
        fill(*cluster.create(f"t{number:02}", 1), 0)
    registry_down(cluster, monkeypatch, lambda _: True, takes)
    monitor = Monitor(cluster, all=True, live=False)
    with pytest.raises(RunError, match="none of the topics"):
        monitor.run()
    # A minute, and then one try for each topic. Those that waited may sleep through a few more.
    assert 60 < cluster.clock.ticks() < 70 + 60 * takes
    assert all("the registry is down" in message for message in caplog.messages)


def test_a_registry_that_came_back_is_waited_for_anew(cluster, monkeypatch):
    for name in "ab":
        fill(*cluster.create(name, 1), 0, keys="k" * 100)
    cluster.fetch_size = 1
    registry_down(cluster, monkeypatch, lambda second: second % 50 < 40, 0)
    monitor = Monitor(cluster, all=True, live=False)
    monitor.run()
    assert monitor.counts == [(100, False)] * 2
