"""Rows of one source with different filters are different series everywhere."""

import json
import sqlite3
from contextlib import closing

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.outputs.destinations import to_message
from beam_moments.transforms import DetectChanges
from beam_moments.transforms.changes.detect_changes import _keyed
from tests.pipelines.dashboard.sample_rows import hot_rows, row
from tests.pipelines.dashboard.test_metrics import scrape
from tests.transforms.changes.traffic import changes
from tests.transforms.engines import run_each

WHERE = ["amount>5", "type=buy"]
STEADY, HOT = [row(minute) for minute in range(22)], hot_rows(where=WHERE)


def test_metrics_have_the_label_only_with_a_filter():
    found = scrape(*STEADY, *HOT)
    assert {s.labels.get("where"): s.value for s in found["f1"]} == {
        None: 1000,
        "amount>5 and type=buy": 2000,
    }
    assert [s.labels["where"] for s in found["change"]] == ["amount>5 and type=buy"]


def test_a_change_names_its_filter():
    [change] = (each.to_dict() for each in changes(HOT + STEADY))
    assert change["where"] == WHERE
    assert change["text"].startswith("bot is 50% of orders where amount>5 and type=buy;")
    assert "where" not in changes(hot_rows())[0].to_dict()
    assert run_each({"": HOT + STEADY}, DetectChanges())[""] == [change]


def test_keys_grow_only_with_a_filter():
    plain, filtered = (json.loads(to_message(rows[0])[0]) for rows in (STEADY, HOT))
    assert (len(plain), filtered) == (5, plain + WHERE)
    plain, filtered = (json.loads(next(_keyed(rows[0]))[0]) for rows in (STEADY, HOT))
    assert (len(plain), filtered) == (4, plain + WHERE)


def test_history_and_what_was_learnt_outlast_a_restart_apart(tmp_path):
    with open_alerts(state=str(tmp_path)) as alerts:
        Board(alerts=alerts).add(STEADY + HOT)
    with open_alerts(state=str(tmp_path)) as alerts:
        board = Board(alerts=alerts)
        assert [change.series.where for change in alerts.changes()] == [tuple(WHERE)]
        for stream, rows in zip(view(board, {})["streams"], (STEADY, HOT), strict=True):
            points = view(board, {"stream": stream["name"], "range": "86400000"})["charts"][
                "points"
            ]
            assert [p["values"]["records"][0] for p in points] == [each.records for each in rows]
    with closing(sqlite3.connect(tmp_path / "changes.sqlite")) as sql:
        names = {name for (name,) in sql.execute("select series from learnt")}
    assert b'["orders","user",null,60000,"",""]' in names
