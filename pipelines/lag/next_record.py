"""Describes the record at a group's offset, and what sets it apart from its neighbours."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median

import msgspec

from beam_moments.transforms.decoding.formats.signatures import name_format
from beam_moments.transforms.text.numbers import size_text

_LARGE = 10
_JSON, _FRAMED, _EMPTY = "JSON", "in the registry's format", "empty"


def describe_value(value: bytes | None, neighbours: Sequence[bytes]) -> str:
    """Gives its size. A format is only mentioned if nearly all the neighbours have another."""
    if value is None:
        return "no value (a tombstone)"
    text = size_text(len(value))
    if not neighbours:
        return text
    if len(value) > _LARGE * max(usual := median(map(len, neighbours)), 100):
        text += f" (usually {size_text(usual)})"
    [(common, count)] = Counter(map(_format_of, neighbours)).most_common(1)
    if common and count >= 0.8 * len(neighbours) and _format_of(value) != common:
        text += f", not {common}"
        if known := name_format(value, "value"):
            # The rest is advice on reading it.
            text += f": it {re.split('[.,;] ', known)[0]}"
    return text


def _format_of(value: bytes) -> str | None:
    if value[:1] == b"\0" and len(value) >= 5:
        return _FRAMED
    try:
        msgspec.json.decode(value.decode(), type=msgspec.Raw)
    except (ValueError, RecursionError):
        return None if value else _EMPTY
    return _JSON
