"""rollup --every, against scan --every and exact counting."""

import json
import math
import random
import weakref
from itertools import pairwise
from pathlib import Path

import pytest

from beam_moments.transforms.rows.row_sketch import RowSketch
from beam_moments.transforms.text.durations import duration
from tests.exact_rows import by_window, millis, reported
from tests.pipelines.in_process import command
from tests.pipelines.sketched_rows import sketched, write_rows
from tests.topics import YESTERDAY

HOUR, DAY = duration("1h"), duration("1d")
START = millis("2025-03-20T00:00:00Z")
WEEKLY = "--window", "7d", "--every", "1d"


def visits():
    """Five weeks, in which Europe's clocks change. Day 3 is empty, and so are days 14 to 23."""
    chance = random.Random(1)
    days = [day for day in range(35) if day != 3 and not 14 <= day < 24]
    for _ in range(1500):
        day = chance.choice(days)
        yield {
            "time": START + day * DAY + chance.randrange(DAY),
            "user": f"u{10 * day + chance.randrange(90)}",
            "page": chance.choice(["home", "cart", "help", None]),
            "country": chance.choice(["fr", "de", f"rare{day // 5}"]),
            "amount": chance.randrange(-5, 9),
        }


VISITS = list(visits())


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "visits.jsonl").write_text("".join(json.dumps(each) + "\n" for each in VISITS))
    return lambda *arguments, **options: command(capfd, *arguments, **options)


SCAN = "scan", "visits.jsonl", "--time-field", "time", "--field", "user"
KEEP = "--keep-sketches", "-o", "rows.jsonl"


def by_identity(rows):
    """The last digits of entropy depend on the order of a sum."""
    rounded = json.loads(json.dumps(rows), parse_float=lambda text: round(float(text), 8))
    found = {(row["window_start"], row["field"], row["group"]): row for row in rounded}
    assert len(found) == len(rows) > 0
    return found


@pytest.mark.parametrize(
    ("stored", "size", "slide"),
    [
        ("1d", "7d", "1d"),
        ("day", "30d", "1d"),
        ("1h", "7d", "1d"),
        ("1d", "7d", "2d"),
        ("6h", "30h", "1d"),
        ("1d", "2d", "2d"),
    ],
)
def test_windows_are_those_of_a_scan_and_of_exact_counting(run, stored, size, slide):
    sliding = "--window", size, "--every", slide, "--json"
    run(*SCAN, "--window", stored, *KEEP)
    rows = run("rollup", "rows.jsonl", *sliding).rows
    timed = [(each["time"], each["user"]) for each in VISITS]
    assert reported(rows) == by_window(timed, duration(size), duration(slide))
    assert list(by_identity(rows).items()) == list(by_identity(run(*SCAN, *sliding).rows).items())


@pytest.mark.parametrize(
    "options",
    [
        "--field page --by country --estimator kmv:k=16 --estimator hll --repeats",
        "--weight amount --signed --where country=fr",
        "--timezone Europe/Paris",
    ],
)
def test_rows_equal_a_scans_whatever_is_counted(run, options):
    run(*SCAN, *options.split(), "--window", "12h", *KEEP)
    rows = run("rollup", "rows.jsonl", *WEEKLY, "--json").rows
    assert by_identity(rows) == by_identity(run(*SCAN, *options.split(), *WEEKLY, "--json").rows)
    assert [row["window_start"] for row in rows] == sorted(row["window_start"] for row in rows)


def test_past_the_sample_f0_and_f1_are_a_scans_and_the_hard_bounds_hold(run):
    scan = *SCAN, "--profile", "sample=32,heavy=32"
    run(*scan, "--window", "1d", *KEEP)
    rows = run("rollup", "rows.jsonl", *WEEKLY, "--json").rows
    exact = by_window([(each["time"], each["user"]) for each in VISITS], 7 * DAY, DAY)
    assert not all(row["estimates"]["f0"]["exact"] for row in rows)
    for row, scanned in zip(rows, run(*scan, *WEEKLY, "--json").rows, strict=True):
        ours, theirs = row["estimates"], scanned["estimates"]
        assert (ours["f0"]["value"], ours["f1"]) == (theirs["f0"]["value"], theirs["f1"])
        largest = exact[millis(row["window_start"])]["f_inf"]
        assert ours["f_inf"]["lower"] <= largest <= ours["f_inf"]["upper"]


def test_a_partial_row_makes_its_windows_partial_even_for_a_group_that_it_lacks(run, tmp_path):
    rows = [sketched(minute, "a", group="busy", partial=minute == 2) for minute in range(5)]
    write_rows(tmp_path / "rows.jsonl", *rows, sketched(1, "a", group="rare"))
    rolled = run("rollup", "rows.jsonl", "--window", "2m", "--every", "1m", "--json").rows
    partial = [(row["window_start"][14:16], row["group"]) for row in rolled if row["partial"]]
    assert partial == [("01", "busy"), ("01", "rare"), ("02", "busy")]


def test_a_group_is_partial_only_in_the_windows_where_it_may_have_overflowed(run, tmp_path):
    present = (0, "x"), (1, "(other)"), (3, "x"), (3, "(other)")
    write_rows(tmp_path / "rows.jsonl", *(sketched(at, "a", group=name) for at, name in present))
    rolled = run("rollup", "rows.jsonl", "--window", "2m", "--every", "1m", "--json").rows
    assert [(r["window_start"][14:16], r["group"]) for r in rolled if r["partial"]] == [("00", "x")]


@pytest.mark.parametrize(
    ("stored", "sliding", "remedy"),
    [
        ("1d", "7d --every 12h", "multiples of 1d"),
        ("day", "36h --every 1d", "multiples of 1d"),
        ("day --timezone Europe/Paris", "7d --every 1d", "aligned in UTC, and follow no calendar"),
        ("week", "14d --every 7d", "such as --window 1d or 1h"),
        ("2d --every 1d", "8d --every 2d", "written without --every"),
    ],
)
def test_rows_that_do_not_fit_the_slide_are_refused(run, stored, sliding, remedy):
    run(*SCAN, "--window", *stored.split(), *KEEP)
    done = run("rollup", "rows.jsonl", "--window", *sliding.split(), status=1)
    assert remedy in done.stderr and "rows.jsonl, line" in done.stderr and not done.stdout


@pytest.mark.parametrize("minute", [2, 4])
def test_a_row_across_only_a_start_or_only_an_end_is_refused(run, tmp_path, minute):
    write_rows(tmp_path / "rows.jsonl", sketched(minute, "a", minutes=2))
    done = run("rollup", "rows.jsonl", "--window", "5m", "--every", "3m", status=1)
    assert "crosses the edge of a window of 5m that starts every 3m" in done.stderr


def test_a_long_window_shares_its_merges_and_keeps_few_sketches_in_memory(
    run, tmp_path, monkeypatch
):
    minutes, slides, merge = 400, 128, RowSketch.merge
    write_rows(tmp_path / "rows.jsonl", *(sketched(at, [f"u{at}"]) for at in range(minutes)))
    held, alive = [], weakref.WeakSet()

    def counted(total, other):
        alive.update((total.sketch, other.sketch))
        held.append(len(alive))
        merge(total, other)

    monkeypatch.setattr(RowSketch, "merge", counted)
    rows = run("rollup", "rows.jsonl", "--window", f"{slides}m", "--every", "1m", "--json").rows
    assert sum(row["estimates"]["f0"]["value"] for row in rows) == minutes * slides
    assert len(held) < 2 * math.log2(slides) * minutes
    assert max(held) < 2 * math.log2(slides)


def test_a_topics_rows_from_runs_that_share_a_state_folder_slide_as_one_scan(run, kafka):
    topic = kafka.topic()
    scan = "scan", topic, "-b", kafka.brokers, "--by", "@partition", "--json"
    stored = ""
    for days in (range(-9, -4), range(-5, 1)):
        for day in days:
            kafka.send_keys(topic, ["a", f"u{day}"], YESTERDAY + day * DAY, partition=day % 2)
        kafka.send_keys(topic, ["now"])
        stored += run(*scan, "--window", "1d", "--keep-sketches", "--state", "state").stdout
    Path("rows.jsonl").write_text(stored)
    rows = run("rollup", "rows.jsonl", *WEEKLY, "--json").rows
    assert by_identity(rows) == by_identity(run(*scan, *WEEKLY).rows)
    assert {row["partial"] for row in rows} == {False, True}


def span(first_day, end_day):
    return "--from", START + first_day * DAY, "--to", START + end_day * DAY


# Day 3 is empty, so the rows of these spans start late, and end early.
@pytest.mark.parametrize("days", [(1, 12), (3, 12), (0, 4), (1, 5, 9, 12), (2, 20, 30)])
@pytest.mark.parametrize("longer", [WEEKLY, ("--window", "2d"), ("--window", "week")])
def test_windows_beyond_from_and_to_are_partial_as_in_a_scan(run, days, longer):
    scan = *SCAN, "--by", "country", "--json"
    runs = [run(*scan, "--window", "1d", KEEP[0], *span(*each)).stdout for each in pairwise(days)]
    Path("rows.jsonl").write_text("".join(reversed(runs)))
    done = run("rollup", "rows.jsonl", *longer, "--json")
    scanned = run(*scan, *longer, *span(days[0], days[-1])).rows
    assert by_identity(done.rows) == by_identity(scanned)
    assert "reach only" not in done.stderr


def test_span_outlasts_a_rollup(run):
    run(*SCAN, "--window", "12h", *span(3, 12), *KEEP)
    run("rollup", "rows.jsonl", "--window", "1d", "--keep-sketches", "-o", "days.jsonl")
    rows = run("rollup", "days.jsonl", *WEEKLY, "--json").rows
    assert by_identity(rows) == by_identity(run(*SCAN, *WEEKLY, *span(3, 12), "--json").rows)
    assert sum(not row["partial"] for row in rows) == 3


def test_a_topics_windows_beyond_from_and_to_are_partial_as_in_a_scan(run, kafka):
    topic = kafka.topic()
    for day in range(14):
        kafka.send_keys(topic, ["a", f"u{day}"], START + day * DAY + HOUR)
    scan = "scan", topic, "-b", kafka.brokers, *span(2, 11)
    run(*scan, "--window", "1d", *KEEP)
    rows = run("rollup", "rows.jsonl", *WEEKLY, "--json").rows
    assert by_identity(rows) == by_identity(run(*scan, *WEEKLY, "--json").rows)
    assert sum(not row["partial"] for row in rows) == 3
