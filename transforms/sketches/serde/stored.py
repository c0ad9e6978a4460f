"""The frame around a stored sketch, and a reader that trusts nothing inside it.

magic (4) | version (1) | kind | parameters | seed (8) | body | CRC-32 of all before (4)

Numbers are little-endian. The kind and the parameters, a JSON object, each follow a length byte.
"""

import json
import struct
import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

MAGIC = b"BMSK"
VERSION = 1

Parameter = int | float | str | None


class DamagedSketchError(ValueError):
    """The bytes are not a sketch that this version can read."""


class Writer:
    """Collects the body of a sketch."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []

    def numbers(self, layout: str, *values: float) -> None:
        """Writes values by a `struct` layout, given without its byte order."""
        self.parts.append(struct.pack("<" + layout, *values))

    def array(self, values: NDArray[Any]) -> None:
        """Writes the elements alone: the reader must know their type and number."""
        self.parts.append(values.tobytes())


class Reader:
    """Reads what a Writer wrote. It never allocates more than the bytes that it was given."""

    __slots__ = ("_data", "_position")

    def __init__(self, data: memoryview) -> None:
        self._data = data
        self._position = 0

    @property
    def ahead(self) -> memoryview:
        """All that is yet to be read."""
        return self._data[self._position :]

    @property
    def remaining(self) -> int:
        return len(self._data) - self._position

    def require(self, condition: bool | np.bool_, fault: str) -> None:
        """States something that a kernel or a formula will rely on."""
        if not condition:
            raise DamagedSketchError(f"damaged sketch: {fault}")

    def raw(self, size: int) -> memoryview:
        start, end = self._position, self._position + size
        if not start <= end <= len(self._data):
            raise DamagedSketchError(
                f"damaged sketch: expected {size} more bytes, found {self.remaining}"
            )
        self._position = end
        return self._data[start:end]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        layout = "<" + layout
        return struct.unpack(layout, self.raw(struct.calcsize(layout)))

    def array(self, dtype: DTypeLike, count: int) -> NDArray[Any]:
        """A new, aligned and writable array."""
        return np.frombuffer(self.raw(count * np.dtype(dtype).itemsize), dtype).copy()


# The kind, the parameters and the seed.
Header = tuple[str, Mapping[str, Parameter], int]


def write_frame(kind: str, parameters: Mapping[str, Parameter], seed: int, body: Writer) -> bytes:
    data = b"".join([_header(kind, tuple(parameters.items()), seed), *body.parts])
    return data + zlib.crc32(data).to_bytes(4, "little")


def read_frame(data: bytes | bytearray | memoryview) -> tuple[Header, Reader]:
    view = memoryview(data).cast("B")
    if view[:4] != MAGIC:
        raise DamagedSketchError(
            f"not a stored sketch: expected it to begin with {MAGIC!r}, found {bytes(view[:4])!r}"
        )
    if len(view) > 8 and view[4] != VERSION:
        raise DamagedSketchError(
            f"the sketch has format version {view[4]}, and this release reads version {VERSION}"
        )
    checked = view[:-4]
    stored, computed = int.from_bytes(view[-4:], "little"), zlib.crc32(checked)
    if stored != computed:
        raise DamagedSketchError(
            f"damaged sketch: its checksum is {stored:08x}, but its bytes give {computed:08x}"
        )
    try:
        end = 6 + checked[5]
        end += 1 + checked[end] + 8
    except IndexError:
        end = len(checked)
    return _read_header(checked[5:end].tobytes()), Reader(checked[end:])


@lru_cache(maxsize=256)
def _header(kind: str, parameters: tuple[tuple[str, Parameter], ...], seed: int) -> bytes:
    # 2.0 is written as 2: equal parameters must give equal bytes.
    plain = {name: int(v) if isinstance(v, float) and v % 1 == 0 else v for name, v in parameters}
    texts = kind.encode(), json.dumps(plain, separators=(",", ":")).encode()
    counted = b"".join(bytes([len(text)]) + text for text in texts)
    return MAGIC + bytes([VERSION]) + counted + seed.to_bytes(8, "little")


@lru_cache(maxsize=256)
def _read_header(data: bytes) -> Header:
    reader = Reader(memoryview(data))
    kind = str(reader.raw(reader.raw(1)[0]), "ascii", "replace")
    parameters = _parameters(bytes(reader.raw(reader.raw(1)[0])))
    return kind, parameters, int.from_bytes(reader.raw(8), "little")


def _parameters(text: bytes) -> Mapping[str, Parameter]:
    try:
        parameters = json.loads(text)
    except ValueError:
        parameters = None
    if not isinstance(parameters, dict) or not all(
        isinstance(value, Parameter) for value in parameters.values()
    ):
        raise DamagedSketchError(f"damaged sketch: unreadable parameters {text!r}")
    return parameters
