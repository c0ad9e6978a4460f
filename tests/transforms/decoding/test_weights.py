import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.pipelines.files.csv.numbers import SpreadsheetNumbers
from beam_moments.transforms.decoding.columns.ambiguity import AmbiguousValueError
from beam_moments.transforms.decoding.columns.weights import (
    PlainNumbers,
    read_weights,
)


def read(values, numbers=None, signed=True, whole=False):
    weights, faults = read_weights(pa.array(values), numbers or PlainNumbers(), signed, whole)
    assert not weights.to_numpy()[faults != 0].any()
    return [None if bad else each for each, bad in zip(weights.to_pylist(), faults, strict=True)]


def test_what_is_not_a_usable_number_is_a_bad_weight():
    bad = [None, "", "x", "NaN", "inf", "1e999", "0x10", "$5", "true", "1,5", str(2**53 + 1)]
    assert read([*bad, str(2**53 - 1)]) == [None] * len(bad) + [2**53 - 1]
    assert read([2**63 - 1, -(2**53), 3]) == [None, None, 3]


def test_negative_and_fractional_weights_depend_on_the_options():
    assert read([-1.0, 0.5, 2.0]) == [-1, 0.5, 2]
    assert read([-1.0, 0.5, 2.0], signed=False) == [None, 0.5, 2]
    assert read([-1.0, 0.5, 2.0], whole=True) == [-1, None, 2]


def test_weights_are_integers_when_all_the_good_ones_are_whole():
    assert read_weights(pa.array(["2.0", "-0.5"]), PlainNumbers(), False, False)[0].type == "int64"


@pytest.mark.parametrize("numbers", [PlainNumbers, lambda: SpreadsheetNumbers(None, ".")])
@given(st.text("019.e+- x", max_size=6))
def test_a_weight_is_read_as_python_reads_it_whatever_its_neighbours(numbers, text):
    try:
        expected = float(text) if abs(float(text)) < 2**53 else None
    except ValueError:
        # A spreadsheet may group digits by spaces.
        expected = read([text], numbers())[0] if " " in text.strip() else None
    assert read([text], numbers()) == [expected]
    assert read([text, "junk"], numbers()) == [expected, None]


@pytest.mark.parametrize(
    ("texts", "presumed", "expected"),
    [
        (["1,5", "1.234", "1,234"], None, [1.5, 1234, 1.234]),
        (["1.5", "1.234", "1,234"], None, [1.5, 1.234, 1234]),
        (["1,5", "1.234"], ".", [1.5, 1234]),
        (["1.234", "7"], ".", [1.234, 7]),
        (["1,234,567", "1,234", "12,34,567.5"], ".", [1234567, 1234, 1234567.5]),
        (["1.234,5", "1\u00a0234,5", "1'234", "\u22120,125"], None, [1234.5, 1234.5, 1234, -0.125]),
        (["1,2,3", "12 34", "1,5E+3"], None, [None, None, 1500]),
    ],
)
def test_a_column_shows_its_own_decimal_mark(texts, presumed, expected):
    assert read(texts, SpreadsheetNumbers(None, presumed)) == expected


@pytest.mark.parametrize(
    ("batches", "presumed"),
    [
        ([["1,234", "7"]], "."),
        ([["1.234"]], None),
        ([["1,5", "1.5", "1.234"]], None),
        ([["1.000"], ["1,5"]], "."),
    ],
)
def test_a_mark_that_is_in_doubt_is_asked_about(batches, presumed):
    numbers = SpreadsheetNumbers(None, presumed)
    for batch in batches[:-1]:
        read(batch, numbers)
    with pytest.raises(AmbiguousValueError, match="--decimal"):
        read(batches[-1], numbers)


def test_a_given_mark_settles_it():
    assert read(["1.234", "1,234", "1.5"], SpreadsheetNumbers(",", ".")) == [1234, 1.234, None]
    assert read(["1.234", "1,234", "1,5"], SpreadsheetNumbers(".", None)) == [1.234, 1234, None]
