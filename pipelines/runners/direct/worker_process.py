"""A worker process. It sets up logging before it loads Beam, which logs as it loads."""

import gc
from multiprocessing.connection import Connection

from beam_moments.pipelines.runners.direct.light_import import import_beam
from beam_moments.pipelines.terminal.text import start_logging


def serve(pipe: Connection) -> None:
    """Takes a lane's arguments, and then answers each order until the pipe is closed."""
    # As in the parent: what is being loaded all stays, so collecting is in vain.
    gc.set_threshold(50_000)
    start_logging()
    import_beam()
    from beam_moments.pipelines.runners.direct.worker import StepResult, Worker

    try:
        spec, job, beam_args = pipe.recv()
        worker = Worker(spec, job, beam_args, stopped=lambda: False)
        gc.freeze()
        while True:
            request = pipe.recv()
            try:
                answer: dict[str, StepResult] | Exception = worker.step(request)
            except Exception as error:  # noqa: BLE001 (the parent raises it)
                answer = error
            pipe.send(answer)
    except (EOFError, ConnectionError):
        return
