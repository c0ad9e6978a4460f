"""Conditions on a record's field, such as `type=purchase`, tested on whole columns."""

import operator
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import (
    Floats,
    Mask,
    all_utf8,
    binary_array,
    list_offsets,
    mask_of,
    offsets_and_bytes,
    owners,
)
from beam_moments.transforms.decoding.columns.weights import PlainNumbers
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.text.messages import Setting
from beam_moments.transforms.text.names import printable

_OPERATOR = re.compile(r"![=~]|[<>]=?|[=~]")
_ORDERS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
# How other languages write an operator, and how it is written here.
_FOREIGN = {"===": "=", "==": "=", "!==": "!=", "=~": "~", "!=~": "!~", "<>": "!="}
_REVERSED = {"=>": ">=", "=<": "<="}
_QUOTED = re.compile(r"""(["']).*\1""", re.DOTALL)
_JOINED = re.compile(rf"\s(and|or|&&|\|\|)\s+[^\s=]+\s*({_OPERATOR.pattern})", re.IGNORECASE)
_NOT_UNICODE = re.compile("[\ud800-\udfff]")
_SPELLINGS_TRIED = 1000


@dataclass(frozen=True, order=True)
class Condition:
    """Make one with `parse`, `equals` or `matches`, which check it."""

    field: str
    operator: str
    value: str

    def __str__(self) -> str:
        return self.field + self.operator + self.value

    @classmethod
    def parse(cls, text: str) -> Self:
        """The first operator ends the field's name. Raises SettingsError."""
        found = _OPERATOR.search(text)
        if found is None or not text[: found.start()].strip():
            fault: str | None = (
                "needs a field, an operator and a value, as in type=purchase. "
                "The operators are =, !=, ~, !~, >, >=, < and <="
            )
        else:
            condition = cls(text[: found.start()], found[0], text[found.end() :])
            if (fault := condition._fault()) is None:
                return condition
        raise SettingsError(printable(f"{Setting('where', [text])} {fault}."))

    @classmethod
    def equals(cls, field: str, value: bytes | None) -> Self | None:
        """The condition that holds for just this value, or for a missing one, if it can be written.

        It is safe to print.
        """
        if value is None:
            return cls._written(field, "=", "")
        text = value.decode(errors="surrogateescape")
        plain = cls._written(field, "=", text) if text and text == text.strip() else None
        return plain or cls.matches(field, f"^{literal_pattern(value)}$")

    @classmethod
    def matches(cls, field: str, pattern: str) -> Self | None:
        """`field~pattern`, if that can be written. It is safe to print."""
        pattern = "".join(map(_visible, pattern))
        return cls._written(field, "~", "\\" + pattern if _QUOTED.fullmatch(pattern) else pattern)

    @classmethod
    def _written(cls, field: str, operator: str, value: str) -> Self | None:
        condition = cls(field, operator, value)
        with suppress(SettingsError):
            if cls.parse(printable(str(condition))) == condition:
                return condition
        return None

    @property
    def compares_numbers(self) -> bool:
        return self.operator in _ORDERS

    def holds(self, values: pa.Array, numbers: Floats | None = None) -> Mask:
        """Tests each record's text, which is binary and null if missing, or its list of such.

        `numbers` are what the texts stand for, if they are not written as programs write them.
        """
        texts = values.flatten() if pa.types.is_list(values.type) else values
        asks_missing = self.operator in ("=", "!=") and not self.value
        found = mask_of(texts.is_valid()) if asks_missing else self._finds(texts, numbers)
        if texts is not values:
            found = np.bincount(owners(list_offsets(values))[found], minlength=len(values)) > 0
        return ~found if self.operator.startswith("!") != asks_missing else found

    def asks_for(self, text: str) -> bool:
        """Whether it tests for just this text, or for any other."""
        if self.operator.endswith("~"):
            return self.value == f"^{literal_pattern(text.encode(errors='surrogateescape'))}$"
        return not self.compares_numbers and self.value == text

    def near_miss(self, texts: pa.Array) -> bytes | None:
        """If no text equals the value, returns one that does but for case, spaces or zeros."""
        if self.operator in ("=", "!=") and self.value and not self._finds(texts, None).any():
            wanted = _loosely(self.value)
            others: list[bytes] = pc.unique(texts.drop_null())[:_SPELLINGS_TRIED].to_pylist()
            return next((t for t in others if _loosely(t.decode(errors="replace")) == wanted), None)
        return None

    def _finds(self, texts: pa.Array, numbers: Floats | None) -> Mask:
        if self.compares_numbers:
            return self._in_order(texts, PlainNumbers().read(texts) if numbers is None else numbers)
        if self.operator.endswith("="):
            return mask_of(pc.equal(texts, pa.scalar(self.value.encode(), pa.binary())))
        found = mask_of(pc.match_substring_regex(_as_characters(texts), self.value))
        return found & mask_of(texts.is_valid())

    def _in_order(self, texts: pa.Array, numbers: Floats) -> Mask:
        compare, bound = _ORDERS[self.operator], Decimal(self.value)
        found: Mask = compare(numbers, float(bound)) & np.isfinite(numbers)
        # Rounding keeps the order of numbers, but makes close ones equal, such as 64-bit ids.
        if (tied := numbers == float(bound)).any():
            ties = texts.filter(tied).dictionary_encode()
            exact = [compare(_exactly(text, bound), bound) for text in ties.dictionary.to_pylist()]
            found[tied] = np.array(exact)[ties.indices.to_numpy()]
        return found

    def _fault(self) -> str | None:
        """Says what is wrong, or is almost surely not what was meant, and what to write."""
        field, sign, value = self.field, self.operator, self.value
        if _NOT_UNICODE.search(str(self)):
            return r"is not UTF-8. In a pattern, write a byte such as FF as \x{dcff}"
        if field != field.strip() or (self.compares_numbers and value != value.strip()):
            return f"has spaces around a part. Write {field.strip()}{sign}{value.strip()}"
        meant = None
        for typed, ours in (_FOREIGN | _REVERSED).items():
            rest = (sign + value).removeprefix(typed)
            if rest != sign + value and (typed in _FOREIGN or _NUMBER.fullmatch(rest)):
                meant = meant or f"has no operator {typed}. Write {field}{ours}{rest}"
        if not sign.endswith("~") and _JOINED.search(value):
            meant = "has several conditions in one. Give each by itself, and all must hold"
        if _QUOTED.fullmatch(value):
            meant = f"has quotes around its value. Write {field}{sign}{value[1:-1]}"
        if meant and self.compares_numbers:
            return meant
        if meant:
            exact = f"^{literal_pattern(value.encode())}$" if sign.endswith("=") else "\\" + value
            return f"{meant}, or {field}{sign[:-1]}~{exact} if the text itself is {value}"
        if self.compares_numbers and not _NUMBER.fullmatch(value):
            return (
                f"needs a number after {sign}, such as 1500 or 1.5, with no comma or unit. "
                "For text or a date, use = or ~"
            )
        return _pattern_fault(value) if sign.endswith("~") else None


def parse_conditions(where: str | Iterable[str] | None) -> tuple[Condition, ...]:
    """Returns the conditions once each and in one order, since only the set has a meaning."""
    if where is None:
        return ()
    texts = list(where) if isinstance(where, list | tuple | set | frozenset) else [where]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError(f'where takes conditions as text, such as ["type=purchase"], not {where!r}')
    return tuple(map(Condition.parse, sorted(set(map(str, texts)))))


def literal_pattern(value: bytes) -> str:
    """Returns a printable pattern that matches these bytes, which need not be UTF-8."""
    text = re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", value.decode(errors="surrogateescape"))
    return "".join(map(_visible, text))


def _loosely(text: str) -> str | Decimal:
    text = text.strip().casefold()
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def _visible(character: str) -> str:
    return character if printable(character) == character else rf"\x{{{ord(character):x}}}"


def _pattern_fault(pattern: str) -> str | None:
    try:
        # Arrow compiles no pattern for an empty array.
        pc.match_substring_regex(pa.array([""]), pattern)
    except pa.ArrowInvalid as error:
        reason = str(error).removeprefix("Invalid regular expression: ")
        return (
            f"is not an RE2 expression ({reason}). Write .* for any text, and put a backslash "
            "before a character that stands for itself"
        )
    return None


def _as_characters(texts: pa.Array) -> pa.Array:
    """Returns strings, in which a byte that is not UTF-8 is U+DC00 plus the byte, as in Python."""
    if not all_utf8(texts):
        # A zero after each value keeps its bytes from the next one's, and marks where it ends.
        offsets, data = offsets_and_bytes(texts)
        before = np.insert(data, offsets[1:], 0)
        text = before.tobytes().decode(errors="surrogateescape")
        after = np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)
        added = np.arange(len(texts))
        which = np.searchsorted(np.flatnonzero(before == 0), offsets[1:] + added)
        ends = np.flatnonzero(after == 0)[which]
        texts = binary_array(np.append(0, ends - added), np.delete(after, ends).tobytes())
    return texts.view(pa.string())


def _exactly(text: bytes, near: Decimal) -> Decimal:
    """The number in a text that rounds as `near` does. One in a spreadsheet's style is `near`."""
    with suppress(InvalidOperation):
        if float(number := Decimal(text.decode(errors="replace"))) == float(near):
            return number
    return near
