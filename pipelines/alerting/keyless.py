"""For `--top 0`: takes the keys out of what another job, or an earlier run, has written."""

import re

import msgspec
from msgspec.structs import replace

from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.rows.row import Row

# The last match, since the key that comes before it may be any text.
_AFTER_KEY = re.compile(r".*( is (?:under )?[\d.]+% of .*)", re.DOTALL)


def keyless_row(row: Row) -> Row:
    return replace(row, top=[]) if row.top else row


def keyless_change(change: Change) -> Change:
    if change.key is None:
        return change
    return replace(change, key=None, text=_reworded(change.text, bool(change.end)))


def keyless_body(body: bytes) -> bytes:
    notice = msgspec.json.decode(body)
    if notice["key"] is None:
        return body
    text = _reworded(notice["text"], bool(notice["end"]))
    return msgspec.json.encode(notice | {"key": None, "text": text})


def _reworded(text: str, ended: bool) -> str:
    why = text.partition(": ")[0] + ": " if ended else ""
    rest = _AFTER_KEY.fullmatch(text)
    return f"{why}one key{rest[1] if rest else ' is hot'}"
