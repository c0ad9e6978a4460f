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
            "usual": 0.0,
            "text": "Ended: x\\x1b is 50% of orders; usually 0%",
        }
    ]
    done = command(capfd, "changes", path)
    assert done.stdout.splitlines() == [
        "start (UTC)          lasted  kind     field    what",
        "2025-01-06 00:12:00  3m      hot_key  account  x\\x1b is 50% of orders; usually 0%",
    ]
    assert done.stderr == "1 change in 20 windows of 1 series\n"


def test_rows_that_cannot_be_judged_are_not_called_steady(tmp_path, capfd):
    short = written(tmp_path / "short.jsonl", [row(0, {"a": 1})])
    assert "not judged: series with under 8" in command(capfd, "changes", short).stderr
    whole = written(tmp_path / "whole.jsonl", [row(0, {}, window_start=None, window_end=None)])
    assert "no windows" in command(capfd, "changes", whole, status=2).stderr
