"""Every window of a user's own job arrives and is exact, with only the options a user would give.

With BEAM_MOMENTS_EVERY_CASE=1, each case is also run on Flink as a job of its own.
"""

import json
import os
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count, product

import pytest
from confluent_kafka import Producer

from tests import cli
from tests.exact_rows import by_window, reported, tally
from tests.integration.portable import users_job
from tests.integration.portable.users_job import TICK, keys_at
from tests.integration.servers.fetching import prism_binary
from tests.topics import YESTERDAY

CHECKPOINTS = "--checkpointing_interval=3000"
# A job begins so far in the past. It must then give so much more, as it happens.
PAST, SPAN = 20_000, 30_000
JOBS = [
    (["kafka:1:1:grouped", "clock:10:10"], []),
    (["kafka:6:2", "clock:1:1:grouped"], [CHECKPOINTS]),
    # Only the longer windows are merged on arrival.
    (["kafka:6:2:fanout", "clock:10:10:fanout"], []),
]
if os.environ.get("BEAM_MOMENTS_EVERY_CASE"):
    every = product(
        ["kafka", "clock"],
        ["1:1", "10:10", "6:2"],
        ["", ":grouped", ":fanout"],
        [[], [CHECKPOINTS]],
    )
    JOBS += [([f"{source}:{windows}{more}"], options) for source, windows, more, options in every]


def f012(keys):
    counts = Counter(keys).values()
    return [len(counts), sum(counts), sum(n * n for n in counts)]


def expected(case, start, end):
    """The answers for each name and window, of the windows that lie between these times."""
    _, size, slide, *more = case.split(":")
    size, slide, answers = 1000 * int(size), 1000 * int(slide), {}
    for first in range(start + -start % slide, end - size + 1, slide):
        keys = [key for time in range(first, first + size, TICK) for key in keys_at(time)]
        whole = f012(keys)
        groups = [f012(key for key in keys if len(key) == n) for n in set(map(len, keys))]
        own = {"Of": [whole], "Globally": [whole], "PerKey": sorted(groups)}
        own["AmsMoment"] = [[whole[2], whole[2]]]
        own |= {f"after {name}": [whole[2]] for name in own}
        own |= {"GroupByKey": [len(keys)]} if "grouped" in more else {}
        answers |= {(case, name, first): answer for name, answer in own.items()}
    return answers


@contextmanager
def live_traffic(broker, topic, start):
    """Sends the past at once, and then each tick at its time."""
    enough, ticks = threading.Event(), count(start, TICK)
    producer = Producer({**broker.config, "enable.idempotence": True})

    def send(tick):
        for i, key in enumerate(keys_at(tick)):
            producer.produce(topic, key=key, timestamp=tick, partition=i % 2)
        producer.flush()

    def produce():
        for tick in ticks:
            if enough.wait(max(tick / 1000 - time.time(), 0)):
                return
            send(tick)

    for _ in range(PAST // TICK):
        send(next(ticks))
    thread = threading.Thread(target=produce)
    thread.start()
    try:
        yield
    finally:
        enough.set()
        thread.join()


class Job:
    def __init__(self, broker, folder, cases):
        self.broker, self.cases, self.log = broker, cases, folder / "job.log"
        self.topic, self.output = broker.topic(2), broker.topic(1)
        self.start = 1000 * int(time.time()) - PAST

    @contextmanager
    def running(self, beam_args, end=None):
        given = {name: getattr(self, name) for name in ("cases", "topic", "output", "start")}
        given |= {"brokers": self.broker.brokers, "end": end}
        command = [sys.executable, users_job.__file__, json.dumps(given), *beam_args]
        # A scan stops where the topic ended when the job began, so the past must be there first.
        with live_traffic(self.broker, self.topic, self.start), self.log.open("wb") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
            try:
                yield
            finally:
                self.process.kill()
                self.process.wait()

    def answers(self):
        found = defaultdict(list)
        for message in self.broker.read(self.output):
            *window, answer = json.loads(message.value())
            found[tuple(window)].append(answer)
        return {window: sorted(answers) for window, answers in found.items()}

    def check(self, end):
        """Waits for every window up to `end`."""
        truth = {k: v for case in self.cases for k, v in expected(case, self.start, end).items()}

        def arrived():
            found = self.answers()
            return all(len(found.get(window, ())) >= len(truth[window]) for window in truth)

        # The comparison below says more than a time-out would.
        with suppress(AssertionError):
            cli.wait_until(lambda: self.process.poll() is not None or arrived(), pause=1)
        found = self.answers()
        missing = Counter(window[:2] for window in truth if window not in found)
        wrong = {w: (found[w], truth[w]) for w in truth if w in found and found[w] != truth[w]}
        print(f"{len(truth)} answers: {missing.total()} missing, {len(wrong)} wrong")
        assert (missing, wrong) == ({}, {}), self.log.read_text()[-3000:]


@pytest.mark.parametrize(("cases", "options"), JOBS, ids=" ".join)
def test_every_window_comes_while_the_job_runs_on_flink(broker, flink, tmp_path, cases, options):
    """The end of the input would let out rows that were held back, so this job has none."""
    job = Job(broker, tmp_path, cases)
    with job.running([*flink.library_args(), *options]):
        # The job is past its backlog when it gives its first answer.
        cli.wait_until(lambda: job.answers() or job.process.poll(), 180, job.log.read_text, pause=1)
        job.check(1000 * int(time.time()) + SPAN)
        assert job.process.poll() is None
        assert not options or flink.checkpoints(flink.running_job())
    assert job.log.read_text().count("set for Flink") == 1


@pytest.mark.parametrize(
    ("runner", "cases", "options"),
    [
        ("flink", ["list:6:2:grouped", "scan:1:1"], []),
        ("flink", ["kafka:1:1:grouped", "scan:10:10"], [CHECKPOINTS]),
        ("prism", ["list:6:2:grouped", "scan:1:1"], []),
        ("prism", ["kafka:1:1:grouped", "scan:10:10"], []),
    ],
    ids=["flink-batch", "flink-checkpoints", "prism-batch", "prism-streaming"],
)
def test_a_job_with_an_end_gives_every_window_and_ends(
    broker, request, tmp_path, runner, cases, options
):
    """A source that follows does not make the one after it follow too."""
    job = Job(broker, tmp_path, cases)
    beam_args = ["--runner=PrismRunner", f"--prism_location={prism_binary()}"]
    if runner == "flink":
        beam_args = request.getfixturevalue("flink").library_args()
    with job.running([*beam_args, *options], end=job.start + PAST):
        assert job.process.wait(240) == 0, job.log.read_text()[-3000:]
    job.check(job.start + PAST)
    assert ("set for Flink" in job.log.read_text()) == bool(options)


def test_a_watch_with_an_end_and_checkpoints_gives_every_row_and_ends(broker, flink):
    """Checkpoints that wait for the end of the job expire here, as they would in a long run."""
    topic = broker.topic(2)
    timed = [(YESTERDAY + 1000 * i // 60, f"k{i * i % 47}") for i in range(3000 * 60)]
    records = ({"key": k, "timestamp": t, "partition": i % 2} for i, (t, k) in enumerate(timed))
    broker.send(topic, records)
    arguments = [topic, "-b", broker.brokers, "--json", "--window", "1s", "--from", "earliest"]
    arguments += ["--to", datetime.now(UTC).isoformat(), "--runner", "flink"]
    beam_args = flink.beam_args(CHECKPOINTS, "--checkpoint_timeout_millis=2000")
    done = cli.run("watch", *arguments, *beam_args)
    assert reported(cli.rows_of(done.stdout)) == by_window(timed, 1000)
    assert tally(done.stderr)["counted"] == len(timed)
    assert "Flink restarts it" not in done.stderr
