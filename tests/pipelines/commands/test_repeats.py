"""--repeats, in a scan and through a roll-up."""

import json

from tests.pipelines.in_process import command
from tests.topics import YESTERDAY

# 100 a minute. Every tenth comes twice in its minute, and all come again in the next one.
IDS = [n - (n % 10 == 9) for n in range(100)] * 2


def test_repeats_are_of_a_window_and_a_rollup_counts_them_anew(capfd, tmp_path):
    events, rows = tmp_path / "events.jsonl", tmp_path / "rows.jsonl"
    records = ({"id": each, "ts": YESTERDAY + 600 * n} for n, each in enumerate(IDS))
    events.write_text("\n".join(map(json.dumps, records)))
    scan = "scan", events, "--field", "id", "--time-field", "ts", "--window", "1m", "--repeats"
    done = command(capfd, *scan, "--keep-sketches", "--json")
    exact = {"value": 10, "lower": 10, "upper": 10, "exact": True}
    assert [row["estimates"]["repeats"] for row in done.rows] == [exact] * 2
    rows.write_text(done.stdout)
    rolled = command(capfd, "rollup", rows)
    assert f"  repeats: {len(IDS) - len(set(IDS))}, 55.00%\n" in rolled.stdout
    assert "warning" not in rolled.stderr
    assert "takes no --weight" in command(capfd, *scan, "--weight", "id", status=2).stderr
