import json
import os
import shlex
import subprocess
import sys
import urllib.parse
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.dashboard.recent import ChartSeries
from beam_moments.pipelines.notify.notice import NoticeContext, to_body
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import to_datetime
from tests.pipelines.dashboard.sample_rows import row
from tests.pipelines.notify.samples import OLD_BODY, OPTIONS, change, ended, hot_key
from tests.topics import MINUTE, YESTERDAY


def notice(change, **options):
    return json.loads(to_body(change, NoticeContext.of(replace(OPTIONS, **options)), 20))


def choice_in(link):
    return dict(urllib.parse.parse_qsl(link.partition("#")[2], keep_blank_values=True))


def pasted(command, **environment):
    """Runs the line in a shell, and returns the first cause that it finds."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | environment | {"PATH": path}
    done = subprocess.run(
        ["sh", "-c", f"{command} --json"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["causes"][0]


def test_new_fields_only_add_to_the_old_ones():
    raised = hot_key("<@here>")
    found = notice(raised)
    assert json.loads(OLD_BODY).keys() < found.keys()
    assert found["text"] == "&lt;@\u200bhere&gt; is 56% of orders; usually 1%"
    assert (raised.to_dict() | {"text": found["text"]}).items() <= found.items()
    assert [name for name, value in found.items() if "here" in str(value)] == ["key", "text"]
    assert found["id"] == notice(ended(raised))["id"]


def test_only_a_change_of_volume_has_rates():
    surge = notice(change(kind="surge", value=3000, usual=150, length=300_000))
    assert (surge["rate"], surge["usual_rate"], surge["window_seconds"]) == (10, 0.5, 300)
    for other in (hot_key("a"), change(kind="flood"), change(kind="unreadable")):
        assert notice(other)["rate"] is None


def test_the_link_opens_the_changes_first_window_and_its_group():
    board, group = Board(), "a&b #c"
    rows = [row(minute, group=name) for minute in range(5) for name in ("other", group)]
    board.add(rows)
    times = {"start": rows[2].window_start, "raised_at": rows[4].window_end}
    link = notice(change(series=Series.of(rows[1]), **times))["link"]
    shown = view(board, choice_in(link))
    assert (shown["window"]["pinned"], shown["group"]) == (True, group)
    assert shown["window"]["row"] == rows[3]


@pytest.mark.parametrize(
    "series",
    [
        Series("orders", "é", None, 60_000),
        Series("orders", "@key", "a", 86_400_000, "day", "Europe/Paris"),
        Series("orders", "@key", None, 60_000, where=("a=b",)),
    ],
)
def test_the_link_names_a_chart_as_the_page_does(series):
    assert choice_in(notice(change(series=series))["link"])["stream"] == (
        ChartSeries.around(series).name
    )


def test_a_whole_topics_link_leads_to_its_groups_and_holds_no_login():
    link = notice(change(), by="tenant", public_url="https://me:s3cret@moments.test/a#b")["link"]
    assert link.startswith("https://moments.test/a#stream=")
    assert choice_in(link)["stream"] == ChartSeries("orders", "@key", 60_000, True).name


def test_there_is_no_command_where_explain_has_nothing_to_compare():
    for each in (
        change(),
        change(kind="unreadable"),
        change(kind="surge", value=9, usual=0),
        change(kind="drop", value=0),
        hot_key("a", "orders,refunds"),
    ):
        assert notice(each)["explain"] is None
    assert notice(hot_key("a"), window=None)["explain"] is None


@pytest.mark.parametrize("group", ["@everyone", "[a](https://evil.test)", "a`b", "(other)"])
def test_the_command_leaves_out_a_group_that_a_chat_would_act_on_or_no_record_has(group):
    assert (
        notice(hot_key("a", group=group), by="tenant")["explain"]
        == (notice(hot_key("a"))["explain"])
    )


def test_the_command_holds_no_secret():
    settings = (
        "security.protocol=SASL_SSL",
        "sasl.password=s3cret",
        "sasl.jaas.config=Module required password=s3cret;",
        "ssl.key.pem=s3cret",
        "sasl.username=${KAFKA_USER}",
        "unheard.of=s3cret",
    )
    command = notice(hot_key("a"), kafka=settings, schema_registry="http://me:s3cret@r")["explain"]
    assert "s3cret" not in command
    assert {settings[0], settings[4], "sasl.password=${SASL_PASSWORD}"} < set(shlex.split(command))


def test_the_command_runs_when_pasted_and_finds_the_cause(kafka):
    topic, group = kafka.topic(), "it's $(a) b; c"
    kafka.send(
        topic,
        (
            {
                "key": "bot" if n >= 200 else f"user-{n}",
                "value": json.dumps({"tenant": tenant, "n": 5, "at": YESTERDAY + at + 100 * n}),
            }
            for at in range(0, 4 * MINUTE, MINUTE)
            for tenant in (group, "other")
            for n in range(500 if at >= 2 * MINUTE else 200)
        ),
    )
    start = to_datetime(YESTERDAY + 2 * MINUTE)
    times = {"start": start, "raised_at": start + timedelta(minutes=2)}
    raised = hot_key("bot", topic, group=group, where=("n>1",), **times)
    command = notice(raised, brokers=kafka.brokers, by="tenant", time_field="at")["explain"]
    cause = pasted(command)
    assert (cause["where"], cause["rate"]) == (["@key=bot"], 300 / 60)
