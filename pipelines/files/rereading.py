"""Lets a command read a pipe more than once."""

import shutil
import sys
import tempfile
from contextlib import ExitStack, nullcontext
from pathlib import Path

from beam_moments.pipelines.files.paths import STANDARD_INPUT
from beam_moments.transforms.errors import RunError, writing_temporary_files


def rereadable(path: str, stack: ExitStack) -> str:
    """Returns the path of a file as it is. A pipe is copied to a file, which `stack` removes."""
    if path != STANDARD_INPUT and Path(path).is_file():
        return path
    try:
        piped = nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise RunError(f"Cannot read {path}: {error.strerror}.") from None
    with piped as pipe, writing_temporary_files():
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
        with copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
    return str(copy)
