"""What counts as evidence against a broker, for a partition that is long past its patience."""

import pytest

from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.reading.probe import Probe
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.stall_reasons import StallReasons
from tests.simulation.fake_cluster import FakeCluster


class Stalled:
    def __init__(self, *, has_records):
        """With `has_records` the partition is well, and only its metadata is old."""
        self.fake, self.cursors = FakeCluster(), [Cursor("t", 0, 0)]
        (self.log,) = self.fake.create("t", 1)
        cluster = Cluster(self.fake, self.fake.clock)
        self.probe = Probe(cluster)
        self.reasons = StallReasons(cluster, self.probe, 0, live=True)
        self.reasons.note_records([("t", 0)] * has_records, 100)
        self.ask(1)
        self.ask(1)

    def ask(self, seconds, *, missed=0):
        self.probe.ask(["t"], self.cursors)
        self.fake.clock.sleep(seconds)
        self.probe.missed += 1000 * missed
        self.probe.hear_topics()
        self.probe.hear_ends()

    def kinds(self, *, behind=False):
        self.reasons.review(self.cursors, 100, 5, behind=behind)
        return [cause.kind for cause in self.reasons.causes.values()]


@pytest.fixture(params=[False, True], ids=["offsets", "metadata"])
def stalled(request):
    return Stalled(has_records=request.param)


def test_a_broker_that_was_not_asked_is_not_silent(stalled):
    stalled.fake.clock.sleep(100)
    assert stalled.kinds() == []


@pytest.mark.parametrize(("missed", "kinds"), [(0, ["silent"]), (9, [])])
def test_a_question_is_overdue_only_by_the_time_spent_listening(stalled, missed, kinds):
    stalled.fake.frozen = True
    stalled.ask(10, missed=missed)
    assert stalled.kinds() == kinds


def test_only_the_first_timeout_is_put_down_to_a_pause(stalled):
    stalled.fake.frozen = True
    stalled.ask(30, missed=29)
    assert stalled.kinds() == []
    stalled.ask(30, missed=29)
    assert stalled.kinds() == ["silent"]


def test_records_are_unsent_only_if_they_stay_so_while_the_reader_keeps_up():
    stalled = Stalled(has_records=False)
    stalled.log.write(0)
    stalled.ask(1)
    assert stalled.kinds() == []
    stalled.ask(1)
    assert stalled.kinds(behind=True) == []
    assert stalled.kinds() == ["unsent"]
    assert stalled.kinds(behind=True) == ["unsent"]
