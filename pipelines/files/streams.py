"""A file's bytes, decompressed. Compression is known by the first bytes, not by the name."""

import gzip
import io
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pyarrow as pa

from beam_moments.pipelines.files.paths import STANDARD_INPUT
from beam_moments.transforms.errors import RunError

_HEAD_BYTES = 4096
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    # The second form is a skippable frame, which parallel compressors put first.
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
}


class ByteStream(io.RawIOBase):
    """Bytes whose start, `head`, can be looked at first. A read is short only at the end."""

    def __init__(
        self,
        source: Any,
        name: str,
        compression: str | None = None,
        on_bytes: Callable[[int], None] | None = None,
    ) -> None:
        self.name = name
        self.compression = compression
        self._source = source
        self._on_bytes = on_bytes
        self.head = self._unread = self._read_source(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def at_end(self) -> bool:
        self._unread = self._unread or self._read_source(1)
        return not self._unread

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            return self.readall()
        data, self._unread = self._unread[:size], self._unread[size:]
        if len(data) < size:
            data += self._read_source(size - len(data))
        if self._on_bytes is not None and data:
            self._on_bytes(len(data))
        return data

    def _read_source(self, size: int) -> bytes:
        try:
            data: bytes = self._source.read(size)
        except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
            if self.compression is None:
                raise RunError(f"Cannot read {self.name}: {error}.") from None
            raise RunError(
                f"{self.name} is cut short or damaged ({self.compression}: {error}). "
                "Fetch or compress it again."
            ) from None
        return data


@contextmanager
def open_stream(path: str, on_bytes: Callable[[int], None] | None) -> Iterator[ByteStream]:
    name = "standard input" if path == STANDARD_INPUT else path
    try:
        file = nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise RunError(f"Cannot read {name}: {error.strerror}.") from None
    with file as source:
        stream = ByteStream(source, name, on_bytes=on_bytes)
        for compression, magic in _COMPRESSIONS.items():
            if re.match(magic, stream.head):
                stream = ByteStream(_decompress(stream, compression), name, compression)
                break
        yield stream


def _decompress(stream: ByteStream, compression: str) -> Any:
    if compression == "gzip":
        return gzip.GzipFile(fileobj=stream, mode="rb")
    # Python's bz2 would take a damaged later member for the end of the file.
    return pa.CompressedInputStream(pa.PythonFile(stream, mode="r"), compression)
