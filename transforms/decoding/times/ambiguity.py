"""Numbers that were read as counts since 1970, and more likely mean something else."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import Integers, Mask, keep_where, mask_of
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.decoding.times.reading import TimeReader
from beam_moments.transforms.text.messages import Setting


def _year(year: int) -> int:
    return int(np.datetime64(str(year), "ms").astype(np.int64))


# A count that gives a time in this range is unambiguous: no other reading is as likely.
_USUAL = (_year(1974), _year(2033))
# Another reading is worth naming if it gives a time in here.
_LIKELY = (_year(1900), _year(2100))
# The other readings, and the numbers that each is tried on.
_READINGS = {
    "%Y": r"\d{4}",
    "epoch-days": r"(?:[4-9]\d{3}|\d{5})(?:\.\d+)?",
    "excel": r"[2-9]\d{4}(?:\.\d+)?",
    "%Y%m": r"\d{6}",
    "%y%m%d": r"\d{6}",
    "%Y%j": r"\d{7}",
    "%d%m%Y": r"\d{8}",
    "%m%d%Y": r"\d{8}",
    "%Y%m%d%H": r"\d{10}",
    "%Y%m%d%H%M%S%f": r"\d{17}",
}
_ANY_READING = "|".join(dict.fromkeys(_READINGS.values()))


def find_ambiguity(values: pa.Array, millis: Integers, valid: Mask) -> tuple[int, str] | None:
    """The first row whose time has other likely readings, and a sentence that names them."""
    if pa.types.is_temporal(values.type):
        return None
    rows = np.flatnonzero(valid & ((millis < _USUAL[0]) | (millis >= _USUAL[1])))
    if not len(rows):
        return None
    text = as_text(values.take(rows))
    numbers = _matches(text, _ANY_READING)
    if not numbers.any():
        return None
    rows, text = rows[numbers], text.filter(numbers)
    others = {}
    for time_format, pattern in _READINGS.items():
        tried = _matches(text, pattern)
        if tried.any():
            others[time_format] = _read(keep_where(text, tried), time_format)
    ambiguous = np.any([likely for _, likely in others.values()], axis=0)
    if not ambiguous.any():
        return None
    at = int(ambiguous.argmax())
    offers = [
        f"{_shown(times[at])} with {Setting('time_format', time_format)}"
        for time_format, (times, likely) in others.items()
        if likely[at]
    ]
    unit = "us" if len(text[at].as_py().partition(b".")[0].strip()) > 14 else "s"
    epoch = Setting("time_format", f"epoch-{unit}")
    return int(rows[at]), (
        f"is read as a count since 1970, which gives {_shown(millis[rows[at]])}. It would be "
        f"{', or '.join(offers)}. If the count is right, {epoch} says so."
    )


def _read(text: pa.Array, time_format: str) -> tuple[Integers, Mask]:
    millis, faults = TimeReader(time_format, None, one_writer=False).read(text)
    return millis, (faults == 0) & (millis >= _LIKELY[0]) & (millis < _LIKELY[1])


def _matches(text: pa.Array, pattern: str) -> Mask:
    return mask_of(pc.match_substring_regex(text, rf"^\s*(?:{pattern})\s*$"))


def _shown(millis: np.int64) -> str:
    return str(np.datetime64(int(millis), "ms").astype("M8[s]")).removesuffix("T00:00:00")
