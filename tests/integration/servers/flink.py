"""A real Flink on loopback: a job manager, a task manager with two slots, and Beam's job server."""

import json
import os
import signal
import sys
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from tests.cli import wait_until
from tests.integration.servers.fetching import flink_classpath
from tests.integration.servers.process import Server, free_ports

_OPENED = "lang lang.reflect util util.concurrent.atomic io net nio time"
OPENED_PACKAGES = [*(f"java.{name}" for name in _OPENED.split()), "sun.nio.ch"]
JOB_SERVER = "org.apache.beam.runners.flink.FlinkJobServerDriver"


def java(*arguments, classpath=flink_classpath):
    opens = [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in OPENED_PACKAGES]
    return ["java", "-Xmx2g", "-XX:+UseSerialGC", *opens, "-cp", classpath(), *arguments]


class Flink:
    def __init__(self, folder):
        self.folder = folder
        rest, rpc, jobs, tasks = free_ports(4)
        self.master, self.endpoint = f"127.0.0.1:{rest}", f"127.0.0.1:{jobs}"
        settings = {
            "jobmanager.rpc.address": "127.0.0.1",
            "jobmanager.bind-host": "127.0.0.1",
            "jobmanager.rpc.port": rpc,
            "rest.address": "127.0.0.1",
            "rest.bind-address": "127.0.0.1",
            "rest.port": rest,
            "taskmanager.host": "127.0.0.1",
            "taskmanager.bind-host": "127.0.0.1",
            "taskmanager.rpc.port": tasks,
            "taskmanager.numberOfTaskSlots": 2,
            # Flink's start script would work these out.
            "taskmanager.cpu.cores": 2,
            "taskmanager.memory.task.heap.size": "1g",
            "taskmanager.memory.task.off-heap.size": "256m",
            "taskmanager.memory.framework.heap.size": "128m",
            "taskmanager.memory.framework.off-heap.size": "128m",
            "taskmanager.memory.managed.size": "256m",
            "taskmanager.memory.network.min": "64m",
            "taskmanager.memory.network.max": "64m",
            "taskmanager.memory.jvm-metaspace.size": "256m",
            "taskmanager.memory.jvm-overhead.min": "192m",
            "taskmanager.memory.jvm-overhead.max": "192m",
            "state.checkpoints.dir": (folder / "checkpoints").as_uri(),
            "metrics.fetcher.update-interval": 500,
            "web.refresh-interval": 500,
            "io.tmp.dirs": folder,
        }
        (folder / "flink-conf.yaml").write_text("".join(f"{k}: {v}\n" for k, v in settings.items()))
        runtime = "org.apache.flink.runtime"
        job_server = [
            "--job-port",
            jobs,
            "--artifact-port",
            0,
            "--expansion-port",
            -1,
            "--job-host",
            "127.0.0.1",
        ]
        job_server += ["--flink-master", self.master, "--artifacts-dir", folder / "artifacts"]
        commands = {
            "jobmanager": (
                java(
                    f"{runtime}.entrypoint.StandaloneSessionClusterEntrypoint",
                    "--configDir",
                    folder,
                ),
                rest,
            ),
            "taskmanager": (
                java(f"{runtime}.taskexecutor.TaskManagerRunner", "--configDir", folder),
                tasks,
            ),
            "jobserver": (java(JOB_SERVER, *job_server), jobs),
        }
        with ExitStack() as stack:
            self.servers = {
                name: stack.enter_context(Server(command, port, folder / f"{name}.log"))
                for name, (command, port) in commands.items()
            }
            wait_until(lambda: self.ask("/overview")["slots-total"] == 2)
            self.close = stack.pop_all().close

    def beam_args(self, *more):
        return [
            "--",
            f"--job_endpoint={self.endpoint}",
            f"--flink_master={self.master}",
            "--parallelism=2",
            *more,
        ]

    def library_args(self):
        """What a user's own program needs to reach this Flink, and no more."""
        return ["--runner=PortableRunner", "--environment_type=LOOPBACK", *self.beam_args()[1:]]

    def ask(self, path, method="GET", body=None):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.master}{path}", data, method=method)
        with urllib.request.urlopen(request, timeout=30) as response:
            return json.load(response)

    def live_jobs(self):
        ended = ("FINISHED", "CANCELED", "FAILED")
        return [
            job["jid"] for job in self.ask("/jobs/overview")["jobs"] if job["state"] not in ended
        ]

    def running_job(self, name=None):
        """The only one, or the only one of this name."""

        def running():
            jobs = self.ask("/jobs/overview")["jobs"]
            return [j["jid"] for j in jobs if j["state"] == "RUNNING" and name in (None, j["name"])]

        (job,) = wait_until(running)
        return job

    def checkpoints(self, job):
        """The completed ones among the last ten, oldest first."""
        history = self.ask(f"/jobs/{job}/checkpoints")["history"]
        return [
            checkpoint for checkpoint in reversed(history) if checkpoint["status"] == "COMPLETED"
        ]

    def metric(self, job, suffix):
        """The sum over all tasks of the metrics whose names end so."""
        total = 0
        for vertex in self.ask(f"/jobs/{job}")["vertices"]:
            path = f"/jobs/{job}/vertices/{vertex['id']}/subtasks/metrics"
            names = [m["id"] for m in self.ask(path) if m["id"].endswith(suffix)]
            if names:
                total += sum(m["sum"] for m in self.ask(f"{path}?get={quote(','.join(names))}"))
        return total

    def cancel_with_savepoint(self, job):
        order = {"target-directory": (self.folder / "savepoints").as_uri(), "cancel-job": True}
        path = f"/jobs/{job}/savepoints"
        request = self.ask(path, "POST", order)["request-id"]
        outcome = wait_until(lambda: self.ask(f"{path}/{request}").get("operation"))
        wait_until(lambda: job not in self.live_jobs())
        return outcome["location"]

    @contextmanager
    def holding_jobs_back(self):
        """Jobs can be submitted, but none of their tasks starts until the block ends."""
        self.servers["taskmanager"].process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.servers["taskmanager"].process.send_signal(signal.SIGCONT)

    def cancel_all(self):
        for job in self.live_jobs():
            self.ask(f"/jobs/{job}?mode=cancel", "PATCH")
        wait_until(lambda: not self.live_jobs())


class WorkerPool(Server):
    """Beam's pool of Python workers, each a process of its own, as beside a real task manager."""

    def __init__(self, folder):
        (self.port,) = free_ports(1)
        module = "apache_beam.runners.worker.worker_pool_main"
        command = [sys.executable, "-m", module, f"--service_port={self.port}"]
        environment = {
            **os.environ,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }
        super().__init__(command, self.port, folder / "workers.log", env=environment)
        self.beam_args = [
            "--environment_type=EXTERNAL",
            f"--environment_config=127.0.0.1:{self.port}",
        ]

    def workers(self):
        """The ids of the processes that the pool has started."""
        lists = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        return [int(child) for children in lists for child in children.read_text().split()]

    def kill(self):
        for worker in self.workers():
            with suppress(ProcessLookupError):
                os.kill(worker, signal.SIGKILL)
        super().kill()
