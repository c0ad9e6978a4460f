"""A log, whose fields are the groups of a pattern."""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.files.columns import line_places
from beam_moments.pipelines.files.lines import Block, unreadable
from beam_moments.pipelines.files.source import ReadSettings, Source
from beam_moments.pipelines.files.threads import map_ahead
from beam_moments.transforms.decoding.assembly import Column, Records
from beam_moments.transforms.decoding.columns.buffers import Integers, binary_array
from beam_moments.transforms.decoding.columns.spans import Bytes, at
from beam_moments.transforms.decoding.lines import access_log
from beam_moments.transforms.decoding.lines.pattern import WORTH_SCANNING, LinePattern
from beam_moments.transforms.decoding.paths import FieldsSeen
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import RUN, bytes_before

_NEWLINE = ord("\n")
_SAMPLE_BYTES, _SAMPLE_LINES = 2**18, 50
# The first half of [21/Mar/2025:10:05:00 +0200].
_CUT_TIME = re.compile(rb"\[\d\d/\w+/\d{4}(:\d\d){3}")


class LogLines(Source):
    """Each line is a record. Empty lines are skipped, as in other formats."""

    expected = "matches the pattern. Check --pattern."

    def __init__(
        self,
        name: str,
        pattern: LinePattern,
        first: bytes,
        blocks: Iterator[Block],
        reading: ReadSettings,
    ) -> None:
        self._name, self._pattern, self._reading = name, pattern, reading
        self._blocks = chain([Block.of(first)], blocks)
        self.columns = pattern.groups
        self.remedy = "\nThey are the named groups of --pattern."
        if reading.file_format.pattern is None:
            self.remedy = "\nIt is read as an access log. For other fields, use --pattern REGEX."

    def lacking(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self._pattern.route(name) is None]

    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        match, first_line = partial(self._match, names), 1
        with closing(map_ahead(match, self._blocks, self._reading.threads)) as matches:
            for block, rows, groups in matches:
                block.announce(self._reading.warnings)
                if len(rows):
                    columns = self._pattern.follow(groups, names, seen)
                    yield Records(columns, line_places(self._name, first_line + rows))
                first_line += block.lines

    def _match(
        self, names: Sequence[str], block: Block
    ) -> tuple[Block, Integers, dict[str, Column]]:
        offsets = _line_offsets(block)
        lines, rows = binary_array(offsets, block.text), np.flatnonzero(np.diff(offsets) > 1)
        lines = lines if len(rows) == len(lines) else lines.take(rows)
        groups = self._pattern.match(lines if block.is_marked else lines.view(pa.string()), names)
        if block.is_marked:
            faults = next(iter(groups.values())).faults
            faults = {row: unreadable(lines[row].as_py()) or why for row, why in faults.items()}
            groups = {name: column.with_faults(faults) for name, column in groups.items()}
        return block, rows, groups


def _line_offsets(block: Block) -> Integers:
    """Returns where each line starts, and the last ends."""
    data = np.frombuffer(block.text, np.uint8)
    if block.lines < WORTH_SCANNING:
        return np.append(0, np.flatnonzero(data == _NEWLINE) + 1)
    offsets = np.zeros(block.lines + 1, np.int64)
    _find_ends(data, offsets)
    return offsets


@kernel
def _find_ends(data: Bytes, offsets: Integers) -> None:
    address, i = np.intp(data.ctypes.data), 0
    for line in range(1, len(offsets)):
        while i + RUN <= len(data):
            plain = bytes_before(address + i, (_NEWLINE,), 0)
            if plain < RUN:
                i += plain
                break
            i += RUN
        while data[at(i)] != _NEWLINE:
            i += 1
        i += 1
        offsets[line] = i


def looks_like_access_log(first: bytes) -> bool:
    """Whether at least half of a file's first lines, or of many more, are an access log's.

    A container's log starts with its server's other messages.
    """
    sample = first.lstrip(b"\0")[:_SAMPLE_BYTES]
    if b'] "' not in sample:
        return False
    lines = pa.array(filter(None, sample.split(b"\n")), pa.binary())
    # In a table or in JSON, such a line may be the last field of a record.
    whole = pc.match_substring_regex(lines, r'^[^\s,;|"]+ \S+ ')
    matches = pc.and_(whole, pc.match_substring_regex(lines, access_log.EXPRESSION))
    return any(2 * some.true_count >= len(some) for some in (matches[:_SAMPLE_LINES], matches))


def refuse_cut_offset(records: Records, time_field: str | None) -> None:
    """Refuses a log's time that was split at its space, since it would be taken for UTC."""
    column = records.columns.get(time_field or "")
    if column is None or column.values.type not in (pa.binary(), pa.string()):
        return
    if not len(times := column.values.drop_null()):
        return
    if _CUT_TIME.fullmatch(times[0].as_buffer().to_pybytes()):
        raise UsageError(
            f"The times in {time_field!r} are cut at their space, so they have lost their offset "
            "from UTC. Read an access log with --pattern access, and another log with a --pattern "
            r"that has \[(?P<time>[^]]+)\], in place of --columns."
        )
