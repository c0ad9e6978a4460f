"""--window day, week and month, against DuckDB."""

import json
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pytest

from tests.exact_rows import millis
from tests.pipelines.in_process import command

ZONE = "America/New_York"
# Every 50 minutes, for the days around both changes of the clocks in 2024.
RECORDS = [
    (millis(first) + step * 3_000_000, f"u{step * step % 17}")
    for first in ("2024-03-08T00:00Z", "2024-10-30T00:00Z")
    for step in range(200)
]


def exact(unit, zone=ZONE):
    times, keys = zip(*RECORDS, strict=True)
    events = pa.table({"t": pa.array(times, pa.timestamp("ms", "UTC")), "k": keys})
    database = duckdb.connect()
    database.register("events", events)
    database.execute(f"SET TimeZone = '{zone}'")
    return database.execute(
        f"""SELECT epoch_ms(w), epoch_ms(w + INTERVAL 1 {unit}), count(*), sum(n), sum(n * n)
        FROM (SELECT date_trunc('{unit}', t) w, count(*) n FROM events GROUP BY w, k)
        GROUP BY w ORDER BY w"""
    ).fetchall()


def found(rows):
    return [
        (
            millis(row["window_start"]),
            millis(row["window_end"]),
            *(row["estimates"][name]["value"] for name in ("f0", "f1", "f2")),
        )
        for row in rows
    ]


@pytest.fixture
def scan(capfd, tmp_path):
    path = tmp_path / "events.csv"
    lines = (f"{datetime.fromtimestamp(t / 1000, UTC).isoformat()},{k}\n" for t, k in RECORDS)
    path.write_text("t,k\n" + "".join(lines))
    arguments = "scan", path, "--field", "k", "--time-field", "t", "--json", "--window"
    return lambda *more, **status: command(capfd, *arguments, *more, **status)


@pytest.fixture
def roll(capfd, scan, tmp_path):
    def run(written, *arguments, **status):
        scan(*written, "--keep-sketches", "-o", tmp_path / "rows.jsonl")
        return command(capfd, "rollup", tmp_path / "rows.jsonl", "--json", *arguments, **status)

    return run


@pytest.mark.parametrize("unit", ["day", "week", "month"])
def test_a_scan_follows_the_local_calendar(scan, unit):
    rows = scan(unit.title(), "--timezone", ZONE).rows
    assert found(rows) == exact(unit)
    assert {(row["window"], row["timezone"]) for row in rows} == {(unit, ZONE)}


def test_a_watch_follows_the_local_calendar(capfd, kafka):
    topic = kafka.topic()
    values = (json.dumps({"t": t}) for t, _ in RECORDS)
    kafka.send(
        topic,
        ({"key": k, "value": v, "partition": 0} for (_, k), v in zip(RECORDS, values, strict=True)),
    )
    reading = "-b", kafka.brokers, "--from", "earliest", "--to", "latest", "--time-field", "t"
    done = command(capfd, "watch", topic, *reading, "--window", "day", "--timezone", ZONE, "--json")
    assert found(done.rows) == exact("day")


def test_hours_roll_up_into_local_days(roll):
    rows = roll(["1h"], "--window", "day", "--timezone", ZONE).rows
    assert found(rows) == exact("day")
    assert {row["window"] for row in rows} == {"day"}


def test_days_roll_up_in_their_own_zone(roll):
    assert found(roll(["day", "--timezone", ZONE], "--window", "week").rows) == exact("week")


def test_rows_that_straddle_a_local_midnight_are_refused(roll):
    done = roll(["1h"], "--window", "day", "--timezone", "Asia/Kolkata", status=1)
    assert "straddles the midnight that starts a day in Asia/Kolkata" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["1d", "--timezone", "Asia/Tokyo"], "--window day follows Asia/Tokyo"),
        (["1w"], "--window week starts on Monday"),
        (["7d", "--every", "1d", "--timezone", "Asia/Tokyo"], "in UTC, not in Asia/Tokyo"),
        (["1d"], None),
    ],
)
def test_fixed_days_and_weeks_point_to_the_calendar_where_it_would_differ(scan, arguments, advice):
    done = scan(*arguments)
    assert {millis(row["window_start"]) % 86_400_000 for row in done.rows} == {0}
    assert advice in done.stderr if advice else "--window" not in done.stderr


@pytest.mark.parametrize(("unit", "length"), [("day", "1d"), ("week", "7d"), ("month", "30d")])
def test_a_calendar_window_does_not_slide_and_a_length_is_offered(scan, unit, length):
    said = scan(unit, "--every", "1d", status=2).stderr
    assert f"--window {unit} follows the calendar" in said and f"Use --window {length}," in said
