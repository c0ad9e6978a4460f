"""A quoted cell that is still open at the size limit: one long record, or a stray quote."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from beam_moments.pipelines.files.csv.layout import CsvLayout
from beam_moments.pipelines.files.lines import TOO_LONG, Block
from beam_moments.transforms.errors import writing_temporary_files


@dataclass(frozen=True)
class LongRecord:
    # The lines that it takes: 1 if its quote is a stray one.
    lines: int
    # What was read past those lines.
    after: Iterator[Block]


def follow_long_record(text: bytes, blocks: Iterator[Block], layout: CsvLayout) -> LongRecord:
    """Reads on until the record that starts `text` ends, or proves not to be one.

    What is read waits in a temporary file, since after a stray quote those lines are rows.
    """
    syntax, width = layout.header.syntax, max(layout.header.widths)
    quote = syntax.quote.encode()
    lines, is_cut = text.count(b"\n"), TOO_LONG in text
    with writing_temporary_files():
        spool = tempfile.TemporaryFile()  # noqa: SIM115  Reading it back closes it.
        kept: list[tuple[int, str | None]] = [(spool.write(text.partition(b"\n")[2]), None)]
        for block in blocks:
            kept.append((spool.write(block.text), block.warning))
            # Of the cells so far only their number matters.
            so_far = syntax.split(text + quote + b"\n", 0, width)[0] or [b""]
            text = syntax.delimiter.encode() * (len(so_far) - 1) + quote + block.text
            cells, end = syntax.split(text, 0, width)
            is_cut |= TOO_LONG in text[:end]
            if cells is not None and (is_cut or not layout.misfit(cells)):
                spool.close()
                rest = Block.of(text[end:], block.warning)
                return LongRecord(lines + text.count(b"\n", 0, end), iter([rest]))
            if cells is not None or end < len(text):
                break
            lines += block.lines
        spool.seek(0)
    return LongRecord(1, _read_back(spool, kept))


def _read_back(spool: IO[bytes], kept: list[tuple[int, str | None]]) -> Iterator[Block]:
    with spool:
        for size, warning in kept:
            yield Block.of(spool.read(size), warning)
