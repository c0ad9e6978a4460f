"""The `unreadable` changes that the real reader's troubles lead to. Times are seconds."""

from types import SimpleNamespace

import pytest

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.transforms.kafka import KafkaAccessError
from tests.pipelines.alerting.live import watch
from tests.simulation.fake_clock import START
from tests.simulation.monitor import Monitor
from tests.simulation.test_faults import fill


def alerted(cluster, monitor, until):
    """Runs it, and returns each change's source, and when it was raised and ended."""
    alerts = Alerts(watch=watch(), clock=lambda: cluster.clock.now() / 1000)
    monitor.statuses = SimpleNamespace(append=alerts.set_status)
    for second in range(int(cluster.clock.ticks()) + 1, until):
        cluster.clock.at(second, alerts.review)
    monitor.run(until)
    return [
        (c.series.source, *(at and at.timestamp() - START / 1000 for at in (c.raised_at, c.end)))
        for c in alerts.changes()
    ]


def during(cluster, begin, end, target, name, value):
    before = getattr(target, name)
    cluster.clock.at(begin, lambda: setattr(target, name, value))
    cluster.clock.at(end, lambda: setattr(target, name, before))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(("topics", "each"), [("", True), ("a", False), ("abc", True)])
def test_frozen_brokers_are_one_change(cluster, topics, each, workers):
    for topic in topics:
        fill(cluster.create(topic, 2)[0], 0)
    during(cluster, 20, 120, cluster, "frozen", True)
    monitor = Monitor(cluster, *([] if each else topics), all=each, workers=workers)
    ((source, raised, ended),) = alerted(cluster, monitor, 180)
    assert (source, 50 < raised <= 70, 120 <= ended <= 150) == ("prod", True, True)


@pytest.mark.parametrize(("until", "raised"), [(40, []), (100, ["b"])])
def test_a_partition_without_a_leader_is_its_topics_change_if_that_lasts(cluster, until, raised):
    logs = {topic: cluster.create(topic, 2) for topic in "ab"}
    during(cluster, 20, until, logs["b"][1], "online", False)
    found = alerted(cluster, Monitor(cluster, all=True), 150)
    assert [source for source, _, ended in found if ended] == raised == [each[0] for each in found]


def test_an_open_transaction_is_none(cluster):
    (log,) = cluster.create("a", 1)
    fill(log, 0)
    log.open_transaction = 0
    monitor = Monitor(cluster, "a")
    monitor.run(20)
    assert "open transaction" in monitor.statuses[-1].troubles[0]
    assert alerted(cluster, monitor, 200) == []


@pytest.mark.parametrize("each", [False, True])
def test_only_a_watch_that_resumes_waits_for_the_brokers(cluster, tmp_path, each):
    (log,) = cluster.create("a", 3)[:1]
    monitor = Monitor(cluster, "a", each=each, state=tmp_path)
    cluster.frozen = True
    with pytest.raises(KafkaAccessError, match="cannot connect"):
        monitor.run()
    cluster.frozen = False
    monitor.run(30)
    assert monitor.statuses[-1].partitions == 3
    cluster.frozen = True
    assert monitor.run(60)
    fill(log, 0)
    cluster.clock.at(200, lambda: setattr(cluster, "frozen", False))
    ((source, raised, ended),) = alerted(cluster, monitor, 260)
    assert (source, raised < 140, 200 <= ended < 230) == ("prod", True, True)
    assert monitor.counts == [(3, False)]
