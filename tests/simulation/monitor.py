"""The real loop, lanes, readers and state folder, on a fake cluster.

Beam's engine, fsync and the worker processes are left out: lanes take turns in this process.
"""

import json
import threading
from collections import defaultdict
from dataclasses import replace
from unittest.mock import patch

from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.jobs.from_options import make_job, make_topics, state_fingerprint
from beam_moments.pipelines.outputs.destinations import Outputs
from beam_moments.pipelines.runners.direct import topics, worker, worker_pool
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.rows.partial_windows import PartialWindows

WINDOW = 5_000


class Killed(BaseException):
    """As kill -9: nothing is delivered or saved after it."""


def kill():
    raise Killed


class _Engine:
    def __init__(self, sketch_config, window_spec, beam_args):
        self._parts = defaultdict(lambda: PartialWindows(sketch_config, window_spec))

    def run_sources(self, windowed_batches, collect):
        for source, windowed in windowed_batches:
            self._parts[source].count(windowed)
        while self._parts:
            source, parts = self._parts.popitem()
            collect(source, parts.take_all())


class _Worker:
    """Stands in for a worker's process and for the pipe to it."""

    def __init__(self):
        self._worker = self._order = None

    def send(self, message):
        if self._worker is None:
            self._worker = worker.Worker(*message, stopped=lambda: False)
        else:
            self._order = message

    def recv(self):
        return self._worker.step(self._order)

    close = kill = join = lambda self: None


class Monitor:
    """One command, which can be run again and again. It keeps the rows of all its runs."""

    def __init__(self, cluster, *sources, live=True, state=None, **options):
        self.cluster, self.live = cluster, live
        self.rows, self.statuses, self.before_writing = [], [], lambda: None
        defaults = {"window": WINDOW, "grace": 3_000, "idle": 4_000, "from_": "earliest"}
        self.options = Options(
            sources=sources, brokers="fake:9092", state=state and str(state), **defaults | options
        )

    def run(self, until=None, **changes):
        """`until` is in seconds after the simulation's start. Returns False if it was killed."""
        options, clock = replace(self.options, **changes), self.cluster.clock
        job = make_job(options, topics=True, live=self.live)
        source = make_topics(options, live=self.live)
        spec = replace(source.read_spec(job), client=self.cluster, clock=clock)
        self.accounts, stop = RunAccounts(job.row_builder.fields), threading.Event()
        if until is not None:
            clock.at(until, stop.set)
        run = topics.TopicRun(
            options.execution,
            job,
            spec,
            state_fingerprint(options, job, source),
            Outputs([self._write]),
            self.accounts,
            self.statuses.append,
        )
        try:
            with (
                patch.object(worker, "Engine", _Engine),
                patch.object(worker_pool, "_start", lambda: (_Worker(),) * 2),
                patch("os.fsync"),
            ):
                run.run(stop)
        except Killed:
            return False
        return True

    @property
    def counts(self):
        return [(row["records"], row["partial"]) for row in self.rows]

    def _write(self, rows):
        self.before_writing()
        self.rows += [json.loads(row.to_json()) for row in rows]
