import json
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from beam_moments.pipelines.files import lines
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.spans import PLAIN
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.decoding.json.fields import JsonFields
from beam_moments.transforms.decoding.json.scanner import JsonScanner
from beam_moments.transforms.decoding.paths import FieldsSeen
from beam_moments.transforms.errors import RunError, UsageError
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, keys_of

CLEAN = '{"user": "José"}\n{"user": 7}\n{"page": "x"}\n'


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \n\n \t\n ", "\n\ufeff")),
        "\n" + CLEAN.rstrip(),
    ],
)
def test_a_resaved_file_gives_the_clean_result(read, content):
    assert keys_of(read(content, "user")) == ["José", "7", MISSING]


def test_strings_of_every_length_are_read_whole(read):
    keys = [
        "a" * before + mark + "é" * after
        for before in range(1, 36)
        for mark in ("", '"', "\\", "\n", " ")
        for after in (0, 1, 8, 17)
    ]
    text = "".join(json.dumps({"x": key, "k": key}, ensure_ascii=False) + "\n" for key in keys)
    assert keys_of(read(text, "k")) == keys
    assert keys_of(read(text + f'{{"k": "{"a" * 20}\t{"a" * 20}"}}', "k"))[-1] == UNDECODABLE


def test_bad_lines_are_counted_even_the_first(read, caplog):
    text = '\n"er": "cut"}\n' + CLEAN + '[1]\n{"user": "cu'
    expected = [UNDECODABLE, "José", "7", MISSING, UNDECODABLE, UNDECODABLE]
    assert keys_of(read(text, "user")) == expected
    assert [message.partition(", ")[2][:17] for message in caplog.messages] == ["line 2: not a JSO"]


@pytest.mark.parametrize(
    "text", ['[{"a": 1}, {"a": 2}]', '[\n{"a": 1},\n{"a": 2}\n]', '{\n  "a": 1\n}\n']
)
def test_a_json_document_is_refused_with_the_way_to_convert_it(read, text):
    with pytest.raises(RunError, match="jq -c"):
        read(text, "a")


def test_a_field_needs_to_be_in_one_record_only_even_as_null(read):
    batches = read('{"a": 1}\n' * 70_000 + '{"b": null}\n', "b")
    assert [len(batch) for batch in batches] == [65_536, 4465]


@pytest.mark.parametrize("fields", [["User"], []])
def test_an_unknown_field_is_refused_with_those_seen(read, fields):
    with pytest.raises(UsageError, match="Fields seen: user, page"):
        read(CLEAN, *fields)


def test_a_file_with_no_json_in_it_is_refused(read):
    with pytest.raises(RunError, match="--format"):
        read("a,b\n1,2\n", "a", format="jsonl")


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize("columns", [["user"], ["user", "n"]])
def test_a_pandas_document_is_refused_with_the_way_to_write_lines(read, orient, columns):
    frame = pd.DataFrame({"user": ["a", "a", "b"], "n": [1, 2, 3]})[columns]
    with pytest.raises(RunError, match='orient="records", lines=True'):
        read(frame.to_json(orient=orient), "user")
    assert keys_of(read(frame.to_json(orient="records", lines=True), "user")) == ["a", "a", "b"]


def test_a_single_record_is_read_and_its_lists_are_pointed_out(read, caplog):
    assert keys_of(read('{"user": {"0": "a", "1": "b"}}', "user.1")) == ["b"]
    assert not caplog.messages
    assert keys_of(read('{"user": ["a", "b"]}', "user")) == ['["a","b"]']
    assert "is one record" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" + '{"a": 1},' * 200 + "{}]", "JSON array on one line"),
        ("[" + '"x",' * 400 + "1]", "JSON array on one line"),
        ('{"a":{' + '"0":1,' * 200 + "}}", "lines=True"),
    ],
    ids=["objects", "strings", "pandas"],
)
def test_a_document_past_the_size_limit_is_named(read, monkeypatch, text, cause):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 300)
    monkeypatch.setattr(lines, "MAX_RECORD_BYTES", 1000)
    with pytest.raises(RunError, match=cause):
        read(text, "a")


@pytest.mark.parametrize(
    ("text", "field"), [('[{"u":"a"},{"u":"b"}]\n[{"u":"c"}]', "[].u"), ('["a","b"]\n["c"]', "[]")]
)
def test_lines_may_be_arrays_for_a_path_into_them(read, text, field):
    assert keys_of(read(text, field)) == [["a", "b"], ["c"]]
    with pytest.raises(RunError, match="JSON array"):
        read(text, "u")


VALUES = [
    *("0", "-0", "-0.0", "0.10", "10", "1.0", "-1.50", "100.00", "1e2", "9" * 30, "9" * 500),
    *('""', '"é"', '"x y"', r'"\n"', r'"\u00e9"', r'"\ud83d"', r'"{\"b\":1}"', '"[1]"'),
    *("true", "false", "null", "NaN", "[]", "{}", "[1, [2, {}]]", "[" * 70 + "]" * 70),
]


def random_object(generator, depth=0):
    names = generator.choices(["a", "b", "c", "a.b", "", r"\u0061", "x"], k=generator.randint(0, 3))
    values = (
        random_object(generator, depth + 1)
        if depth < 2 and generator.random() < 0.3
        else generator.choice(VALUES)
        for _ in names
    )
    space = generator.choice(["", " "])
    pairs = (f'"{name}"{space}:{space}{value}' for name, value in zip(names, values, strict=True))
    return "{" + f"{space},{space}".join(pairs) + "}"


@pytest.mark.parametrize("paths", [["a"], ["a.b", "c"], ["a", "a.b.c"], ["a.0"]])
def test_the_scanner_agrees_with_the_json_decoder_on_whole_and_damaged_lines(paths):
    generator, texts = random.Random(1), []
    for _ in range(3000):
        text = list(random_object(generator))
        if generator.random() < 0.5:
            at = generator.randrange(len(text))
            text[at : at + generator.randint(0, 1)] = generator.choice(["", *'{}[]",:\\0.-e\t\1'])
        texts.append("".join(text).encode() + b"\n")
    scan, _ = JsonScanner(paths).of_lines(b"".join(texts), len(texts))
    plain = np.flatnonzero(scan.kinds == PLAIN)
    assert len(plain) > 800
    values, faults = JsonFields(paths, FieldsSeen(paths)).read(pa.array(texts).take(plain))
    assert not faults
    for path, found in zip(paths, scan.values(), strict=True):
        expected = Column.of_values(values[path], {})
        assert not expected.faults
        assert found.take(plain).to_pylist() == as_text(expected.values).to_pylist()
