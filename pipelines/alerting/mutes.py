"""Mutes: spans of time in which a source's changes are not sent.

They have their own file in the state folder, since `mute` writes it while a run holds the rest.
"""

import fcntl
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from beam_moments.pipelines.settings.rules import covers, listed
from beam_moments.transforms.errors import RunError, UsageError, writing_to
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice

_FILE = "mutes.json"
# A run that was down when a mute ended still needs to know of it.
_KEPT_MILLIS = 7 * 86_400_000
# The year 9999.
LAST_MILLIS = 253_370_764_800_000
_Millis = Annotated[int, msgspec.Meta(ge=0, lt=LAST_MILLIS)]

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
        """Returns the mute in force that ends last."""
        mute = self._last_begun(source, now_ms)
        return mute if mute and now_ms < mute.end else None

    def last_end(self, source: str, now_ms: int) -> int | None:
        """Returns the latest end, past or future, of the source's mutes that have begun."""
        mute = self._last_begun(source, now_ms)
        return mute.end if mute else None

    def add(self, added: Sequence[Mute], now_ms: int) -> None:
        """Each replaces that of its name or pattern which starts with it, or is now in force."""
        with self._editing(now_ms) as mutes:
            for new in added:
                same = [mute for mute in mutes if mute.source == new.source]
                _cut(mutes, [m for m in same if max(m.start, now_ms) == new.start < m.end], now_ms)
                mutes.append(new)

    def end(self, sources: Sequence[str], now_ms: int) -> None:
        """Ends the mutes of these names or patterns, and calls off their planned ones."""
        with self._editing(now_ms) as mutes:
            lasting = [mute for mute in mutes if mute.end > now_ms]
            names = list(dict.fromkeys(mute.source for mute in lasting))
            if absent := [source for source in sources if source not in names]:
                remedy = (
                    f"Name one as it was given: {listed(names)}" if names else "Nothing is muted"
                )
                raise UsageError(f"there is no mute of {absent[0]!r}. {remedy}")
            _cut(mutes, [mute for mute in lasting if mute.source in sources], now_ms)

    def _last_begun(self, source: str, now_ms: int) -> Mute | None:
        found = [m for m in self.readable() if m.start <= now_ms and covers(m.choice, source)]
        return max(found, key=lambda mute: mute.end, default=None)

    def readable(self) -> list[Mute]:
        """Like `read`, but a file that cannot be read gets a warning and mutes nothing."""
        try:
            mutes, self._trouble = self.read(), ""
        except RunError as error:
            if self._trouble != str(error):
                _log.warning("nothing is muted: %s", error)
            mutes, self._trouble = [], str(error)
        return mutes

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
    def _editing(self, now_ms: int) -> Iterator[list[Mute]]:
        """Yields the list to change, and then stores it at once. Other editors wait their turn."""
        assert self._file
        with writing_to(self._file):
            lock = os.open(self._file.with_suffix(".lock"), os.O_RDONLY | os.O_CREAT, 0o644)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield (mutes := [m for m in self.read() if m.end > now_ms - _KEPT_MILLIS])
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


def _cut(mutes: list[Mute], chosen: Sequence[Mute], at: int) -> None:
    """Ends the chosen mutes at that time, or removes those that would not have begun."""
    for mute in chosen:
        mutes.remove(mute)
        if mute.start <= at:
            mutes.append(msgspec.structs.replace(mute, end=at))
