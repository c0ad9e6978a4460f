"""Files of rows: one that a scan replaces when it succeeds, and one that a watch adds to."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import msgspec

from beam_moments.pipelines.terminal.stopping import on_hangup
from beam_moments.pipelines.terminal.streams import write_all
from beam_moments.transforms.errors import writing_to

_ROW_START = b'{"schema":'


@contextmanager
def replacing(path: Path) -> Iterator[Callable[[bytes], None]]:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    with writing_to(path):
        file = draft.open("wb", buffering=0)
    try:
        yield writing_to(path)(partial(write_all, file.fileno()))
        with writing_to(path):
            # A network disk may say only now that it is full.
            file.close()
            draft.replace(path)
    finally:
        with suppress(OSError):
            file.close()
        draft.unlink(missing_ok=True)


@contextmanager
def appending(path: Path) -> Iterator[Callable[[bytes], None]]:
    """Opens the file anew for each write, so it may be moved, deleted or emptied at any time."""

    def create() -> None:
        # A failure is reported by the next write.
        with suppress(OSError):
            path.open("ab").close()

    append = writing_to(path)(partial(_append, path))
    with on_hangup(create):
        append(b"")
        yield append


def _append(path: Path, data: bytes) -> None:
    """Appends, and repeats if the file was rotated meanwhile: it may be compressed already."""
    while True:
        with path.open("a+b", buffering=0) as file:
            _end_last_line(file)
            is_new = not file.seek(0, os.SEEK_END)
            write_all(file.fileno(), data)
            if not data:
                return
            os.fsync(file.fileno())
            if is_new:
                _sync_folder(path.resolve().parent)
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    return


def _sync_folder(folder: Path) -> None:
    """Makes a new file's name outlast a power cut, where the file system allows it."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _end_last_line(file: BinaryIO) -> None:
    """Ends the last line, or cuts a half row left by a kill: a restart writes that row again."""
    start, tail = file.seek(0, os.SEEK_END), b""
    while start and b"\n" not in tail:
        size = min(start, 2**20 if tail else 1)
        start = file.seek(start - size)
        tail = file.read(size) + tail
    last = tail.rpartition(b"\n")[2]
    if not last:
        return
    try:
        msgspec.json.decode(last)
    except ValueError:
        if last[: len(_ROW_START)] == _ROW_START[: len(last)]:
            file.truncate(start + len(tail) - len(last))
            return
    file.write(b"\n")
