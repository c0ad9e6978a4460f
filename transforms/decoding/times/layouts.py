"""The spellings of a time.

The *shape* of a value is its text with every digit replaced by 9. A column of times has few
shapes, so each is matched once, here, to learn where its year, month and so on stand.
"""

import re
from dataclasses import dataclass
from functools import cache, lru_cache

from beam_moments.transforms.decoding.times.zones import ABBREVIATIONS
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting

MAX_TIME_BYTES = 100
TO_SHAPE = bytes.maketrans(b"012345678", b"9" * 9)
EPOCH_FORMATS = ("epoch-s", "epoch-ms", "epoch-us", "epoch-ns")
NUMBER_FORMATS = (*EPOCH_FORMATS, "epoch-days", "excel")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    name: number for number, month in enumerate(_MONTHS, 1) for name in (month, month[:3])
} | {"sept": 9}

# Spreadsheets and browsers also write no-break spaces, here as UTF-8.
_SPACE = r"(?:\s|\xc2\xa0|\xe2\x80\xaf)"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}"
_MONTH_NAME = rf"(?P<month_name>{'|'.join(_MONTH_NUMBERS)})"
_MERIDIEM = r"(?P<meridiem>[ap])\.?m\.?"
_OFFSET = r"(?P<sign>[+-])(?P<offset_hour>9{1,2})(?::?(?P<offset_minute>99))?"
_ZONE_NAME = rf"(?P<zone>{'|'.join(ABBREVIATIONS)})"
# After an offset, a zone's name adds nothing: +0200 CEST, +02:00[Europe/Paris], +0200 (CEST).
_ZONE = (
    rf"(?:(?:GMT|UTC)?{_OFFSET}(?: (?![ap]m)[a-z]{{2,5}}|\[[\w/+-]+\]| \(.*\))?"
    rf"|{_ZONE_NAME}(?:\[UTC\])?)"
)
_FRACTION = r"(?:[.,](?P<fraction>9+))?"
# Oracle and Db2 write 10.05.00, and SQL Server has a colon before its milliseconds.
_HOUR_TO_SECOND = (
    r"(?P<hour>99?)(?P<mark>:|\.(?=99\.99))(?P<minute>99)"
    r"(?:(?P=mark)(?P<second>99)(?:(?:[.,]|:(?=999(?!9)))(?P<fraction>9+))?)?"
)
_CLOCK = (
    rf"{_HOUR_TO_SECOND}(?:{_SPACE}*{_MERIDIEM})?"
    rf"(?:{_SPACE}*(?P<bracket>\()?{_ZONE}(?(bracket)\)))?"
)
_THEN_CLOCK = rf"(?:(?:[T:_-]|,?{_SPACE}+(?:(?:at|[-@]){_SPACE})?){_CLOCK})?"
# Spreadsheets and pandas give a date this time, even where another column has the time of day.
_MIDNIGHT = r"[T ](?P<is_0_h>99):(?P<is_0_m>99):(?P<is_0_s>99)(?:\.(?P<is_0_f>9{1,9}))?Z?"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th)?"
_ON_WEEKDAY = rf"(?:{_WEEKDAY},? +)?"
_YEAR = r"(?P<year>9999)"
_NUMBER = r"(?P<minus>-)?(?P<whole>9{1,19})" + _FRACTION
_COMPACT_DATE = _YEAR + r"(?P<month>99)(?P<day>99)"
_COMPACT_CLOCK = r"(?P<hour>99)(?P<minute>99)(?:(?P<second>99)" + _FRACTION + ")?"

_SPELLINGS = (
    rf"{_YEAR}[-/.](?P<month>99?)[-/.](?P<day>99?){_THEN_CLOCK}",
    rf"{_YEAR}-(?P<month>99)-(?P<day>99)T(?P<hour>99){_ZONE}?",
    rf"{_YEAR}-(?P<month>99)-(?P<day>99){_MIDNIGHT} {_CLOCK}",
    rf"{_COMPACT_DATE}[T _-]{_COMPACT_CLOCK}{_ZONE}?",
    rf"{_COMPACT_DATE}[T -]{_CLOCK}",
    # Eight, twelve or fourteen digits alone may be a date or a count since the epoch.
    rf"(?=(?P<whole>9+)){_COMPACT_DATE}(?:{_COMPACT_CLOCK})?",
    _NUMBER,
    rf"{_ON_WEEKDAY}(?P<left>99?)[-/.] ?(?P<right>99?)[-/.] ?(?P<year>9999|99(?!:)){_THEN_CLOCK}",
    rf"{_ON_WEEKDAY}{_DAY}\.?[-/ ]?{_MONTH_NAME}\.?,?[-/ ]?(?P<year>9999|99(?!:)){_THEN_CLOCK}",
    rf"{_ON_WEEKDAY}{_MONTH_NAME}\.?[-/ ]+{_DAY},?[-/ ]{_YEAR}{_THEN_CLOCK}",
    rf"{_ON_WEEKDAY}{_MONTH_NAME} +{_DAY} {_CLOCK} {_YEAR}",
    rf"{_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}{_THEN_CLOCK}",
)
# As syslog, Android and glog write their times.
_YEARLESS = re.compile(
    rf"\s*\[?{_ON_WEEKDAY}(?:(?:{'|'.join(_MONTH_NUMBERS)})\.? +99?,?|99?[-/ ](?:99?|[a-z]{{3}})"
    rf"|[IWEF]?9999)[ T]+99?:99.*".encode(),
    re.IGNORECASE,
)

_DIRECTIVES = {
    "Y": _YEAR,
    "y": r"(?P<year>99)",
    "m": r"(?P<month>99?)",
    "b": _MONTH_NAME,
    "B": _MONTH_NAME,
    "d": r" ?(?P<day>99?)",
    "e": r" ?(?P<day>99?)",
    "j": r"(?P<day_of_year>9{1,3})",
    "H": r"(?P<hour>99?)",
    "I": r"(?P<hour>99?)",
    "M": r"(?P<minute>99?)",
    "S": r"(?P<second>99?)",
    "f": r"(?P<fraction>9+)",
    "p": _MERIDIEM,
    "z": _ZONE,
    "Z": _ZONE,
    "a": _WEEKDAY,
    "A": _WEEKDAY,
    "%": "%",
}
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y"}


@dataclass(frozen=True)
class TimeLayout:
    """How to read every value of one shape."""

    # Where each run of digits starts and ends. `left` and `right` are a day and a month in an
    # unknown order; `is_5_3` is a digit of the time format, which must be 5.
    digits: dict[str, tuple[int, int]]
    month: int | None
    afternoon: bool | None
    negative: bool
    # 1 east of Greenwich and -1 west, for an offset in `digits`.
    offset_sign: int
    # The offset of a zone given by name.
    zone_hours: int | None


@lru_cache(maxsize=4096)
def layout_of(shape: bytes, time_format: str | None) -> TimeLayout | None:
    match = next(filter(None, (each.fullmatch(shape) for each in _patterns(time_format))), None)
    if match is None:
        return None
    found = {name: text.decode() for name, text in match.groupdict().items() if text}
    return TimeLayout(
        digits={name: match.span(name) for name, text in found.items() if text.isdigit()},
        month=_MONTH_NUMBERS.get(found.get("month_name", "").lower()),
        afternoon=found["meridiem"] in "pP" if "meridiem" in found else None,
        negative="minus" in found,
        offset_sign=-1 if found.get("sign") == "-" else 1,
        zone_hours=ABBREVIATIONS.get(found.get("zone", "").upper()),
    )


def lacks_year(shape: bytes) -> bool:
    """Whether a shape is a month, a day and a time of day, with no year after them either."""
    return bool(_YEARLESS.fullmatch(shape)) and not re.search(rb":99.* 9999", shape)


def check_time_format(time_format: str) -> None:
    _patterns(time_format)


def suggest_formats(shape: bytes) -> tuple[str, str]:
    """The day-first and the month-first format for a shape that could be either."""
    text = shape.decode(errors="replace").strip()
    hour = "%I" if re.search(_MERIDIEM, text, re.IGNORECASE) else "%H"
    for pattern, directive in (
        (rf"^{_WEEKDAY}", "%a"),
        (r"99?", "\1"),
        (r"99?", "\2"),
        (r"9999(?!:)|99", lambda year: "%Y" if len(year[0]) == 4 else "%y"),
        (r"99?([:.])99", rf"{hour}\1%M"),
        (r"(?<=%M[:.])99", "%S"),
        (r"(?<=%S[.,:])9+", "%f"),
        (_MERIDIEM, "%p"),
        (rf"(?<!%){_ZONE}(?=\)?$)", "%z"),
    ):
        text = re.sub(pattern, directive, text, count=1, flags=re.IGNORECASE)
    return text.translate({1: "%d", 2: "%m"}), text.translate({1: "%m", 2: "%d"})


@cache
def _patterns(time_format: str | None) -> list[re.Pattern[bytes]]:
    if time_format is None:
        sources = [rf"\[?(?:{spelling})\]?" for spelling in _SPELLINGS]
    elif time_format in NUMBER_FORMATS:
        sources = [_NUMBER]
    else:
        sources = [_translate(time_format)]
    try:
        return [re.compile(f"{_SPACE}*{each}{_SPACE}*".encode(), re.IGNORECASE) for each in sources]
    except re.error:
        raise _bad_format(str(time_format), "gives a part of the time twice") from None


def _translate(time_format: str) -> str:
    """The pattern of the shapes that a strptime format describes."""
    expanded = re.sub("%.", lambda match: _SHORTHANDS.get(match[0], match[0]), time_format.strip())
    pieces, used = [], set()
    for position, token in enumerate(re.findall(r"%-?.?|\s+|.", expanded)):
        if token.startswith("%"):
            letter = token[1:].removeprefix("-")
            if letter not in _DIRECTIVES:
                raise _bad_format(time_format, f"has the unknown directive {token}")
            used.add(letter)
            pieces.append(_DIRECTIVES[letter])
        elif token in "0123456789":
            pieces.append(f"(?P<is_{token}_{position}>9)")
        else:
            pieces.append(f"{_SPACE}+" if token.isspace() else re.escape(token))
    month, day = used & set("mbBj"), used & set("dej")
    if not used & set("Yy"):
        raise _bad_format(time_format, "lacks the year")
    if day and not month:
        raise _bad_format(time_format, "has a day and lacks the month, %m")
    if used & set("HIMSf") and not day:
        raise _bad_format(time_format, "has a time of day and lacks the day")
    if "I" in used and "p" not in used:
        raise _bad_format(time_format, "has the 12-hour %I without %p")
    return "".join(pieces)


def _bad_format(time_format: str, fault: str) -> UsageError:
    return UsageError(
        f"{Setting('time_format')} {time_format!r} {fault}. "
        f"Give a pattern such as '%d/%m/%Y %H:%M:%S', or one of {', '.join(NUMBER_FORMATS)}."
    )
