"""The whole command, on a real broker."""

import json
import re
from datetime import UTC, datetime

import pytest

from tests.pipelines.explain.reading.expected import START
from tests.pipelines.in_process import command


def at(second):
    return datetime.fromtimestamp(START / 1000 + second, UTC).isoformat()


@pytest.fixture
def topic(broker):
    """Ten records a second for 400 s, and from 300 s on twenty more with one header."""
    name = broker.topic(1)
    broker.send(
        name,
        (
            {
                "key": f"user-{(second + 7 * n) % 50}",
                "value": json.dumps({"plan": "abc"[n % 3]}),
                "headers": {"client": "importer" if n >= 10 else "web"},
                "timestamp": START + 1000 * second + n,
            }
            for second in range(400)
            for n in range(30 if second >= 300 else 10)
        ),
    )
    return name


def test_a_cause_counts_in_scan_what_explain_said(broker, topic, capfd):
    asked = topic, "-b", broker.brokers, "--from", at(300), "--to", at(400), "--json"
    [cause] = command(capfd, "explain", *asked).rows[0]["causes"]
    assert (cause["where"], cause["rate"]) == (["@header.client=importer"], 20)
    [row] = command(capfd, "scan", *asked, "--where", *cause["where"]).rows
    assert row["records"] == 2000


def test_a_usual_span_that_has_been_deleted_gets_one_line(broker, topic, capfd):
    broker.delete_records(topic, 0, 3000)
    asked = topic, "-b", broker.brokers, "--from", at(300), "--to", at(400)
    done = command(capfd, "explain", *asked, status=1)
    assert re.fullmatch("error: .* have been deleted, as by retention.*--usual-to.\n", done.stderr)
