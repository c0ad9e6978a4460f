"""Text in any encoding and with any line end, as blocks of whole UTF-8 lines that end in \\n."""

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from beam_moments.pipelines.files.streams import ByteStream
from beam_moments.transforms.decoding.columns.buffers import Integers, all_utf8, binary_array
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.errors import RunError

MAX_RECORD_BYTES = 16 * 2**20
BLOCK_BYTES = 4 * 2**20

# UTF-8 never uses the bytes FF and FE, so they can mark the lines that cannot be read.
_MISENCODED, TOO_LONG = b"\xff", b"\xfe(too long)"
TOO_LONG_REASON = f"a record longer than the limit of {MAX_RECORD_BYTES // 2**20} MiB"

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_MARK_ERRORS = "beam-moments-mark"
codecs.register_error(_MARK_ERRORS, lambda error: ("\udcff", getattr(error, "end", 0)))
# Windows-1252 with its five gaps filled as browsers do, so that different bytes stay different.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_ESCAPED = re.compile("[\udc80-\udcff]+")


@dataclass(frozen=True)
class Block:
    text: bytes
    lines: int
    highest_byte: int
    # A guess about its encoding. Blocks are read ahead, so whoever uses one passes this on.
    warning: str | None = None

    @classmethod
    def of(cls, text: bytes, warning: str | None = None) -> Self:
        lines = highest = 0
        # In pieces that fit the processor's cache.
        for piece in np.array_split(np.frombuffer(text, np.uint8), len(text) // 2**18 + 1):
            lines += int(np.count_nonzero(piece == ord("\n")))
            highest = max(highest, int(piece.max(initial=0)))
        return cls(text, lines, highest, warning)

    @property
    def is_marked(self) -> bool:
        """Whether some line is `unreadable`."""
        return self.highest_byte >= TOO_LONG[0]

    def marked_positions(self) -> Integers:
        data = np.frombuffer(self.text if self.is_marked else b"", np.uint8)
        return np.flatnonzero(data >= TOO_LONG[0])

    def announce(self, warnings: InputWarnings) -> None:
        if self.warning:
            warnings.warn("encoding", self.warning)


def blocks_of(
    stream: ByteStream,
    encoding: str | None,
    cut: Callable[[Iterator[bytes]], Iterator[bytes]] | None = None,
) -> Iterator[Block]:
    """`cut` takes the place of `whole_lines`."""
    encoding = _marked_encoding(stream.head) or encoding or _wide_encoding(stream.head)
    # Once glibc has seen so large a block freed, it keeps the freed blocks for the next ones. Until
    # then it returns each to the system, and asks for it again page by page. See mallopt(3).
    np.empty(4 * BLOCK_BYTES, np.uint8)
    line = 1
    for text in (cut or whole_lines)(_with_plain_line_ends(_as_utf8(stream, encoding))):
        block, warning = Block.of(text), None
        if block.highest_byte > 127:
            # Files that were joined have byte-order marks further on too.
            if codecs.BOM_UTF8[:1] in text:
                text = text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            if encoding is None:
                text, warning = _mend_legacy_bytes(text, stream.name, line)
            block = block if text is block.text else Block.of(text, warning)
        line += block.lines
        yield block


def read_blocks(
    stream: ByteStream, encoding: str | None, warnings: InputWarnings
) -> Iterator[bytes]:
    for block in blocks_of(stream, encoding):
        block.announce(warnings)
        yield block.text


def unreadable(text: bytes) -> str | None:
    """Why some line of this text could not be read, if so."""
    if TOO_LONG[:1] in text:
        return TOO_LONG_REASON
    if _MISENCODED in text:
        return "bytes that are not text in the file's encoding; check --encoding"
    return None


def _marked_encoding(head: bytes) -> str | None:
    return next(
        (name for name in _MARKED_ENCODINGS if head.startswith("\ufeff".encode(name))), None
    )


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: separators and digits put zero bytes in a pattern."""
    units = np.frombuffer(head[: len(head) // 4 * 4], np.uint8).reshape(-1, 4)
    if not len(units):
        return None
    zeros = (units == 0).mean(axis=0)
    if zeros[3] == 1 and zeros[2] > 0.5 > zeros[0]:
        return "utf-32-le"
    if zeros[0] == 1 and zeros[1] > 0.5 > zeros[3]:
        return "utf-32-be"
    even, odd = zeros[::2].mean(), zeros[1::2].mean()
    if max(even, odd) > 0.1 and max(even, odd) > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_utf8(stream: ByteStream, encoding: str | None) -> Iterator[bytes]:
    chunks = iter(lambda: stream.read(BLOCK_BYTES), b"")
    if encoding is None:
        yield from chunks
        return
    if codecs.lookup(encoding).name in ("utf-16", "utf-32"):
        encoding = _wide_encoding(stream.head) or f"{codecs.lookup(encoding).name}-le"
    decoder = codecs.getincrementaldecoder(encoding)(_MARK_ERRORS)
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode(errors="surrogateescape")
        yield decoder.decode(b"", final=True).encode(errors="surrogateescape")
    except UnicodeError:
        raise RunError(f"{stream.name} is not {encoding} text. Check --encoding.") from None


def _with_plain_line_ends(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in filter(None, chunks):
        rest = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in rest else rest


def whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Cuts after line ends. A line past the limit is not kept: a mark stands in its place.

    A quote follows the mark if the line had an odd number, since it may open or close a cell.
    """
    start, too_long = b"", False
    for chunk in chunks:
        first_end = chunk.find(b"\n")
        more = chunk if first_end < 0 else chunk[:first_end]
        too_long |= len(start) + len(more) > MAX_RECORD_BYTES
        if too_long:
            start = TOO_LONG + b'"' * ((start.count(b'"') + more.count(b'"')) % 2)
        if first_end >= 0:
            end = chunk.rfind(b"\n") + 1
            yield start + memoryview(chunk)[first_end if too_long else 0 : end]
            start, too_long = chunk[end:], False
        elif not too_long:
            start += chunk
    # Old Windows programs end a file with Ctrl-Z.
    if last := start.removesuffix(b"\x1a"):
        yield last + b"\n"


def _mend_legacy_bytes(block: bytes, name: str, first_line: int) -> tuple[bytes, str | None]:
    """Reads the bytes that are not UTF-8 as Windows-1252, and says so."""
    mark = TOO_LONG if block.startswith(TOO_LONG) else b""
    text = block[len(mark) :]
    # Arrow's check is quicker than Python's, and lets other threads run.
    if all_utf8(binary_array(np.array([0, len(text)]), text)):
        return block, None
    escaped = text.decode(errors="surrogateescape")
    line = first_line + _ESCAPED.split(escaped, maxsplit=1)[0].count("\n")
    return mark + _ESCAPED.sub(lambda run: run[0].translate(_WINDOWS_1252), escaped).encode(), (
        f"{name}, line {line}: bytes that are not UTF-8 are read as Windows-1252. "
        "If the file has another encoding, give it with --encoding."
    )
