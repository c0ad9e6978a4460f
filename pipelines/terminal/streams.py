"""Standard output, whose failure ends the run, and standard error, whose failure does not.

Neither is buffered, so a failure shows at the write and nothing is left to fail at exit.
"""

import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

from beam_moments.transforms.errors import writing_to


class _Output(io.FileIO):
    def write(self, data: Any) -> int:
        with writing_to("standard output"):
            write_all(self.fileno(), data)
        return len(data)


class _Log(io.FileIO):
    def write(self, data: Any) -> int:
        with suppress(OSError):
            write_all(self.fileno(), data)
        return len(data)


def write_all(file: int, data: bytes) -> None:
    """Writes until all is written: a nearly full disk takes part, and fails only the next write."""
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(file, rest) :]


def guard_streams() -> None:
    """Replaces the two streams, unless the caller has redirected them. A closed input is empty."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:
            # It is closed. The next file to be opened would get its number, and librdkafka's log.
            os.set_inheritable(os.open(os.devnull, os.O_RDONLY), True)
    sys.stdin = sys.stdin or io.TextIOWrapper(io.BufferedReader(io.FileIO(0, closefd=False)))
    if sys.stdout is sys.__stdout__:
        sys.stdout = _text(_Output(1, "w", closefd=False), sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _text(_Log(2, "w", closefd=False), sys.stderr)


def _text(file: io.FileIO, before: TextIO | None) -> TextIO:
    encoding = before.encoding if before else None
    return io.TextIOWrapper(file, encoding, "backslashreplace", write_through=True)
