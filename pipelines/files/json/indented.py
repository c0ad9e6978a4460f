"""Puts JSON documents one on each line, be they indented or run together.

A JSON string holds no line end and no bare quote, and within a document no closing bracket is
followed by an opening one. So the ends of documents can be found without parsing them.
Only where one is damaged does that fail, and `damaged` then finds its neighbours.
"""

import re
from collections.abc import Iterator
from itertools import chain

from beam_moments.pipelines.files.json.damaged import split_damaged
from beam_moments.pipelines.files.lines import whole_lines
from beam_moments.transforms.errors import RunError

# A document is decoded whole, into several times its size.
MAX_DOCUMENT_BYTES = 128 * 2**20

_START = rb"(?:\xef\xbb\xbf)?\s*"
_IS_JSON = re.compile(_START + rb'(?:\{\s*(?:\{\s*)?["}]|\[\s*[\[\]{"])')
_IS_INDENTED = re.compile(_START + rb"[\[{][^\n]*(?:(?<=[\[{,:])[ \t]*\n|\n\s*[,\]}])")
# This shows indented documents even if the first has lost its start.
_INDENTED_GAP = b"\n}\n{\n"
# Files that end with no line end, once joined: `}{"name"`.
RUN_TOGETHER = re.compile(rb'\}(?=[ \t]*\{(?:[ \t]*\n|[ \t]*"[^,:}\]\s]))')
_END = re.compile(rb"[}\]](?=[ \t]*\n\s*(?:\xef\xbb\xbf)?[{\[])")
# The most that lies between two documents.
_GAP_BYTES = 4096
# Stands for a line end within a document. It is a blank to JSON, and a file has no other left.
FOLD = b"\r"


def whole_documents(name: str, path: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """As `whole_lines`, for text that may be JSON. A document stays on the line where it starts.

    `path` is that of `BatchedRecords`.
    """
    first = b""
    while len(first) < _GAP_BYTES and (chunk := next(chunks, b"")):
        first += chunk
    chunks = chain([first], chunks)
    has_gap = _INDENTED_GAP in first
    if not (has_gap or _IS_JSON.match(first)):
        yield from whole_lines(chunks)
        return
    indented = has_gap or _IS_INDENTED.match(first) is not None

    def as_lines(text: bytes) -> bytes:
        if indented:
            return b"".join(map(_on_one_line, split_damaged(text, path)))
        lines = text.removesuffix(b"\n").split(b"\n")
        return b"\n".join([*(part for line in lines for part in split_damaged(line, path)), b""])

    waiting: list[bytes] = []
    for chunk in _with_whole_gaps(chunks):
        text = RUN_TOGETHER.sub(b"}\n", chunk)
        if indented:
            ends = [found.end() for found in _END.finditer(text)]
        else:
            ends = [end] if (end := text.rfind(b"\n") + 1) else []
        done = []
        for start, end in zip([0, *ends], ends, strict=False):
            done.append(b"".join([*waiting, text[start:end]]))
            waiting = []
        waiting.append(text[ends[-1] if ends else 0 :])
        if sum(map(len, waiting)) > MAX_DOCUMENT_BYTES:
            raise RunError(
                f"{name} has a JSON document larger than the limit of "
                f"{MAX_DOCUMENT_BYTES // 2**20} MiB. Put each record on a line, as with "
                "jq -c '.Records[]' FILE | beam-moments scan - ..., and leave out --records."
            )
        if done:
            yield b"".join(map(as_lines, done))
    if last := b"".join(waiting).removesuffix(b"\x1a"):
        yield as_lines(last)


def _with_whole_gaps(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Cuts before a closing bracket, so that a chunk never ends between two documents."""
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        end = max(text.rfind(bracket, -_GAP_BYTES) for bracket in (b"}", b"]"))
        text, rest = (text, b"") if end < 0 else (text[:end], text[end:])
        yield text
    yield rest


def _on_one_line(text: bytes) -> bytes:
    """Moves the document's line ends behind it, so that later lines keep their numbers."""
    document = text.lstrip()
    # The first line end in front of it is that of the document before.
    above = max(text.count(b"\n", 0, len(text) - len(document)) - 1, 0)
    return b"\n" * above + document.replace(b"\n", FOLD) + b"\n" * (document.count(b"\n") + 1)
