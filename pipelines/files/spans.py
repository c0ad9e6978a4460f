"""What the scanners of CSV and JSON Lines make of a block: for each line, the wanted values."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.files.lines import Block
from beam_moments.transforms.decoding.columns.spans import ODD, Bytes, Positions, Spans


@dataclass(frozen=True)
class Scan:
    block: Block
    # Where each line starts, and the last ends.
    offsets: Positions
    kinds: Bytes
    # For each wanted field, its value on each line. Only those of PLAIN lines have a meaning.
    values: list[pa.Array]

    @classmethod
    def of(cls, block: Block, spans: Spans) -> Self:
        marks = block.marked_positions()
        spans.kinds[np.searchsorted(spans.offsets, marks, side="right") - 1] = ODD
        return cls(block, spans.offsets, spans.kinds, spans.values())

    def line(self, number: int) -> bytes:
        return self.block.text[self.offsets[number] : self.offsets[number + 1]]
