"""Finds times that were cut from their line without the zone that follows them there."""

import re
from datetime import timedelta, tzinfo

import numpy as np

from beam_moments.transforms.decoding.columns.buffers import Integers, Mask
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.decoding.times.zones import ABBREVIATIONS, find_zone
from beam_moments.transforms.text.times import to_datetime

# The rest of the clock, and then an offset, perhaps in the next cell, or a zone's name.
_ZONE = re.compile(
    r"(?::\d\d)?(?:\.\d+|,\d{3})?"
    r"""(?:["']?[ ,;|\t]? ?["']?(?:GMT|UTC)?(?P<offset>[+-](?:0\d|1[0-4]):?(?:00|30|45))"""
    rf"| ?(?P<name>{'|'.join(ABBREVIATIONS)}))(?![\w.:+-])".encode()
)
_LOOKED_AT = 10


def find_cut_zone(column: Column, millis: Integers, zoneless: Mask, zone: tzinfo) -> int | None:
    """Returns a row whose line gives it another offset than `zone` did.

    `column` ends the time. Each row looked at must have a zone, since -1000 may be an amount.
    """
    if column.line is None or not zoneless.any():
        return None
    if _offset_after(column, int(zoneless.argmax())) is None:
        return None
    rows = np.flatnonzero(zoneless)
    some = rows[np.linspace(0, len(rows) - 1, min(len(rows), _LOOKED_AT), dtype=int)].tolist()
    offsets = {row: _offset_after(column, row) for row in some}
    if None in offsets.values():
        return None
    return next((row for row in some if offsets[row] != _offset_at(millis[row], zone)), None)


def _offset_after(column: Column, row: int) -> timedelta | None:
    value = as_text(column.values.slice(row, 1))[0].as_py()
    found = column.line and value and _ZONE.match(column.line(row).partition(value)[2])
    if not found:
        return None
    if found["name"]:
        return timedelta(hours=ABBREVIATIONS[found["name"].decode()])
    return find_zone(found["offset"].decode()).utcoffset(None)


def _offset_at(millis: int, zone: tzinfo) -> timedelta | None:
    try:
        return to_datetime(int(millis)).astimezone(zone).utcoffset()
    except OverflowError:
        return None
