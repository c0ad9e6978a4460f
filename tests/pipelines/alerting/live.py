"""Stands in for a live job, on a clock that the test sets."""

from beam_moments.pipelines.alerting.watch import Watch
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.rules import Rule, Rules
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.monitor.tally import Tally
from beam_moments.transforms.windows.slicing import WindowSpec
from tests.cli import wait_until
from tests.transforms.changes.traffic import MINUTE, MONDAY, window_of

_MINUTES = WindowSpec(MINUTE, MINUTE)


class Clock:
    """Counts in windows of a minute."""

    def __init__(self, at=0):
        self.at = at

    def __call__(self):
        return (MONDAY + self.at * MINUTE) / 1000


def watch(*fields, grace=0, by=None, windows=_MINUTES, where=(), blocked=list):
    return Watch(fields or ("account",), windows, where, bool(by), grace, "prod", blocked)


def rule(*sources, **settings):
    return Rule(TopicChoice(sources), **settings)


def notifying(*urls, rules=()):
    return Rules(rules, notify=urls)


def play(alerts, clock, rows):
    for row in rows:
        clock.at = window_of(row.window_end)
        alerts.add([row])


def idle(alerts, clock, span, sources=("orders",), **status):
    """The brokers confirm, at each of these times, that there is nothing to read."""
    for clock.at in span:
        confirmed = {"read_to_end_at": clock(), "heard_at": clock()} | status
        for source in sources:
            alerts.set_status(Status(source, **{"tallies": {"account": Tally(5)}} | confirmed))
        alerts.review()


def delivered(alerts, receiver):
    """Waits for the queues, and returns each notice's source, its kind, and whether it ends."""
    wait_until(lambda: not any(queue.waiting for queue in alerts.queues()))
    return heard(receiver)


def heard(receiver):
    return [(each["source"], each["kind"], bool(each["end"])) for each in receiver.accepted]
