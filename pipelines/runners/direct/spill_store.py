"""Holds a bounded run's partial windows: the recently used in memory, the rest in a temp file."""

import heapq
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from beam_moments.transforms.errors import RunError, writing_temporary_files
from beam_moments.transforms.rows.adding_up import Window, windows_of
from beam_moments.transforms.rows.partial_windows import (
    Evicted,
    PartialWindow,
    PartialWindows,
    first_end,
)
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches
from beam_moments.transforms.windows import gathering
from beam_moments.transforms.windows.gathering import Gatherer, WindowRuns
from beam_moments.transforms.windows.slicing import AFTER_ALL, Windows

# Reading back holds one block of each sorted run of records (`lot`). The first run is cut into this
# many, and each later one into one more, so that memory grows only with the log of the run count.
_BLOCKS = 256
_PACKED = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_ALONE = pa.ipc.IpcReadOptions(use_threads=False)


class SpillStore:
    """Spills to disk. Unsketched records are put in window order by an external merge sort."""

    def __init__(self, sketch_config: SketchConfig, window_spec: Windows | None) -> None:
        self._sketch_config, self._window_spec = sketch_config, window_spec
        self._warm = PartialWindows(sketch_config, window_spec)
        # The last eviction is kept as is, so what is in memory at the end need not go to the file.
        self._latest = Evicted()
        self._lots = 0
        self._file: sqlite3.Connection | None = None

    def add(self, evicted: Evicted) -> None:
        if not evicted:
            return
        earlier, self._latest = self._latest, evicted
        while earlier.records:
            self._write("records", self._blocks(earlier.records.pop()))
        for part in earlier.in_order(self._sketch_config):
            self._warm.add(*part)
            if parts := self._warm.evict().parts:
                self._write("parts", ((e.start, e.stop, e.step, s.to_bytes()) for e, s in parts))

    def windows(self) -> Iterator[Window]:
        """Every window, in order. Call it once, after the last `add`."""
        held, self._latest = self._latest, Evicted()
        held.extend(self._warm.take_all())
        parts = held.in_order(self._sketch_config)
        if self._file:
            parts = heapq.merge(self._stored_parts(), self._stored_records(), parts, key=first_end)
        return windows_of(parts, self._window_spec)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _blocks(self, lot: WindowRuns) -> Iterator[tuple[int, pa.Buffer]]:
        """Cuts a sorted run into compressed blocks, each with the index of its first window."""
        self._lots += 1
        size = gathering.MOST_BYTES / (_BLOCKS + self._lots)
        rows = int(size * lot.batch.num_rows / lot.batch.nbytes) + 1
        starts = np.arange(0, lot.batch.num_rows, rows)
        firsts = lot.firsts[np.searchsorted(np.cumsum(lot.sizes), starts, side="right")]
        for start, first in zip(starts.tolist(), firsts.tolist(), strict=True):
            stream = pa.BufferOutputStream()
            with pa.ipc.new_stream(stream, lot.batch.schema, options=_PACKED) as writer:
                writer.write_batch(lot.batch.slice(start, rows))
            yield first, stream.getvalue()

    def _stored_records(self) -> Iterator[PartialWindow]:
        if self._window_spec is None:
            return
        waiting = Gatherer(self._window_spec)
        for first, block in self._read("records"):
            if waiting.is_full:
                yield from self._sketch_up_to(first, waiting)
            waiting.add(pa.ipc.open_stream(block, options=_ALONE).read_next_batch())
        yield from self._sketch_up_to(AFTER_ALL, waiting)

    def _sketch_up_to(self, first: int, waiting: Gatherer) -> Iterator[PartialWindow]:
        """Sketches the records whose first window is at most `first`; no unread one is earlier."""
        due = Evicted()
        for records in waiting.take():
            ready, early = records.split(int(np.searchsorted(records.firsts, first, side="right")))
            due.records.append(ready)
            if early:
                waiting.put_back(early.batch)
        return due.in_order(self._sketch_config)

    def _stored_parts(self) -> Iterator[PartialWindow]:
        for *ends, data in self._read("parts"):
            yield range(*ends), WindowSketches.from_bytes(data)

    def _write(self, table: str, rows: Iterable[tuple[Any, ...]]) -> None:
        with _reporting():
            self._file = self._file or _open()
            for row in rows:
                self._file.execute(f"INSERT INTO {table} VALUES (?{', ?' * (len(row) - 1)})", row)

    def _read(self, table: str) -> Iterator[Any]:
        if self._file:
            with _reporting():
                yield from self._file.execute(f"SELECT * FROM {table} ORDER BY first")


def _open() -> sqlite3.Connection:
    """Opens a temporary database, unlinked at once so nothing is left however the process ends."""
    with tempfile.NamedTemporaryFile(prefix="beam-moments-") as file:
        database = sqlite3.connect(file.name, check_same_thread=False)
        database.executescript(
            """
            PRAGMA page_size = 16384;
            PRAGMA journal_mode = OFF;
            PRAGMA synchronous = OFF;
            PRAGMA locking_mode = EXCLUSIVE;
            CREATE TABLE parts (first INTEGER, stop INTEGER, step INTEGER, sketches BLOB);
            CREATE INDEX parts_in_order ON parts (first);
            CREATE TABLE records (first INTEGER, block BLOB);
            CREATE INDEX records_in_order ON records (first);
            """
        )
    return database


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        with writing_temporary_files():
            yield
    except sqlite3.Error as error:
        raise RunError(
            f"cannot set finished windows aside in {tempfile.gettempdir()}: {error}. "
            "Use a longer --window or a smaller --profile."
        ) from None
