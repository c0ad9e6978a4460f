"""The made-up topics, consumer group and files that the manual's examples name.

The files are the same on every run. The topics have a past of 75 minutes, and are written to until
the tests end. Six minutes before they began, one customer started to flood `orders`, which left the
group `fulfil` behind, and one version of an app started to flood `app.events` from Brazil.
"""

import csv
import itertools
import json
import random
import time
import zlib
from collections import Counter
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta, timezone

from confluent_kafka import Consumer, TopicPartition

from tests.cli import repeating

TOPICS = {"orders": 6, "app.events": 6, "shop.payments": 3}
COUNTRIES = ("US", "US", "US", "DE", "DE", "FR", "BR", "BR", "IN", "JP")
PAGES = ("/", "/search", "/cart", "/product", "/account", "/help", "/checkout", "/login")
MONDAY = datetime(2025, 3, 3, tzinfo=UTC)
_IDS = itertools.count(100_000)


class Dice(random.Random):
    """It draws only by `random()`, whose sequence is the same in every version of Python."""

    def below(self, limit, skew=1):
        return int(limit * self.random() ** skew)

    def pick(self, values, skew=1):
        return values[self.below(len(values), skew)]


def _orders(dice, second, trouble):
    customers = [f"customer-{100 + dice.below(3000, 2)}" for _ in range(6)]
    for customer in customers + ["customer-77"] * 4 * trouble:
        order = {"id": f"o-{next(_IDS)}", "customer": customer, "country": dice.pick(COUNTRIES)}
        order |= {"amount": 5 + dice.below(300, 2), "time": _iso(second)}
        # The producer in Brazil sends some orders twice.
        yield from [(customer, order)] * (1 + (order["country"] == "BR" and dice.random() < 0.05))


def _app_events(dice, second, trouble):
    usual = [(dice.pick(("5.1.0", "5.2.0", "5.2.1")), dice.pick(COUNTRIES)) for _ in range(8)]
    for version, country in usual + [("5.2.1", "BR")] * 16 * trouble:
        event = {"type": dice.pick(("view", "click", "sync")), "app": {"version": version}}
        yield f"device-{dice.below(5000, 2)}", event | {"geo": {"country": country}}


def _payments(dice, second, trouble):
    for _ in range(2):
        account = f"acct-{dice.below(2000, 2)}"
        yield account, {"account": account, "amount": 5 + dice.below(300, 2)}


def _iso(second):
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _partition(topic, key):
    return zlib.crc32(key.encode()) % TOPICS[topic]


class _Traffic:
    def __init__(self, broker):
        self._broker, self._dice, self._ends = broker, Dice(1), Counter()
        now = int(time.time())
        self._next, self._trouble = now - 75 * 60, now - 6 * 60
        self._group = Consumer(broker.config | {"group.id": "fulfil"})
        self._write(self._trouble)
        self._before = self._ends.copy()

    def _write(self, until):
        seconds, self._next = range(self._next, until), until
        for topic, make in zip(TOPICS, (_orders, _app_events, _payments), strict=True):
            records = [
                {"key": key, "value": json.dumps(value), "partition": _partition(topic, key)}
                | {"timestamp": 1000 * second + self._dice.below(1000)}
                for second in seconds
                for key, value in make(self._dice, second, second >= self._trouble)
            ]
            self._broker.send(topic, sorted(records, key=lambda record: record["timestamp"]))
            self._ends.update((topic, record["partition"]) for record in records)

    def catch_up(self):
        """Writes up to now. The group keeps up, but only by one record a second in the flood."""
        self._write(int(time.time()))
        offsets = [self._ends["orders", number] for number in range(TOPICS["orders"])]
        flooded = _partition("orders", "customer-77")
        offsets[flooded] = self._before["orders", flooded] + self._next - self._trouble
        places = [TopicPartition("orders", *each) for each in enumerate(offsets)]
        self._group.commit(offsets=places, asynchronous=False)

    def close(self):
        self._group.close()


@contextmanager
def flowing(broker):
    for topic, partitions in TOPICS.items():
        broker.topic(partitions, topic)
    traffic = _Traffic(broker)
    traffic.catch_up()
    with closing(traffic), repeating(traffic.catch_up, 1):
        yield


def _events():
    """Two weeks from 2025-03-03. From 10:00 to 13:00 on the 14th, a scraper is half the traffic."""
    dice = Dice(2)
    for hour in range(14 * 24):
        users = [f"user-{dice.below(20_000, 3)}" for _ in range(140 + dice.below(20))]
        users += ["scraper-9"] * 150 * (hour - 11 * 24 in (10, 11, 12))
        for second, user in sorted((dice.below(3600), user) for user in users):
            yield {
                "time": _iso(MONDAY.timestamp() + 3600 * hour + second),
                "user": user,
                "page": dice.pick(PAGES, 2),
                "country": dice.pick(COUNTRIES),
                "type": "purchase" if dice.random() < 0.1 else "view",
                "bytes": 200 + dice.below(5000, 2),
            }


def _access_log():
    """From 09:00 to 10:30 UTC on 2025-03-03. From 10:20, one address guesses passwords."""
    dice, start = Dice(3), (MONDAY + timedelta(hours=9)).astimezone(timezone(timedelta(hours=1)))
    for second in range(90 * 60):
        requests = [
            (f"198.51.100.{dice.below(250, 2)}", f"GET {dice.pick(PAGES, 2)}", 200, "Mozilla/5.0")
            for _ in range(1 + dice.below(3))
        ]
        requests += [("203.0.113.9", "POST /login", 401, "curl/8.5.0")] * 5 * (second >= 80 * 60)
        at = f"{start + timedelta(seconds=second):%d/%b/%Y:%H:%M:%S %z}"
        for ip, request, status, agent in requests:
            size = 200 + dice.below(5000, 2)
            yield f'{ip} - - [{at}] "{request} HTTP/1.1" {status} {size} "-" "{agent}"\n'


def _cloudtrail():
    """Three hours from 09:00 on 2025-03-03."""
    dice = Dice(4)
    for second in range(9 * 3600, 12 * 3600, 30):
        user = dice.pick(("deploy", "ann", "bob", "backup"), 2)
        yield {
            "eventTime": _iso(MONDAY.timestamp() + second),
            "eventSource": "s3.amazonaws.com",
            "eventName": dice.pick(("GetObject", "PutObject", "ListBuckets"), 2),
            "awsRegion": "eu-west-1",
            "sourceIPAddress": f"198.51.100.{dice.below(20, 2)}",
            "userIdentity": {"userName": user, "arn": f"arn:aws:iam::111122223333:user/{user}"},
        }


def write_files(folder):
    events = list(_events())
    (folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    with (folder / "events.csv").open("w", newline="") as file:
        csv.writer(file).writerows(itertools.chain([events[0]], map(dict.values, events)))
    (folder / "access.log").write_text("".join(_access_log()))
    (folder / "cloudtrail.json").write_text(json.dumps({"Records": list(_cloudtrail())}))
    (folder / "client.properties").write_text("bootstrap.servers=localhost:9092\nclient.id=me\n")
    (folder / "rules.toml").write_text('[[rule]]\nsources = ["orders"]\nsensitivity = "high"\n')
