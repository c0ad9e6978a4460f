"""--pattern and --records, where a runner's workers do the reading."""

import json

import pytest

from tests import cli, logs
from tests.exact_rows import by_window, reported
from tests.integration.servers.fetching import prism_binary
from tests.topics import MINUTE


@pytest.fixture(params=["prism", "flink"])
def scan(request):
    if request.param == "flink":
        beam_args = request.getfixturevalue("flink").beam_args()
    else:
        beam_args = ["--", f"--prism_location={prism_binary()}"]
    return lambda *more: cli.scan(*more, "--window", "5m", "--runner", request.param, *beam_args)


def test_access_log_is_counted(scan, tmp_path):
    (path := tmp_path / "access.log").write_text(logs.access_log(requests := logs.requests(1500)))
    rows = scan(path, "--field", "ip", "--time-field", "time")
    assert reported(rows) == by_window([(it["ts"], it["ip"]) for it in requests], 5 * MINUTE)


def test_lists_within_a_topics_log_lines_are_counted(scan, kafka):
    events, topic = logs.events(300), kafka.topic()
    kafka.send(topic, ({"value": f"> {json.dumps(each)}"} for each in logs.batched(events)))
    options = "--pattern", "> (?P<m>.*)", "--records", "m.Records", "--field", "name"
    rows = scan(topic, "-b", kafka.brokers, *options, "--time-field", "ts")
    assert reported(rows) == by_window([(it["ts"], it["name"]) for it in events], 5 * MINUTE)
