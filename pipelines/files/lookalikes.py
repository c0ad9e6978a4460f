"""Warns of keys that look like others but differ, since keys are compared as written."""

import unicodedata

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import bytes_of, offsets_and_bytes
from beam_moments.transforms.decoding.columns.values import as_text, is_utf8
from beam_moments.transforms.decoding.input_warnings import InputWarnings, quoted
from beam_moments.transforms.decoding.selection import Selection, parts_of

# In UTF-8 this byte starts the combining accents of the Latin, Greek and Cyrillic alphabets.
_COMBINING = 0xCC
_CHECKED_PER_BATCH = 100


def warn_of_lookalikes(records: Records, selection: Selection, warnings: InputWarnings) -> None:
    for name in (part for each in selection.expressions for part in parts_of(each)):
        keys = records.columns[name].values
        # A dictionary is decoded only if one of its entries is suspect.
        entries = keys.dictionary if pa.types.is_dictionary(keys.type) else keys
        if entries.type not in (pa.binary(), pa.string()):
            continue
        for kind, find, remark in (
            ("spaces", _first_with_spaces, "starts or ends with a space"),
            ("accents", _first_decomposed, "has its accents as separate characters"),
        ):
            if not warnings.is_new(kind) or find(entries.view(pa.binary())) is None:
                continue
            keys = as_text(keys)
            if (row := find(keys)) is not None:
                key = quoted(keys[row].as_py(), selection.hides_values)
                warnings.warn(
                    kind,
                    f"{records.place(row)}: {key} in {name!r} {remark}. "
                    "Keys are compared as written, so it differs from its plain spelling.",
                )


def _first_with_spaces(keys: pa.Array) -> int | None:
    if bytes_of(keys).min(initial=255) > ord(" "):
        return None
    offsets, data = offsets_and_bytes(keys)
    spaced = data.take(offsets[:-1], mode="clip") == ord(" ")
    spaced |= data.take(offsets[1:] - 1, mode="clip") == ord(" ")
    rows = np.flatnonzero(spaced & (np.diff(offsets) > 0))[:_CHECKED_PER_BATCH].tolist()
    return next((row for row in rows if keys[row].is_valid), None)


def _first_decomposed(keys: pa.Array) -> int | None:
    if bytes_of(keys).max(initial=0) < _COMBINING:
        return None
    offsets, data = offsets_and_bytes(keys)
    positions = np.flatnonzero(data == _COMBINING)[:_CHECKED_PER_BATCH]
    rows: list[int] = (np.searchsorted(offsets, positions, side="right") - 1).tolist()
    for row in rows:
        key = keys[row].as_py() or b""
        if is_utf8(key) and not unicodedata.is_normalized("NFC", key.decode()):
            return row
    return None
