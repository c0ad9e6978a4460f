"""A SQLite file in the state folder."""

import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from beam_moments.transforms.errors import RunError, UsageError, needing_room


class Database:
    """Locked to this process, and shared by its threads.

    The first of `steps` makes the tables of version 1, and each further one makes the next version.
    """

    def __init__(self, folder: str, name: str, *steps: str) -> None:
        self._path, self._lock = Path(folder, name), threading.Lock()
        try:
            with needing_room(self._path):
                Path(folder).mkdir(parents=True, exist_ok=True)
                self._path.touch()
        except OSError as error:
            raise UsageError(f"cannot use {folder} as the state folder: {error.strerror}") from None
        self._connection = sqlite3.connect(self._path, timeout=0, check_same_thread=False)
        try:
            with self.transaction() as sql:
                sql.execute("pragma locking_mode = exclusive")
                sql.execute("pragma journal_mode = wal")
                sql.execute(f"pragma journal_size_limit = {4 << 20}")
                (version,) = sql.execute("pragma user_version").fetchone()
                if not 0 <= version <= len(steps):
                    raise RunError(f"{self._path} is from a newer release: use that one")
                if due := "".join(steps[version:]):
                    sql.executescript(f"begin; {due} pragma user_version = {len(steps)}; commit;")
        except BaseException:
            self.close()
            raise

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.checked(), self._lock, self._connection:
            yield self._connection

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Names the file in any failure to use it, or to decode what was read from it."""
        try:
            with needing_room(self._path):
                yield
        except (sqlite3.Error, msgspec.DecodeError, zlib.error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise RunError(
                    f"another run is using the state folder {self._path.parent}: "
                    "stop it, or use another"
                ) from None
            raise RunError(
                f"cannot use {self._path}: {error}. If it is damaged, restore it from a copy, "
                "or remove it to start with no history."
            ) from None

    def close(self) -> None:
        with self._lock:
            self._connection.close()
