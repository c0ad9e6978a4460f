"""lag on a real broker. Each run watches for ten seconds, so one run serves many tests."""

import json
from collections import Counter
from contextlib import ExitStack
from datetime import datetime
from types import SimpleNamespace

import pytest
from confluent_kafka import Producer

from tests.cli import repeating, rows_of, run, wait_until
from tests.integration.lag.groups import all_groups, commit, consuming, creeping, state_of, unique
from tests.topics import HOUR, YESTERDAY

PROTOCOLS = ("classic", "consumer")
ORDERS = [f"user-{n % 50}" if n < 6000 or n % 3 == 0 else "tenant-77" for n in range(7500)]
LARGE, FLOOD = 400_000, 250_000
HOSTILE = "\x1b[2J[bold]"


def records(keys, value=b'{"n": 1}', since=YESTERDAY):
    """Ten a second."""
    for n, key in enumerate(keys):
        yield {"key": key, "value": value, "timestamp": since + 100 * n, "partition": 0}


def filled(broker, keys, partitions=1):
    topic = broker.topic(partitions)
    broker.send(topic, records(keys))
    return topic


def transact(broker, topic, *steps):
    """Each step is a count of records, and then commit, abort or open."""
    producer = Producer(
        {**broker.config, "transactional.id": topic, "transaction.timeout.ms": 600_000}
    )
    producer.init_transactions(60)
    for count, ending in steps:
        producer.begin_transaction()
        for _ in range(count):
            producer.produce(topic, b"{}", b"k")
        producer.flush(60)
        if ending != "open":
            getattr(producer, f"{ending}_transaction")(60)
    return producer


def trickling(broker, topic):
    producer = Producer(broker.config)
    return repeating(lambda: producer.produce(topic, b"{}", b"k"), 0.02)


def compacted(broker):
    """Half the records have one key, all along. The first 6,000 are compacted."""
    topic = unique("compacted")
    broker.create(
        topic, 1, cleanup_policy="compact", segment_ms=str(HOUR), min_cleanable_dirty_ratio="0"
    )
    keys = [f"id-{n}" if n % 2 else "busy" for n in range(7000)]
    broker.send(topic, records(keys[:6000]))
    # These are so much later that they begin a new segment.
    broker.send(topic, records(keys[6000:], since=YESTERDAY + 2 * HOUR))
    wait_until(lambda: len(broker.read(topic)) == 4001)
    return topic


def stage(broker, stack, name):
    """Makes the groups, each called `name(case)`. Returns the cases that commit by themselves."""

    def at(case, topic, offset):
        commit(broker, name(case), {(topic, 0): offset})

    def member(case, topic, step=None, **config):
        return stack.enter_context(consuming(broker, name(case), topic, step, **config))

    orders, shipments, live = filled(broker, ORDERS), broker.topic(1), broker.topic(1)
    poison = {"key": "s-19", "value": b"\xff" * 2_100_000, "timestamp": YESTERDAY}
    broker.send(
        shipments,
        [*records(["s"] * 30), poison, *records(["s"] * 9)],
        **{"message.max.bytes": 10**7},
    )
    members = []
    for protocol in PROTOCOLS:
        at(f"stuck-{protocol}", shipments, 30)
        members.append(
            member(f"stuck-{protocol}", shipments, group_protocol=protocol, client_id="tracker-2")
        )
        at(f"left-{protocol}", orders, 7490)
        with consuming(broker, name(f"left-{protocol}"), orders, group_protocol=protocol) as left:
            wait_until(left.is_set)
    hostile, plain = filled(broker, [HOSTILE]), filled(broker, ["a"] * 2000)
    for case, topic, offset in (
        ("slow", orders, 6000),
        ("dead", orders, 6000),
        ("own-partitions", plain, 0),
        ("done", orders, 7500),
        ("past-end", orders, 9000),
        ("unsubscribed", orders, 7490),
        ("healthy", live, 0),
        (HOSTILE, hostile, 0),
    ):
        at(case, topic, offset)
    members += [
        member("unsubscribed", broker.topic(1)),
        member("never-committed", orders),
        member(HOSTILE, hostile, client_id=HOSTILE),
    ]
    at("deleted", deleted := filled(broker, ["a"] * 5), 1)
    broker.delete(deleted)
    at("expired", expired := filled(broker, ["a"] * 100), 10)
    broker.delete_records(expired, 0, 40)
    at("keyless", filled(broker, [None] * 3000), 2500)
    at("compacted", table := compacted(broker), 6000)
    at("compacted-gaps", table, 0)
    transact(broker, closed := broker.topic(1), (5, "commit"), (3000, "abort"))
    at("markers", closed, 5)
    at("before-markers", closed, 2)
    stack.callback(
        transact(broker, held := broker.topic(1), (5, "commit"), (7, "open")).abort_transaction, 60
    )
    at("held", held, 5)
    at("uncommitted", held, 8)
    large = ("flood" if n >= FLOOD and n % 2 else f"user-{n % 997}" for n in range(LARGE))
    at("large", filled(broker, large), 100_000)
    broker.send(
        huge := broker.topic(1), records(["h"] * 200, bytes(900_000)), **{"compression.type": "lz4"}
    )
    at("huge", huge, 0)
    stack.enter_context(trickling(broker, live))
    members += [
        member("slow", orders, creeping(orders, 6000)),
        member("own-partitions", plain, creeping(plain, 0), assign=True),
        member("healthy", live, enable_auto_commit=True),
    ]
    wait_until(lambda: all(each.is_set() for each in members))
    return {"slow", "own-partitions", "healthy"}


@pytest.fixture(scope="module")
def seen(broker):
    prefix = unique("lag")

    def snapshot():
        groups = all_groups(broker)
        cases = {group.removeprefix(f"{prefix}."): group for group in groups}
        return groups, {
            case: state_of(broker, group) for case, group in cases.items() if case != group
        }

    with ExitStack() as stack:
        moving = stage(broker, stack, lambda case: f"{prefix}.{case}")
        before = snapshot()
        # A client's own settings may well name one of the groups.
        settings = "-X", f"group.id={prefix}.dead", "-X", "enable.auto.commit=true"
        done = run("lag", f"^{prefix}", "-b", broker.brokers, "--json", *settings)
        named = [f"{prefix}.{case}" for case in (HOSTILE, "stuck-classic", "dead")]
        table = run("lag", *named, "-b", broker.brokers).stdout
        after = snapshot()
    rows = rows_of(done.stdout)
    lines = {row["group"].removeprefix(f"{prefix}."): row for row in rows}
    assert len(lines) == len(rows)
    return SimpleNamespace(
        lines=lines, table=table, before=before, after=after, moving=moving, prefix=prefix
    )


def findings(line):
    return {finding["kind"]: finding["text"] for finding in line["findings"]}


def test_each_group_gets_just_its_findings(seen):
    kinds = {case: list(findings(line)) for case, line in seen.lines.items()}
    # It is listed only if a record had come since its last commit.
    assert kinds.pop("healthy", []) == []
    assert kinds == {
        **{f"stuck-{protocol}": ["stuck"] for protocol in PROTOCOLS},
        **{f"left-{protocol}": ["no_consumer"] for protocol in PROTOCOLS},
        HOSTILE: ["stuck"],
        "slow": ["hot_key"],
        "dead": ["no_consumer", "hot_key"],
        "own-partitions": [],
        "unsubscribed": ["no_consumer"],
        "never-committed": ["no_offset"],
        "past-end": ["past_end"],
        "expired": ["expired", "no_consumer"],
        "keyless": ["no_consumer"],
        "compacted": ["no_consumer"],
        "compacted-gaps": ["no_consumer"],
        "before-markers": ["no_consumer"],
        "held": ["open_transaction"],
        "uncommitted": ["no_consumer", "unreadable"],
        "large": ["no_consumer", "hot_key"],
        "huge": ["no_consumer"],
    }


def test_members_and_offsets_stay_as_they_were_and_no_group_is_made(seen):
    (groups, before), (groups_after, after) = seen.before, seen.after
    # The brokers remove a group whose only topic was deleted, in their own time.
    assert groups_after <= groups
    for case in before.keys() - {"deleted"}:
        assert after[case][0] == before[case][0]
        assert case in seen.moving or after[case][1] == before[case][1]


def test_a_backlog_that_is_read_whole_is_counted_exactly(seen):
    line, counts = seen.lines["dead"], Counter(ORDERS[6000:])
    assert (line["behind"], line["records"], line["partial"]) == (1500, 1500, False)
    assert line["estimates"]["f0"]["value"] == len(counts)
    assert line["estimates"]["f2"]["value"] == sum(count**2 for count in counts.values())
    assert (line["top"][0]["key"], line["top"][0]["count"]) == counts.most_common(1)[0]
    assert datetime.fromisoformat(line["oldest"]).timestamp() == YESTERDAY / 1000 + 600
    assert findings(line)["hot_key"] == "key tenant-77 is 67% of the backlog; usually none"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_stuck_group_is_told_its_record_and_its_member(seen, protocol):
    line = seen.lines[f"stuck-{protocol}"]
    assert findings(line)["stuck"].endswith(
        " s, at offset 30: key s-19, 2.1 MB (usually 8 B), not JSON. Member tracker-2 on 127.0.0.1"
    )
    assert (line["behind"], line["member"]["client"]) == (10, "tracker-2")


def test_a_consumer_that_assigns_its_own_partitions_is_moving_without_a_member(seen):
    line = seen.lines["own-partitions"]
    assert (line["progress"], line["member"]) == ("moving", None)


def test_behind_counts_offsets_and_records_counts_what_can_be_read(seen):
    expected = {
        "before-markers": (3005, 3),
        "compacted-gaps": (7000, 4001),
        "expired": (90, 60),
        "keyless": (500, 500),
        "held": (8, 0),
        "past-end": (0, 0),
        "never-committed": (None, 0),
    }
    assert {c: (seen.lines[c]["behind"], seen.lines[c]["records"]) for c in expected} == expected
    assert seen.lines["keyless"]["skipped"]["missing"] == 500
    assert "30 offsets" in findings(seen.lines["expired"])["expired"]


def test_a_large_backlog_is_sampled_all_over_and_says_so(seen):
    line = seen.lines["large"]
    assert (line["behind"], line["partial"]) == (LARGE - 100_000, True)
    assert line["records"] < line["behind"]
    assert line["top"][0]["count"] / line["records"] == pytest.approx(0.25, abs=0.02)
    assert findings(line)["hot_key"].startswith("key flood is about 2")


def test_a_backlog_of_huge_records_is_read_within_a_bound_on_bytes(seen):
    line = seen.lines["huge"]
    assert (line["behind"], line["partial"]) == (200, True)
    assert 0 < line["records"] * 900_000 <= 64 * 2**20


def test_the_table_shows_users_text_as_text(seen):
    assert "\x1b" not in seen.table
    words = " ".join(seen.table.split())
    assert r"key \x1b[2J[bold], 8 B. Member \x1b[2J[bold] on" in words
    assert "Looked at 3 partitions of 3 groups: 3 with findings." in words


def test_fields_and_conditions_narrow_what_is_judged_but_not_the_lag(broker):
    topic, group = broker.topic(1), unique("fields")
    events = [
        {
            "type": "buy" if n % 4 == 0 else "view",
            "shop": "secret" if n >= 4000 and n % 4 == 0 else n % 7,
        }
        for n in range(5000)
    ]
    broker.send(
        topic,
        (
            {"key": "secret", "value": json.dumps(each), "timestamp": YESTERDAY + 100 * n}
            for n, each in enumerate(events)
        ),
    )
    commit(broker, group, {(topic, 0): 4000})
    options = "--field", "shop", "--where", "type=buy", "--top", "0", "--json"
    done = run("lag", group, "-b", broker.brokers, *options, "--fail-on", "stuck")
    [line] = rows_of(done.stdout)
    assert (line["behind"], line["estimates"]["f1"]["value"]) == (1000, 250)
    assert findings(line)["hot_key"] == "one shop is 100% of the backlog; usually none"
    assert "secret" not in done.stdout + done.stderr


def test_top_0_hides_an_address_and_fail_on_sets_the_status(broker):
    address, group = "jane.doe@example.com", unique("address")
    topic = filled(broker, [key.replace("tenant-77", address) for key in ORDERS])
    commit(broker, group, {(topic, 0): 6001})
    command = "lag", group, "-b", broker.brokers, "--fail-on", "hot_key"
    assert address in run(*command, status=3).stdout
    done = run(*command, "--top", 0, status=3)
    assert "one key is 67%" in done.stdout
    assert "jane" not in done.stdout + done.stderr
