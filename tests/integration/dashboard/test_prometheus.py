"""A real Prometheus over a running `watch`, with the rules and the Grafana dashboard of config/."""

import json
import re
import socket
import subprocess
from urllib.parse import urlencode, urlsplit

import pytest

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.metrics import render
from beam_moments.transforms.rows.row import RowEstimate
from tests.cli import Running, wait_until
from tests.conftest import ROOT
from tests.pipelines.dashboard.sample_rows import MARKUP, fetch, row, signed_row
from tests.topics import MINUTE, YESTERDAY

CONFIG = ROOT / "config" / "prometheus"
HOT = MARKUP + '"\\'


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def watch(broker):
    """The URL of a monitor whose latest complete window has 100 keys once and one key 100 times."""
    topic = broker.topic(partitions=1)
    for minute in range(-19, 1):
        broker.send_keys(topic, list(map(str, range(100))), YESTERDAY + minute * MINUTE)
    broker.send_keys(topic, [*map(str, range(100)), *[HOT] * 100, None], YESTERDAY + MINUTE)
    options = "--from", "earliest", "--idle", "1s", "--json", "--port", 0
    with Running("watch", topic, "-b", broker.brokers, *options) as command:
        command.wait_for(lambda: len(command.rows) == 21)
        yield re.search(r"http://\S+/", command.stderr)[0]
        command.stop()


@pytest.fixture(scope="module")
def ask(watch, tmp_path_factory):
    """Asks the API of a Prometheus that has our configuration, with a faster beat."""
    folder = tmp_path_factory.mktemp("prometheus")
    config = (CONFIG / "prometheus.yml").read_text()
    config = config.replace("monitor:8080", urlsplit(watch).netloc).replace(": 5s", ": 1s")
    (folder / "prometheus.yml").write_text(config)
    (folder / "alerts.yml").write_text((CONFIG / "alerts.yml").read_text())
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"

    def answer(path, **parameters):
        status, text = fetch(f"http://{address}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    log = folder / "log"
    flags = (
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
    )
    with log.open("w") as errors:
        process = subprocess.Popen(["prometheus", *flags], cwd=folder, stderr=errors)
    try:
        wait_until(lambda: "Server is ready" in log.read_text(), 60, log.read_text)
        yield answer
    finally:
        process.kill()
        process.wait()


def results(ask, query):
    return wait_until(lambda: ask("query", query=query)["result"], 60, lambda: query)


def test_promtool_passes_the_configuration_and_the_rules_unit_tests():
    promtool("check", "config", CONFIG / "prometheus.yml")
    promtool("test", "rules", CONFIG / "alerts.test.yml")


def test_every_alert_has_a_unit_test_and_is_in_the_docs():
    alerts = set(re.findall(r"alert: (\w+)", (CONFIG / "alerts.yml").read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", (CONFIG / "alerts.test.yml").read_text()))
    page = (ROOT / "docs/reference/metrics.md").read_text()
    assert alerts == set(re.findall(r"BeamMoments\w+", page))


def test_promtool_passes_the_metrics(watch):
    promtool("check", "metrics", text=fetch(watch + "metrics")[1])
    board, extra = Board(), {"kmv:k=64": RowEstimate(9, None, None, False)}
    board.add([row(group=HOT), signed_row(), row(length=0, estimates=extra)])
    promtool("check", "metrics", text=render(board).decode())


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("beam_moments_f0", 101),
        ("beam_moments_f2_upper", 10_100),
        ("beam_moments_window_end_timestamp_seconds", (YESTERDAY + 2 * MINUTE) / 1000),
        ("sum(beam_moments_records_total)", 2201),
        ('beam_moments_records_total{outcome="missing"}', 1),
        ("beam_moments_lag_offsets", 0),
    ],
)
def test_prometheus_holds_the_true_figures(ask, query, value):
    assert [float(found["value"][1]) for found in results(ask, query)] == [value]


def test_the_hot_key_alert_fires_and_names_the_key(ask):
    [alert] = results(ask, 'ALERTS{alertname="BeamMomentsHotKey", alertstate="firing"}')
    assert alert["metric"]["key"] == HOT
    rules = [rule for group in ask("rules")["groups"] for rule in group["rules"]]
    assert [rule["lastError"] for rule in rules if rule["health"] == "err"] == []


def test_every_query_of_the_grafana_dashboard_returns_data(ask):
    dashboard = json.loads((ROOT / "config/grafana/dashboards/beam-moments.json").read_text())
    variables = [each for each in dashboard["templating"]["list"] if each["type"] == "query"]

    def filled(query):
        for variable in variables:
            query = query.replace(f"${variable['name']}", variable["allValue"])
        return query.replace("$__rate_interval", "20s")

    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    queries += [re.fullmatch(r"label_values\((.*), \w+\)", each["query"])[1] for each in variables]
    assert len(queries) > len(dashboard["panels"]) > 0
    for query in queries:
        assert "NaN" not in [found["value"][1] for found in results(ask, filled(query))]
