import csv
import io
import random

import pytest

from beam_moments.pipelines.files import lines
from beam_moments.pipelines.files.csv import rows as csv_rows
from beam_moments.pipelines.files.csv import scanner as scanner_module
from beam_moments.pipelines.files.csv.header import Header
from beam_moments.pipelines.files.csv.scanner import CsvScanner
from beam_moments.pipelines.files.csv.syntax import Syntax
from beam_moments.transforms.decoding.columns.spans import PLAIN
from beam_moments.transforms.errors import UsageError
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, column_of, keys_of

ZEEK = (
    "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n#path\tdns\n"
    "#fields\tts\tquery\n#types\ttime\tstring\n"
    '1700000000.5\ta.org\n1700000001.5\t-\n1700000002.5\t"b\n#close\t2023-11-14-22-13-22\n'
)


@pytest.mark.parametrize("start", ["#separator", "#fields"])
def test_a_zeek_log_gives_its_rows(read, caplog, start):
    batches = read(ZEEK[ZEEK.index(start) :], "query", time_field="ts")
    assert keys_of(batches) == ["a.org", MISSING, '"b']
    assert column_of(batches, "timestamp")[0] == 1_700_000_000_500
    assert not caplog.messages


def test_joined_zeek_logs_are_each_read_by_their_own_fields(read):
    later = "#fields\tquery\tts\tn\n#types\tstring\ttime\tcount\nc.org\t1\t2\n#fields\tts\n3\n"
    assert keys_of(read(ZEEK + later, "query")) == ["a.org", MISSING, '"b', "c.org", MISSING]


@pytest.mark.parametrize("mark", [" ", "\t"])
def test_a_w3c_log_gives_its_rows(read, mark):
    rows = "2024-01-02 10.0.0.1\n#Date: 2024-01-03\n2024-01-03 -\n".replace("2 1", f"2{mark}1")
    text = "#Version: 1.0\n#Fields: date c-ip\n" + rows.replace("3 -", f"3{mark}-")
    assert keys_of(read(text, "c-ip")) == ["10.0.0.1", MISSING]


NOTES = ['said "hi"', '5"', '"', 'a",b', "C:\\a, b\\", '"x"\ny', "plain"]


def test_backslash_escapes_are_read_and_announced(read, caplog):
    cells = [note.replace("\\", "\\\\").replace('"', '\\"') for note in NOTES]
    assert keys_of(read("user,note\n" + "".join(f'ann,"{c}"\n' for c in cells), "note")) == NOTES
    assert "as Spark writes it" in caplog.text


def test_a_backslash_escape_far_into_a_file_is_read(read, caplog):
    text = "user,note\n" + "ann,x\n" * 2000 + 'bob,"said \\"hi\\""\ncy,"a,b"\n'
    assert keys_of(read(text, "note"))[-3:] == ["x", 'said "hi"', "a,b"]
    assert "line 2002" in caplog.text


def test_a_backslash_is_text_where_quotes_are_doubled(read, caplog):
    notes, text = [*NOTES, "\\\\host", '\\"'], io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([("u", "note"), *(("a", n) for n in notes)])
    assert keys_of(read(text.getvalue(), "note")) == notes
    assert not caplog.messages


@pytest.mark.parametrize("count", [2, 3])
def test_quotes_in_tab_separated_text_are_pointed_out_and_can_be_kept(read, caplog, count):
    queries = ['"red shoes"', "red shoes", '"red shoes" cheap'][:count]
    text = "n\tquery\n" + "".join(f"1\t{query}\n" for query in queries)
    assert keys_of(read(text, "query", quote="none")) == queries
    assert not caplog.messages
    assert keys_of(read(text, "query")) == ["red shoes", "red shoes", UNDECODABLE][:count]
    assert len(caplog.messages) == count - 1
    assert all("--quote none" in message for message in caplog.messages)


def test_text_after_a_quote_spoils_only_its_own_cell(read):
    text = 'query,user\n"red, shoes" cheap,ann\n"a" or "b",bob\n"open,cy\n'
    assert keys_of(read(text, "user")) == ["ann", "bob", UNDECODABLE]


def test_another_quote_can_be_given(read):
    text = "'k',n\n'a,b',1\n'it''s',2\n\"c\",3\n'd\ne',4\n"
    assert keys_of(read(text, "k", quote="'")) == ["a,b", "it's", '"c"', "d\ne"]


@pytest.mark.parametrize(
    "later", ["city,user\nLyon,bob", "City,User\nLyon,bob", "age,city,user\n7,Lyon,bob"]
)
def test_a_later_header_is_followed(read, caplog, later):
    text = f"user,city\nann,Paris\n{later}\nuser,city\ncy,Rome\n"
    assert keys_of(read(text, "user")) == ["ann", UNDECODABLE, "bob", UNDECODABLE, "cy"]
    assert "line 3: another header" in caplog.text


@pytest.mark.parametrize(
    ("text", "field", "keys"),
    [
        ("user,city\nann,Paris\nland,user\n", "user", ["ann", "land"]),
        ("user\nann\nuser\n", "user", ["ann", "user"]),
        ("a,b\nx,y\nb,a\n", "a", ["x", "b"]),
        ("role,user,\nx,ann,1\nrole,bob,user\n", "user", ["ann", "bob"]),
    ],
)
def test_a_row_that_may_be_a_header_is_counted_and_pointed_out(read, caplog, text, field, keys):
    assert keys_of(read(text, field)) == keys
    assert "line 3" in caplog.text
    assert "looks like a header" in caplog.text


@pytest.mark.parametrize(
    ("text", "columns", "keys"),
    [
        ("a\nk\n\nb, c\n", "k", ["a", "k", "b, c"]),
        ("1;a,b\n2;c\n", "n, k", ["a,b", "c"]),
        ("1, a\n2, b\n", ",k", ["a", "b"]),
        ("1\ta\t\n2\tb\t\n3\n", "n,k", ["a", "b", UNDECODABLE]),
        ("N,K\n1,a\n", "n,k", ["a"]),
        ("", "k", []),
    ],
)
def test_given_columns_make_every_line_a_row(read, text, columns, keys):
    assert keys_of(read(text, "k", columns=columns)) == keys


@pytest.mark.parametrize("fields", [[], ["key"]])
def test_a_list_of_keys_is_told_of_columns(read, fields):
    with pytest.raises(UsageError, match=r"no header, name its columns: --columns a$"):
        read("ann\nbob\n", *fields)


def test_columns_that_do_not_fit_the_file_are_pointed_out(read, caplog):
    with pytest.raises(UsageError, match="do not have the 2 cells"):
        read("1,a,x\n2,b,y\n", "k", columns="n,k")
    with pytest.raises(UsageError, match="is JSON"):
        read('{"k": 1}\n', "k", columns="k")
    assert keys_of(read("1,a\n2,b\n", "k", columns="k")) == ["1,a", "2,b"]
    assert "name every column" in caplog.text


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 300)
    for module in (lines, csv_rows, scanner_module):
        monkeypatch.setattr(module, "MAX_RECORD_BYTES", 1000)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize(
    "cell",
    [
        "x,y\n" * 255,
        'x,""y""\n' * 1000,
        "x" * 2000 + "\nx,y\nx,y",
        "x,y\nx,y\n" + "x" * 2000,
        "x" * 2000 + "\nx,y" * 1000,
    ],
    ids=["just past", "far past", "long first line", "long last line", "both"],
)
def test_a_cell_past_the_limit_is_one_undecodable_record(read, caplog, cell):
    text = f'k,note\na,1\nb,"{cell}"\nc,2\n d,3\n'
    assert keys_of(read(text, "k")) == ["a", UNDECODABLE, "c", " d"]
    assert "longer than the limit" in caplog.text
    assert f"line {text.count(chr(10))}: ' d'" in caplog.text


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("last", ["z,1", '"z",1'])
def test_a_stray_quote_costs_one_line_however_long_it_stays_open(read, last):
    keys = [f"k{number}" for number in range(1000)]
    text = 'k,note\nb,"open\n' + "".join(f"{key},1\n" for key in keys) + last
    assert keys_of(read(text, "k")) == [UNDECODABLE, *keys, "z"]


@pytest.mark.parametrize("syntax", [Syntax(","), Syntax(",", backslashes=True), Syntax(" ", "")])
def test_the_scanner_splits_as_the_grammar_does(syntax):
    generator = random.Random(1)
    texts = [
        bytes(generator.choices(b'a,"" \\', k=generator.randint(1, 9))) + b"\n" for _ in range(5000)
    ]
    scanner = CsvScanner(Header(syntax, ["k", "x"], (2,), 0, 0), [0, 1])
    scan = scanner(lines.Block.of(b"".join(texts)), joins_lines=False).lines
    cells = zip(*(values.to_pylist() for values in scan.values), strict=True)
    plain = [(t, c) for t, c, kind in zip(texts, cells, scan.kinds, strict=True) if kind == PLAIN]
    assert len(plain) > 500
    for text, found in plain:
        assert [cell or b"" for cell in found] == syntax.split(text, 0, 2)[0]


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_cells_of_every_length_are_read_as_the_csv_module_wrote_them(read, quoting):
    keys = [
        "a" * before + mark + "é" * after
        for before in range(1, 36)
        for mark in ("", '"', '""', ",", "\n", "\0")
        for after in (0, 1, 8, 17)
    ]
    text = io.StringIO()
    rows = [("key", "other")] + [("x", "y")] * 1000 + list(zip(keys, reversed(keys), strict=True))
    csv.writer(text, quoting=quoting, lineterminator="\n").writerows(rows)
    batches = read(text.getvalue(), "key", "other")
    assert [keys_of(batches, n)[1000:] for n in (0, 1)] == [keys, keys[::-1]]


def test_rows_of_several_lines_read_the_same_with_and_without_the_scanner(read, monkeypatch):
    generator = random.Random(1)
    junk = "".join(generator.choices(["a", ",", '"', "\n", ',"', '"\n', '\\"'], k=12_000))
    text = "k,x,\n" + "1,2\n" * 1000 + junk
    monkeypatch.setattr(csv_rows, "BATCH_RECORDS", 500)
    joined = read(text, "k", "x")
    # The scanner joins no lines in a block that is over the limit.
    monkeypatch.setattr(scanner_module, "MAX_RECORD_BYTES", 0)
    one_by_one = read(text, "k", "x")
    assert sum("\n" in key for key in keys_of(joined, 1)) > 50
    assert [keys_of(joined, n) for n in (0, 1)] == [keys_of(one_by_one, n) for n in (0, 1)]


def test_a_later_header_without_the_wanted_name_is_pointed_out(read, caplog):
    read("user,city\nann,Paris\ncity,name\nLyon,bob\n", "user")
    assert "line 3: 'city,name' looks like a header" in caplog.text


def test_needless_quotes_in_a_list_of_keys_are_pointed_out(read, caplog):
    assert keys_of(read('red shoes\n"red shoes"\n', "q", columns="q")) == ["red shoes"] * 2
    assert "line 2: the quotes around a cell" in caplog.text


@pytest.mark.parametrize(
    "header",
    [
        *(",user", "user,,,", "user,n,,,,,", "user , n , m", "user ,n "),
        *('user,"a ""x""","b ""y"""', 'user,"a\nb",c'),
    ],
)
def test_a_header_of_any_shape_is_no_record_when_it_comes_again(read, header):
    names = next(csv.reader(io.StringIO(header)))
    row = ",".join("ann" if name.strip() == "user" else "" for name in names)
    assert keys_of(read(f"{header}\n{row}\n" * 2, "user")) == ["ann", UNDECODABLE, "ann"]
