"""What Flink itself says of a job, over its REST API. Beam's job server knows less."""

import json
import logging
import time
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any

_ENDED = ("CANCELED", "FAILED", "FINISHED")
_CANCEL_SECONDS = 15
# Beam's own client ignores the environment's proxies too.
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))

_log = logging.getLogger(__name__)


class NoAnswerError(Exception):
    def __init__(self, url: str, reason: object) -> None:
        super().__init__(f"no Flink answers at {url}: {getattr(reason, 'strerror', 0) or reason}")
        self.reason = reason


@dataclass(frozen=True)
class JobStatus:
    id: str
    state: str
    tasks: int
    started_tasks: int

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def running(self) -> bool:
        """Whether all tasks have started: RUNNING includes waiting for slots or Python workers."""
        return self.state == "RUNNING" and self.started_tasks == self.tasks


class FlinkApi:
    """A REST client for one job. Create it before submitting, to ignore older jobs of that name.

    Only the constructor raises NoAnswerError. Later, an unanswered request gives None or False.
    """

    def __init__(self, url: str, job_name: str) -> None:
        self.url, self._name = url.rstrip("/"), job_name
        try:
            self.version = str(self._request("/config")["flink-version"])
            self._earlier = {job["jid"] for job in self._request("/jobs/overview")["jobs"]}
        except (KeyError, TypeError):
            raise NoAnswerError(self.url, "the server there is something else") from None

    def job(self) -> JobStatus | None:
        for job in self._ask("/jobs/overview").get("jobs", []):
            if job["name"] == self._name and job["jid"] not in self._earlier:
                tasks = job["tasks"]
                started = tasks["running"] + tasks["finished"]
                return JobStatus(job["jid"], job["state"], tasks["total"], started)
        return None

    def last_failure(self, job: JobStatus) -> tuple[int, str] | None:
        """Returns the time and the stack trace of the job's latest failure, if any."""
        history = self._ask(f"/jobs/{job.id}/exceptions").get("exceptionHistory", {})
        return max(
            ((e["timestamp"], e["stacktrace"]) for e in history.get("entries", [])), default=None
        )

    def checkpoints_in_memory(self, job: JobStatus) -> bool:
        config = self._ask(f"/jobs/{job.id}/checkpoints/config")
        return bool(config.get("checkpoint_storage") == "JobManagerCheckpointStorage")

    def retained_checkpoint(self, job: JobStatus) -> str | None:
        """The path of an ended job's last checkpoint, if that is still there."""
        latest = self._ask(f"/jobs/{job.id}/checkpoints").get("latest", {}).get("completed")
        if not latest or latest.get("discarded"):
            return None
        # One that is in memory has "<checkpoint-not-externally-addressable>".
        path: str = latest.get("external_path") or "<"
        return None if path.startswith("<") else path

    def cancel(self) -> bool:
        """Cancels the job, waits, and returns whether it is known to have ended."""
        job, deadline = self.job(), time.monotonic() + _CANCEL_SECONDS
        if job and not job.ended:
            self._ask(f"/jobs/{job.id}?mode=cancel", "PATCH")
        while job and not job.ended and time.monotonic() < deadline:
            time.sleep(0.1)
            job = self.job()
        return bool(job and job.ended)

    def _ask(self, path: str, method: str = "GET") -> Any:
        try:
            return self._request(path, method)
        except NoAnswerError as error:
            _log.debug("%s", error)
            return {}

    def _request(self, path: str, method: str = "GET") -> Any:
        try:
            request = urllib.request.Request(self.url + path, method=method)
            with _OPENER.open(request, timeout=10) as response:
                return json.load(response)
        except json.JSONDecodeError:
            raise NoAnswerError(self.url, "the server there is something else") from None
        except (OSError, ValueError, HTTPException) as error:
            raise NoAnswerError(self.url, getattr(error, "reason", error)) from None
