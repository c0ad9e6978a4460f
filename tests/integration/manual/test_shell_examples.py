"""Runs the shell examples of the manual as a reader would: in a shell, each page's in order.

They run in the made-up world of world.py. A page's latest `toml` block is the file `rules.toml`,
and any other that `--config` names. Each variable that a page uses holds the test's receiver.
To see what a page's commands print, run this file with `-k PAGE -rP`.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import pytest

from beam_moments.pipelines.settings.config_file import build_options
from tests.cli import wait_until
from tests.conftest import ROOT
from tests.integration.manual import confined, world
from tests.integration.manual.examples import Command, Config, examples_of, first_missing
from tests.integration.servers.broker import Broker
from tests.pipelines.alerting.receiver import receiving
from tests.pipelines.in_process import command
from tests.test_docs import PAGES

# Only the options of these are checked.
NOT_RUN = {
    r"--runner (flink|prism)": "it needs a cluster, as tests/integration/portable has",
    r"--schema-registry": "it needs a registry",
    r" /(etc|var)/": "it uses the machine's own folders",
}
# The only other programs that an example can call.
TOOLS = ("cat", "grep", "gzip", "head", "sort", "tail", "wc", "xz")
GOES_ON = re.compile(r"beam-moments (watch(?!.* --to )|dashboard|demo|traffic)\b")
# What these print depends on the clock.
CLOCKED = re.compile(r"localhost:9092|client\.properties|beam-moments (demo|mute|watch)")


def text_of(page):
    # test_recipes.py runs those, on topics of their own.
    return re.sub(r"(?ms)^## Recipes\n.*?(?=^## |\Z)", "", page.read_text())


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A broker of its own, since the examples look at every topic and group."""
    broker = Broker(tmp_path_factory.mktemp("kafka"))
    with broker.server, world.flowing(broker):
        yield broker


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    world.write_files(folder)
    return folder


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bin")
    script = folder / "beam-moments"
    script.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, confined.__file__])} "$@"\n')
    script.chmod(0o755)
    for path in filter(None, map(shutil.which, TOOLS)):
        (folder / Path(path).name).symlink_to(path)
    return folder


@pytest.fixture
def receiver():
    with receiving() as started:
        yield started


@pytest.fixture
def shell(cluster, files, programs, receiver, tmp_path, monkeypatch):
    """Returns a function that runs a Command in a scratch folder, and checks what it prints."""
    folder, log = shutil.copytree(files, tmp_path / "reader"), tmp_path / "printed"
    shutil.copytree(ROOT / "config", folder / "config")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("no_proxy", "*")
    own = {"EXAMPLE_BROKERS": cluster.brokers, "EXAMPLE_RECEIVER": receiver.url}
    own |= {"PATH": str(programs), "PYTHONUNBUFFERED": "1", "COLUMNS": "100"}

    def printed():
        return log.read_text().replace(cluster.brokers, "localhost:9092")

    def run(example):
        line = example.line
        for topic in set(re.findall(r"[ =]kafka:([a-z][\w.-]*)", line)) - topics_of(cluster):
            cluster.topic(1, topic)
        with log.open("w") as output:
            process = subprocess.Popen(
                [shutil.which("bash"), "-o", "pipefail", "-c", line],
                env=os.environ | own,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

        def missing():
            return first_missing(example.shown, printed(), exact=not CLOCKED.search(line))

        def working():
            return process.poll() is not None or (is_working(printed()) and not missing())

        try:
            if GOES_ON.search(line):
                wait_until(working, explain=lambda: f"$ {line}\n{printed()}", pause=0.2)
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGTERM)
            process.wait(240)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        print(f"$ {line}\n{printed()}")
        assert process.returncode == example.status, f"{line}\n{printed()[-2000:]}"
        assert "Traceback" not in printed(), line
        assert missing() is None, line

    yield run
    for topic in topics_of(cluster) - world.TOPICS.keys():
        cluster.delete(topic)


def topics_of(cluster):
    return {name for name in cluster.admin.list_topics(timeout=60).topics if name[0] != "_"}


def is_working(printed):
    """Whether `traffic` is sending, or the page of another command is up and healthy."""
    address = re.search(r"(?i)dashboard: (http://127\.0\.0\.1:\d+)", printed)
    with suppress(OSError):
        if address:
            urllib.request.urlopen(f"{address[1]}/healthz", timeout=60).close()
            return True
    return bool(re.search("(?m)^sending ", printed))


def check_options(line, capfd, monkeypatch):
    arguments, given = shlex.split(os.path.expandvars(line.partition("beam-moments ")[2])), []
    module = import_module(f"beam_moments.pipelines.commands.{arguments[0].replace('-', '_')}")
    monkeypatch.setattr(module, "run", given.append)
    command(capfd, *arguments)
    assert given, line


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(examples_of(text_of(page)))],
    ids=lambda page: page.stem,
)
def test_the_commands_of_a_page_succeed_and_print_what_it_shows(
    page, shell, receiver, capfd, monkeypatch
):
    text = text_of(page)
    for name in set(re.findall(r"\$\{?([A-Z]+_[A-Z_]+)", text)):
        monkeypatch.setenv(name, receiver.url)
    for example in examples_of(text):
        if isinstance(example, Config):
            for name in ["rules.toml", *re.findall(r"--config ([\w-]+\.toml)", text)]:
                Path(name).write_text(example.text)
            build_options("watch", {}, "rules.toml", ())
        elif any(re.search(pattern, example.line) for pattern in NOT_RUN):
            check_options(example.line, capfd, monkeypatch)
        else:
            shell(example)


@pytest.mark.parametrize(
    "line",
    ["notify-test $EXAMPLE_RECEIVER/other", "survey -b $EXAMPLE_BROKERS"],
    ids=["receiver", "brokers"],
)
def test_an_example_may_name_only_the_servers_that_stand_in(shell, receiver, line):
    shell(Command(f"beam-moments {line}", (confined.REFUSED,), status=1))
    assert not receiver.tries


@pytest.mark.parametrize(
    ("shown", "exact", "found"),
    [
        ("key c-77 is 41%, in 5.2.1 (p3)", True, True),
        ("key c-77 is …", True, True),
        ("key c-77 is", True, False),
        ("key c-77 is 42%, in 5.2.1 (p3)", True, False),
        ("key  c-77 is\n1,040.5%, in 5.2.1 (p0)", False, True),
        ("key c-78 is 41%, in 5.2.1 (p3)", False, False),
        ("key c-77 is 41%, in 5.2.0 (p3)", False, False),
        ("done\nkey c-77 …", False, False),
    ],
)
def test_figures_may_differ_only_by_the_clock_and_names_never(shown, exact, found):
    printed = "key c-77 is 41%, in 5.2.1 (p3)\ndone\n"
    assert (first_missing(shown.splitlines(), printed, exact=exact) is None) == found
