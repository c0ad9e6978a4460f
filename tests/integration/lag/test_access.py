"""lag where groups, topics or brokers cannot be seen."""

import signal

import pytest
from confluent_kafka.admin import AclOperation, ResourceType

from tests.cli import Running, rows_of, run, wait_until
from tests.integration.kafka.test_security import secured
from tests.integration.lag.groups import all_groups, allow, commit, consuming, unique
from tests.integration.servers.broker import PASSWORD
from tests.integration.servers.process import free_ports
from tests.topics import YESTERDAY, T

LIST_GROUPS = 16


@pytest.fixture
def guest(broker):
    return secured(broker, "SASL_PLAINTEXT", "PLAIN", user="guest")


def group_at(broker, offset, name=None):
    group, topic = name or unique("access"), broker.topic(1)
    broker.send_keys(topic, T, YESTERDAY)
    commit(broker, group, {(topic, 0): offset})
    return group, topic


def refusal(*arguments):
    done = run("lag", *arguments, status=1)
    assert not done.stdout
    assert PASSWORD not in done.stderr
    [line] = done.stderr.splitlines()
    return line


def test_a_mistyped_group_gets_a_suggestion_and_is_not_created(broker):
    group, _ = group_at(broker, 1)
    line = refusal(group[:-1], "-b", broker.brokers)
    assert f"there is no group '{group[:-1]}'" in line
    assert f"Did you mean '{group}'" in line
    assert group[:-1] not in all_groups(broker)


def test_what_the_acls_hide_is_never_taken_for_no_lag(broker, guest):
    group, _ = group_at(broker, 1)
    assert f"not authorised to see group '{group}'. Ask for the Describe" in refusal(group, *guest)
    assert "lack the Describe ACL" in refusal(f"^{group}", *guest)
    allow(broker, ResourceType.GROUP, group, AclOperation.DESCRIBE)
    line = refusal(group, *guest)
    assert f"no offsets of group '{group}' can be seen" in line
    assert "lack the Describe ACL" in line


def test_each_group_is_judged_as_far_as_the_acls_allow(broker, guest):
    prefix = unique("acl")
    topics = {}
    for case in ("read", "describe", "other-topic"):
        group, topics[case] = group_at(broker, 2, f"{prefix}.{case}")
        allow(broker, ResourceType.GROUP, group, AclOperation.DESCRIBE)
        operation = AclOperation.DESCRIBE if case == "describe" else AclOperation.READ
        allow(broker, ResourceType.TOPIC, topics[case], operation)
    with consuming(broker, group, broker.topic(1), group_protocol="consumer") as assigned:
        wait_until(assigned.is_set)
        lines = rows_of(run("lag", f"^{prefix}", "--json", *guest).stdout)
    found = {
        line["group"].partition(".")[2]: (line["behind"], line["records"], line["partial"])
        for line in lines
    }
    assert found == {"read": (4, 4, False), "describe": (4, 0, True), "other-topic": (4, 4, False)}
    texts = {line["topic"]: line["findings"][-1]["text"] for line in lines}
    assert "ask for the Read ACL" in texts[topics["describe"]]
    assert "members cannot be seen" in texts[topics["other-topic"]]


def test_nothing_is_watched_when_nothing_is_behind(broker):
    group, _ = group_at(broker, len(T))
    done = run("lag", group, "-b", broker.brokers)
    [line] = done.stderr.splitlines()
    assert line.startswith("Looked at 1 partition of 1 group, and found no record waiting")
    assert "Describe ACL" in line


def test_a_failed_listing_is_reported_beside_the_groups_that_are_named(broker, proxy):
    group, _ = group_at(broker, len(T))
    proxy.versions[LIST_GROUPS] = -1
    assert "a broker did not list its groups" in refusal("-b", proxy.brokers)
    done = run("lag", group, "^other", "-b", proxy.brokers, status=1)
    assert "Looked at 1 partition" in done.stderr
    assert "some groups may be missing" in done.stderr


def test_dead_brokers_are_named():
    [port] = free_ports(1)
    done = run("lag", "-b", f"127.0.0.1:{port}", status=1)
    assert f"cannot connect to a broker at 127.0.0.1:{port}" in done.stderr


def test_ctrl_c_ends_it_with_one_line(broker):
    group, _ = group_at(broker, 1)
    with Running("lag", group, "-b", broker.brokers) as lag:
        lag.wait_for_message("watching")
        lag.stop(signal.SIGINT, status=1)
    assert lag.stderr.splitlines()[1:] == ["error: stopped before the groups were judged"]
