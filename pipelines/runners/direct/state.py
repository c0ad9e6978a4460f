"""The state folder: offsets and open sketches in one file, replaced atomically."""

import fcntl
import os
import struct
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from beam_moments.transforms.errors import RunError, UsageError, needing_room, writing_to
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.rows.window_sketches import WindowSketches

_FILE = "state.bin"
_MAGIC = b"BMST"
# Version 1 holds one source, and version 2 any number of topics that are each a source.
_ONE, _EACH = 1, 2
_TOPICS = "the topics"
# The magic number, the version, and the CRC-32 of the MessagePack body that follows.
_HEADER = struct.Struct("<4sII")


class _Source(msgspec.Struct):
    progress: Progress
    windows: dict[int, bytes]


class _OneSource(_Source):
    settings: dict[str, str]


class _Body(msgspec.Struct):
    settings: dict[str, str]
    sources: dict[str, _Source]


@dataclass(frozen=True)
class Saved:
    progress: Progress
    windows: dict[int, WindowSketches]


class StateFolder:
    """Holds a lock on the folder until the process ends or `close` is called."""

    def __init__(self, folder: str, settings: dict[str, str]) -> None:
        self._folder, self._settings = Path(folder), settings
        self._file = self._folder / _FILE
        self._sources: dict[str, _Source] = {}
        # Each source's watermark, cursors and gaps at its last `update`. A change needs a save.
        self._positions: dict[str, object] = {}
        try:
            with needing_room(folder):
                self._folder.mkdir(parents=True, exist_ok=True)
            self._handle = os.open(self._folder, os.O_RDONLY)
        except OSError as error:
            raise UsageError(f"cannot use {folder} as the state folder: {error.strerror}") from None
        try:
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise RunError(
                f"another run is using the state folder {folder}: stop it, or use another"
            ) from None

    def load(
        self, same_topics: Callable[[Progress], bool] = lambda saved: False
    ) -> dict[str, Saved] | None:
        """Returns the state by source, if any. `same_topics` may accept a changed topic list."""
        try:
            body = _read(self._file)
            before, now = body.settings.get(_TOPICS, ""), self._settings[_TOPICS]
            if (
                before != now
                and before in body.sources
                and same_topics(body.sources[before].progress)
            ):
                body = _Body(body.settings | {_TOPICS: now}, {now: body.sources[before]})
            self._check_settings(body.settings)
            saved = {
                name: Saved(
                    each.progress,
                    {e: WindowSketches.from_bytes(w) for e, w in each.windows.items()},
                )
                for name, each in body.sources.items()
            }
        except FileNotFoundError:
            return None
        except OSError as error:
            raise RunError(f"cannot read {self._file}: {error.strerror}") from None
        except ValueError as error:
            raise RunError(
                f"the state in {self._file} is damaged ({error}), and is left as it was. "
                "Restore it from a copy, or use a new folder with --from."
            ) from None
        self._sources = body.sources
        return saved

    def update(
        self, name: str, progress: Progress, windows: dict[int, WindowSketches], changed: set[int]
    ) -> bool:
        """Stages a source for the next save, and returns whether it has changed enough to need one.

        `changed` names the windows that differ from when it was last staged.
        """
        known = self._sources[name].windows if name in self._sources else {}
        encoded = {
            end: sketches.to_bytes() if end in changed or end not in known else known[end]
            for end, sketches in windows.items()
        }
        self._sources[name] = _Source(progress, encoded)
        cursors = [(cursor.offset, cursor.topic_id, cursor.deleted) for cursor in progress.cursors]
        before, self._positions[name] = (
            self._positions.get(name),
            (progress.watermark, cursors, progress.gaps),
        )
        return bool(changed) or before != self._positions[name]

    def save(self, names: Iterable[str]) -> None:
        """Saves these sources as last staged by `update`, and forgets any other."""
        sources = self._sources = {name: self._sources[name] for name in names}
        self._positions = {name: self._positions[name] for name in sources}
        if one := sources.get(self._settings[_TOPICS]):
            version = _ONE
            body = msgspec.msgpack.encode(_OneSource(one.progress, one.windows, self._settings))
        else:
            version, body = _EACH, msgspec.msgpack.encode(_Body(self._settings, sources))
        draft = self._file.with_suffix(".tmp")
        with writing_to(self._file):
            with draft.open("wb") as file:
                file.write(_HEADER.pack(_MAGIC, version, zlib.crc32(body)))
                file.write(body)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._file)
            os.fsync(self._handle)

    def close(self) -> None:
        os.close(self._handle)

    def _check_settings(self, saved: dict[str, str]) -> None:
        differences = [
            f"{name} was {saved.get(name, 'not set')} "
            f"and is now {self._settings.get(name, 'not set')}"
            for name in saved | self._settings
            if saved.get(name) != self._settings.get(name)
        ]
        remedy = "Use the same settings, or another folder."
        if "--to" in saved and saved["--to"] != self._settings.get("--to"):
            remedy += (
                " A time of day or an age moves with the clock: to keep the saved span, "
                f"leave out --from and give --to {saved['--to'].split()[0]}."
            )
        if differences:
            raise UsageError(
                f"the state in {self._folder} was saved under other settings: "
                f"{'; '.join(differences)}.\n{remedy}"
            )


def saved_sources(folder: str) -> list[str]:
    """Returns the names of the saved sources, or none if they cannot be read. It takes no lock."""
    try:
        return list(_read(Path(folder, _FILE)).sources)
    except (OSError, ValueError, RunError):
        return []


def _read(file: Path) -> _Body:
    data = file.read_bytes()
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise ValueError("it does not begin as a state file does")
    _, version, checksum = _HEADER.unpack_from(data)
    if version not in (_ONE, _EACH):
        raise RunError(
            f"the state in {file} has format version {version}, and this release reads "
            f"{_ONE} and {_EACH}: it is damaged, or from a newer release."
        )
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise ValueError("its checksum does not match")
    if version == _EACH:
        return msgspec.msgpack.decode(body, type=_Body)
    one = msgspec.msgpack.decode(body, type=_OneSource)
    return _Body(one.settings, {one.settings.get(_TOPICS, ""): one})
