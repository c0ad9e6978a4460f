"""Avro container files. Their framing is read here, so that Arrow's codecs can unpack them."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import fastavro
import pyarrow as pa

from beam_moments.pipelines.files.columns import BATCH_RECORDS, row_places
from beam_moments.pipelines.files.source import Source
from beam_moments.pipelines.files.streams import ByteStream
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.formats.avro import AvroDecoder
from beam_moments.transforms.decoding.paths import FieldsSeen, record_columns
from beam_moments.transforms.errors import RunError

_MAGIC = b"Obj\x01"
_SYNC_BYTES = 16
_BATCH_BYTES = 2 * 2**20
_MAX_BLOCK_BYTES = 2**30


def _unpack_snappy(block: bytes) -> bytes:
    """Snappy starts with the size as a varint, and Avro adds a checksum."""
    size = 0
    for place, byte in enumerate(block[:5]):
        size |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            break
    data: bytes = pa.decompress(block[:-4], _checked_size(size), "snappy", asbytes=True)
    if zlib.crc32(data).to_bytes(4, "big") != block[-4:]:
        raise ValueError("a block fails its checksum")
    return data


_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": bytes,
    "deflate": lambda block: zlib.decompress(block, wbits=-15),
    "snappy": _unpack_snappy,
    "zstandard": lambda block: pa.CompressedInputStream(pa.BufferReader(block), "zstd").read(),
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
}


class AvroFile(Source):
    def __init__(self, stream: ByteStream) -> None:
        self._stream = stream
        with self._as_run_error():
            if stream.read(len(_MAGIC)) != _MAGIC:
                raise ValueError("it does not start as a container file does")
            metadata = fastavro.schemaless_reader(stream, {"type": "map", "values": "bytes"}, None)
            self._sync = self._read_exactly(_SYNC_BYTES)
            self._decoder = AvroDecoder(metadata["avro.schema"].decode())
            codec = metadata.get("avro.codec", b"null").decode()
            if codec not in _CODECS:
                raise ValueError(f"its codec {codec!r} is none of {', '.join(_CODECS)}")
            self._unpack = _CODECS[codec]

    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        done = 0
        for records in self._batches():
            places = row_places(self._stream.name, "record", done)
            yield Records(record_columns(records, names, seen), places)
            done += len(records)

    def _batches(self) -> Iterator[list[Any]]:
        records: list[Any] = []
        size = 0
        with self._as_run_error():
            while not self._stream.at_end():
                count = _checked_size(self._read_long())
                data = self._unpack(self._read_exactly(_checked_size(self._read_long())))
                if self._read_exactly(_SYNC_BYTES) != self._sync:
                    raise ValueError("a block does not end with the file's marker")
                block, start = io.BytesIO(data), -size
                for _ in range(count):
                    records.append(self._decoder.read(block))
                    if len(records) == BATCH_RECORDS or block.tell() - start > _BATCH_BYTES:
                        yield records
                        records, start = [], block.tell()
                if block.tell() != len(data):
                    raise ValueError("a block holds more than the records that it declares")
                size = len(data) - start
        if records:
            yield records

    def _read_long(self) -> int:
        number: int = fastavro.schemaless_reader(self._stream, "long", None)
        return number

    def _read_exactly(self, size: int) -> bytes:
        if len(data := self._stream.read(size)) < size:
            raise EOFError
        return data

    @contextmanager
    def _as_run_error(self) -> Iterator[None]:
        try:
            yield
        except RunError:
            raise
        except Exception as error:  # noqa: BLE001  On damaged bytes, fastavro raises anything.
            cause = "it is cut short" if isinstance(error, EOFError) else str(error).rstrip(".")
            raise RunError(
                f"Cannot read {self._stream.name} as Avro: {cause or 'it is damaged'}. "
                "Fetch or write it again."
            ) from None


def _checked_size(size: int) -> int:
    if not 0 <= size <= _MAX_BLOCK_BYTES:
        raise ValueError("a block is damaged, or larger than the limit of 1 GiB")
    return size
