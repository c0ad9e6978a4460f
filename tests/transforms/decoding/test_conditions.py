"""Conditions: how they are written, and for which values they hold."""

import operator
import pickle
import random
import re
from fractions import Fraction

import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.conditions import Condition
from beam_moments.transforms.errors import SettingsError

AWKWARD = [
    *(None, b"", b" ", b"a", b" a", b"a ", b"a\n", b"a\0", b"\0", b"a.c", b"abc", b"\x1b[2J"),
    *(b"=a", b"==a", b"~a", b">5", b"<5", b"<none>", b'"a"', b"'a'", b"a=b", b"\\", b"(", b"^a$"),
    b"a or b=c",
    *(b"\xff", "ÿ".encode(), b"\xc3", b"\xa9", "é".encode(), b"\xc3\xa9\xff", b"\xed\xb3\xbf"),
    *("\u202e".encode(), "😀".encode(), rb"\x{dcff}", b"\xff\0\xfe"),
]


def holds(text, values):
    is_listed = any(isinstance(each, list) for each in values)
    column = pa.array([None, *values], pa.list_(pa.binary()) if is_listed else pa.binary())
    return Condition.parse(text).holds(column[1:]).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("f=a", [True, False, False, False]),
        ("f!=a", [False, True, True, True]),
        ("f=", [False, False, False, True]),
        ("f!=", [True, True, True, False]),
        ("f~b", [False, True, False, False]),
        ("f!~^a", [False, False, True, True]),
        ("f~^$", [False, False, True, False]),
        ("f=a=b", [False, True, False, False]),
    ],
)
def test_each_operator(text, expected):
    assert holds(text, [b"a", b"a=b", b"", None]) == expected
    assert holds(text, []) == []


def test_a_list_matches_if_any_element_does():
    lists = [[b"a", b"7"], [None, b"b"], [], None, [None]]
    assert holds("f[]=a", lists) == [True, False, False, False, False]
    assert holds("f[]!=a", lists) == [False, True, True, True, True]
    assert holds("f[]>5", lists) == [True, False, False, False, False]
    assert holds("f[]=", lists) == [False, False, True, True, True]


@pytest.mark.parametrize("pattern", ["^.$", "é", "^..$", "(?i)É", "^$", "[^a]"])
def test_patterns_match_characters_even_beside_bytes_that_are_not_utf8(pattern):
    values = [each for each in AWKWARD if each is None or b"\n" not in each]
    for some in (values, ["é".encode(), b"ab", None]):
        expected = [
            each is not None and bool(re.search(pattern, each.decode(errors="surrogateescape")))
            for each in some
        ]
        assert holds(f"f~{pattern}", some) == expected


@pytest.mark.parametrize("sign", [">", ">=", "<", "<="])
@pytest.mark.parametrize("bound", ["100", "-0.5", "1e2", str(2**63 - 2), "1700000000.000000002"])
def test_numbers_are_compared_with_every_digit(sign, bound):
    compare = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}[sign]
    numbers = ["100", "100.0", "99.99", "101", "-0.5", "-1", "0", "1e3"]
    numbers += [str(2**63 - n) for n in range(4)] + [f"1700000000.00000000{n}" for n in range(4)]
    expected = [compare(Fraction(each), Fraction(bound)) for each in numbers]
    for others in ([], [b"NaN", b"Infinity", b"-inf", None], [b"abc", b"", b"$200", b"\xff"]):
        found = holds(f"f{sign}{bound}", [*map(str.encode, numbers), *others])
        assert found == expected + [False] * len(others)


def test_equals_gives_a_printable_condition_for_just_that_value():
    chance = random.Random(1)
    values = list({*AWKWARD, *(chance.randbytes(chance.randrange(4)) for _ in range(200))})
    for value in values:
        condition = Condition.equals("f", value)
        assert str(condition).isprintable()
        assert Condition.parse(str(condition)) == condition == pickle.loads(pickle.dumps(condition))
        assert holds(str(condition), values) == [each == value for each in values]
    assert str(Condition.equals("app.version", b"5.2.1")) == "app.version=5.2.1"


@pytest.mark.parametrize("field", ["a=b", "a>", "a!", "", " a", "a\x1b"])
def test_some_fields_have_no_condition(field):
    assert Condition.equals(field, b"x") is Condition.matches(field, "x") is None


def test_matches_keeps_the_meaning_of_its_pattern():
    assert str(Condition.matches("@key", r"^bot-\d+$")) == r"@key~^bot-\d+$"
    assert holds(str(Condition.matches("f", '"\t"')), [b'"\t"', b"\t"]) == [True, False]
    assert Condition.matches("f", "(") is None


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("type", "as in type=purchase"),
        ("=x", "as in type=purchase"),
        ("type==x", "Write type=x, or type~^=x$ if"),
        ("type!==x", "Write type!=x, or type!~^=x$ if"),
        ("type=~x", "Write type~x,"),
        ("type<>x", "Write type!=x."),
        ("n=>5", "Write n>=5,"),
        ("type = x", "Write type=x."),
        ("n> 5", "Write n>5."),
        ("type='x'", "Write type=x, or type~^'x'$ if"),
        ('type~"x"', r'Write type~x, or type~\"x" if'),
        ("type!=a AND n>5", "Give each by itself"),
        ("n>1,5", "1.5, with no comma"),
        ("n>abc", "needs a number"),
        ("n>", "needs a number"),
        ("n>nan", "needs a number"),
        ("path~*.css", "Write .* for any text"),
        ("path~(?!a)", "not an RE2 expression"),
        ("f=\udcff", r"\x{dcff}"),
    ],
)
def test_a_likely_mistake_is_refused_in_one_line_with_the_remedy(text, remedy):
    with pytest.raises(SettingsError) as raised:
        Condition.parse(text)
    assert remedy in str(raised.value)
    assert str(raised.value).isprintable()
