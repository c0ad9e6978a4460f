"""Submits the job, follows it, and stops it."""

import logging
import threading
import time
from typing import Any

import grpc

from beam_moments.pipelines.jobs.accounting import RunAccounts
from beam_moments.pipelines.runners.portable.failures import cause, check_storage, report_restarts
from beam_moments.pipelines.runners.portable.loopback import Inbox
from beam_moments.pipelines.runners.portable.runner_options import Target
from beam_moments.pipelines.settings.choices import Execution
from beam_moments.pipelines.terminal.text import announce, say, silence_worker_threads
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE
from beam_moments.transforms.windows.slicing import POLL_COUNTS

# How long --detach waits for the job to run.
START_SECONDS = 180

_log = logging.getLogger(__name__)


def run_job(
    pipeline: Any,
    target: Target,
    execution: Execution,
    fields: tuple[str, ...],
    stop: threading.Event,
    inbox: Inbox,
) -> None:
    silence_worker_threads()
    result = _submit(pipeline, target, execution.runner)
    ended, failures = threading.Event(), []

    def follow() -> None:
        try:
            result.wait_until_finish()
        except Exception as error:  # noqa: BLE001 (reported below, by the main thread)
            failures.append(error)
        ended.set()

    threading.Thread(target=follow, daemon=True).start()
    where = f"the job server {target.endpoint}" if target.endpoint else execution.runner.title()
    say(f"submitted the job {target.job_name} to {where}")
    if execution.detach and _leave_running(result, target, ended, stop):
        return
    with report_restarts(target):
        while not (ended.wait(0.1) or stop.is_set() or inbox.error):
            pass
    if inbox.error or not ended.is_set():
        _cancel(result, target, execution.runner)
        if inbox.error:
            raise inbox.error
        if not target.streaming:
            raise RunError("stopped before the end of the scan")
    elif failures:
        raise RunError(f"the job failed: {cause(str(failures[0]))}{_how_to_resume(target)}")
    elif result.state != "DONE":
        raise RunError(f"the job ended as {result.state}{_how_to_resume(target)}")
    else:
        accounts = _accounts(result, fields)
        if not target.streaming:
            accounts.check_counted()
        inbox.release()
        announce("\n".join(accounts.closing_lines()))


def _submit(pipeline: Any, target: Target, runner: str) -> Any:
    try:
        return pipeline.run()
    except (grpc.FutureTimeoutError, grpc.RpcError) as error:
        reason = error.details() if isinstance(error, grpc.RpcError) else "no answer"
        raise RunError(
            f"cannot submit to the job server {target.endpoint or 'that Beam started'}: {reason}"
        ) from None
    except (RuntimeError, OSError, ValueError) as error:
        remedy = (
            "--prism_location=PATH"
            if runner == "prism"
            else "--job_endpoint=HOST:PORT or --flink_job_server_jar=PATH"
        )
        raise RunError(
            f"cannot start {runner.title()}: {cause(str(error))}\n"
            f"Where Beam cannot fetch or start it, add after --: {remedy}"
        ) from None


def _leave_running(
    result: Any, target: Target, ended: threading.Event, stop: threading.Event
) -> bool:
    """Waits for the job to start. False if it ended first, or the command was stopped."""
    flink, job, deadline = target.flink, None, time.monotonic() + START_SECONDS
    while not (ended.wait(0.2) or stop.is_set()):
        if flink is None:
            # A job server says this before it has tried Flink.
            if result.state == "RUNNING":
                _log.warning(
                    "the job is unconfirmed: the job server took it, but does not tell whether "
                    "Flink did. Look for %s with `flink list`, and stop it with `flink cancel ID`. "
                    "With a --flink_master that answers here, this command checks for itself.",
                    target.job_name,
                )
                return True
            continue
        job, late = flink.job() or job, time.monotonic() > deadline
        if job and (failure := flink.last_failure(job)):
            _cancel(result, target, "flink")
            raise RunError(f"the job failed as it started: {cause(failure[1])}")
        # The stages of a batch job run one after another.
        running = job and (job.running if target.streaming else job.started_tasks > 0)
        if job and not job.ended and (running or late):
            check_storage(flink, job)
            how = f"To stop it, run `flink cancel {job.id}`."
            if running:
                say(f"It goes on running. {how}")
            else:
                _log.warning(
                    "Flink has the job, but only %d of its %d tasks have started. "
                    "The others wait for slots or for Python workers. %s",
                    job.started_tasks,
                    job.tasks,
                    how,
                )
            return True
        if late and job is None:
            _cancel(result, target, "flink")
            raise RunError(f"the job has not reached {flink.url} in {START_SECONDS} s")
    return False


def _cancel(result: Any, target: Target, runner: str) -> None:
    """Cancels the job through Flink's API too: Beam's job server may leave Flink's job running."""
    cancelled = target.flink.cancel() if target.flink else runner == "prism"
    try:
        result.cancel()
    except (grpc.RpcError, RuntimeError) as error:
        _log.debug("the job server did not cancel the job: %s", error)
    if cancelled:
        say(f"cancelled the job {target.job_name}{_how_to_resume(target)}")
    else:
        say(
            "asked the job server to cancel, which may leave it running. To stop it, find "
            f"{target.job_name} with `flink list` and run `flink cancel ID`; "
            "a [local] job ends with its job server."
        )


def _how_to_resume(target: Target) -> str:
    flink = target.flink
    if flink and (job := flink.job()) and job.ended and (path := flink.retained_checkpoint(job)):
        return f"\nTo go on from its last checkpoint, add after --: --savepoint_path={path}"
    return ""


def _accounts(result: Any, fields: tuple[str, ...]) -> RunAccounts:
    accounts = RunAccounts(fields)
    for counter in result.metrics().query()["counters"]:
        namespace, name = counter.key.metric.namespace, counter.key.metric.name
        field = namespace.removeprefix(f"{METRICS_NAMESPACE}.")
        reader = namespace == METRICS_NAMESPACE and name in POLL_COUNTS
        if account := accounts.reader if reader else accounts.fields.get(field):
            # Beam gives None for a committed count of zero that has no attempted one beside it.
            setattr(account, name, getattr(account, name) + (counter.result or 0))
    return accounts
