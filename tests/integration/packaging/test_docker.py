"""docker/ without an engine: the files are checked, and their steps and commands run on the host.

That leaves out start order, networks and volumes; the Dockerfile's stages after the build; and the
Kafka, Flink and job-server images, with their start scripts and settings.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack, closing

import pytest
import yaml
from confluent_kafka.admin import AdminClient, NewTopic

from tests.cli import wait_until
from tests.conftest import ROOT
from tests.integration.servers.fetching import kafka_classpath
from tests.integration.servers.flink import Flink
from tests.integration.servers.process import Server, free_ports
from tests.pipelines.dashboard.sample_rows import fetch

COMPOSE_FILE = ROOT / "docker" / "compose.yaml"
SERVICES = yaml.safe_load(COMPOSE_FILE.read_text())["services"]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
CONSTRAINTS = (ROOT / "constraints.txt").read_text()
# These end by themselves or serve nothing.
UNCHECKED = {"topics", "traffic", "flink-job"}


def test_compose_accepts_the_file():
    compose = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    command = [*compose, "-f", COMPOSE_FILE, "--profile", "flink", "config", "--services"]
    assert set(subprocess.check_output(command, text=True).split()) == set(SERVICES)


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_unprivileged_checked_and_on_loopback(name):
    service = SERVICES[name]
    if "build" in service:
        assert f"FROM base AS {service['build']['target']}\n" in DOCKERFILE
        assert re.findall(r"^USER (\d+)", DOCKERFILE, re.M) == ["10001"]
    else:
        assert re.search(r":v?\d+\.\d+\.\d+", service["image"])
        assert service["user"].split(":")[0] not in ("0", "root")
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    if "--host 0.0.0.0" in service.get("command", ""):
        assert f"--allow-host {name}" in service["command"]
    assert ("healthcheck" in service) != (name in UNCHECKED)
    for volume in service.get("volumes", ()):
        if volume.startswith("."):
            assert (COMPOSE_FILE.parent / volume.split(":")[0]).is_dir()


def test_the_beam_and_python_versions_agree():
    [beam] = re.findall(r"^apache[-_]beam==(\S+)", CONSTRAINTS, re.M)
    [python] = set(re.findall(r"^FROM python:(\d+\.\d+)\.\d+", DOCKERFILE, re.M))
    assert f"--from=apache/beam_python{python}_sdk:{beam} " in DOCKERFILE
    assert SERVICES["flink-job-server"]["image"].endswith(f":{beam}")


def test_the_manifest_names_the_image_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"/beam-moments:{version}\n" in (ROOT / "config/service/kubernetes.yaml").read_text()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Follows the Dockerfile's build stage, and returns the variables for running what it made."""
    folder = tmp_path_factory.mktemp("image")
    context, venv = folder / "src", folder / "venv"
    context.mkdir()
    admitted = (ROOT / "docker" / "Dockerfile.dockerignore").read_text().split()
    stage = DOCKERFILE.split("\nFROM ")[1]
    for verb, rest in re.findall(r"^(COPY|RUN) (.*)", stage, re.M):
        words = shlex.split(rest.replace("/opt/venv", str(venv)))
        if verb == "RUN":
            program = sys.executable if words[0] == "python" else words[0]
            # Compiling every module of every dependency is slow, and shows nothing.
            quick = os.environ | {"PIP_COMPILE": "0"}
            subprocess.run([program, *words[1:]], cwd=context, env=quick, check=True)
            continue
        for source in words[:-1]:
            assert f"!{source}" in admitted
            if (ROOT / source).is_dir():
                ignore = shutil.ignore_patterns("__pycache__")
                shutil.copytree(ROOT / source, context / words[-1], ignore=ignore)
            else:
                shutil.copy(ROOT / source, context / words[-1])
    shutil.rmtree(context)
    path = f"{venv / 'bin'}:{os.environ['PATH']}"
    yield os.environ | {"PATH": path, "NUMBA_CACHE_DIR": str(folder / "numba"), "PYTHONPATH": ""}
    shutil.rmtree(venv)


class Stack:
    """Runs services as processes, with free ports of 127.0.0.1 for the stack's addresses."""

    def __init__(self, folder, variables, processes):
        self.folder, self._variables, self._processes = folder, variables, processes
        self.ports = dict(zip((19092, 9092, 9093, 50000, 8080), free_ports(5), strict=True))
        self.replacements = {"0.0.0.0": "127.0.0.1", "/state": str(folder / "state")}

    def local(self, text):
        for inside, outside in self.replacements.items():
            text = text.replace(inside, outside)
        text = re.sub(r"(?:kafka|localhost|(?<=//)):(?=\d)", "127.0.0.1:", text)
        return re.sub(r"\b(19092|909[23]|50000|8080)\b", lambda m: str(self.ports[int(m[0])]), text)

    def start_kafka(self):
        """With the settings that the image would make of its variables, and the stack's topics."""
        settings = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): self.local(str(value))
            for name, value in SERVICES["kafka"]["environment"].items()
        } | {"log.dirs": self.folder / "kafka"}
        file = self.folder / "server.properties"
        file.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        java = ["java", "-Xmx512m", "-cp", kafka_classpath()]
        storage = ["kafka.tools.StorageTool", "format", "-t", "A" * 21 + "Q", "-c", file]
        subprocess.run([*java, *storage], check=True, capture_output=True)
        self._serve("kafka", [*java, "kafka.Kafka", file], 19092)
        assert self.is_healthy("kafka")
        admin = AdminClient({"bootstrap.servers": self.local("127.0.0.1:9092")})
        topics = re.findall(r"--topic (\S+) --partitions (\d+)", SERVICES["topics"]["command"][0])
        for made in admin.create_topics([NewTopic(name, int(n)) for name, n in topics]).values():
            made.result(60)

    def command(self, name):
        service = SERVICES[name]
        return shlex.split(
            self.local(service.get("entrypoint") or f"beam-moments {service['command']}")
        )

    def start(self, name, port):
        # The traffic listens nowhere; it is given the broker's port, which is open already.
        return self._serve(name, self.command(name), port)

    def run(self, command):
        return subprocess.run(
            command,
            env=self._variables,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def is_healthy(self, name):
        _, *check = map(self.local, SERVICES[name]["healthcheck"]["test"])
        return self.run(check).returncode == 0

    def whole_row(self, server):
        def complete():
            assert server.process.poll() is None, server.tail()
            rows = json.loads(fetch(self.local("http://127.0.0.1:8080/rows"))[1])
            return [row for row in rows if not row["partial"]]

        return wait_until(complete, 240, server.tail)[-1]

    def _serve(self, name, command, port):
        log = self.folder / f"{name}.log"
        server = Server(command, self.ports[port], log, env=self._variables, cwd=self.folder)
        return self._processes.enter_context(server)


@pytest.fixture(scope="module")
def stack(image, tmp_path_factory):
    with ExitStack() as processes:
        started = Stack(tmp_path_factory.mktemp("stack"), image, processes)
        started.start_kafka()
        started.start("traffic", 19092)
        yield started


def test_the_installed_monitor_serves_the_traffic_and_passes_its_health_check(stack):
    assert not stack.is_healthy("monitor")
    with stack.start("monitor", 8080) as monitor:
        row = stack.whole_row(monitor)
        assert (row["source"], row["top"][0]["key"][:5]) == ("orders", "user-")
        assert stack.is_healthy("monitor")
        assert fetch(stack.local("http://127.0.0.1:8080/metrics"), Host="monitor:8080")[0] == 200
        assert fetch(stack.local("http://127.0.0.1:8080/static/uplot/uPlot.iife.min.js"))[0] == 200


def test_the_flink_profile_delivers_rows_to_its_dashboard(stack, tmp_path):
    with stack.start("flink-worker", 50000), closing(Flink(tmp_path)) as flink:
        assert stack.is_healthy("flink-worker")
        stack.replacements["flink-job-server:8099"] = flink.endpoint
        stack.replacements["flink-jobmanager:8081"] = flink.master
        try:
            submitted = stack.run(stack.command("flink-job"))
            assert submitted.returncode == 0, submitted.stderr
            with stack.start("flink-dashboard", 8080) as dashboard:
                assert stack.whole_row(dashboard)["top"][0]["key"].startswith("user-")
                assert stack.is_healthy("flink-dashboard")
        finally:
            flink.cancel_all()
