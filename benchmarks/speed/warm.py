"""Runs a module as a program several times in one process, and prints each run's time and output.

Run as: warm MODULE RUNS, where RUNS is a JSON list with the arguments of each run.
"""

import json
import os
import runpy
import sys
import tempfile
import time


def run(module: str, arguments: list[str]) -> tuple[float, float, str]:
    """Returns the run's seconds, by the clock and of CPU, and its output."""
    sys.argv = [module, *arguments]
    with tempfile.TemporaryFile("w+") as output:
        os.dup2(output.fileno(), sys.stdout.fileno())
        began, used = time.perf_counter(), time.process_time()
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise
        sys.stdout.flush()
        seconds = time.perf_counter() - began, time.process_time() - used
        output.seek(0)
        return *seconds, output.read()


if __name__ == "__main__":
    module, runs = sys.argv[1:]
    with os.fdopen(os.dup(sys.stdout.fileno()), "w") as report:
        json.dump([run(module, arguments) for arguments in json.loads(runs)], report)
