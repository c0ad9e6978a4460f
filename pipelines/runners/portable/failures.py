"""Reports the failures that a streaming job survives, since Flink restarts it silently."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from beam_moments.pipelines.runners.portable.flink_api import FlinkApi, JobStatus
from beam_moments.pipelines.runners.portable.runner_options import Target

POLL_SECONDS = 2.0

_EXPECTED = re.compile(r"(?:RunError|UsageError|KafkaAccessError|SettingsError): (.+)")
# Flink's own message goes on to suggest dropping that state.
_UNCLAIMED_STATE = "Cannot map checkpoint/savepoint state"
_WORKER_LOG = "apache_beam.runners.worker.sdk_worker"

_log = logging.getLogger(__name__)


def cause(text: str) -> str:
    """The line that matters, out of a Python traceback inside a Java one."""
    if _UNCLAIMED_STATE in text:
        return (
            "the savepoint is of a job with other steps. Give the options that it was made with: "
            "--fanout may change its number, but not come or go. Or start a new job, with --from "
            "at the start of the oldest open window."
        )
    lines = _EXPECTED.findall(text) or re.findall(r"(?m)^(?:Caused by: )?(\S.*)", text)
    return str(lines[-1]).partition(" [while running")[0][:500] if lines else "no reason given"


def check_storage(flink: FlinkApi, job: JobStatus) -> None:
    if flink.checkpoints_in_memory(job):
        _log.warning(
            "Flink keeps this job's checkpoints in memory, where they are limited to 5 MB and end "
            "with the job. Set state.checkpoints.dir on the cluster."
        )


@contextmanager
def report_restarts(target: Target) -> Iterator[None]:
    """Logs a streaming job's failures: from Flink's API, or else from in-process workers' logs."""
    left, listener = threading.Event(), _WorkerFailures(logging.ERROR)
    if target.streaming and target.flink:
        threading.Thread(target=_poll, args=(target.flink, left), daemon=True).start()
    elif target.streaming:
        logging.getLogger(_WORKER_LOG).addHandler(listener)
    try:
        yield
    finally:
        left.set()
        logging.getLogger(_WORKER_LOG).removeHandler(listener)


def _poll(flink: FlinkApi, left: threading.Event) -> None:
    told, checked = None, False
    while not left.wait(POLL_SECONDS):
        if (job := flink.job()) is None or job.ended:
            continue
        if job.running and not checked:
            check_storage(flink, job)
            checked = True
        if (failure := flink.last_failure(job)) and failure != told:
            _log.warning("the job failed, and Flink restarts it: %s", cause(failure[1]))
            told = failure


class _WorkerFailures(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _log.warning("a worker failed: %s", cause(record.getMessage()))
