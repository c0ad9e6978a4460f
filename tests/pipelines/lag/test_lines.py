"""What is said of a group, from how its offset moves under a simulated clock."""

from dataclasses import replace
from types import SimpleNamespace

import msgspec
import pytest
from confluent_kafka import KafkaError
from rich.cells import cell_len

from beam_moments.pipelines.lag import watching
from beam_moments.pipelines.lag.backlog import Backlog
from beam_moments.pipelines.lag.lines import due_offset, lag_line
from beam_moments.pipelines.lag.positions import Log, Position
from beam_moments.pipelines.lag.table import print_table
from beam_moments.pipelines.survey.findings.finding import Finding
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.kafka.client.groups import GroupState, Member

NOW = 1_700_000_000_000
HERE, OTHER = ("t", 0), ("t", 1)
MEMBER = Member("id", "app", "10.0.0.7")
LOG = Log(0, 1000, 1000)
WAITING = Backlog(head=(100, "key k, 2 B"), oldest=NOW - 3_600_000, due=1000)
HOT = replace(WAITING, findings=(Finding("hot_key", "hot"),))


def at(offset, members=1, owner=MEMBER, other=0, **more):
    owners = dict.fromkeys((HERE, OTHER), owner) if members and owner else {}
    offsets = {OTHER: other} | ({} if offset is None else {HERE: offset})
    return GroupState(offsets, members, owners, **more)


@pytest.fixture
def judge(monkeypatch):
    def judged(state_at, backlog=WAITING, log=LOG, stable_at=None, name="g"):
        """`state_at` gives the group's state after so many seconds."""
        slept, first = [], state_at(0)
        cluster = SimpleNamespace(
            clock=SimpleNamespace(ticks=lambda: sum(slept), sleep=slept.append),
            try_ends=lambda partitions, committed: dict.fromkeys(
                partitions, stable_at(sum(slept)) if stable_at else log.stable
            ),
        )
        monkeypatch.setattr(watching, "look_at_groups", lambda *_: {name: state_at(sum(slept))})
        position = Position(name, HERE, first.offsets.get(HERE), log)
        due = due_offset(position, backlog)
        seen = watching.watch(cluster, {name: first}, {} if due is None else {position: due}, 0)
        judged.seconds = sum(slept)
        return lag_line(position, backlog, seen[name], NOW, Selection(("@key",)))

    return judged


def said(line):
    return [f"{finding.kind}: {finding.text}" for finding in line.findings]


@pytest.mark.parametrize("commit_at", [1, 5, 9.5])
@pytest.mark.parametrize("members", [0, 1])
def test_a_group_that_catches_up_has_no_finding_whatever_its_backlog_held(
    judge, commit_at, members
):
    line = judge(lambda second: at(1000 if second >= commit_at else 100, members), HOT)
    assert (line.behind, line.progress, line.findings) == (900, "caught_up", [])
    assert judge.seconds <= commit_at + 1


def test_a_slow_group_is_told_only_about_its_backlog(judge):
    line = judge(lambda second: at(100 + int(second)), HOT)
    assert (line.progress, said(line)) == ("moving", ["hot_key: hot"])


STILL = "not moving for 10 s, at offset 100: key k, 2 B"
STUCK = f"stuck: {STILL}. Member app on 10.0.0.7"


@pytest.mark.parametrize(
    ("state_at", "text"),
    [
        (lambda _: at(100), STUCK),
        (lambda _: at(100, 0), f"no_consumer: no members, and {STILL}"),
        (
            lambda _: at(100, owner=None),
            f"no_consumer: no member has this partition, and {STILL}",
        ),
        (
            lambda _: at(100, owner=None, rebalancing=True),
            "stuck: not moving for 10 s: the group is rebalancing",
        ),
        (
            lambda _: at(100, None),
            "stuck: not moving for 10 s, at offset 100. Its members cannot be seen",
        ),
        (
            lambda second: at(100, other=int(second)),
            f"{STUCK}, which moves on other partitions, so this one may be waiting its turn",
        ),
        (lambda second: at(100, int(second > 8)), f"{STUCK}. A member joined meanwhile"),
        (
            lambda second: at(100) if second < 3 else KafkaError(KafkaError._TIMED_OUT),
            "unreadable: the brokers stopped answering about this group",
        ),
    ],
)
def test_an_offset_that_stands_still(judge, state_at, text):
    assert said(judge(state_at)) == [text]


def test_a_young_backlog_may_be_one_of_a_consumer_that_commits_seldom(judge):
    [text] = said(judge(lambda _: at(100), replace(WAITING, oldest=NOW - 20_000)))
    assert text.endswith("may just be between commits")


@pytest.mark.parametrize("offset", [999, 1000])
def test_offsets_without_a_record_are_no_lag_and_are_not_watched(judge, offset):
    assert judge(lambda _: at(offset), None) is None
    assert judge.seconds == 0


def test_one_offset_that_cannot_be_read_is_not_called_stuck(judge):
    line = judge(lambda _: at(999), Backlog("forbidden", due=1000))
    assert said(line) == ["unreadable: the backlog was not read: forbidden"]


def test_only_a_transaction_that_stays_open_is_a_finding(judge):
    log = Log(0, 900, 1000)
    assert judge(lambda _: at(900), None, log, lambda second: 900 if second < 4 else 1000) is None
    line = judge(lambda _: at(900), None, log)
    assert (line.behind, line.partial, line.findings[0].kind) == (100, True, "open_transaction")


def test_an_offset_has_not_expired_if_the_log_was_purged_up_to_a_later_commit(judge):
    log = Log(300, 1000, 1000)
    assert not judge(lambda second: at(300 if second else 100), log=log).findings
    assert said(judge(lambda _: at(100), log=log)) == [
        "expired: its offset is older than the log, by 200 offsets",
        "stuck: not moving for 10 s. Member app on 10.0.0.7",
    ]


def test_a_partition_without_a_commit_has_no_number(judge):
    line = judge(lambda _: at(None), None)
    assert (line.behind, line.findings[0].kind) == (None, "no_offset")
    assert not judge(lambda second: at(7 if second > 4 else None), None).findings
    assert judge(lambda _: at(None), None, Log(5, 5, 5)) is None


@pytest.mark.parametrize("millis", [-5, 2**62])
def test_an_impossible_time_is_no_age(judge, millis):
    assert judge(lambda _: at(100), replace(WAITING, oldest=millis)).oldest is None


@pytest.mark.parametrize("width", [60, 80, 140])
@pytest.mark.parametrize("name", ["g", "群" * 100], ids=["short", "wide"])
def test_the_table_fits_the_terminal(judge, capsys, monkeypatch, width, name):
    monkeypatch.setenv("COLUMNS", str(width))
    fine = judge(lambda second: at(1000 if second else 100))
    print_table([judge(lambda _: at(100), name=name), *[fine] * 30], "31 partitions", NOW)
    out = capsys.readouterr().out
    assert max(map(cell_len, out.splitlines())) <= width
    assert out.count(" 900 ") == 1
    words = " ".join(out.split())
    assert f"t 0 900 60m - {STUCK.removeprefix('stuck: ')}" in words
    assert words.endswith("Looked at 31 partitions: 1 with findings, 30 caught up meanwhile.")


@pytest.mark.parametrize(
    ("fields", "backlog", "compared", "remarks"),
    [
        ((), WAITING, True, []),
        (("editor",), WAITING, True, ["no hot value in editor", "add --field @key"]),
        (("editor",), WAITING, False, ["too few records to look", "add --field @key"]),
        (("editor",), HOT, True, ["add --field @key"]),
        (("editor", "@key"), WAITING, True, ["no hot value in editor"]),
    ],
)
def test_the_table_says_which_fields_were_judged(judge, capsys, fields, backlog, compared, remarks):
    line = judge(lambda _: at(100), replace(backlog, compared=compared))
    print_table([msgspec.structs.replace(line, records=900)], "1 partition", NOW, fields)
    words = " ".join(capsys.readouterr().out.split())
    possible = ["no hot value in editor", "too few records to look", "add --field @key"]
    assert [each for each in possible if each in words] == remarks
