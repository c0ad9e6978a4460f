"""What a team on call hears from a watch of a real broker. Leaving a `Running` is a kill -9."""

import json
import sqlite3
import threading
import time
import uuid
from contextlib import ExitStack, closing, contextmanager

from confluent_kafka import Producer
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests import cli
from tests.integration.kafka.test_security import secured
from tests.pipelines.alerting.live import heard
from tests.pipelines.alerting.test_keyless import EMAIL, all_routes
from tests.pipelines.notify.mocks import pagerduty, slack, webhook

QUICK = "--json", "--window", "2s", "--grace", "1s", "--idle", "3s", "--port", 0


class Traffic:
    """Sends `keys` to each topic every second, while it is `on`. It starts with a past of 30 s."""

    def __init__(self, kafka, topics):
        self.keys, self.on = [f"user-{n % 20}" for n in range(60)], True
        self._producer, self._topics = Producer(kafka.config), topics
        self._enough, self._thread = threading.Event(), threading.Thread(target=self._run)

    def _run(self):
        second = int(time.time()) // 2 * 2 - 30
        # A window's two seconds are alike, so that no window is half full.
        while not self._enough.wait(max(second - time.time(), 0)):
            if second % 2 == 0:
                keys = self.keys * self.on
            for topic in self._topics:
                for key in keys:
                    self._producer.produce(topic, key=key, timestamp=second * 1000, partition=0)
            self._producer.poll(0)
            second += 1

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._enough.set()
        self._thread.join()
        self._producer.purge()


def topics_of(broker, count):
    prefix = uuid.uuid4().hex[:8]
    return f"^{prefix}", [broker.topic(1, f"{prefix}-{n}") for n in range(count)]


def changes(watch):
    return json.loads(all_routes(watch, ["changes"])["changes"])


def lasting(watch):
    return [each["kind"] for each in changes(watch) if not each["end"]]


def wait_for_windows(watch, topics, count):
    """Waits until each topic has had so many more rows."""
    seen = len(watch.rows)
    watch.wait_for(lambda: watch.stdout.count("\n") >= seen + count * len(topics))


def wait_until_settled(watch, *labels):
    """Waits until the receivers' answers are saved, after which a kill repeats nothing."""
    lines = [f'notices_waiting{{receiver="--notify {label}"}} 0.0' for label in labels]
    watch.wait_for(lambda: all(x in all_routes(watch, ["metrics"])["metrics"] for x in lines))


@contextmanager
def dead():
    """A receiver that takes each request, and never answers."""
    with webhook() as mock:
        mock.awake.clear()
        yield mock


def test_topics_that_stop_together_are_one_message_and_none_while_muted(broker, tmp_path):
    pattern, topics = topics_of(broker, 20)
    with dead() as stuck, slack() as chat, pagerduty() as pager, Traffic(broker, topics) as traffic:
        command = ["watch", pattern, "-b", broker.brokers, *QUICK, "--from", "earliest"]
        command += ["--state", tmp_path, "--field", "@key", "--field", "absent"]
        command += [part for each in (stuck, chat, pager) for part in ("--notify", each.url)]
        with cli.Running(*command) as watch:
            wait_for_windows(watch, topics, 2 * 20)
            traffic.on = False
            watch.wait_for(lambda: len(pager.open) == 20)
            wait_until_settled(watch, 3)
        assert (bool(stuck.tries), stuck.accepted, chat.accepted) == (True, [], [])

        with cli.Running(*command) as watch:
            watch.wait_for(lambda: chat.accepted)
            assert "20 of 20 topics went silent" in chat.accepted[0]["text"]
            traffic.on = True
            watch.wait_for(lambda: len(chat.accepted) == 2 and not pager.open)
            assert "Ended: 20 of 20 topics went silent" in chat.accepted[1]["text"]
            wait_until_settled(watch, 2, 3)
            cli.run("mute", pattern, "--for", "1h", "--state", tmp_path)
            traffic.on = False
            watch.wait_for(lambda: lasting(watch) == ["silent"] * 20)

        with cli.Running(*command) as watch:
            watch.wait_for_message("watching 20 topics")
            traffic.on = True
            watch.wait_for(lambda: watch.rows and not lasting(watch))
            cli.run("mute", pattern, "--for", "0", "--state", tmp_path)
            wait_for_windows(watch, topics, 2 * 3)
            assert [each["kind"] for each in changes(watch)] == ["silent"] * 40
            watch.stop()
        assert (len(chat.accepted), len(pager.accepted)) == (2, 40)
    with closing(sqlite3.connect(tmp_path / "changes.sqlite")) as sql:
        assert sql.execute("select count(*) from notices").fetchone() == (40,)


def test_brokers_that_die_or_freeze_are_one_message_and_one_when_they_return(broker, tmp_path):
    pattern, topics = topics_of(broker, 3)
    with slack() as chat, webhook() as hook, Traffic(broker, topics) as traffic:
        command = ["watch", pattern, "-b", broker.brokers, *QUICK, "--from", "earliest"]
        command += ["--state", tmp_path, "--cluster-name", "prod"]
        command += ["--notify", chat.url, "--notify", hook.url]
        with ExitStack() as running:
            watch = running.enter_context(cli.Running(*command))
            wait_for_windows(watch, topics, 20)
            with broker.stopped():
                traffic.on = False
                watch.wait_for(lambda: chat.accepted, 80)
                wait_until_settled(watch, 1, 2)
                running.close()
                watch = running.enter_context(cli.Running(*command))
                watch.wait_for_message("waiting for the brokers")
                assert lasting(watch) == ["unreadable"]
            traffic.on = True
            watch.wait_for(lambda: len(chat.accepted) == 2)
            with broker.paused():
                traffic.on = False
                watch.wait_for(lambda: len(hook.accepted) == 3, 80)
            traffic.on = True
            watch.wait_for(lambda: len(hook.accepted) == 4)
            wait_for_windows(watch, topics, 5)
            assert [each["kind"] for each in changes(watch)] == ["unreadable"] * 2
            watch.stop()
    assert heard(hook) == [("prod", "unreadable", False), ("prod", "unreadable", True)] * 2
    down, back = (each["text"] for each in chat.accepted[:2])
    assert "cannot be read: no broker has answered" in down
    assert ("Ended" in down, "Ended" in back) == (False, True)


def test_a_topic_that_may_not_be_read_is_told_until_it_is_excluded(broker, tmp_path):
    pattern, topics = topics_of(broker, 2)
    for topic, operation in zip(topics, (AclOperation.READ, AclOperation.DESCRIBE), strict=True):
        scope = ResourceType.TOPIC, topic, ResourcePatternType.LITERAL
        binding = AclBinding(*scope, "User:guest", "*", operation, AclPermissionType.ALLOW)
        broker.admin.create_acls([binding])[binding].result(30)
    guest = secured(broker, "SASL_PLAINTEXT", "PLAIN", user="guest")
    with webhook() as hook, Traffic(broker, topics):
        command = ["watch", pattern, *guest, *QUICK, "--state", tmp_path, "--notify", hook.url]
        with cli.Running(*command) as watch:
            watch.wait_for(lambda: hook.accepted)
            wait_until_settled(watch, 1)
        with cli.Running(*command, "--exclude", topics[1]) as watch:
            watch.wait_for(lambda: watch.rows)
            shown = all_routes(watch)
            watch.stop()
    assert heard(hook) == [(topics[1], "unreadable", False), (topics[1], "unreadable", True)]
    assert "not authorised" in hook.accepted[0]["text"]
    assert hook.accepted[1]["text"].startswith("No longer watched")
    assert (topics[0] in shown["metrics"], topics[1] in shown["metrics"]) == (True, False)
    assert json.loads(shown["page/view"])["source"] == topics[0]


def test_with_top_0_a_hot_address_is_named_nowhere(kafka, tmp_path):
    topic = kafka.topic(1)
    with slack() as chat, webhook() as hook, pagerduty() as pager, Traffic(kafka, [topic]) as sent:
        command = ["watch", topic, "-b", kafka.brokers, *QUICK, "--from", "earliest", "--top", 0]
        command += ["--state", tmp_path, "--public-url", "http://localhost"]
        command += [part for each in (chat, hook, pager) for part in ("--notify", each.url)]
        with cli.Running(*command) as watch:
            wait_for_windows(watch, [topic], 15)
            sent.keys = sent.keys + [EMAIL] * 100
            watch.wait_for(lambda: hook.accepted)
            shown = all_routes(watch)
            watch.stop()
    assert heard(hook) == [(topic, "hot_key", False)]
    assert (len(chat.accepted), len(pager.open), 'kind="hot_key"' in shown["metrics"]) == (
        1,
        1,
        True,
    )
    told = chat.accepted, hook.accepted, pager.accepted
    journal = (tmp_path / "changes.sqlite").read_bytes()
    assert "jane" not in str((shown, told, watch.stdout, watch.stderr, journal))
