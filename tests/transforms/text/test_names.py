import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from beam_moments.transforms.text.names import fitted, printable_json, shown
from tests.pipelines.dashboard.sample_rows import LOOKALIKES


@pytest.mark.parametrize("text", ["ann", "red shoes", "日本語", "é", r"C:\Users", '"a"', "Москва"])
def test_ordinary_text_is_shown_as_it_is(text):
    assert shown(text, 20) == text


@pytest.mark.parametrize("width", [17, 25, 44])
def test_lookalikes_are_told_apart_in_visible_characters(width):
    names = [shown(text, width) for text in LOOKALIKES]
    assert len(set(names)) == len(LOOKALIKES)
    assert not set("".join(names)) & set("\u200b\u00ad\ufe0f\u3164\u00a0\n")
    assert all(name == name.strip() for name in names)


def test_long_text_keeps_both_ends():
    name = shown("start-" + "x" * 500 + "-finish", 30)
    assert name.startswith("start-x…x")
    assert name[:-7].endswith("-finish")


def test_text_that_spells_the_shortened_form_of_another_differs_from_it():
    short = shown("x" * 100, 30)
    assert shown(short, 30) != short


@given(
    st.lists(st.sampled_from("a \\\n日\u0301\u200b😀"), max_size=60).map("".join),
    st.integers(12, 44),
)
def test_any_text_fills_its_cells_exactly(text, width):
    assert cell_len(fitted(text, width)) == width
    assert fitted(text, width).isprintable()


@given(st.text())
def test_json_is_printable_and_parses_to_the_same_values(text):
    data = printable_json(msgspec.json.encode({text: f"\\{text}"}))
    assert data.decode().isprintable()
    assert json.loads(data) == {text: f"\\{text}"}


def test_json_of_ordinary_text_stays_as_it_is():
    data = '{"key":"Москва 日本語 🙂"}\n{}\n'.encode()
    assert printable_json(data) == data
