import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beam_moments.pipelines.files import lines
from beam_moments.pipelines.files.csv import rows as csv_rows
from beam_moments.transforms.errors import RunError, UsageError
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, column_of, keys_of

BODY = '2024-01-02 03:00,José,1.5\n2024-01-25 04:00,007,1234\n2024-01-25 05:00,"a ""b""",2\n'
CLEAN = "time,user,amount\n" + BODY
SEMICOLONS = CLEAN.replace(",", ";")
VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "cp1252", "utf-16", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS.replace("1.5", "1,5").replace("1234", "1.234"),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "title": "Payments, by user, in January\n\n" + CLEAN,
    "padded title": "Payments;;\nExported;2024;\n" + SEMICOLONS,
    "title named like a field": "user\n" + CLEAN,
    "title with a stray quote": '"Payments\n' + CLEAN,
    "comments": "# from, to, by\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", '\n\n  \n,,\n"","",""\n'),
    "header case and spaces": " TIME,User\u00a0,Amount\n" + BODY,
    "space after commas": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas below the header": "time,user,amount\n" + BODY.replace("\n", ",\n"),
    "trailing comma in the header": "time,user,amount,\n" + BODY,
    "unnamed last column": "time,user,amount,\n" + BODY.replace("\n", ",x\n"),
    "unnamed first column": "," + CLEAN.replace("\n2", "\n0,2"),
    "day first": CLEAN.replace("2024-01-02", "02/01/2024").replace("2024-01-25", "25/01/2024"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_resaved_file_gives_the_clean_result(read, variant):
    batches = read(VARIANTS[variant], "user", weight="amount", time_field="time")
    assert keys_of(batches) == ["José", "007", 'a "b"']
    assert column_of(batches, "weight") == [1.5, 1234, 2]
    assert column_of(batches, "timestamp") == [1704164400000, 1706155200000, 1706158800000]


def test_only_an_empty_cell_is_missing(read):
    text = 'id,c\n1,NA\n2,\n3,""\n4,null\n5,7.0\n6,5" disk\n'
    assert keys_of(read(text, "c")) == ["NA", MISSING, MISSING, "null", "7.0", '5" disk']


def test_a_single_column_may_hold_delimiters(read):
    assert keys_of(read("name\nDoe, J\nRoe, R\nx;y\n", "name")) == ["Doe, J", "Roe, R", "x;y"]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2,bob", "2 cells, where the header has 3"),
        ("2,Doe, J,x", "4 cells"),
        ('2,"bob,x', "quote"),
        ('2,"bob"by,x', "quote"),
        ("id,user,note", "the header again"),
    ],
)
@pytest.mark.parametrize("later", ["cy", '"cy"'])
def test_a_bad_row_is_counted_and_costs_no_other(read, caplog, row, reason, later):
    text = f"id,user,note\n1,ann,x\n\n{row}\n3,{later},x\n4,di,x\n"
    assert keys_of(read(text, "user")) == ["ann", UNDECODABLE, "cy", "di"]
    assert "line 4" in caplog.text
    assert reason in caplog.text


def test_stray_quotes_that_pair_up_over_rows_are_pointed_out(read, caplog):
    assert len(keys_of(read('id,user\n1,"ann\n2,bob\n3,cy"\n', "user"))) == 1
    assert "line 2: a quoted cell runs over 3 lines" in caplog.text


def test_quotes_that_chain_through_the_whole_file_are_not_followed_from_every_line(read):
    assert keys_of(read("a,b\n1,2\n" + 'x","y\n' * 5000, "a")) == ["1"] + [UNDECODABLE] * 5000


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.text('ab,;" \né', max_size=5), st.text('a,"\n', max_size=5))),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.integers(8, 64),
)
def test_what_the_csv_module_writes_is_read_wherever_blocks_are_cut(
    read, monkeypatch, rows, quoting, encoding, block_bytes
):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(csv_rows, "BATCH_RECORDS", 3)
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows([("n", "k", "x"), *((1, *row) for row in rows)])
    batches = read(text.getvalue().encode(encoding), "k", "x")
    assert keys_of(batches, 0) == [row[0] or MISSING for row in rows]
    assert keys_of(batches, 1) == [row[1] or MISSING for row in rows]


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.text('a,," \n\n\0', max_size=60), st.integers(1, 10))
def test_a_damaged_table_reads_the_same_wherever_blocks_are_cut(read, monkeypatch, junk, size):
    text = "k,x\n" + "1,2\n" * 100 + junk
    monkeypatch.setattr(lines, "BLOCK_BYTES", 2**20)
    whole = keys_of(read(text, "k"))
    # The first two blocks are read as one, so this cuts within the junk.
    monkeypatch.setattr(lines, "BLOCK_BYTES", 202 + size)
    assert keys_of(read(text + "\n" * 1000, "k")) == whole
    assert whole[:100] == ["1"] * 100


@pytest.mark.parametrize("width", [300, 2000])
def test_wide_tables_are_read(read, width):
    text = "\n".join(",".join(f"{row}{n}" for n in range(width)) for row in "cxy")
    assert keys_of(read(text, "c299")) == ["x299", "y299"]


def test_a_table_past_the_limit_of_columns_is_refused(read):
    with pytest.raises(RunError, match="limit of 20,000"):
        read("a," * 30_000, "a")


def test_a_table_below_endless_blank_rows_is_not_taken_for_an_empty_file(read):
    with pytest.raises(RunError, match="no header"):
        read(" \n" * 20_000 + CLEAN, "user")


def test_literal_names_win_and_exact_case_wins(read):
    batches = read("a,b,a+b,A,x.y\n1,2,3,4,5\n", "a+b", "b+a", "A", "x.y")
    assert [keys_of(batches, field) for field in range(4)] == [["3"], [("2", "1")], ["4"], ["5"]]


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (["usr"], {}, "field 'usr'. Did you mean 'user'\\?\nFields seen: time, user, amount"),
        (["007"], {}, "Fields seen: time, user, amount"),
        (["user"], {"by": "site"}, "field 'site'"),
        (["@key"], {}, "Only Kafka records have @key"),
        ([], {}, "--field.\nFields seen: time, user, amount"),
    ],
)
def test_an_unknown_field_is_refused_with_those_there_are(read, fields, options, message):
    with pytest.raises(UsageError, match=message):
        read(CLEAN, *fields, **options)


def test_a_name_that_two_columns_have_is_refused(read):
    with pytest.raises(UsageError, match="columns 1 and 3"):
        read("a,b,a\n1,2,3\n", "a")


def test_doubt_names_the_line_the_value_and_the_option(read):
    text = "k;t;w\na;01/02/2024;1.234\n"
    with pytest.raises(UsageError, match=r"line 2: the time '01/02/2024' .*'%d/%m/%Y'"):
        read(text, "k", time_field="t")
    with pytest.raises(UsageError, match=r"line 2: the weight '1\.234' .* --decimal"):
        read(text, "k", weight="w")
    batches = read(text, "k", weight="w", decimal=",", time_field="t", time_format="%d/%m/%Y")
    assert (column_of(batches, "weight"), column_of(batches, "timestamp")) == (
        [1234],
        [1706745600000],
    )


@pytest.mark.parametrize(
    ("row", "key", "warning"),
    [
        (" ann,1", " ann", "starts or ends with a space"),
        ("Jose\u0301,1", "Jose\u0301", "accents as separate characters"),
        ("Total,1", "Total", "row of totals"),
    ],
)
def test_a_suspect_key_is_counted_as_written_and_pointed_out(read, caplog, row, key, warning):
    assert keys_of(read(f"user,n\nann,1\n{row}\n", "user")) == ["ann", key]
    assert warning in caplog.text


def test_a_clean_file_gives_no_warning(read, caplog):
    read(CLEAN, "user", weight="amount", time_field="time")
    assert not caplog.messages
