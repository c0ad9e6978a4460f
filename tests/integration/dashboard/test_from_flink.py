"""Rows that a job on a real Flink wrote to a topic, on the page of `dashboard`."""

import time

import msgspec
from playwright.sync_api import expect

from beam_moments.transforms.rows.row import Row
from tests.cli import Running
from tests.integration.dashboard.screen import expect_shown, go, of_row, url_of
from tests.topics import MINUTE, YESTERDAY

MINUTES, HOT = 24, range(18, 21)


def records():
    for minute in range(MINUTES):
        for partition in range(2):
            keys = [f"user-{n % (40 + minute)}" for n in range(200 + 20 * partition + minute)]
            keys += [f"mark-{partition}-{minute}"] * 9
            keys += ["bot"] * 300 * (partition == 1 and minute in HOT)
            for key in keys:
                yield {"key": key, "partition": partition, "timestamp": YESTERDAY + minute * MINUTE}


def test_every_row_of_the_topic_is_shown_as_it_was_written(tab, broker, flink, tmp_path):
    topic, output = broker.topic(2), broker.topic(2)
    broker.send(topic, records())
    job = (
        "--from",
        "earliest",
        "--to",
        "latest",
        "--by",
        "@partition",
        "--output",
        f"kafka:{output}",
    )
    with Running(
        "watch", topic, "-b", broker.brokers, *job, "--runner", "flink", *flink.beam_args()
    ) as watch:
        watch.finish(seconds=240)
    written = (msgspec.json.decode(message.value(), type=Row) for message in broker.read(output))
    rows = sorted(written, key=lambda row: (row.group, row.window_start))
    assert len(rows) == 2 * MINUTES

    now, state = int(time.time() * 1000), tmp_path / "state"
    with Running(
        "dashboard", output, "-b", broker.brokers, "--state", state, "--port", 0
    ) as dashboard:
        url = url_of(dashboard)
        for own in (rows[:MINUTES], rows[MINUTES:]):
            go(tab, url, source=topic, group=own[0].group)
            expect(tab.locator("#heat-map .cells i[style]")).to_have_count(2 * MINUTES)
            for row in reversed(own):
                expect_shown(tab, of_row(row, now))
                tab.keyboard.press("ArrowLeft")
        tab.locator("#change-list li", has_text="bot").locator(".time").click()
        expect_shown(tab, of_row(rows[MINUTES + HOT.start], now))
        expect(tab.locator("#connection")).to_contain_text("Stale for")
        assert tab.errors == []
