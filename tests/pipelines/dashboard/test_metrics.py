import math
import re

import msgspec
import pytest
from prometheus_client.parser import text_string_to_metric_families

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.metrics import MAX_GROUPS, MAX_LABEL, render
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.rules import Rules
from beam_moments.transforms.monitor.tally import Tally
from beam_moments.transforms.rows.row import RowEstimate, RowTopKey, Skipped
from tests.conftest import ROOT
from tests.pipelines.dashboard.sample_rows import (
    LOOKALIKES,
    NOON,
    calendar_row,
    flat,
    hot_rows,
    row,
    signed_row,
    spring_days,
)
from tests.pipelines.notify.mocks import webhook

STATUS = Status(
    "orders", {"user": Tally(60, 5, 4, 3, 2, 1, 9)}, 7, 40, 100.0, 200.0, (), {"orders": {0: 7}}
)


def scrape(*rows, status=None, alerts=None):
    board = Board(alerts=alerts)
    board.add(rows)
    if status:
        board.set_status(status)
    found = {}
    for family in text_string_to_metric_families(render(board).decode()):
        for sample in family.samples:
            found.setdefault(sample.name.removeprefix("beam_moments_"), []).append(sample)
    return found


def values(samples, label):
    return {sample.labels.get(label): sample.value for sample in samples}


def test_estimates_are_those_of_the_latest_complete_window():
    found = scrape(row(0), row(1, {"a": 3, "b": 2, "c": 1}, error=0.5), row(2, partial=True))
    [f2] = found["f2"]
    assert (f2.labels, f2.value) == ({"source": "orders", "field": "user", "window": "1m"}, 14)
    assert (found["f2_lower"][0].value, found["f2_upper"][0].value) == (7, 21)
    assert found["window_end_timestamp_seconds"][0].value == NOON / 1000 + 120


def test_the_counters_account_for_every_record():
    found = scrape(status=STATUS)
    assert values(found["records_total"], "outcome") == {
        "counted": 60,
        "missing": 5,
        "undecodable": 4,
        "bad_weight": 3,
        "bad_time": 2,
        "late": 1,
        "filtered": 9,
    }
    assert (found["lag_offsets"][0].value, found["lost_offsets_total"][0].value) == (7, 40)


def test_what_is_unknown_has_no_sample():
    assert not scrape(row()).keys() & {"lag_offsets", "records_total"}
    assert "lag_offsets" not in scrape(status=Status("orders"))
    assert "window_end_timestamp_seconds" not in scrape(row(length=0))
    assert "f0" not in scrape(row(partial=True))


def test_a_signed_row_has_no_distinct_keys_and_a_missing_bound_is_infinite():
    found = scrape(signed_row())
    assert (found["f1"][0].value, found["f2_upper"][0].value) == (-5, math.inf)
    assert "f0" not in found


def test_only_the_busiest_groups_have_series_but_all_count_in_the_skipped():
    found = scrape(*(row(0, {"a": g + 1}, group=str(g), skipped=Skipped(1)) for g in range(500)))
    assert values(found["f1"], "group") == {str(g): g + 1 for g in range(500 - MAX_GROUPS, 500)}
    assert found["window_groups"][0].value == 500
    assert values(found["window_skipped_records"], "reason")["missing"] == 500


def test_flat_traffic_puts_no_key_in_a_label():
    assert "hot_key_ratio" not in scrape(row(0, flat(1000, 3)))
    assert "hot_key_ratio" not in scrape(row(0, flat(10, 1)))


def test_awkward_text_survives_as_a_label():
    key = 'a"} 1\nfake_metric{x="\\'
    found = scrape(row(0, {key: 6, "": 4}, group=""))
    assert values(found["hot_key_ratio"], "key") == {key: 0.6, "(empty)": 0.4}
    assert found["f0"][0].labels["group"] == "(empty)"


def test_no_two_keys_or_groups_share_a_series():
    groups = scrape(*(row(0, {"a": n}, group=text) for n, text in enumerate(LOOKALIKES, 1)))["f1"]
    assert sorted(values(groups, "group").values()) == list(range(1, len(LOOKALIKES) + 1))
    keys = scrape(*(row(0, {text: 9}, group=str(n)) for n, text in enumerate(LOOKALIKES)))
    labels = values(keys["hot_key_ratio"], "key")
    assert len(labels) == len(LOOKALIKES)
    assert max(map(len, labels)) <= MAX_LABEL


@pytest.mark.parametrize("text", ["a\x9b", "\x1b" * 100, "x" * 300, "(empty)"])
def test_a_key_that_spells_the_label_of_another_has_its_own_series(text):
    (label,) = values(scrape(row(0, {text: 9}))["hot_key_ratio"], "key")
    labels = values(scrape(row(0, {text: 6, label: 4}))["hot_key_ratio"], "key")
    assert sorted(labels.values()) == [0.4, 0.6]
    assert labels[label] == 0.6
    assert max(map(len, labels)) <= MAX_LABEL


@pytest.mark.parametrize(
    "text", ["日本 語 ", r"C:\x9b", "order#0123456789abcdef", "é" * MAX_LABEL, "\u2764\ufe0f\xa0"]
)
def test_ordinary_text_is_its_own_label(text):
    assert values(scrape(row(0, {text: 9}))["hot_key_ratio"], "key") == {text: 1}


def test_keys_that_a_stored_row_cut_short_alike_have_a_series_each():
    cut = msgspec.structs.replace(row(), top=[RowTopKey("k…", n, n, n) for n in (500, 300)])
    assert values(scrape(cut)["hot_key_ratio"], "key") == {"k…": 0.5, "k… (2)": 0.3}


def test_a_day_of_23_hours_stays_in_the_series_of_days():
    found = scrape(*spring_days()[:3])
    assert [sample.labels for sample in found["f0"]] == [
        {"source": "orders", "field": "user", "window": "day"}
    ]
    assert found["window_length_seconds"][0].value == 23 * 3600
    assert found["window_end_timestamp_seconds"][0].value == 1_710_129_600  # 2024-03-11T04:00Z


def test_the_days_of_two_zones_are_two_series():
    zones = "Asia/Tokyo", "Europe/Paris"
    found = scrape(*(calendar_row("day", "2024-05-01", "2024-05-02", zone) for zone in zones))
    assert tuple(values(found["f0"], "timezone")) == zones


def test_an_extra_estimator_is_labelled_as_typed():
    found = scrape(row(estimates={"kmv:k=64": RowEstimate(9, 8, 10, False)}))
    assert values(found["estimator_upper"], "estimator") == {"kmv:k=64": 10}


def test_the_rules_and_the_docs_name_the_metrics_that_exist():
    extra = row(group="a", estimates=row().estimates | {"hll": RowEstimate(1, 1, 1, False)})
    served = scrape(extra).keys() | scrape(status=STATUS).keys()
    served |= scrape(*hot_rows()).keys()
    with webhook() as hook, open_alerts(Rules(notify=[hook.url])) as alerts:
        served |= scrape(alerts=alerts).keys()

    def named(path):
        return set(re.findall(r"beam_moments_(\w+)", (ROOT / path).read_text()))

    assert named("config/prometheus/alerts.yml") <= served
    assert (
        {re.sub("_(lower|upper)$", "", name) for name in served}
        <= named("docs/reference/metrics.md")
        <= served
    )
