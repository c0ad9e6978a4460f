"""Runs explain on each of the demo's incidents, as whoever is on call would."""

import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise

from beam_moments.pipelines.demo.traffic import Phase
from beam_moments.transforms.rows.row import to_datetime

# The embedded Kafka soon deletes its records, so the question is about an incident's first moments.
_MOST_MILLIS = 3_000
# For the last records of a span to arrive.
_WAIT_SECONDS = 1


def explain_incidents(
    topic: str, brokers: str, story: Mapping[int, Phase], window: int, stop: threading.Event
) -> list[str]:
    """Returns each command and what it printed. `story` has the phase of each window's start."""
    lines = []
    for phase, start, end in _onsets(story, window):
        if stop.wait(max(end / 1000 + _WAIT_SECONDS - time.time(), 0)):
            break
        since, until = (f"{to_datetime(each):%H:%M:%S}" for each in (start, end))
        arguments = ["explain", topic, "-b", brokers, "--from", since, "--to", until]
        done = subprocess.run(
            [sys.executable, "-m", "beam_moments.pipelines", *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | {"COLUMNS": str(shutil.get_terminal_size().columns)},
            check=False,
        )
        if done.returncode and stop.is_set():
            break
        lines += ["", f"Behind {phase.value}:", f"$ beam-moments {' '.join(arguments)}"]
        lines += done.stdout.splitlines()
    return lines


def _onsets(story: Mapping[int, Phase], window: int) -> Iterator[tuple[Phase, int, int]]:
    """Yields the start of each incident, no longer than the normal traffic before it."""
    runs = [(phase, list(starts)) for phase, starts in groupby(story, story.__getitem__)]
    for (before, calm), (phase, starts) in pairwise(runs):
        if before is Phase.NORMAL:
            length = min(window * min(len(calm), len(starts)), _MOST_MILLIS)
            yield phase, starts[0], starts[0] + length
