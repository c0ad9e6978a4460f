"""Users' keys, groups and fields as they are shown: harmless, and never two of them alike.

What is shown depends on the text alone, so a key looks the same in every row. The page follows
the same rules, in dashboard/static/scripts/names.js.
"""

import json
import re
import unicodedata
import zlib
from collections.abc import Sequence

from rich.cells import cell_len

_EMPTY = '""'
# Python counts these as printable, although they leave no mark.
_BLANK = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    "\U000e0100-\U000e01ef]"
)
_UNSEEN_SPACE = re.compile(r"^ | $|(?<= ) ")
# Text that spells one of our escapes or tags, or has Greek or Cyrillic letters among Latin ones.
_LOOKALIKE = re.compile(
    r'\\([nrt]|x([0-289a][0-9a-f]|7f)|u[0-9a-f]{4}|U[0-9a-f]{8})|#[0-9a-z]{6}$|^(""|\(empty\))$'
    "|[A-Za-z][\u0370-\u052f]|[\u0370-\u052f][A-Za-z]"
)
_PLAIN_ASCII = bytes(range(0x7F))
_DIGITS = "0123456789abcdefghijklmnopqrstuvwxyz"


def printable(text: str) -> str:
    """Spells out the characters that could move the cursor, reorder a line or go unseen."""
    if _is_plain(text):
        return text
    return "".join(c if _is_plain(c) else _escaped(c) for c in text)


def printable_json(data: bytes) -> bytes:
    """Returns the same JSON, with an escape for each character that `printable` would spell out.

    An encoder has already escaped those below the space.
    """
    others = set(data.translate(None, _PLAIN_ASCII).decode())
    if unseen := "".join(sorted(c for c in others if not _is_plain(c))):
        return re.sub(f"[{unseen}]", lambda c: json.dumps(c[0])[1:-1], data.decode()).encode()
    return data


def shown(text: str, width: int) -> str:
    """In at most this many terminal cells.

    Text that loses its middle, or that could be taken for another, ends in a tag: # and a checksum.
    """
    if len(text) <= 4 * width:
        whole = _spelled(text) or _EMPTY
        if _LOOKALIKE.search(text) or not unicodedata.is_normalized("NFC", text):
            whole += _tag(text)
        if cell_len(whole) <= width:
            return whole
    tag = _tag(text)
    room = max(width - len(tag) - 1, 0)
    # Keys that begin alike are commoner than keys that end alike.
    head = _within(_spelled(text[:width]), room // 3)
    tail = _within(_spelled(text[-width:])[::-1], room - cell_len(head))[::-1]
    return f"{head}…{tail}{tag}"


def shown_where(conditions: Sequence[str], width: int = 80) -> str:
    """Returns what follows a source's name if its records are filtered."""
    return f" where {shown(' and '.join(conditions), width)}" if conditions else ""


def padded(text: str, width: int) -> str:
    return text + " " * (width - cell_len(text))


def fitted(text: str, width: int) -> str:
    """Shown in exactly this many terminal cells."""
    return padded(shown(text, width), width)


def _is_plain(text: str) -> bool:
    return text.isprintable() and not _BLANK.search(text)


def _spelled(text: str) -> str:
    return _UNSEEN_SPACE.sub(r"\\x20", printable(text))


def _escaped(character: str) -> str:
    return character.encode("unicode_escape").decode()


def _within(text: str, cells: int) -> str:
    text = text[:cells]
    while cell_len(text) > cells:
        text = text[:-1]
    return text


def _tag(text: str) -> str:
    checksum = zlib.crc32(text.encode(errors="surrogatepass"))
    return "#" + "".join(_DIGITS[checksum // 36**place % 36] for place in reversed(range(6)))
