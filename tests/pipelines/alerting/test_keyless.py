"""`--top 0`, where rows and the state folder hold keys."""

import json
import re
import time

import pytest

from beam_moments.pipelines.alerting.alerts import open_alerts
from tests import cli
from tests.pipelines.alerting.live import Clock, notifying, play
from tests.pipelines.dashboard.sample_rows import fetch
from tests.transforms.changes.traffic import MINUTE, hot, story

EMAIL = "jane.doe@example.com"
ROUTES = "rows", "changes", "metrics", "healthz", "page/pulse", "page/view"


def all_routes(running, paths=(*ROUTES, "page/view?range=86400000")):
    url = running.wait_for(lambda: re.search(r"[Dd]ashboard: (\S+)\n", running.stderr))[1]
    return {path: fetch(url + path)[1] for path in paths}


def test_a_dashboard_shows_no_key_of_its_rows_or_of_an_earlier_run(tmp_path, hook):
    path, begin = tmp_path / "rows.jsonl", (int(time.time()) // 60 - 29) * MINUTE
    rows = story(lambda at: hot(at, EMAIL), {*range(12, 15), *range(25, 32)}, 45, begin=begin)
    arguments = "dashboard", path, "--port", 0, "--state", tmp_path / "s", "--notify", hook.url
    hook.answer = 503, "", {}
    path.write_bytes(b"".join(each.to_json() + b"\n" for each in rows[:30]))
    with cli.Running(*arguments) as first:
        first.wait_for(lambda: hook.tries)
        first.wait_for(lambda: len(json.loads(all_routes(first)["rows"])) == 30)
        silent = [name for name, text in all_routes(first).items() if EMAIL not in text]
        assert silent == ["healthz", "page/pulse"]
    hook.answer = None
    path.write_bytes(rows[29].to_json() + b"\n")
    with cli.Running(*arguments, "--top", 0) as second:
        before = all_routes(second)
        assert 'kind="hot_key"' in before["metrics"]
        path.write_bytes(b"".join(each.to_json() + b"\n" for each in rows[29:]))
        second.wait_for(lambda: any(notice["end"] for notice in hook.accepted))
        second.wait_for(lambda: len(json.loads(all_routes(second)["rows"])) == 45)
        after = all_routes(second)
        second.stop()
    assert "jane" not in f"{before}{after}{hook.accepted}{second.stderr}{second.stdout}"
    assert re.fullmatch(r"one key is \d+% of orders; usually .*%", hook.accepted[0]["text"])
    assert "change: Ended: one key is" in second.stderr


@pytest.mark.parametrize(
    "key", ["x is 5% of y: secret", "<secret>", "secret" * 100, "Ended: secret"]
)
def test_no_key_survives_in_a_stored_text(tmp_path, hook, caplog, key):
    rows, clock = story(lambda at: hot(at, key), range(15, 20), 25), Clock()
    with open_alerts(notifying(hook.url), state=str(tmp_path), clock=clock) as alerts:
        play(alerts, clock, rows[:18])
    with open_alerts(state=str(tmp_path), clock=clock) as alerts:
        play(alerts, clock, rows[18:])
    caplog.clear()
    with open_alerts(state=str(tmp_path), hide_keys=True, clock=clock) as alerts:
        (change,) = alerts.changes()
    assert re.fullmatch(r"Ended: one key is \d+% of orders; usually .*%", change.text)
    assert change.text in caplog.text
    assert "secret" not in caplog.text
