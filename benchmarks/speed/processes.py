"""Runs a command, and notes its time and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

_Input = TypeVar("_Input")

# A child starts with its parent's peak memory on record, so a small one stands between.
_REPORT_USAGE = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(f"{usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}")
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str


def timed(command: list[object]) -> Run:
    with tempfile.TemporaryFile() as output, tempfile.NamedTemporaryFile("r") as usage:
        began = time.perf_counter()
        wrapper = [sys.executable, "-S", "-c", _REPORT_USAGE, usage.name, *map(str, command)]
        done = subprocess.run(wrapper, stdout=output, stderr=subprocess.PIPE, text=True)
        seconds = time.perf_counter() - began
        if done.returncode:
            raise SystemExit(done.stderr)
        output.seek(0)
        cpu, kilobytes = usage.read().split()
        return Run(seconds, float(cpu), 1024 * int(kilobytes), output.read().decode())


def cpu_seconds(pid: int) -> float:
    """The processor time that a running process has used so far."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def after_start_up(
    module: str,
    arguments: Callable[[_Input], list[object]],
    tiny: _Input,
    full: _Input,
    *,
    by_cpu: bool = False,
) -> tuple[float, str]:
    """The seconds that a program takes longer on `full` than on `tiny`, and what it prints.

    Both follow an unmeasured run on `tiny` in the same process. Imports vary by more than a
    file takes to scan, so the difference between two processes would be mostly noise.
    """
    runs = json.dumps([list(map(str, arguments(each))) for each in (tiny, tiny, full)])
    done = timed([sys.executable, "-m", "benchmarks.speed.warm", module, runs])
    _, small, large = json.loads(done.output)
    fixed, seconds, output = small[by_cpu], large[by_cpu], large[-1]
    if seconds <= fixed:
        raise SystemExit("the input is too small to time: raise --records")
    return seconds - fixed, output
