"""Runs lanes in step with each other: the first in this process, the rest in one process each."""

import multiprocessing
import signal
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from ...transforms.kafka.progress import Progress
from ...transforms.kafka.spec import ReadSpec
from ..errors import RunError
from ..job import Job
from ..terminal import start_logging
from .lane import Lane, Order, Step

# A forked child would inherit librdkafka's and gRPC's locks, but not the threads that hold them.
_CONTEXT = multiprocessing.get_context("spawn")


class Workers:
    def __init__(
        self,
        spec: ReadSpec,
        shares: list[Progress],
        job: Job,
        beam_args: tuple[str, ...],
        stop: threading.Event,
        on_poll: Callable[[int, int | None], None],
    ) -> None:
        self._others: list[tuple[Any, Any]] = []
        for share in shares[1:]:
            ours, theirs = _CONTEXT.Pipe()
            process = _CONTEXT.Process(
                target=_serve, args=(theirs, spec, share, job, beam_args), daemon=True
            )
            process.start()
            theirs.close()
            self._others.append((process, ours))
        self._lane = Lane(spec, shares[0], job, beam_args, stop.is_set, on_poll)

    def step(self, order: Order) -> list[Step]:
        try:
            for _, pipe in self._others:
                pipe.send(order)
            answers = [self._lane.step(order), *(pipe.recv() for _, pipe in self._others)]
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
        self._lane.close()


def _serve(
    pipe: Connection, spec: ReadSpec, share: Progress, job: Job, beam_args: tuple[str, ...]
) -> None:
    # A signal to the whole process group is the parent's to handle. It closes the pipe.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    start_logging()
    lane = Lane(spec, share, job, beam_args, stopped=lambda: False)
    try:
        while True:
            order = pipe.recv()
            try:
                answer: Step | Exception = lane.step(order)
            except Exception as error:  # noqa: BLE001 (the parent raises it)
                answer = error
            pipe.send(answer)
    except (EOFError, ConnectionError):
        lane.close()
