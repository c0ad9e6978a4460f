"""Finds the whole documents in text that is not JSON, as when one beside them was cut short.

A whole document is a JSON value that has the list of records, and that nothing follows which
would make it a part of another.
"""

import json
import re
from collections.abc import Iterator
from itertools import pairwise

import msgspec

from beam_moments.transforms.decoding.columns.values import RecordList
from beam_moments.transforms.decoding.paths import pluck

_CHECK = msgspec.json.Decoder(msgspec.Raw).decode
_DECODE = json.JSONDecoder(parse_int=str).raw_decode
_OPENING = re.compile(r"[{\[]")
_GOES_ON = re.compile(r"\s*[,\]}]")
_BLANK = " \t\n\ufeff"
# Python counts the lines before each failure, which takes long in a large text.
_MAX_FAILURES = 1000


def split_damaged(text: bytes, path: str) -> list[bytes]:
    """Cuts text that is not JSON around each whole document. `path` is that of `BatchedRecords`.

    Blanks stay with the part that follows them.
    """
    try:
        _CHECK(text)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        chars = text.decode(errors="surrogateescape")
        ends = [0]
        for start, end in _documents(chars, path):
            if before := chars[ends[-1] : start].rstrip(_BLANK):
                ends.append(ends[-1] + len(before))
            ends.append(end)
        if len(ends) > 1 and not chars[ends[-1] :].strip(_BLANK):
            ends.pop()
        return [chars[a:b].encode(errors="surrogateescape") for a, b in pairwise([*ends, None])]
    return [text]


def _documents(text: str, path: str) -> Iterator[tuple[int, int]]:
    """Yields where each whole document starts and ends."""
    end = failures = 0
    while failures < _MAX_FAILURES and (found := _OPENING.search(text, end)):
        start, gap = found.start(), text[end : found.start()]
        try:
            value, stop = _DECODE(text, start)
        except (ValueError, RecursionError):
            end, failures = start + 1, failures + 1
            continue
        # Any field may hold a list, so a list is a document only with nothing before it.
        placed = found[0] == "{" or gap.rstrip("\ufeff").endswith("\n") or not gap.strip(_BLANK)
        end = stop
        if placed and not _GOES_ON.match(text, end) and type(pluck([value], path)[0]) is RecordList:
            yield start, end
