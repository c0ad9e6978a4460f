import pytest

from tests.conftest import ROOT
from tests.pipelines.in_process import command
from tests.transforms.changes.traffic import row


def written(path, rows):
    path.write_bytes(b"".join(each.to_json() + b"\n" for each in rows))
    return path


def test_a_change_is_printed_as_json_and_as_a_table(tmp_path, capfd):
    even = {f"a{n}": 10 for n in range(50)}
    rows = [row(at, even | {"x\x1b": 500} if 12 <= at < 15 else even) for at in range(20)]
    path = written(tmp_path / "rows.jsonl", rows)
    assert command(capfd, "changes", path, "--json").rows == [
        {
            "schema": 1,
            "source": "orders",
            "field": "account",
            "group": None,
            "kind": "hot_key",
            "key": "x\x1b",
            "start": "2025-01-06T00:12:00Z",
            "raised_at": "2025-01-06T00:13:00Z",
            "end": "2025-01-06T00:15:00Z",
            "value": 0.5,
            "usual": 0.02,
            "text": "Ended: x\\x1b is 50% of orders; usually under 2%",
        }
    ]
    done = command(capfd, "changes", path)
    assert done.stdout.splitlines() == [
        "start (UTC)          lasted  kind     field    what",
        "2025-01-06 00:12:00  3m      hot_key  account  x\\x1b is 50% of orders; usually under 2%",
    ]
    assert done.stderr == "1 change in 20 windows of 1 series\n"


def test_rows_that_cannot_be_judged_are_not_called_steady(tmp_path, capfd):
    short = written(tmp_path / "short.jsonl", [row(0, {"a": 1})])
    assert "not judged: series with under 8" in command(capfd, "changes", short).stderr
    whole = written(tmp_path / "whole.jsonl", [row(0, {}, window_start=None, window_end=None)])
    assert "no windows" in command(capfd, "changes", whole, status=2).stderr


def test_rules_decide_what_is_raised_for_each_source(tmp_path, capfd, monkeypatch):
    monkeypatch.delenv("PLATFORM_HOOK", raising=False)
    rows = [row(at, {"a": 2}, source=name) for at in range(20) for name in ("pay.dlq", "orders")]
    path, config = written(tmp_path / "rows.jsonl", rows), ROOT / "config/examples/on-call.toml"
    assert command(capfd, "changes", path, "--json").rows == []
    done = command(capfd, "changes", path, "--json", "--config", config)
    assert [(c["source"], c["kind"], c["start"]) for c in done.rows] == [
        ("pay.dlq", "surge", "2025-01-06T00:00:00Z")
    ]
    assert "rule 1 matches no source" in done.stderr
    assert "rule 2 matches pay.dlq\n" in done.stderr


@pytest.fixture
def dropping(tmp_path):
    """Rows with a drop at about 00:20 UTC on 6 January, when it is still the 5th in New York."""
    rows = [row(at, {f"a{n}": 2 if 20 <= at < 25 else 40 for n in range(50)}) for at in range(35)]
    return written(tmp_path / "rows.jsonl", rows)


@pytest.mark.parametrize(
    ("flags", "kinds"),
    [
        ("--day-off 2025-01-05", ["drop"]),
        ("--day-off 2025-01-06", []),
        ("--day-off 2025-01-06 --timezone America/New_York", ["drop"]),
        ("--day-off 2025-01-05 --day-off 2025-01-01 --timezone America/New_York", []),
    ],
)
def test_a_day_off_is_in_the_zone_that_is_given(dropping, capfd, flags, kinds):
    changes = command(capfd, "changes", dropping, "--json", *flags.split()).rows
    assert [change["kind"] for change in changes] == kinds


@pytest.mark.parametrize(
    ("kinds", "status"), [("any", 3), ("drop", 3), ("drop surge", 3), ("surge silent", 0)]
)
def test_fail_on_sets_the_status_and_leaves_the_output_whole(dropping, capfd, kinds, status):
    flags = [f"--fail-on={kind}" for kind in kinds.split()]
    done = command(capfd, "changes", dropping, *flags, status=status)
    assert done.stdout == command(capfd, "changes", dropping).stdout
    assert ("--fail-on: found drop" in done.stderr) == bool(status)
