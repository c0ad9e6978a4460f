"""Jobs of each release, stopped with a savepoint on a real Flink and resumed by today's code."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests import cli
from tests.compatibility.releases import FIRST, SECOND, releases_since
from tests.exact_rows import by_window, millis
from tests.integration.compatibility import released
from tests.topics import HOUR, MINUTE, YESTERDAY, T

LIBRARY_JOB = Path(__file__).with_name("library_job.py")
# The releases' library jobs lose windows without these. The resumed ones are not given them.
RELEASED_OPTIONS = "--max_bundle_time_mills=200", "--finish_bundle_before_checkpointing"
# Each pair fills Flink's two slots.
PAIRS = [(release, "watch+keys") for release in releases_since(FIRST)]
PAIRS += [(release, "each+of") for release in releases_since(SECOND)]

MANY = [f"k{i}" for i in range(100_000)]
# The keys of three windows, for each of two topics. The first window gets none after the savepoint,
# so only its saved timer can close it.
BEFORE = [T, T, MANY], [2 * T, ["b"], ["c"]]
AFTER = [[], ["a", "d"], MANY[:1000]], [[], ["b"], ["d"]]


@contextmanager
def process(command, log, environment):
    with log.open("ab") as output:
        running = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
    try:
        yield running
    finally:
        running.kill()
        running.wait()


def timed(windows):
    return [(YESTERDAY + i * MINUTE, key) for i, keys in enumerate(windows) for key in keys]


def check(rows, sources):
    """`sources` maps each source that the rows should have to the number of its topic."""
    truths = {
        (source, start): moments
        for source, i in sources.items()
        for start, moments in by_window(timed(BEFORE[i]) + timed(AFTER[i]), MINUTE).items()
    }
    assert sorted((row["source"], millis(row["window_start"])) for row in rows) == sorted(truths)
    for row in rows:
        truth = truths[row["source"], millis(row["window_start"])]
        for name in row["estimates"].keys() & {"f0", "f1", "f2"}:
            lower, upper = (row["estimates"][name][end] for end in ("lower", "upper"))
            assert lower <= truth[name] <= upper, (name, row)
            assert lower == upper or (name != "f1" and truth["f0"] == len(MANY)), (name, row)


@pytest.mark.parametrize(("release", "pair"), PAIRS)
def test_jobs_go_on_from_released_savepoints(broker, flink, tmp_path, release, pair):
    topics, log = [broker.topic(1), broker.topic(1)], tmp_path / "jobs.log"
    outputs = {job: broker.topic(1) for job in pair.split("+")}
    sources = {
        "watch": {topics[0]: 0},
        "each": {topics[0]: 0, topics[1]: 1},
        "keys": {"Globally": 0, "PerKey": 0, "AmsMoment": 0},
        "of": {"Of": 0},
    }

    def start(job, where, environment, *more):
        beam_args = ["--parallelism=1", "--checkpointing_interval=1000", *more]
        if job in ("watch", "each"):
            command = [*cli.COMMAND, "watch", *sources[job], *["--each"] * (job == "each")]
            command += ["-b", broker.brokers, "--from", where, "--grace", "10m", "--idle", "off"]
            command += ["--confidence", "0.9999", "--runner", "flink"]
            command += ["--output", f"kafka:{outputs[job]}", *flink.beam_args(*beam_args)]
        else:
            command = [sys.executable, LIBRARY_JOB, job, topics[0], outputs[job], broker.brokers]
            command += [where, "--runner=PortableRunner", f"--job_endpoint={flink.endpoint}"]
            command += ["--environment_type=LOOPBACK", "--streaming", *beam_args]
        return process(command, log, environment)

    def wait_until(condition):
        return cli.wait_until(condition, 240, log.read_text)

    def rows(job):
        return [json.loads(message.value()) for message in broker.read(outputs[job])]

    def send(windows_by_topic):
        for topic, windows in zip(topics, windows_by_topic, strict=True):
            broker.send(topic, ({"key": key, "timestamp": time} for time, key in timed(windows)))

    send(BEFORE)
    with ExitStack() as stack:
        savepoints, environment = {}, released.environment(release)
        for job in outputs:
            more = f"--job_name={job}", *RELEASED_OPTIONS * (job in ("keys", "of"))
            stack.enter_context(start(job, "earliest", environment, *more))
        wait_until(lambda: len(flink.live_jobs()) == 2)
        for job in outputs:
            running = flink.running_job(job)
            sent = sum(len(timed(BEFORE[i])) for i in set(sources[job].values()))
            wait_until(
                lambda job=running, sent=sent: flink.metric(job, "beam_moments_read") == sent
            )
            savepoints[job] = flink.cancel_with_savepoint(running)
            assert not rows(job)

    send(AFTER)
    for topic in topics:
        broker.send_keys(topic, ["closes the others"], YESTERDAY + HOUR)
    with ExitStack() as stack:
        # A job that began again at the latest offsets would report nothing.
        for job, path in savepoints.items():
            stack.enter_context(start(job, "latest", None, f"--savepoint_path={path}"))
        wait_until(lambda: all(len(rows(job)) >= 3 * len(sources[job]) for job in outputs))
        flink.cancel_all()
    for job in outputs:
        check(rows(job), sources[job])
