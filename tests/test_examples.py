import json
import random
import re
import runpy

import pyarrow.parquet
from apache_beam.yaml import main as beam_yaml

from tests.cli import Running
from tests.conftest import ROOT
from tests.exact_rows import by_window, reported
from tests.pipelines.dashboard.sample_rows import fetch
from tests.topics import MINUTE, YESTERDAY, T

EXAMPLES = ROOT / "examples"
# The default runner would try to download Prism.
RUNNER = "--runner=FnApiRunner"


def run(name, *arguments):
    runpy.run_path(str(EXAMPLES / name))["main"](*map(str, arguments), RUNNER)


def read(folder, prefix):
    return pyarrow.parquet.read_table(sorted(folder.glob(f"{prefix}*"))).to_pylist()


def test_a_topic_becomes_parquet_rows_whose_sketches_roll_up(kafka, tmp_path, capsys):
    topic = kafka.topic()
    orders = [json.dumps({"customer": {"id": key}, "country": "fr"}) for key in T]
    timed = [(value, minute) for minute in (0, 1) for value in orders] + [("{broken", 1)]
    kafka.send(topic, ({"value": v, "timestamp": YESTERDAY + m * MINUTE} for v, m in timed))

    run("kafka_to_parquet.py", topic, kafka.brokers, tmp_path / "rows")
    found = [
        (row["window_start"][10:], row["group"], row["f2"], row["undecodable"])
        for row in read(tmp_path, "rows")
    ]
    assert sorted(found) == [
        ("T00:00:00Z", "fr", 14, 0),
        ("T00:01:00Z", "(missing)", 0, 1),
        ("T00:01:00Z", "fr", 14, 0),
    ]

    run("roll_up.py", tmp_path / "rows*")
    assert "fr: 12 orders from 3 customers" in capsys.readouterr().out.splitlines()


def test_the_yaml_pipeline_writes_rows_and_estimates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    beam_yaml.run([f"--yaml_pipeline_file={EXAMPLES / 'visits.yaml'}", RUNNER])
    f3 = {row["group"]: row["f3"] for row in read(tmp_path, "moments")}
    assert f3 == {"fr": 730e18, "de": 8e18}
    assert f3["fr"] > 2**64
    users = {row["country"]: row["users"] for row in read(tmp_path, "users")}
    assert users == {"fr": 2, "de": 1}


def test_the_alarm_job_prints_a_hot_key_and_the_dashboard_shows_its_rows(kafka, capsys):
    topic, output, chance = kafka.topic(), kafka.topic(), random.Random(1)
    timed = [
        (YESTERDAY + 200 * n, "bot" if n >= 6000 and n % 2 else chance.randrange(2000))
        for n in range(7500)
    ]
    orders = ({"customer": {"id": key}, "country": "fr", "time": time} for time, key in timed)
    kafka.send(topic, ({"value": json.dumps(order)} for order in orders))

    run("kafka_alarms.py", topic, output, kafka.brokers)
    (printed,) = capsys.readouterr().out.splitlines()
    assert printed.startswith("fr bot is 50%")

    with Running("dashboard", output, "-b", kafka.brokers, "--port", 0) as dashboard:
        url = dashboard.wait_for(lambda: re.search(r"http://\S+", dashboard.stderr))[0]
        dashboard.wait_for(lambda: len(json.loads(fetch(url + "rows")[1])) == 25)
        rows, changes = (json.loads(fetch(url + route)[1]) for route in ("rows", "changes"))
    assert reported(rows) == by_window(timed, MINUTE)
    assert [f"fr {change['text']}" for change in changes] == [printed]


def test_the_yaml_job_writes_a_topics_rows_with_an_extra_estimate(kafka):
    topic, output = kafka.topic(), kafka.topic()
    orders = [json.dumps({"customer": {"id": key}}) for key in T]
    kafka.send(topic, ({"value": order, "timestamp": YESTERDAY} for order in orders))
    text = (EXAMPLES / "kafka.yaml").read_text().replace("localhost:9092", kafka.brokers)
    text = text.replace(": orders", f": {topic}").replace(": moments", f": {output}")
    beam_yaml.run([f"--yaml_pipeline={text}", RUNNER])
    (row,) = (json.loads(message.value()) for message in kafka.read(output))
    assert reported([row]) == by_window([(YESTERDAY, key) for key in T], MINUTE)
    half = row["estimates"]["half"]
    assert half["lower"] - 1e-9 <= 3**0.5 + 2**0.5 + 1 <= half["upper"] + 1e-9
