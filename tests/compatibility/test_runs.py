"""Rows and state folders of each release open whole, and go on to exact counts."""

import json
import re
import struct
import urllib.request
import zlib
from base64 import b64decode
from collections import Counter
from contextlib import chdir

import msgspec
import pytest
from confluent_kafka import Producer

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.settings.rules import Rules
from tests.cli import Running, rows_of, wait_until
from tests.compatibility import inputs
from tests.compatibility.interface import field_names
from tests.compatibility.releases import SECOND, cases, releases_since
from tests.exact_rows import by_window, millis, reported
from tests.pipelines.alerting.receiver import receiving
from tests.pipelines.in_process import command
from tests.pipelines.notify.mocks import pagerduty, webhook
from tests.topics import HOUR


def check_row(row, events, weight=None):
    """Exact where a Profile's table holds the keys, and otherwise within the interval."""
    events = [event for event in events if row["group"] in (None, event["page"])]
    counts = Counter()
    for event in events:
        if event["user"] is not None:
            counts[tuple(event[part] for part in row["field"].split("+"))] += event.get(weight, 1)
    assert (row["records"], row["skipped"]["missing"]) == (
        len(events),
        sum(e["user"] is None for e in events),
    )
    assert row["estimates"]["f1"]["value"] == counts.total()
    truths = {"f2": sum(count**2 for count in counts.values())}
    truths |= {name: len(counts) for name in ("f0", "kmv", "hll") if name in row["estimates"]}
    for name, truth in truths.items():
        estimate = row["estimates"][name]
        assert estimate["lower"] <= truth <= estimate["upper"], name
        assert estimate["exact"] or len(counts) > 100 or weight == "change"


def has_all_of(now, then):
    if isinstance(then, dict):
        return all(name in now and has_all_of(now[name], value) for name, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(has_all_of, now, then))
    return now == (pytest.approx(then) if isinstance(then, float) else then)


@pytest.mark.parametrize(
    ("name", "weight"), [("plain", None), ("grouped", "bytes"), ("signed", "change")]
)
def test_stored_rows_roll_up_and_compare_with_todays(
    samples, release, capfd, tmp_path, monkeypatch, name, weight
):
    monkeypatch.chdir(tmp_path)
    saved = samples(release, "rows")[name]
    distinct, then = saved["distinct"], rows_of(saved["rows"])
    first, second = inputs.events(distinct), inputs.events(distinct, distinct // 2, hour=1)
    inputs.write_events(tmp_path / "events.jsonl", first + second)
    now = command(capfd, *inputs.row_arguments(name)).rows
    for old, new in zip(then, now[: len(then)], strict=True):
        # Stored forms may advance, and so may the values of estimates that are not exact.
        free = ["sketch", "estimator_sketches"] + ["estimates", "top"] * (distinct > 100)
        assert old.keys() <= new.keys()
        assert has_all_of(new, {field: value for field, value in old.items() if field not in free})

    (tmp_path / "then.jsonl").write_text(saved["rows"])
    inputs.write_events(tmp_path / "now.jsonl", now[len(then) :])
    both = "then.jsonl", "now.jsonl", "--json", "--confidence", 0.9999
    days = command(capfd, "rollup", *both, "--window", "1d").rows
    for old, row in zip(then, days, strict=True):
        assert old["estimates"].keys() <= row["estimates"].keys()
        check_row(row, first + second, weight)
    if name == "plain":
        shared = command(capfd, "compare", *both, "--field", "user").rows[0]["estimates"]["shared"]
        truth = len({e["user"] for e in first} & {e["user"] for e in second} - {None})
        assert shared["lower"] <= truth <= shared["upper"]


def unpack(files, folder, kafka):
    """Writes a state folder as if this cluster had been the one read. Only the ids in it change."""
    for name, packed in files.items():
        (folder / name).write_bytes(zlib.decompress(b64decode(packed)))
    state = (folder / "state.bin").read_bytes()
    body = msgspec.msgpack.decode(state[12:])
    cluster_id = Producer(kafka.config).list_topics(timeout=20).cluster_id
    for source in body["sources"].values() if "sources" in body else [body]:
        source["progress"]["cluster_id"] = cluster_id
        for cursor in source["progress"]["cursors"]:
            cursor["topic_id"] = None
    encoded = msgspec.msgpack.encode(body)
    (folder / "state.bin").write_bytes(state[:8] + struct.pack("<I", zlib.crc32(encoded)) + encoded)
    return state[4]


def send_after(kafka, topic, read, unread):
    """Other records stand at the offsets that were read, so their counts must come from state."""
    stand_ins = [{**event, "user": "never read"} for event in read]
    inputs.send_events(kafka, kafka.topic(name=topic), stand_ins, 4)
    inputs.send_events(kafka, topic, unread, 4)


@pytest.mark.parametrize(("release", "name"), cases("state"))
def test_a_state_folder_is_resumed(samples, release, kafka, capfd, tmp_path, name):
    saved, sent = samples(release, "state")[name], {}
    version = unpack(saved["files"], tmp_path, kafka)
    assert version == (2 if "--each" in name else 1)
    for topic, distinct in saved["topics"].items():
        first, second = inputs.events(distinct), inputs.events(distinct, distinct // 2)
        send_after(kafka, topic, first, second)
        sent[topic] = first + second
    arguments = inputs.state_arguments(name, sent, kafka, tmp_path)
    rows = command(capfd, *arguments, "--confidence", 0.9999).rows
    groups = [(topic, page) for topic in sorted(sent) for page in ("p0", "p1")]
    assert sorted((row["source"], row["group"]) for row in rows) == groups
    for row in rows:
        check_row(row, sent[row["source"]])


def get(url):
    with urllib.request.urlopen(url, timeout=30) as response:
        return response.headers.get_content_type(), response.read().decode()


def address_of(running):
    return running.wait_for(lambda: re.search(r"[Dd]ashboard: (\S+)/\n", running.stderr))[1]


def outline(change):
    """Its kind and key, and the hours of inputs.traffic at which it starts and ends."""
    times = (change[edge] for edge in ("start", "end"))
    hours = (time and millis(time) // HOUR - inputs.TIME // HOUR for time in times)
    return change["kind"], change["key"], *hours


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_history_changes_and_pending_notices_are_taken_over(samples, release, kafka, tmp_path):
    """The saved run had closed hours 0 to 19, and the second hot key still lasted."""
    saved = samples(release, "alerting")
    unpack(saved["files"], tmp_path, kafka)
    send_after(kafka, saved["topic"], inputs.traffic(range(21)), inputs.traffic(range(21, 26)))
    with receiving() as receiver:
        arguments = inputs.alerting_arguments(saved["topic"], kafka, tmp_path, receiver.url)
        with Running(*arguments, "--port", 0) as watch:
            address = address_of(watch)
            watch.wait_for(lambda: len(watch.rows) >= 5)
            watch.wait_for(lambda: watch.rows[-1] in json.loads(get(f"{address}/rows")[1]))
            rows, changes = (json.loads(get(address + path)[1]) for path in ("/rows", "/changes"))
            watch.stop()
    timed = [(event["time"], event["user"]) for event in inputs.traffic(range(25))]
    assert reported(rows) == by_window(timed, HOUR)
    # To see the second one end, it must know what was usual before.
    whale, shark = ("hot_key", "whale", 12, 14), ("hot_key", "shark", 18, 20)
    assert list(map(outline, changes)) == [whale, shark]
    posted = [(*whale[:3], None), whale, (*shark[:3], None), shark]
    assert list(map(outline, receiver.notices)) == posted
    assert has_all_of(receiver.notices[:3], saved["pending"])


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_pending_notices_outlive_a_run_without_their_receiver(
    samples, release, kafka, tmp_path, caplog
):
    saved, state = samples(release, "alerting"), str(tmp_path)
    unpack(saved["files"], tmp_path, kafka)
    with pagerduty() as pager, webhook() as first, webhook() as second:
        with open_alerts(Rules(notify=[pager.url]), state=state) as alerts:
            assert [change.key for change in alerts.changes()] == ["whale", "shark"]
        assert "3 notices for a receiver that is no longer given: kept" in caplog.text
        for _ in range(2):
            with open_alerts(Rules(notify=[pager.url, first.url, second.url]), state=state):
                wait_until(lambda: len(first.accepted) >= 3)
    assert has_all_of(first.accepted, saved["pending"])
    assert pager.accepted == second.accepted == []


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_changes_and_surveys_keep_their_fields(samples, release, kafka, capfd, tmp_path):
    topic, records = kafka.topic(), inputs.traffic(range(20))
    inputs.send_events(kafka, topic, records)
    inputs.write_events(tmp_path / "events.jsonl", records)
    with chdir(tmp_path):
        command(capfd, *inputs.HOURLY_SCAN.split())
        for name, arguments in inputs.report_arguments(topic, kafka).items():
            now = field_names(command(capfd, *arguments).rows)
            assert set(samples(release, "reports")[name]) <= now, name
