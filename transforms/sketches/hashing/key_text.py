"""The text that stands for a key. It depends on that key alone, and tells it from its like.

A long key is shown by its two ends and a hash. A short key whose plain text could be another's,
such as a tuple with " | " inside a part, is followed by its hash. Keys of different types may
still look alike, as 1 and "1" do.
"""

import re
import struct

import numpy as np

from beam_moments.transforms.sketches.hashing import key_bytes
from beam_moments.transforms.sketches.hashing.key_bytes import PART_HEAD, TAGGED_HEAD
from beam_moments.transforms.sketches.hashing.murmur import hash_spans

# Of a longer key than this there are kept its first bytes, its last bytes and its 8-byte hash.
MAX_KEPT_BYTES = 200
HEAD_BYTES, TAIL_BYTES = 128, 64

_MISSING = "(missing)"
_SEPARATOR = " | "
_BACKSLASH = ord("\\")
# How a byte that is not UTF-8 is shown, here spelled out by the key itself.
_ESCAPE = re.compile(rb"\\x[89a-f][0-9a-f]")
_MARK = re.compile(r" #[0-9a-f]{12}\Z")
_CONTINUATION = re.compile(rb"[\x80-\xbf]{0,3}")


def key_text(key: object) -> str:
    """What a Profile calls this key."""
    form, data = key_bytes.encode(key)
    if len(data) <= MAX_KEPT_BYTES:
        return whole_text(form, data)
    return ends_text(form, data[:HEAD_BYTES], data[-TAIL_BYTES:], _hash(data))


def whole_text(form: int, data: bytes) -> str:
    """Here and below, the bytes may come from a forged sketch."""
    if form == key_bytes.TEXT and _BACKSLASH not in data:
        return data.decode("utf-8", "backslashreplace")
    text = _text(form, data, cut=False)
    return f"{text} {_mark(_hash(data))}" if _is_ambiguous(form, data) else text


def head_text(form: int, head: bytes, hashed: int) -> str:
    return f"{_text(form, head, cut=True)}…{_mark(hashed)}"


def ends_text(form: int, head: bytes, tail: bytes, hashed: int) -> str:
    if form != key_bytes.TAGGED:
        return f"{head_text(form, head, hashed)}…{_tail_text(tail)}"
    if head[1:2] != bytes([key_bytes.TUPLE]):
        return head_text(form, head, hashed)
    # The tail begins inside some part. The next part is the first from which the lengths add up.
    start = next(at for at in range(len(tail) + 1) if _is_parts(tail[at:]))
    texts = [_text(kind, part, cut=False) for kind, part, _ in _parts(tail[start:])]
    fragment = _tail_text(tail[:start].rpartition(b"\0")[2])
    return f"{head_text(form, head, hashed)}…{_SEPARATOR.join([fragment, *texts])}"


def _mark(hashed: int) -> str:
    return f"#{hashed >> 16:012x}"


def _hash(data: bytes) -> int:
    hashes = np.empty(1, np.uint64)
    hash_spans(np.frombuffer(data, np.uint8), np.zeros(1, np.int64), np.array([len(data)]), hashes)
    return int(hashes[0])


def _is_ambiguous(form: int, data: bytes) -> bool:
    if form == key_bytes.TEXT:
        return bool(_ESCAPE.search(data))
    if form != key_bytes.TAGGED or data[1:2] != bytes([key_bytes.TUPLE]):
        return False
    for kind, part, _ in _parts(data[TAGGED_HEAD.size :]):
        if kind == key_bytes.TAGGED and part[1:2] == bytes([key_bytes.TUPLE]):
            return True
        text = _text(kind, part, cut=False) if kind == key_bytes.TEXT else ""
        if text == _MISSING or _SEPARATOR in f" {text} " or _MARK.search(f" {text}"):
            return True
        if _is_ambiguous(kind, part):
            return True
    return False


def _text(form: int, data: bytes, *, cut: bool) -> str:
    if form == key_bytes.INTEGER:
        return str(int.from_bytes(data, "little", signed=True))
    if form == key_bytes.NAN:
        return "nan"
    if form == key_bytes.MISSING:
        return _MISSING
    if form == key_bytes.TAGGED:
        return _tagged_text(data)
    return (_without_last_character(data) if cut else data).decode("utf-8", "backslashreplace")


def _tail_text(data: bytes) -> str:
    """Drops the rest of a character that began before the cut."""
    return _CONTINUATION.sub(b"", data, count=1).decode("utf-8", "backslashreplace")


def _without_last_character(data: bytes) -> bytes:
    """Drops a multi-byte character at the end, which the cut may have split."""
    for back in range(1, min(4, len(data)) + 1):
        if data[-back] >= 0xC0:
            return data[:-back]
        if data[-back] < 0x80:
            break
    return data


def _parts(payload: bytes) -> list[tuple[int, bytes, bool]]:
    """The form and bytes of each part of a tuple, and whether it was cut short."""
    parts = []
    while len(payload) >= PART_HEAD.size:
        form, size = PART_HEAD.unpack_from(payload)
        part, payload = payload[PART_HEAD.size :][:size], payload[PART_HEAD.size + size :]
        parts.append((form, part, len(part) < size))
    return parts


def _is_parts(payload: bytes) -> bool:
    """Whether it is whole parts and nothing else."""
    parts = _parts(payload)
    sound = all(form <= key_bytes.MISSING and not cut for form, _, cut in parts)
    return sound and sum(PART_HEAD.size + len(part) for _, part, _ in parts) == len(payload)


def _tagged_text(data: bytes) -> str:
    if len(data) < TAGGED_HEAD.size:
        return ""
    _, tag, length = TAGGED_HEAD.unpack_from(data)
    payload = data[TAGGED_HEAD.size :]
    if tag == key_bytes.TUPLE:
        return _SEPARATOR.join(
            _text(form, part, cut=cut)
            for form, part, cut in _parts(payload)
            if not cut or form != key_bytes.INTEGER
        )
    if len(payload) == length:
        if tag == key_bytes.BIG_INTEGER:
            return _text(key_bytes.INTEGER, payload, cut=False)
        if tag == key_bytes.DOUBLE and length == 8:
            return repr(struct.unpack("<d", payload)[0])
        try:
            return "/".join(str(int(part, 16)) for part in payload.split(b"/"))
        except ValueError:
            pass
    return "(a long number)"
