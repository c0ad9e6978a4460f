"""survey on a real broker with 200 topics and 1,000 partitions."""

import json

import numpy as np
from confluent_kafka import Producer
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from tests.cli import rows_of, run
from tests.integration.servers.broker import PASSWORD

PLANTED = {
    "payments": "hot_key",
    "clicks": "uneven_partitions",
    "regions": "few_keys",
    "accounts": "split_key",
}
HEALTHY = ["busy", "large", "keyless", *(f"app-{number:03}" for number in range(192))]


def traffic(name, random):
    """The key and partition of each record. -1 leaves the choice to the producer."""
    users = [f"user-{n}" for n in random.integers(2000, size=5000)]
    if name == "payments":
        return [("acct-42" if n % 2 else user, -1) for n, user in enumerate(users)]
    if name == "clicks":
        return [(f"visit-{n}", 3 if n % 2 else n % 5) for n in range(5000)]
    if name == "regions":
        return [(("eu", "us", "asia")[n % 3], -1) for n in range(3000)]
    if name == "accounts":
        return [(u, -1) if n % 50 else ("acct-7", n // 50 % 2) for n, u in enumerate(users)]
    if name == "keyless":
        return [(None, -1)] * 5000
    size = {"busy": 300_000, "large": 1000}.get(name) or random.choice([1, 3, 20, 200, 3000])
    shares = 1 / np.arange(1, 1001)
    return [(f"user-{n}", -1) for n in random.choice(1000, size, p=shares / shares.sum())]


def test_planted_topics_come_first_and_healthy_ones_have_no_finding(broker):
    names = [f"shop.{name}" for name in (*PLANTED, *HEALTHY, "empty")]
    for made in broker.admin.create_topics([NewTopic(name, 5, 1) for name in names]).values():
        made.result(120)
    producer = Producer({**broker.config, "queue.buffering.max.messages": 0})
    random, sent = np.random.default_rng(0), {}
    for name in (*PLANTED, *HEALTHY):
        records = traffic(name, random)
        sent[name], value = len(records), bytes(100_000 if name == "large" else 20)
        for key, partition in records:
            producer.produce(f"shop.{name}", value, key, partition)
    assert producer.flush(180) == 0
    groups = broker.admin.list_consumer_groups().result(30).valid

    lines = rows_of(run("survey", r"^shop\.", "-b", broker.brokers, "--json").stdout)

    by_name = {line["topic"].removeprefix("shop."): line for line in lines}
    kinds = {name: [f["kind"] for f in line["findings"]] for name, line in by_name.items()}
    expected = {name: [kind] for name, kind in PLANTED.items()} | {"empty": ["idle"]}
    assert kinds == {name: [] for name in HEALTHY} | expected
    assert set(list(by_name)[:4]) == set(PLANTED)
    assert {name for name, line in by_name.items() if line["partial"]} >= {"busy", "large"}
    for name, count in sent.items():
        records = by_name[name]["records"]
        assert 0 < records < count if by_name[name]["partial"] else records == count
    assert by_name["payments"]["top"][0]["key"] == "acct-42"
    assert by_name["clicks"]["busiest_partition"] == {"partition": 3, "load": 3.0}
    assert by_name["keyless"]["keyless"] == 1
    assert len(broker.admin.list_consumer_groups().result(30).valid) <= len(groups)
    for deleted in broker.admin.delete_topics(names).values():
        deleted.result(120)


def test_it_goes_on_past_topics_that_it_may_not_read(broker):
    readable, listed, hidden = (broker.topic(2) for _ in range(3))
    for topic in (readable, listed, hidden):
        broker.send(topic, [{"key": "a", "value": json.dumps({"n": 1})}])
    acls = [
        AclBinding(
            ResourceType.TOPIC,
            topic,
            ResourcePatternType.LITERAL,
            "User:guest",
            "*",
            operation,
            AclPermissionType.ALLOW,
        )
        for topic, operation in ((readable, AclOperation.READ), (listed, AclOperation.DESCRIBE))
    ]
    for made in broker.admin.create_acls(acls).values():
        made.result(30)
    login = ["security.protocol=SASL_PLAINTEXT", "sasl.mechanism=PLAIN", "sasl.username=guest"]
    flags = [f"-X{setting}" for setting in (*login, f"sasl.password={PASSWORD}")]
    done = run(
        "survey",
        readable,
        listed,
        hidden,
        "--json",
        "-b",
        broker.addresses["SASL_PLAINTEXT"],
        *flags,
    )
    kinds = {line["topic"]: [f["kind"] for f in line["findings"]] for line in rows_of(done.stdout)}
    assert kinds == {readable: [], listed: ["unreadable"], hidden: ["unreadable"]}
