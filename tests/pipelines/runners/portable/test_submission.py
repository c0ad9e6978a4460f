"""Submitting and following a job, against stand-ins for Flink's REST API and Beam's job server."""

import json
import logging
import os
import signal
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.metrics.execution import MetricKey, MetricResult
from apache_beam.metrics.metricbase import MetricName
from apache_beam.options.pipeline_options import FlinkRunnerOptions

from beam_moments.pipelines.runners.portable import failures, runner_options, submission
from tests.cli import wait_until
from tests.pipelines.in_process import command

ELSEWHERE = "--environment_type=DOCKER"
TRACE = """java.lang.RuntimeException: Error received from SDK harness
\tat org.apache.beam.Somewhere.run(Somewhere.java:1)
Caused by: java.lang.RuntimeException: Traceback (most recent call last):
  File "reader.py", line 1, in poll
ModuleNotFoundError: No module named 'beam_moments'

\tat org.apache.beam.Elsewhere.run(Elsewhere.java:2)
\t... 3 more
"""


class Cluster:
    """Flink at `master`, and the result that Beam gives for a job submitted to it."""

    state = "RUNNING"

    def __init__(self, master):
        self.master, self.endpoint = f"--flink_master={master}", f"--job_endpoint={master}"
        self.options, self.steps, self.ended = None, None, threading.Event()
        self.jobs, self.asked = {}, []
        # What Flink makes of the job, and what happens then.
        self.arrives, self.then = {"state": "RUNNING", "running": 4}, lambda: None
        self.answers = {
            "/config": {"flink-version": "1.20.3"},
            "/jobs/new/checkpoints": {"latest": {"completed": {"external_path": "file:/chk-7"}}},
        }

    def add_job(self, jid, name, state, running):
        tasks = {"total": 4, "running": running, "finished": 0}
        self.jobs[jid] = {"jid": jid, "name": name, "state": state, "tasks": tasks}

    def fail(self, time):
        entries = [{"timestamp": time, "stacktrace": TRACE}]
        self.answers["/jobs/new/exceptions"] = {"exceptionHistory": {"entries": entries}}

    def answer(self, method, path):
        self.asked.append(path)
        if method == "PATCH":
            self.jobs[path.split("/")[2].partition("?")[0]]["state"] = "CANCELED"
        overview = {"/jobs/overview": {"jobs": list(self.jobs.values())}}
        return (overview | self.answers).get(path, {})

    def await_polls(self, path):
        """Returns once a question that was asked from now on has been dealt with."""
        before = self.asked.count(path)
        wait_until(lambda: self.asked.count(path) > before + 1)

    def submit(self, pipeline):
        self.steps = pipeline.to_runner_api().components.transforms
        self.options = pipeline.options.get_all_options(retain_unknown_options=True)
        if self.arrives:
            self.add_job("new", self.options["job_name"], **self.arrives)
        return self

    def wait_until_finish(self):
        self.then()
        self.ended.wait()

    def cancel(self):
        self.ended.set()


@pytest.fixture
def cluster(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def reply(self):
            body = json.dumps(cluster.answer(self.command, self.path)).encode()
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_PATCH = reply  # noqa: N815

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        cluster = Cluster(f"127.0.0.1:{server.server_port}")
        monkeypatch.setattr(beam.Pipeline, "run", lambda pipeline: cluster.submit(pipeline))
        monkeypatch.setattr(submission, "silence_worker_threads", lambda: None)
        monkeypatch.setattr(failures, "POLL_SECONDS", 0.01)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield cluster
        cluster.ended.set()
        server.shutdown()


@pytest.fixture
def no_flink():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"--flink_master=127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def watch(kafka, capfd):
    topic, output = kafka.topic(), kafka.topic()

    def run(*arguments, status=0, name="watch"):
        given = [name, topic, "-b", kafka.brokers, "--runner", "flink", "-o", f"kafka:{output}"]
        return " ".join(command(capfd, *given, *arguments, status=status).stderr.split())

    return run


def stop():
    os.kill(os.getpid(), signal.SIGTERM)


def test_a_detached_job_is_confirmed_by_flink_and_left_to_its_restarts(cluster, watch):
    said = watch("--detach", "--", cluster.master, ELSEWHERE)
    assert "It goes on running. To stop it, run `flink cancel new`" in said
    assert "warning" not in said
    assert "number_of_execution_retries" not in cluster.options
    assert cluster.options["externalized_checkpoints_enabled"]
    assert cluster.options["retain_externalized_checkpoints_on_cancellation"]
    assert cluster.options["flink_version"] == "1.20"


def test_the_command_gets_the_librarys_protection(cluster, watch):
    said = watch("--detach", "--", cluster.master, ELSEWHERE)
    assert "set for Flink" in said
    assert cluster.options["finish_bundle_before_checkpointing"]
    assert "shutdown_sources_after_idle_ms" not in cluster.options
    unsafe = "--checkpointing_mode=AT_LEAST_ONCE"
    assert "records twice" in watch("--", cluster.master, ELSEWHERE, unsafe, status=2)


def test_a_restore_that_may_drop_open_windows_is_warned_of_or_with_a_fanout_refused(cluster, watch):
    restore = "--savepoint_path=file:/saved", "--allow_non_restored_state"
    arguments = "--detach", "--", cluster.master, ELSEWHERE, *restore
    assert "drops the open windows" in watch(*arguments)
    assert "Leave that option out" in watch("--fanout", "2", *arguments, status=2)


def test_a_fanout_adds_its_steps_and_is_refused_on_the_direct_runner(cluster, watch):
    watch("--fanout", "1", "--detach", "--", cluster.master, ELSEWHERE)
    assert any("Merge-Spread" in step for step in cluster.steps)
    said = watch("--fanout", "4", "--runner", "direct", name="scan", status=2)
    assert "--fanout is for --runner flink or prism" in said


@pytest.mark.parametrize(
    ("windows", "timers"),
    [("1s", False), ("day --timezone Asia/Tokyo", True), ("1h --every 5s", True)],
)
def test_a_watch_without_checkpoints_merges_on_arrival_by_its_real_windows(
    cluster, watch, windows, timers
):
    watch(
        "--window", *windows.split(), "--to", "latest", "--detach", "--", cluster.master, ELSEWHERE
    )
    assert any("MergeOnArrival" in step for step in cluster.steps) == timers


@pytest.mark.parametrize(
    ("flags", "url"),
    [
        ("jobmanager", "http://jobmanager:8081"),
        ("http://jobmanager", "http://jobmanager:8081"),
        ("https://jobmanager/", "https://jobmanager:8081/"),
        ("http://jobmanager:80", "http://jobmanager:80"),
        ("[::1]", "http://[::1]:8081"),
        ("https://jobmanager --flink_submit_uber_jar", "https://jobmanager"),
    ],
)
def test_flink_is_asked_at_the_port_that_beam_will_use(flags, url):
    assert runner_options.rest_url(FlinkRunnerOptions(["--flink_master", *flags.split()])) == url


def test_an_address_of_flink_with_a_bad_port_is_a_usage_error(watch):
    assert "HOST:PORT" in watch("--", "--flink_master=127.0.0.1:http", ELSEWHERE, status=2)


def test_the_users_version_and_retention_win(cluster, watch):
    cluster.answers["/config"] = {"flink-version": "1.20-vendor"}
    own = "--flink_version=1.19", "--externalized_checkpoints_enabled"
    watch("--detach", "--", cluster.master, ELSEWHERE, *own)
    assert cluster.options["flink_version"] == "1.19"
    assert "retain_externalized_checkpoints_on_cancellation" not in cluster.options


def test_a_flink_that_beam_has_no_job_server_for_is_refused(cluster, watch):
    cluster.answers["/config"] = {"flink-version": "1.14.6"}
    assert "runs Flink 1.14" in watch("--", cluster.master, ELSEWHERE, status=2)
    assert cluster.options is None


def test_without_flinks_address_a_detached_job_is_unconfirmed(cluster, watch):
    said = watch("--detach", "--", cluster.endpoint, ELSEWHERE)
    assert "unconfirmed" in said
    assert "goes on running" not in said


def test_nothing_is_submitted_to_a_flink_that_is_not_there(cluster, no_flink, watch):
    for arguments in (["--detach", "--", cluster.endpoint], ["--"]):
        assert "no Flink answers at" in watch(*arguments, no_flink, ELSEWHERE, status=1)
    cluster.answers["/config"] = {"status": "ok"}
    assert "something else" in watch("--detach", "--", cluster.master, ELSEWHERE, status=1)
    assert cluster.options is None


def test_an_earlier_job_of_the_same_name_is_neither_confirmed_nor_cancelled(
    cluster, watch, monkeypatch
):
    monkeypatch.setattr(submission, "START_SECONDS", 0)
    cluster.add_job("old", "mine", "RUNNING", 4)
    cluster.arrives = None
    said = watch("--detach", "--", cluster.master, ELSEWHERE, "--job_name=mine", status=1)
    assert "has not reached" in said
    assert cluster.jobs["old"]["state"] == "RUNNING"


def test_a_job_that_waits_for_slots_is_not_said_to_run(cluster, watch, monkeypatch):
    monkeypatch.setattr(submission, "START_SECONDS", 0)
    cluster.arrives["running"] = 1
    storage = {"checkpoint_storage": "JobManagerCheckpointStorage"}
    cluster.answers["/jobs/new/checkpoints/config"] = storage
    said = watch("--detach", "--", cluster.master, ELSEWHERE)
    assert "only 1 of its 4 tasks" in said
    assert "checkpoints in memory" in said
    assert "goes on running" not in said
    # A scan's later stages wait for its first.
    cluster.jobs.clear()
    assert "goes on running" in watch("--detach", "--", cluster.master, ELSEWHERE, name="scan")


def test_a_detached_job_that_fails_as_it_starts_is_cancelled(cluster, watch):
    cluster.fail(1)
    said = watch("--detach", "--", cluster.master, ELSEWHERE, status=1)
    assert said.endswith("as it started: ModuleNotFoundError: No module named 'beam_moments'")
    assert cluster.jobs["new"]["state"] == "CANCELED"


def test_each_restart_is_told_once_and_a_stop_names_the_checkpoint(cluster, watch):
    def fail_twice():
        for time in (1, 2):
            cluster.fail(time)
            cluster.await_polls("/jobs/new/exceptions")
        stop()

    cluster.then = fail_twice
    said = watch("--", cluster.master, ELSEWHERE)
    assert said.count("Flink restarts it: ModuleNotFoundError") == 2
    assert said.endswith("--savepoint_path=file:/chk-7")


def test_without_flinks_address_the_workers_failures_are_told(cluster, watch):
    def fail():
        log = logging.getLogger("apache_beam.runners.worker.sdk_worker")
        wait_until(lambda: log.handlers)
        log.error("Error processing instruction 1.\nKafkaAccessError: no access [while running]")
        stop()

    cluster.then = fail
    said = watch("--", cluster.endpoint)
    assert "a worker failed: no access" in said
    assert "while running" not in said


def test_options_that_beam_finds_invalid_are_a_usage_error(cluster, watch):
    said = watch("--", cluster.endpoint, "--environment_type=EXTERNAL", status=2)
    assert "external_service_address is required" in said


def test_a_field_that_no_file_has_is_refused_before_submission(cluster, capfd, tmp_path):
    (tmp_path / "a.csv").write_text("user,n\nann,1\n")
    arguments = "scan", tmp_path / "a.csv", "--field", "usr", "--runner", "flink"
    assert "usr" in command(capfd, *arguments, status=2).stderr
    assert cluster.options is None


def test_a_counter_of_zero_that_the_runner_reports_only_as_committed_is_zero():
    counters = [
        MetricResult(MetricKey("Read", MetricName("beam_moments", name)), committed, None)
        for name, committed in (("read", 5), ("late", 0))
    ]
    result = SimpleNamespace(metrics=lambda: SimpleNamespace(query=lambda: {"counters": counters}))
    reader = submission._accounts(result, ("k",)).reader
    assert (reader.read, reader.late) == (5, 0)
