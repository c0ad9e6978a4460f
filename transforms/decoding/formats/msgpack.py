"""MessagePack records as dictionaries."""

from typing import Any

import msgspec

from beam_moments.transforms.decoding.columns.values import NOT_UNICODE, OUT_OF_RANGE, BadValue

_FAILURES = (msgspec.MsgspecError, ValueError, TypeError, OverflowError)
_ARRAY_32, _MAP_16, _MAP_32 = 0xDD, 0xDE, 0xDF
_ARRAYS = (*range(0x90, 0xA0), 0xDC, _ARRAY_32)
MAPS = (*range(0x80, 0x90), _MAP_16, _MAP_32)


def _extension(code: int, _: memoryview) -> BadValue:
    return BadValue(f"MessagePack's extension type {code}, which has no text")


_whole = msgspec.msgpack.Decoder(ext_hook=_extension)
_unread = msgspec.msgpack.Decoder(msgspec.Raw)
_unread_items = msgspec.msgpack.Decoder(list[msgspec.Raw])


def decode_msgpack(body: bytes) -> Any:
    """Raises unless `body` is one value. A part of it that cannot be read becomes BadValue."""
    try:
        return _whole.decode(body)
    except _FAILURES as error:
        _unread.decode(body)
        spoiled = NOT_UNICODE if isinstance(error, UnicodeError) else OUT_OF_RANGE
    if body[0] in _ARRAYS:
        return _items(body)
    if body[0] not in MAPS:
        return spoiled
    # A map is laid out as an array of twice its length, so its names can be read one by one too.
    start = {_MAP_16: 3, _MAP_32: 5}.get(body[0], 1)
    length = int.from_bytes(body[1:start]) if start > 1 else body[0] & 0x0F
    items = _items(bytes([_ARRAY_32]) + (2 * length).to_bytes(4) + body[start:])
    pairs = zip(items[::2], items[1::2], strict=True)
    return {OUT_OF_RANGE if type(name) in (list, dict) else name: each for name, each in pairs}


def _items(array: bytes) -> list[Any]:
    return [decode_msgpack(bytes(item)) for item in _unread_items.decode(array)]
