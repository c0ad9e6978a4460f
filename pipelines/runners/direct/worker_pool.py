"""Runs workers in lockstep: the first in this process, the rest in one process each."""

import multiprocessing
import signal
import threading
from dataclasses import replace
from multiprocessing import resource_tracker
from typing import Any

from beam_moments.pipelines.runners.direct.engine import Collect
from beam_moments.pipelines.runners.direct.worker import OnPoll, StepRequest, StepResult, Worker
from beam_moments.pipelines.runners.direct.worker_process import serve
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.rows.job import Job

# A forked child would inherit librdkafka's and gRPC's locks, but not the threads that hold them.
_CONTEXT = multiprocessing.get_context("spawn")


class WorkerPool:
    """Steps all workers together. `add`, `tell` and `remove` take effect at the next step."""

    def __init__(
        self,
        spec: ReadSpec,
        count: int,
        job: Job,
        beam_args: tuple[str, ...],
        stop: threading.Event,
        on_poll: OnPoll | None,
    ) -> None:
        self._requests = [StepRequest() for _ in range(count)]
        self._turn = 0
        self._others = [_start() for _ in range(count - 1)]
        for _, pipe in self._others:
            pipe.send((spec, job, beam_args))
        self._worker = Worker(spec, job, beam_args, stop.is_set, on_poll)

    def add(self, name: str, progress: Progress) -> list[int]:
        """Splits a source among the workers, round-robin, and returns their numbers."""
        workers = []
        for share in progress.split(len(self._requests)):
            workers.append(self._turn % len(self._requests))
            self._requests[workers[-1]].added[name] = share
            self._turn += 1
        return workers

    def tell(self, name: str, workers: list[int], closed: int, due: int) -> None:
        for worker in workers:
            self._requests[worker].windows[name] = closed, due

    def remove(self, name: str, workers: list[int]) -> None:
        for worker in workers:
            self._requests[worker].windows.pop(name, None)
            self._requests[worker].removed.append(name)

    def step(self, seconds: float, collect: Collect | None = None) -> list[dict[str, StepResult]]:
        first, *others = (replace(request, seconds=seconds) for request in self._requests)
        self._requests = [StepRequest() for _ in self._requests]
        try:
            for (_, pipe), request in zip(self._others, others, strict=True):
                pipe.send(request)
            answers = [
                self._worker.step(first, collect),
                *(pipe.recv() for _, pipe in self._others),
            ]
        except (EOFError, ConnectionError):
            raise RunError(
                "a worker process ended unexpectedly; it may have run out of memory"
            ) from None
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    def close(self) -> None:
        # Workers hold nothing that needs saving.
        for process, pipe in self._others:
            pipe.close()
            process.kill()
            process.join()
        self._worker.close()


def _start() -> tuple[Any, Any]:
    """Starts a worker process with stop signals blocked, since the parent handles them."""
    # Starting the tracker unblocks them.
    resource_tracker.ensure_running()
    ours, theirs = _CONTEXT.Pipe()
    process = _CONTEXT.Process(target=serve, args=(theirs,), daemon=True)
    before = signal.pthread_sigmask(
        signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    )
    try:
        process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    theirs.close()
    return process, ours
