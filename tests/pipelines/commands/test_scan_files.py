import json
import signal
import subprocess
from collections import Counter

import pytest
from rich.cells import cell_len

from beam_moments.transforms.rows import partial_windows
from tests import cli
from tests.exact_rows import by_window, event_log, millis, moments, reported, tally, values
from tests.pipelines.in_process import command
from tests.topics import HOUR, T


@pytest.fixture
def scan(capfd, tmp_path):
    def run(records, *arguments, status=0):
        path = tmp_path / "events.jsonl"
        path.write_text(
            "".join((r if isinstance(r, str) else json.dumps(r)) + "\n" for r in records)
        )
        return command(capfd, "scan", path, "--field", "k", *arguments, status=status)

    return run


def test_a_row_has_the_documented_fields(scan, tmp_path):
    records = [{"k": key, "t": "2015-09-12T01:30:00Z"} for key in [*T, None]]
    (row,) = scan(records, "--time-field", "t", "--window", "1h", "--top", 1, "--json").rows
    assert values(row) == moments(T)
    assert row.pop("estimates")["f2"] == {"value": 14, "lower": 14, "upper": 14, "exact": True}
    assert row == {
        "schema": 1,
        "source": str(tmp_path / "events.jsonl"),
        "field": "k",
        "group": None,
        "window_start": "2015-09-12T01:00:00Z",
        "window_end": "2015-09-12T02:00:00Z",
        "partial": False,
        "records": 7,
        "skipped": {"missing": 1, "undecodable": 0, "bad_weight": 0},
        "confidence": 0.95,
        "top": [{"key": "a", "count": 3, "lower": 3, "upper": 3}],
    }


def test_sliding_windows_by_group_equal_exact_counting(capfd, event_logs):
    path = event_logs / "wikipedia-edits.jsonl.gz"
    arguments = [
        "--field",
        "user",
        "--by",
        "isRobot",
        "--time-field",
        "time",
        "--window",
        "3h",
        "--every",
        "2h",
    ]
    rows = command(capfd, "scan", path, *arguments, "--json").rows
    for robot in (True, False):
        timed = [
            (millis(e["time"]), e["user"]) for _, e in event_log(path) if e["isRobot"] is robot
        ]
        assert reported([row for row in rows if row["group"] == json.dumps(robot)]) == by_window(
            timed, 3 * HOUR, 2 * HOUR
        )


def test_every_record_is_accounted_for(scan):
    good = {"k": "a", "w": 2, "t": "2020-01-01T00:00:00Z"}
    changes = [
        {},
        {},
        {"k": None},
        {"k": "NA"},
        {"w": -1},
        {"w": "x"},
        {"t": "soon"},
        {"t": "9999-12-31T23:59:59Z"},
    ]
    done = scan(
        [*(good | change for change in changes), "{junk"],
        "--weight",
        "w",
        "--missing",
        "NA",
        "--time-field",
        "t",
        "--window",
        "1d",
        "--json",
    )
    assert tally(done.stderr) == {
        "read": 9,
        "counted": 2,
        "missing": 2,
        "undecodable": 1,
        "bad weight": 2,
        "bad time": 2,
        "late": 0,
    }
    assert "--signed" in done.stderr
    (row,) = done.rows
    assert (row["records"], values(row)["f1"], values(row)["f2"]) == (6, 4, 16)


def test_moments_past_64_bits_are_written_whole(scan):
    (row,) = scan([{"k": "a", "w": 2**52}] * 5000, "--weight", "w", "--json").rows
    assert values(row)["f3"] == (5000 * 2**52) ** 3


def test_signed_weights_give_the_net_moments_only(scan):
    records = [{"k": key, "w": w} for key, w in [("a", 5), ("b", 3), ("a", -5), ("b", -7)]]
    (row,) = scan(records, "--weight", "w", "--signed", "--estimator", "tug-of-war", "--json").rows
    assert {name: e["value"] for name, e in row["estimates"].items()} == {
        "f1": -4,
        "f2": 16,
        "tug-of-war": 16,
    }
    assert "net F1" in scan(records, "--weight", "w", "--signed").stdout


def test_estimators_appear_under_the_text_as_typed(scan):
    records = [{"k": key, "g": i % 3, "t": 1_600_000_000 + i} for i, key in enumerate(T * 20)]
    arguments = ["--estimator", "kmv:k=64", "--estimator", "ams-sampler:order=1", "--json"]
    windows = ["--time-field", "t", "--window", "1m", "--every", "30s", "--by", "g"]
    for row in scan(records, *arguments, *windows).rows:
        assert row["estimates"]["kmv:k=64"]["value"] == values(row)["f0"]
        # With order 1 every sample gives the number of records.
        assert row["estimates"]["ams-sampler:order=1"]["value"] == pytest.approx(row["records"])


@pytest.mark.parametrize("more", [[], ["--estimator", "ams-sampler"]])
def test_groups_past_the_limit_are_counted_together(scan, more):
    done = scan(
        [{"k": "a", "g": i % 50} for i in range(70_000)]
        + [{"k": "a", "g": 50 + i} for i in range(50)],
        "--by",
        "g",
        "--max-groups",
        5,
        "--json",
        *more,
    )
    counts = Counter({row["group"]: row["records"] for row in done.rows})
    assert len(counts) == 6
    assert counts.total() == 70_050
    assert all(
        count == (1400 if int(group) < 50 else 1)
        for group, count in counts.items()
        if group != "(other)"
    )


def test_too_many_windows_end_the_run_with_the_remedy(scan, monkeypatch):
    monkeypatch.setattr(partial_windows, "MAX_OPEN_WINDOWS", 10)
    done = scan(
        [{"k": "a", "t": 1_600_000_000 + i} for i in range(11)],
        "--time-field",
        "t",
        "--window",
        "1s",
        "--estimator",
        "ams-sampler",
        status=1,
    )
    assert done.stderr.startswith("error: more than 10 windows")
    assert "while running" not in done.stderr


@pytest.mark.parametrize(
    "more",
    [[], ["--by", "k"], ["--time-field", "t", "--window", "1500ms", "--by", "k", "--field", "t"]],
)
def test_the_table_fits_100_columns_and_shows_keys_as_text(scan, more):
    keys = ["\x1b[2J", "[red]x[/red]", "a\nb", "日本語" * 99, "\u202egnp.exe", ":smile:"]
    records = [{"k": key, "t": 1_600_000_000, "w": 2**52} for key in keys]
    table = scan(records, "--weight", "w", "--estimator", "hll", *more).stdout
    assert all(cell_len(line) <= 100 and line.isprintable() for line in table.splitlines())
    assert all(text in table for text in ("\\x1b[2J", "[red]x[/red]", "a\\nb", ":smile:"))


def test_an_output_file_is_replaced_only_by_a_scan_that_succeeds(scan, tmp_path):
    output = tmp_path / "rows.jsonl"
    for _ in range(2):
        scan([{"k": key} for key in T], "--output", output)
    scan([{"other": 1}], "--output", output, status=2)
    assert values(*cli.rows_of(output.read_text())) == moments(T)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.jsonl", "rows.jsonl"]


def test_rows_of_a_file_can_go_to_a_topic(scan, kafka):
    topic = kafka.topic()
    scan([{"k": key} for key in T], "-b", kafka.brokers, "--output", f"kafka:{topic}")
    (message,) = kafka.read(topic)
    assert values(json.loads(message.value())) == moments(T)


def test_a_scan_of_standard_input_that_is_stopped_prints_no_row():
    with subprocess.Popen(
        [*cli.COMMAND, "scan", "-", "--field", "k"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        # This is more than a pipe holds, so the scan is under way once it has been taken.
        process.stdin.write(b'{"k": "a"}\n' * 100_000)
        process.stdin.flush()
        process.send_signal(signal.SIGTERM)
        # A signal to a pipeline ends the writer too.
        process.stdin.close()
        assert process.wait(60) == 1
        assert not process.stdout.read()
        assert process.stderr.read().endswith(b"stopped before the end of the files\n")


def test_the_net_of_signed_weights_loses_no_small_one(scan):
    records = [{"k": "a", "w": weight} for weight in (1e15, 0.1, -1e15)]
    (row,) = scan(records, "--weight", "w", "--signed", "--json").rows
    assert row["estimates"]["f1"]["value"] == 0.1


def test_composite_groups_that_would_read_alike_stay_apart(scan):
    records = [{"k": 1, "a": "x | y", "b": "z"}, {"k": 1, "a": "x", "b": "y | z"}]
    assert {row["group"] for row in scan(records, "--by", "a+b", "--json").rows} == {
        "x || y | z",
        "x | y || z",
    }


def test_rollup_leaves_out_samplers_and_refuses_rows_of_another_weight(scan, capfd, tmp_path):
    records = [{"k": key, "w": 2, "t": 1_600_000_000 + 30 * i} for i, key in enumerate(T)]
    arguments = ["--time-field", "t", "--window", "1m", "--keep-sketches", "--json"]
    rows = tmp_path / "rows.jsonl"
    rows.write_text(scan(records, *arguments, "--estimator", "ams-sampler").stdout)
    done = command(capfd, "rollup", rows, "--json")
    assert values(*done.rows) == moments(T)
    assert "ams-sampler" in done.stderr

    rows.write_text(rows.read_text() + scan(records, *arguments, "--weight", "w").stdout)
    assert "--weight is not set in one and w" in command(capfd, "rollup", rows, status=1).stderr
