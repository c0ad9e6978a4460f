"""Runs the command line as users do, in a process of its own."""

import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

MODULE = "beam_moments.pipelines"
COMMAND = [sys.executable, "-m", MODULE]


def run(*arguments, status=0, timeout=240, **options):
    """Returns the finished process, having checked its status and that it left no traceback."""
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def rows_of(text):
    return [json.loads(line) for line in text.splitlines()]


def scan(*arguments, **options):
    return rows_of(run("scan", "--json", *arguments, **options).stdout)


@contextmanager
def repeating(action, pause):
    """Calls `action` in a thread after each pause, until the block ends."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(pause):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def wait_until(condition, seconds=120, explain=lambda: "", pause=0.05):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"not within {seconds} s. {explain()}"
        time.sleep(pause)
    return result


class Running:
    """A command in the background. Leaving the `with` block kills it."""

    def __init__(self, *arguments, **options):
        self.process = subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self._out, self._err = [], []
        pipes = (self.process.stdout, self._out), (self.process.stderr, self._err)
        self._threads = [threading.Thread(target=self._collect, args=pair) for pair in pipes]
        for thread in self._threads:
            thread.start()

    @staticmethod
    def _collect(pipe, lines):
        with pipe:
            for line in pipe:
                lines.append(line)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def stdout(self):
        return "".join(self._out)

    @property
    def stderr(self):
        return "".join(self._err)

    @property
    def rows(self):
        return rows_of(self.stdout)

    def wait_for(self, condition, seconds=120):
        def met():
            ended = not any(thread.is_alive() for thread in self._threads)
            result = condition()
            assert result or not ended, f"the command ended early: {self.stderr}"
            return result

        return wait_until(met, seconds, lambda: self.stderr + self.stdout[-2000:])

    def wait_for_message(self, text, seconds=120):
        self.wait_for(lambda: text in self.stderr, seconds)

    def finish(self, status=0, seconds=120):
        """Waits for the command to end by itself."""
        wait_until(lambda: self.process.poll() is not None, seconds, lambda: self.stderr)
        for thread in self._threads:
            thread.join(10)
        assert "Traceback" not in self.stderr, self.stderr
        assert self.process.returncode == status, self.stderr

    def stop(self, number=signal.SIGTERM, status=0):
        self.process.send_signal(number)
        self.finish(status)
