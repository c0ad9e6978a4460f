"""On today's code: the first release's examples, and each release's routes and metric names."""

import gzip
import json
import lzma
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests import cli
from tests.compatibility import inputs
from tests.compatibility.releases import FIRST, SECOND
from tests.compatibility.test_runs import address_of, get, has_all_of
from tests.integration.compatibility import released
from tests.pipelines.in_process import command
from tests.test_docs import blocks, pages_of
from tests.topics import YESTERDAY, T

SOURCE = released.source(FIRST)
METRIC_NAMES = {FIRST: 35, SECOND: 36}
# The default runner would try to download Prism. This makes it fall back at once.
OFFLINE = """
from apache_beam.runners.portability.prism_runner import PrismJobServer
def refuse(self): raise OSError("the tests download nothing")
PrismJobServer._get_executable_path = refuse
"""
SERVING = re.compile(r"beam-moments (watch|dashboard|demo|traffic)\b")
# These name servers that are not here, so only their options are checked.
ELSEWHERE = re.compile(r"example\.com|--runner flink|--config")


@pytest.fixture(scope="module")
def pages():
    released.environment(FIRST)
    return pages_of(SOURCE)


@pytest.fixture(scope="module")
def commands(pages):
    """The lines of shell that use beam-moments, or that make files for those, in order."""
    found = []
    for path in [*pages, *sorted(SOURCE.glob("config/examples/*.toml"))]:
        text = path.read_text().replace("\\\n", " ")
        text = re.sub(r"(?m)^\| `(beam-moments [^`]*)`.*", r"\1", text)
        text = re.sub(r"(?m)^docker run .* beam-moments +", "beam-moments ", text)
        start = r"(?m)^(?:\$ |#   (?:\w+=\S+ )?|(?=beam-moments [a-z]|xz ))"
        lines = re.findall(start + r"(.*?)(?: +&)?(?: +#.*)?$", text)
        found += [line for line in lines if not line.startswith("make ")]
    assert sum("beam-moments " in line for line in found) == 26, found
    return found


def test_the_python_in_its_pages_prints_what_they_show(pages, kafka, tmp_path):
    topic, pages = kafka.topic(), [page for page in pages if blocks(page, "python")]
    kafka.send_keys(topic, T, YESTERDAY)
    assert len(pages) == 6
    for page in pages:
        program = "\n".join(blocks(page, "python"))
        program = program.replace('"orders"', repr(topic)).replace("localhost:9092", kafka.brokers)
        done = subprocess.run(
            [sys.executable, "-c", OFFLINE + program], capture_output=True, text=True, cwd=tmp_path
        )
        assert done.returncode == 0, f"{page.name}: {done.stderr}"
        shown = [line for block in blocks(page, "text") for line in block.splitlines()]
        assert set(shown) <= set(done.stdout.splitlines()), page.name


def test_its_commands_and_config_files_are_accepted(commands, capfd, monkeypatch):
    monkeypatch.chdir(SOURCE)
    monkeypatch.setenv("KAFKA_PASSWORD", "unused")
    for line in filter(ELSEWHERE.search, commands):
        arguments, given = shlex.split(line)[1:], []
        module = import_module(f"beam_moments.pipelines.commands.{arguments[0]}")
        monkeypatch.setattr(module, "run", given.append)
        command(capfd, *arguments)
        assert given[0].sources, line


@pytest.fixture(scope="module")
def folder(broker, tmp_path_factory):
    """With the files and the topics that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    day = [event for hour in range(-10, 14) for event in inputs.events(5, hour, hour)]
    inputs.write_events(folder / "day.jsonl", [{**e, "customer": e["user"]} for e in day])
    (folder / "logs" / "may").mkdir(parents=True)
    for name in ("edits.jsonl.gz", "logs/may/1.jsonl.gz"):
        (folder / name).write_bytes(gzip.compress((folder / "day.jsonl").read_bytes()))
    table = "user,time\n" + "".join(f"{key},2024-05-01 10:00\n" for key in T)
    (folder / "events.csv").write_text(table)
    (folder / "old.csv.xz").write_bytes(lzma.compress(table.encode()))
    for name, field in (("orders", "user"), ("payments", "customer"), ("rows", "user")):
        output = "--keep-sketches", "--output", f"{name}.jsonl"
        cli.run("scan", "day.jsonl", "--field", field, *output, cwd=folder)
    for name in ("orders", "orders-moments", "page-views"):
        broker.topic(2, name)
    broker.send("orders", ({"key": key, "value": json.dumps({"user": key})} for key in T))
    return folder


def runnable(commands, broker):
    lines = [line for line in commands if not ELSEWHERE.search(line)]
    return [line.replace("localhost:9092", broker.brokers) for line in dict.fromkeys(lines)]


def test_its_commands_that_end_succeed(commands, broker, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for line in runnable(commands, broker):
        if not SERVING.match(line):
            done = subprocess.run(
                ["bash", "-o", "pipefail", "-c", line],
                cwd=folder,
                env={**os.environ, "PATH": path},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{line}\n{done.stderr}"
            assert done.stdout or re.search(" > | -o ", line), line


def test_its_commands_that_go_on_serve_their_page(commands, broker, folder):
    for line in filter(SERVING.match, runnable(commands, broker)):
        arguments = shlex.split(line)[1:]
        if arguments[0] == "traffic":
            cli.run(*arguments, "--seconds", 1)
            continue
        with cli.Running(*arguments, "--port", 0, cwd=folder) as running:
            assert get(address_of(running) + "/")[0] == "text/html", line
            running.stop()


def test_routes_row_fields_and_metrics_are_served_as_they_were(release, broker):
    topic = broker.topic(2)
    inputs.send_events(broker, topic, inputs.events(20) + inputs.events(20, hour=1))
    arguments = ["watch", topic, "-b", broker.brokers, *inputs.STATE_OPTIONS.split(), "--port", 0]

    def served(environment):
        with cli.Running(*arguments, "--idle", "1s", env=environment) as watch:
            address = address_of(watch)
            watch.wait_for(lambda: len(json.loads(get(f"{address}/rows")[1])) == 4)
            watch.wait_for(lambda: "beam_moments_lag_offsets{" in get(f"{address}/metrics")[1])
            rows = f"/rows?source={topic}&field=user&group=p1&limit=1"
            replies = [get(address + route) for route in ("/metrics", rows, "/healthz", "/")]
            watch.stop()
        series = {
            (family.type, sample.name, *sorted(sample.labels.items())): sample.value
            for family in text_string_to_metric_families(replies[0][1])
            for sample in family.samples
        }
        return [kind for kind, _ in replies], series, json.loads(replies[1][1])

    (old_kinds, old_series, old_rows), (kinds, series, rows) = map(
        served, (released.environment(release), None)
    )
    assert kinds == old_kinds
    assert len(old_rows) == 1
    assert has_all_of(rows, old_rows)
    assert len({name for _, name, *_ in old_series}) == METRIC_NAMES[release]
    assert old_series.keys() <= series.keys()
    for name, value in old_series.items():
        assert series[name] == pytest.approx(value) or re.search("watermark|contact", name[1]), name
