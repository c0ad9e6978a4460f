"""A worker process. It sets up logging before it loads Beam, which logs as it loads."""

from multiprocessing.connection import Connection

from beam_moments.pipelines.runners.direct.light_import import import_beam
from beam_moments.pipelines.terminal.flags import as_flag
from beam_moments.pipelines.terminal.text import start_logging
from beam_moments.transforms.rows.collector import collect_rarely, freeze_loaded
from beam_moments.transforms.text.messages import use_spelling


def serve(pipe: Connection) -> None:
    """Receives a Worker's arguments, then answers each StepRequest until the pipe is closed."""
    collect_rarely()
    start_logging()
    use_spelling(as_flag)
    import_beam()
    from beam_moments.pipelines.runners.direct.worker import StepResult, Worker

    try:
        spec, job, beam_args = pipe.recv()
        worker = Worker(spec, job, beam_args, stopped=lambda: False)
        freeze_loaded()
        while True:
            request = pipe.recv()
            try:
                answer: dict[str, StepResult] | Exception = worker.step(request)
            except Exception as error:  # noqa: BLE001 (the parent raises it)
                answer = error
            pipe.send(answer)
    except (EOFError, ConnectionError):
        return
