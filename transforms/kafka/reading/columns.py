"""Turns the client's messages into Arrow columns.

The client makes one Python object per record. Mapping its unbound methods over a batch keeps the
interpreter out of the loop.
"""

import logging
import struct
from collections.abc import Callable, Sequence
from functools import cache
from itertools import filterfalse
from operator import countOf
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import Message

_HEADERS = pa.list_(pa.struct([("key", pa.string()), ("value", pa.binary())]))
_TIMESTAMP = pa.timestamp("ms", "UTC")
_NO_TIME = struct.pack("q", -1)


def integers(read: Callable[[Any], Any], messages: Sequence[Any]) -> Any:
    return np.fromiter(map(read, messages), np.int64, len(messages))


def _timestamps(messages: Sequence[Any]) -> pa.Array:
    # This is a third quicker than any way through numpy, and "n" is quicker to pack than "q".
    millis = [message.timestamp()[1] for message in messages]
    packed = struct.pack(f"{len(millis)}n", *millis)
    # Kafka writes -1 where the producer gave no time.
    if _NO_TIME in packed:
        times = np.frombuffer(packed, np.int64)
        return pa.array(times, _TIMESTAMP, mask=times == -1)
    return pa.Array.from_buffers(_TIMESTAMP, len(millis), [None, pa.py_buffer(packed)])


def _headers(messages: Sequence[Any]) -> pa.Array:
    return pa.array(list(map(_headers_of, messages)), _HEADERS)


def _headers_of(message: Any) -> Any:
    try:
        return message.headers()
    except (UnicodeDecodeError, SystemError):
        _warn_of_bad_header_name()
        return None


@cache
def _warn_of_bad_header_name() -> None:
    logging.getLogger(__name__).warning(
        "a record has a header whose name is not UTF-8; the Kafka client can return no header "
        "of such a record, so they count as missing"
    )


_READERS: dict[str, Callable[[Sequence[Any]], pa.Array]] = {
    "timestamp": _timestamps,
    "key": lambda messages: pa.array(list(map(Message.key, messages)), pa.binary()),
    "value": lambda messages: pa.array(list(map(Message.value, messages)), pa.binary()),
    "headers": _headers,
}
# The fetcher knows these without asking each message.
PLACE = ("topic", "partition", "offset")
COLUMNS = (*PLACE, *_READERS)
# For a reader that weighs the values, and has no use for a copy of them.
VALUE_SIZE = "value_size"
_READERS[VALUE_SIZE] = lambda messages: pa.array(integers(len, messages))


def read_columns(messages: Sequence[Any], names: Sequence[str]) -> dict[str, pa.Array]:
    """Returns the named columns, except topic, partition and offset."""
    return {name: _READERS[name](messages) for name in names if name not in PLACE}


def count_tombstones(messages: Sequence[Any]) -> int:
    """Counts null values. Truth is tested first, as it is quicker: null and empty are false."""
    # Where the first has no value, most may have none, and asking twice would be slower.
    suspects = filterfalse(None, messages) if messages[0] else messages
    return countOf(map(Message.value, suspects), None)
