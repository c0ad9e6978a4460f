"""Topics that are each a source of their own: what befalls one holds up no other."""

import json
from collections import defaultdict
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka import KafkaAccessError
from tests.simulation.fake_clock import START
from tests.simulation.fake_cluster import FakeCluster
from tests.simulation.monitor import WINDOW, Monitor, kill
from tests.simulation.test_faults import OLD, fill


def counts(monitor):
    found = defaultdict(list)
    for row in monitor.rows:
        found[row["source"]].append((row["records"], row["partial"]))
    return found


def statuses(monitor):
    return {status.source: status for status in monitor.statuses}


@pytest.mark.parametrize(
    ("count", "offsets", "at_once"),
    [(200, 3, 200), (300, 3, 256), (50, 10_000, 40), (20, 10**9, 8)],
)
def test_a_scan_holds_many_small_topics_at_a_time_and_few_big_ones(
    cluster, monkeypatch, count, offsets, at_once
):
    names = [f"t{number:03}" for number in range(count)]
    for name in names:
        (log,) = cluster.create(name, 1)
        fill(log, 0)
        log.end = offsets
    listings = []
    monkeypatch.setattr(type(cluster.consumer()), "list_topics", noting(listings))
    monitor, held = Monitor(cluster, all=True, live=False), []
    monitor.before_writing = lambda: held.append(len(statuses(monitor)) - len(monitor.rows))
    monitor.run()
    assert list(counts(monitor).items()) == [(name, [(3, False)]) for name in names]
    # The client is told all leaders once, so that no later topic waits for it to look.
    assert (max(held), listings.count(None)) == (at_once, 1)


def noting(listings):
    return lambda _, topic, timeout: listings.append(topic)


def test_a_watch_of_many_partitions_fetches_less_often_while_calm_and_loses_nothing(cluster):
    (log,) = cluster.create("first", 1)
    for second in range(20):
        cluster.clock.at(second, lambda: fill(log, 0))
    cluster.clock.at(3, lambda: fill(cluster.create("wide", 1499)[-1], 0))
    cluster.clock.at(15.5, lambda: fill(log, 0, keys="k" * 900))
    waits, make = [], cluster.consumer
    cluster.consumer = lambda **how: waits.append(how.get("wait")) or make(**how)
    monitor = Monitor(cluster, all=True)
    monitor.run(45)
    assert counts(monitor) == {"first": [(960, False)], "wide": [(3, False)]}
    assert waits == [None, 500, 100, 500]


def test_a_watch_keeps_its_consumer_if_a_new_one_finds_no_broker(cluster):
    logs, make, tries = cluster.create("wide", 600), cluster.consumer, []

    def unreachable(*_, **__):
        tries.append(cluster.clock.ticks())
        raise KafkaException(KafkaError(KafkaError._TRANSPORT))

    lost = SimpleNamespace(list_topics=unreachable, close=lambda: None)
    cluster.consumer = lambda **how: lost if "wait" in how else make(**how)
    cluster.clock.at(10, lambda: fill(logs[0], 0))
    monitor = Monitor(cluster, all=True)
    monitor.run(30)
    assert (monitor.counts, len(tries)) == ([(3, False)], 1)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.usefixtures("big_topics")
def test_a_scan_gives_each_topic_its_rows_in_the_order_of_the_names(cluster, workers):
    names = [f"t{number:02}" for number in range(20)]
    for number, name in enumerate([*names, "__consumer_offsets", "t-dlq", "rows"]):
        for log in cluster.create(name, 2):
            fill(log, 0, keys="k" * (25 - number))
    cluster.fetch_size = 9
    options = {"all": True, "exclude": ("dlq",), "output": ("kafka:rows",), "workers": workers}
    monitor = Monitor(cluster, live=False, window=None, **options)
    monitor.run()
    expected = [(name, [(50 - 2 * number, False)]) for number, name in enumerate(names)]
    assert list(counts(monitor).items()) == expected
    assert monitor.accounts.reader.read == sum(row["records"] for row in monitor.rows)


@pytest.mark.parametrize("workers", [1, 2])
def test_each_topic_has_its_own_watermark(cluster, workers):
    (now,), (behind,), (backlog,) = (
        cluster.create(name, 1) for name in ("now", "behind", "backlog")
    )
    fill(backlog, 0, keys="k" * 500)
    cluster.fetch_size = 2
    for second in range(1, 30):
        cluster.clock.at(second, lambda s=second: now.write(START + 1000 * s))
        cluster.clock.at(second, lambda s=second: behind.write(OLD + 1000 * s))
    monitor = Monitor(cluster, "^", workers=workers)
    cluster.clock.at(20, kill)
    monitor.run()
    found = counts(monitor)
    assert found["now"][:2] == found["behind"][:2] == [(4, False), (5, False)]
    assert "backlog" not in found
    assert statuses(monitor)["backlog"].lag > 0
    assert statuses(monitor)["backlog"].first_open_end == (OLD + WINDOW) / 1000
    assert statuses(monitor)["backlog"].read_to_end_at is None
    assert statuses(monitor)["now"].read_to_end_at > START / 1000 + 15


def test_from_latest_marks_each_topic_by_its_own_clock_and_new_topics_are_read_whole(
    cluster, tmp_path
):
    cluster.create("now", 1)[0].write(START - 1)
    (behind,) = cluster.create("behind", 1)
    fill(behind, 0)
    cluster.clock.at(5, lambda: fill(behind, 0, 1))
    cluster.clock.at(6, lambda: fill(*cluster.create("running", 1), 0))
    monitor = Monitor(cluster, all=True, from_="latest", state=tmp_path)
    monitor.run(25)
    fill(*cluster.create("stopped", 1), 0)
    monitor.run(45)
    assert counts(monitor) == {
        "behind": [(3, True), (3, False)],
        "running": [(3, False)],
        "stopped": [(3, False)],
    }


def test_a_watch_waits_for_the_first_topic_and_a_scan_says_that_none_matches(cluster):
    with pytest.raises(KafkaAccessError, match=r"no topic at fake:9092 matches \^t"):
        Monitor(cluster, "^t", live=False).run()
    with pytest.raises(KafkaAccessError, match="there is no topic 'typo'"):
        Monitor(cluster, "typo", each=True).run()
    cluster.clock.at(5, lambda: fill(*cluster.create("t", 1), 0))
    monitor = Monitor(cluster, "^t")
    monitor.run(25)
    assert monitor.statuses[0].troubles == ("no topic matches ^t yet",)
    assert (counts(monitor), statuses(monitor)["^t"].gone) == ({"t": [(3, False)]}, True)


def test_a_deleted_topic_gives_its_last_rows_and_leaves_the_state(cluster, tmp_path):
    fill(*cluster.create("kept", 1), 0)
    cluster.create("doomed", 1)[0].write(START + 1000)
    cluster.clock.at(3, lambda: cluster.logs.pop("doomed"))
    monitor = Monitor(cluster, all=True, state=tmp_path)
    monitor.run(40)
    assert counts(monitor) == {"kept": [(3, False)], "doomed": [(1, True)]}
    assert [status.gone for status in statuses(monitor).values()] == [True, False]
    assert b"doomed" not in (tmp_path / "state.bin").read_bytes()
    fill(*cluster.create("doomed", 2)[:1], 0)
    monitor.run(60)
    assert counts(monitor)["doomed"][1:] == [(3, False)]


def test_the_choice_may_change_between_runs_but_not_into_one_source(cluster, tmp_path):
    for name in "ab":
        fill(*cluster.create(name, 1), 0)
    monitor = Monitor(cluster, "a", each=True, state=tmp_path, live=False)
    monitor.run()
    monitor.run(sources=("^[ab]",))
    assert (counts(monitor), monitor.accounts.reader.read) == (
        {"a": [(3, False)] * 2, "b": [(3, False)]},
        3,
    )
    with pytest.raises(UsageError, match="the topics was each on its own and is now a"):
        monitor.run(each=False)


def break_one(cluster, fault):
    """Returns what mends it."""
    (log,) = cluster.logs["bad"]
    if fault == "offline":
        log.online = False
        return lambda: setattr(log, "online", True)
    cluster.unreadable.add("bad")
    return cluster.unreadable.clear


@pytest.mark.parametrize("fault", ["offline", "not authorised"])
def test_a_topic_that_cannot_be_read_is_reported_and_tried_again(cluster, caplog, fault):
    for name in ("bad", "good"):
        fill(*cluster.create(name, 1), 0)
    mend = break_one(cluster, fault)
    scan = Monitor(cluster, all=True, live=False)
    scan.run()
    assert counts(scan) == {"good": [(3, False)]}
    assert fault in caplog.text
    assert scan.accounts.closing_lines()[-1].endswith("partial or missing: 1 (bad).")
    with pytest.raises(RunError, match="none of the topics"):
        scan.run(exclude=("good",))

    caplog.clear()
    watch, seen = Monitor(cluster, all=True), []
    cluster.clock.at(70, lambda: seen.extend([dict(counts(watch)), statuses(watch)["bad"], mend()]))
    watch.run(140)
    assert seen[0] == {"good": [(3, False)]}
    assert all(word in seen[1].troubles[0] for word in (fault, "'bad'"))
    assert caplog.text.count(fault) == 1
    assert (counts(watch)["bad"], statuses(watch)["bad"].troubles) == ([(3, False)], ())


def sixteen_slow_topics(cluster):
    for number in range(16):
        fill(*cluster.create(f"t{number:02}", 1), 0, keys="k" * 40)
    cluster.fetch_size = 1


@pytest.mark.parametrize(
    ("saves", "second"), [(False, 0.005), (False, 3), (False, 15), (True, 0.005), (True, 3)]
)
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.usefixtures("big_topics")
def test_a_scan_fails_once_when_no_broker_answers(cluster, tmp_path, saves, workers, second):
    sixteen_slow_topics(cluster)
    cluster.clock.at(second, lambda: setattr(cluster, "frozen", True))
    state = tmp_path if saves else None
    scan = Monitor(cluster, all=True, live=False, workers=workers, state=state)
    with pytest.raises(KafkaAccessError, match="at fake:9092"):
        scan.run()
    assert cluster.clock.ticks() < second + 70
    assert not scan.accounts.given_up


@pytest.mark.usefixtures("big_topics")
def test_an_outage_does_not_count_against_a_topic(cluster):
    sixteen_slow_topics(cluster)
    cluster.clock.at(2, lambda: setattr(cluster, "fetch_error", "Loading"))
    cluster.clock.at(35, lambda: setattr(cluster, "frozen", True))
    cluster.clock.at(65, lambda: setattr(cluster, "frozen", False))
    cluster.clock.at(85, lambda: setattr(cluster, "fetch_error", None))
    scan = Monitor(cluster, all=True, live=False)
    scan.run()
    assert scan.counts == [(40, False)] * 16


def test_a_resumed_scan_that_can_read_no_topic_fails(cluster, tmp_path):
    fill(*cluster.create("bad", 1), 0)
    scan = Monitor(cluster, all=True, live=False, state=tmp_path)
    scan.run()
    break_one(cluster, "offline")
    with pytest.raises(RunError, match="none of the topics"):
        scan.run()


def test_a_topic_whose_times_cannot_be_read_has_its_own_tally(cluster, caplog):
    for name, time in ("bad", "01/02/2023 10:00"), ("good", "2023-01-02T10:00:00Z"):
        cluster.create(name, 1)[0].write(OLD, value=json.dumps({"at": time}).encode())
    monitor = Monitor(cluster, all=True, live=False, time_field="at")
    monitor.run()
    assert counts(monitor) == {"good": [(1, False)]}
    assert "topic bad, partition 0, offset 0" in caplog.text
    assert [status.tallies["@key"].bad_time for status in statuses(monitor).values()] == [1, 0]


def test_requests_do_not_grow_with_the_topics():
    def requests(count):
        cluster = FakeCluster()
        for number in range(count):
            fill(cluster.create(f"t{number}", 2)[0], 0)
        monitor = Monitor(cluster, all=True, from_="latest")
        monitor.run(6 * WINDOW / 1000)
        return cluster.requests.total()

    assert requests(60) <= requests(2) < 50
