"""What the command line leaves behind: rows with sketches, state folders, and reports."""

import io
import json
import sqlite3
import zlib
from base64 import b64encode
from contextlib import closing, redirect_stdout
from pathlib import Path
from unittest import mock

from tests.cli import rows_of
from tests.compatibility import inputs
from tests.compatibility.interface import field_names
from tests.compatibility.releases import SECOND, since
from tests.pipelines.alerting.receiver import receiving

_DISTINCT = {False: 6, True: 30_000}


def rows(command, large):
    made, distinct = {}, _DISTINCT[large]
    inputs.write_events(Path("events.jsonl"), inputs.events(distinct))
    for name in inputs.ROW_OPTIONS:
        command(*inputs.row_arguments(name), "--output", f"{name}.jsonl")
        made[name] = {"distinct": distinct, "rows": Path(f"{name}.jsonl").read_text()}
    return made


def state(release, kafka, command, large):
    made, distinct = {}, _DISTINCT[large]
    for name in ["scan", "watch"] + ["scan --each", "watch --each"] * since(SECOND, release):
        folder = f"saved-{release}-{name.replace(' --', '-')}"
        # By topic, its distinct keys. They differ, so that no topic can pass for another.
        topics = {f"{folder}-{n}": n for n in [distinct] + [4] * ("--each" in name)}
        for topic, keys in topics.items():
            inputs.send_events(kafka, kafka.topic(name=topic), inputs.events(keys), 4)
        command(*inputs.state_arguments(name, topics, kafka, folder))
        made[name] = {"topics": topics, "files": packed_files(folder)}
    return made


def alerting(release, kafka, command):
    """The folder of a watch that has seen two hot keys, and could deliver no notice of them."""
    topic = kafka.topic(name=f"alerting-{release}")
    inputs.send_events(kafka, topic, inputs.traffic(range(21)), 4)
    # Changes in a backlog are not posted, so the clock is put back to the records' time.
    clock = mock.patch("beam_moments.pipelines.alerting.alerts.Alerts._now", lambda _: inputs.TIME)
    with receiving() as receiver, clock:
        receiver.status = 503
        command(*inputs.alerting_arguments(topic, kafka, topic, receiver.url), "--to", "latest")
    files = packed_files(topic)
    with closing(sqlite3.connect(f"{topic}/changes.sqlite")) as sql:
        pending = [json.loads(body) for (body,) in sql.execute("select body from notices")]
    return {"topic": topic, "files": files, "pending": pending}


def reports(kafka, command):
    made, topic, records = {}, kafka.topic(), inputs.traffic(range(20))
    inputs.send_events(kafka, topic, records)
    inputs.write_events(Path("events.jsonl"), records)
    command(*inputs.HOURLY_SCAN.split())
    for name, arguments in inputs.report_arguments(topic, kafka).items():
        with redirect_stdout(io.StringIO()) as output:
            command(*arguments)
        made[name] = sorted(field_names(rows_of(output.getvalue())))
    return made


def packed_files(folder):
    packed = {file.name: zlib.compress(file.read_bytes(), 9) for file in Path(folder).iterdir()}
    return {name: b64encode(data).decode() for name, data in packed.items()}
