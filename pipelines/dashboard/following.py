"""Feeds a board from another job's output as it grows. Not imported by the server."""

import codecs
import logging
import os
import select
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from msgspec.structs import replace

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.files.lines import MAX_RECORD_BYTES, TOO_LONG_REASON
from beam_moments.pipelines.files.streams import open_stream
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.pipelines.stored.panes import Panes
from beam_moments.pipelines.stored.reading import (
    Line,
    NotARowError,
    file_rows,
    is_parquet,
    parse_row,
    topic_lines,
)
from beam_moments.pipelines.stored.shards import files_by_source, warn_of_missing_shards
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.rows.conversion import was_moments_row
from beam_moments.transforms.rows.row import Identity, Row

# A topic that starts with this many messages and no row is not a results topic.
_PATIENCE = 100
_WAIT_SECONDS = 0.2
_BACKLOG_ROWS = 20_000
_BACKLOG_SECONDS = 10
_LISTING_SECONDS = 1
# A file that changed this recently may still be being written.
_WRITING_SECONDS = 10
_REMEMBERED_PANES = 200_000
_READ_BYTES = 1 << 20
_RECENT_BYTES = 1 << 16

_log = logging.getLogger(__name__)


class _Backlog:
    """Buffers rows for the board, which sorts each delivery by time before it finds changes."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self.panes = Panes(merging=False, limit=_REMEMBERED_PANES)
        self.rows: dict[Identity, Row] = {}
        self.delivered_at = time.monotonic()

    def add(self, place: str, found: Row) -> None:
        row = self.panes.admit(place, found)
        if row and row.replaces(self.rows.get(row.identity, row)):
            self.rows[row.identity] = replace(row, sketch=None, estimator_sketches=None)

    def deliver(self) -> None:
        self._board.warning = self.panes.warning
        self._board.add(list(self.rows.values()))
        self.rows, self.delivered_at = {}, time.monotonic()

    @property
    def overdue(self) -> bool:
        return time.monotonic() > self.delivered_at + _BACKLOG_SECONDS


def follow_topic(board: Board, topic: str, kafka: KafkaAccess, stop: threading.Event) -> None:
    """Adds a topic's rows to the board. It skips a bad message, since nobody can edit one."""
    any_row, backlog = False, _Backlog(board)
    gather_until = time.monotonic() + _BACKLOG_SECONDS
    for lines in topic_lines(topic, kafka, follow=True):
        for place, text in lines:
            try:
                backlog.add(place, parse_row(place, text, topic))
                any_row = True
            except NotARowError as error:
                board.count_unreadable()
                if board.unreadable == 1:
                    _log.warning("%s Such messages are counted and passed over.", error)
                if board.unreadable >= _PATIENCE and not any_row:
                    raise RunError(
                        f"None of the first {_PATIENCE} messages of {topic} is a row. Name a job's "
                        f"--output topic, or to count this one: watch {topic} --port PORT."
                    ) from None
        # Changes are judged in order of time, and a backlog comes partition by partition.
        gathering = lines and len(backlog.rows) < _BACKLOG_ROWS and time.monotonic() < gather_until
        if stop.is_set() or not gathering:
            backlog.deliver()
        if stop.is_set():
            return


def follow_files(board: Board, arguments: Sequence[str], stop: threading.Event) -> None:
    """Follows one text file or pipe by its lines, like tail -F. Other input goes file by file."""
    paths = list(files_by_source(arguments))
    warn_of_missing_shards(paths)
    path, name = paths[0], arguments[0]
    itself = len(arguments) == 1 and path == os.path.expanduser(name)  # noqa: PTH111
    if path == "-":
        _follow_lines(board, _tail(sys.stdin.fileno(), "standard input", None, stop), name)
    elif itself and (not Path(path).is_file() or _is_plain(path)):
        try:
            while not stop.is_set():
                grows = Path(path) if Path(path).is_file() else None
                with Path(path).open("rb", buffering=0) as file:
                    _follow_lines(board, _tail(file.fileno(), path, grows, stop), name)
                if not grows:
                    break
        except OSError as error:
            raise RunError(f"Cannot read {path}: {error.strerror}.") from None
    else:
        _follow_listing(board, arguments, stop)
    stop.wait()


def _follow_lines(board: Board, batches: Iterator[list[Line]], source: str) -> None:
    backlog = _Backlog(board)
    for lines in batches:
        unordered = False
        for place, text in lines:
            backlog.add(place, row := parse_row(place, text, source))
            unordered |= was_moments_row(row)
        # Beam writes windows in any order, so its rows wait until the reading has caught up.
        if not unordered or (backlog.overdue and not Path(source).is_file()):
            backlog.deliver()
    backlog.deliver()


def _follow_listing(board: Board, arguments: Sequence[str], stop: threading.Event) -> None:
    """Reads each file whole, when it appears and whenever it changes."""
    backlog, done = _Backlog(board), dict[str, object]()
    while not stop.is_set():
        files = _listing(arguments)
        fresh = [path for path in files if done.get(path) != files[path]]
        if stale := [path for path in done if files and done[path] != files.get(path)]:
            backlog.panes.forget(stale)
            done = {path: done[path] for path in done.keys() - stale}
        for path in fresh:
            source, changed_at, _ = files[path]
            try:
                for place, row in takewhile(lambda _: not stop.is_set(), file_rows(path, source)):
                    backlog.add(place, row)
                done[path] = files[path]
            except RunError:
                if abs(time.time() - changed_at) > _WRITING_SECONDS and Path(path).exists():
                    raise
        # A sink moves its shards into place one by one, and they share their windows.
        if not fresh or backlog.overdue:
            backlog.deliver()
        stop.wait(_WAIT_SECONDS if fresh else _LISTING_SECONDS)


def _listing(arguments: Sequence[str]) -> dict[str, tuple[str, float, int]]:
    """Returns each file's source, time of change and size. Nothing, if files vanish meanwhile."""
    with suppress(UsageError, FileNotFoundError):
        files = files_by_source(arguments)
        found = {path: Path(path).stat() for path in files}
        return {path: (files[path], at.st_mtime, at.st_size) for path, at in found.items()}
    return {}


def _is_plain(path: str) -> bool:
    with open_stream(path, None) as stream:
        return stream.compression is None and b"\0" not in stream.head and not is_parquet(stream)


def _tail(file: int, name: str, path: Path | None, stop: threading.Event) -> Iterator[list[Line]]:
    """Yields the new lines, and none when it has caught up.

    It ends when a pipe does, or when the file at `path` is no longer the one being read.
    """
    number, unfinished, recent = 0, b"", b""
    while not stop.is_set():
        if not select.select([file], [], [], _WAIT_SECONDS)[0]:
            yield []
            continue
        data = os.read(file, _READ_BYTES)
        if path and _rewritten(file, recent + data):
            return
        recent = (recent + data)[-_RECENT_BYTES:]
        *texts, unfinished = (unfinished + data).split(b"\n")
        if len(unfinished) > MAX_RECORD_BYTES:
            raise RunError(f"{name}, line {number + len(texts) + 1}: {TOO_LONG_REASON}.")
        lines = [(f"{name}, line {n}", text) for n, text in enumerate(texts, number + 1)]
        number += len(texts)
        last = (f"{name}, line {number + 1}", unfinished)
        # A line without its end is usually still being written. It stays, to be read again.
        if (data and _is_row(last)) or not (data or path):
            lines.append(last)
        if lines or not data:
            yield [line for line in lines if line[1].removeprefix(codecs.BOM_UTF8).strip()]
        if not data:
            if path is None or _replaced(file, path):
                return
            stop.wait(_WAIT_SECONDS)


def _is_row(line: Line) -> bool:
    try:
        parse_row(*line)
    except NotARowError:
        return False
    return True


def _rewritten(file: int, recent: bytes) -> bool:
    """Returns whether the bytes read last have changed. A rewritten file need not be shorter."""
    return os.pread(file, len(recent), os.lseek(file, 0, os.SEEK_CUR) - len(recent)) != recent


def _replaced(file: int, path: Path) -> bool:
    try:
        return not os.path.samestat(os.fstat(file), path.stat())
    except FileNotFoundError:
        return False
