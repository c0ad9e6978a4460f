"""Mutes: spans of time in which a source's changes are not sent.

They have their own file in the state folder, since `mute` writes it while a run holds the rest.
"""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from beam_moments.pipelines.settings.rules import covers
from beam_moments.transforms.errors import RunError, UsageError, writing_to
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice

_FILE = "mutes.json"
# Epoch milliseconds, before the year 9999.
_Millis = Annotated[int, msgspec.Meta(ge=0, lt=253_370_764_800_000)]

_log = logging.getLogger(__name__)


class Mute(msgspec.Struct, frozen=True, dict=True):
    # A name or a pattern.
    source: str
    start: _Millis
    end: _Millis
    reason: str = ""

    @cached_property
    def choice(self) -> TopicChoice:
        return TopicChoice((self.source,))


class _Stored(msgspec.Struct):
    schema: Literal[1]
    mutes: list[Mute]


class Mutes:
    """The mutes of a state folder, as its file has them at each call. With no folder, none."""

    def __init__(self, folder: str | None) -> None:
        self._file = Path(folder, _FILE) if folder else None
        self._parsed: tuple[bytes | None, list[Mute]] = None, []
        self._trouble = ""

    def muted(self, source: str, now_ms: int) -> Mute | None:
        """Returns the mute in force that ends last. A file that cannot be read mutes nothing."""
        try:
            mutes, self._trouble = self.read(), ""
        except RunError as error:
            if self._trouble != str(error):
                _log.warning("nothing is muted: %s", error)
            mutes, self._trouble = [], str(error)
        found = [m for m in mutes if m.start <= now_ms < m.end and covers(m.choice, source)]
        return max(found, key=lambda mute: mute.end, default=None)

    def read(self) -> list[Mute]:
        if self._file is None:
            return []
        try:
            if (data := self._file.read_bytes()) != self._parsed[0]:
                mutes = msgspec.json.decode(data, type=_Stored).mutes
                # This checks the patterns.
                TopicChoice(tuple(mute.source for mute in mutes))
                self._parsed = data, mutes
        except FileNotFoundError:
            return []
        except OSError as error:
            raise RunError(f"cannot read {self._file}: {error.strerror}") from None
        except (ValueError, RecursionError, UsageError) as error:
            raise RunError(
                f"{self._file} is damaged ({error}). Delete it, and mute again."
            ) from None
        return list(self._parsed[1])

    @contextmanager
    def editing(self) -> Iterator[list[Mute]]:
        """Yields the list to change, and then stores it at once. Other editors wait their turn."""
        assert self._file
        with writing_to(self._file):
            lock = os.open(self._file.with_suffix(".lock"), os.O_RDONLY | os.O_CREAT, 0o644)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield (mutes := self.read())
                draft = self._file.with_suffix(".new")
                draft.unlink(missing_ok=True)
                with draft.open("wb") as file:
                    # The run may be another user's.
                    os.fchmod(file.fileno(), 0o644)
                    file.write(msgspec.json.encode(_Stored(1, mutes)) + b"\n")
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(self._file)
            finally:
                os.close(lock)
