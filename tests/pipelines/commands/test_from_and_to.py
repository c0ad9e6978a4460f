"""--from and --to: times of day in the commands, and the spans that rows keep for compare."""

import re
from pathlib import Path

import pytest

from beam_moments.transforms.monitor import windowing
from tests.exact_rows import millis, values
from tests.pipelines.in_process import command
from tests.topics import HOUR, YESTERDAY

SCAN = "scan", "visits.csv", "--field", "user", "--time-field", "time"


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = (f"2025-03-21T{hour:02}:30:00Z,u{hour}\n" for hour in range(24))
    Path("visits.csv").write_text("time,user\n" + "".join(lines))

    def at(now, *arguments, **options):
        monkeypatch.setattr(windowing, "now_millis", lambda: now)
        return command(capfd, *arguments, **options)

    return at


THAT_NIGHT = millis("2025-03-21T22:00:00Z")


def test_times_of_day_choose_a_files_records_in_the_zone(run):
    span = "--from", "10:00", "--to", "12:00", "--timezone", "Europe/Paris"
    done = run(THAT_NIGHT, *SCAN, *span, "--json")
    assert {each["key"] for each in done.rows[0]["top"]} == {"u9", "u10"}
    assert "warning" not in done.stderr

    later = run(THAT_NIGHT + 48 * HOUR, *SCAN, *span, "--json")
    assert not later.rows
    assert (
        "no record is within --from '2025-03-23 10:00' --to '2025-03-23 12:00'. The records run "
        "from 2025-03-21 01:30 to 2025-03-22 00:30 (Europe/Paris)."
    ) in later.stderr


def test_survey_does_not_call_a_time_of_day_an_age(run, kafka):
    done = run(YESTERDAY, "survey", kafka.topic(), "-b", kafka.brokers, "--from", "10:00am")
    assert "the time from 10:00am" in done.stdout


@pytest.mark.parametrize(
    ("start", "end", "partial"), [("10:00", "16:00", []), ("10:15", "15:45", ["10", "14"])]
)
def test_a_files_window_is_partial_if_the_span_cuts_it(run, start, end, partial):
    rows = run(THAT_NIGHT, *SCAN, "--from", start, "--to", end, "--window", "2h", "--json").rows
    assert len(rows) == 3
    assert [row["window_start"][11:13] for row in rows if row["partial"]] == partial


def test_a_restart_on_the_next_day_keeps_the_first_span(run, kafka):
    topic, noon = kafka.topic(), YESTERDAY + 12 * HOUR
    scan = "scan", topic, "-b", kafka.brokers, "--state", "state", "--keep-sketches", "--json"
    kafka.send_keys(topic, ["early"], noon - 3 * HOUR)
    kafka.send_keys(topic, ["a"], noon)
    run(noon, *scan, "--from", "10:00", "--to", "13:00")
    kafka.send_keys(topic, ["b"], noon)
    kafka.send_keys(topic, ["straggler"], noon - 3 * HOUR)

    tomorrow = noon + 24 * HOUR
    said = run(tomorrow, *scan, "--from", "10:00", "--to", "13:00", status=2).stderr
    [same] = re.findall(r"leave out --from and give --to (\d+)", said)
    [row] = run(tomorrow, *scan, "--to", same).rows
    assert values(row)["f1"] == 2
    assert (millis(row["since"]), millis(row["until"])) == (noon - 2 * HOUR, noon + HOUR)


@pytest.mark.parametrize(
    ("span", "shown"),
    [
        ("--from 10:00 --to 12:00", "2025-03-21T10:00:00Z to 2025-03-21T12:00:00Z, 2 records"),
        ("--from 20:00", "from 2025-03-21T20:00:00Z on, 4 records"),
        ("--to 03:00", "before 2025-03-21T03:00:00Z, 3 records"),
        ("--window 6h", "2025-03-21T00:00:00Z to 2025-03-22T00:00:00Z, 24 records"),
        ("", "all time, 24 records"),
    ],
)
def test_compare_shows_the_span_of_a_scan_and_of_its_rollup(run, span, shown):
    run(THAT_NIGHT, *SCAN, *span.split(), "--keep-sketches", "-o", "a.jsonl")
    run(THAT_NIGHT, "rollup", "a.jsonl", "--keep-sketches", "-o", "b.jsonl")
    assert run(THAT_NIGHT, "compare", "a.jsonl", "b.jsonl").stdout.count(shown) == 2
