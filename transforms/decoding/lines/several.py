"""Finds values that hold several log lines, of which a pattern would count only one."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import Mask, mask_of, offsets_and_bytes

_VALUES_PER_BATCH, _LINES_PER_VALUE = 8, 200


def has_several_lines(texts: pa.Array) -> Mask:
    """Which texts have a line end before their last byte."""
    offsets, data = offsets_and_bytes(texts)
    after = np.flatnonzero(data == ord("\n")) + 1
    ends = offsets.searchsorted(after)
    several = np.zeros(len(texts), bool)
    several[ends[after < offsets[ends]] - 1] = True
    return several & mask_of(texts.is_valid())


def joins_log_lines(texts: pa.Array, expression: str, undecodable: Iterable[int]) -> bool:
    """Whether, in a few of the other texts, the expression finds more than one log line."""
    several = has_several_lines(texts)
    several[list(undecodable)] = False
    rows = np.flatnonzero(several)
    for row in rows[:: len(rows) // _VALUES_PER_BATCH + 1]:
        lines = re.split(r"[\r\n]+", texts[row].as_py().decode().strip(), maxsplit=_LINES_PER_VALUE)
        # A stack trace has indented lines. A loose pattern may match its other lines too.
        if any(line.startswith((" ", "\t")) for line in lines):
            lines = [line for line in lines if _start(line) == _start(lines[0])]
        if len(lines) > 1 and pc.match_substring_regex(pa.array(lines), expression).true_count > 1:
            return True
    return False


def _start(line: str) -> str:
    """The kinds of a line's first characters, which the lines of one log mostly share."""
    return re.sub(r"\d", "9", re.sub("[a-z]", "a", re.sub("[A-Z]", "A", line[:4])))
