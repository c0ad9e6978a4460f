"""W3C extended logs, as IIS, CloudFront, Exchange and the Windows firewall write them."""

import pytest

from beam_moments.transforms.errors import UsageError
from tests.exact_rows import millis
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, column_of, keys_of

IIS = "#Software: Microsoft Internet Information Services 10.0\r\n#Version: 1.0\r\n"
FIELDS = "#Date: 2025-03-21 10:00:00\r\n#Fields: date time c-ip sc-status\r\n"
ROW = "2025-03-21 10:05:00 a 200\r\n"
BERLIN = {"time_field": "date+time", "timezone": "Europe/Berlin"}


@pytest.mark.parametrize("log", [IIS + FIELDS + ROW, FIELDS + ROW.replace(" ", "\t")])
def test_times_are_utc_whatever_the_time_zone(read, caplog, log):
    assert column_of(read(log, "c-ip", **BERLIN), "timestamp") == [millis("2025-03-21T10:05Z")]
    assert not caplog.messages


def test_a_log_that_declares_local_times_is_in_the_time_zone(read):
    batches = read("#Time Format: Local\r\n" + FIELDS + "\r\n" + ROW, "c-ip", **BERLIN)
    assert column_of(batches, "timestamp") == [millis("2025-03-21T09:05Z")]


def test_no_directive_is_a_record_even_if_it_has_as_many_cells(read, caplog):
    between = "#Time Format: as before\r\n\ufeff" + IIS + FIELDS
    assert keys_of(read(IIS + FIELDS + ROW + between + ROW, "c-ip")) == ["a", "a"]
    assert not caplog.messages


@pytest.mark.parametrize("later", ["c-ip time date sc-status", "c-ip time date"])
def test_rows_are_read_by_the_fields_declared_last(read, caplog, later):
    row = " ".join(["b", "11:00:00", "2025-03-22", "404"][: len(later.split())]) + "\r\n"
    batches = read(FIELDS + ROW + f"#Fields: {later}\r\n" + row * 5, "c-ip", **BERLIN)
    assert keys_of(batches) == [*"abbbbb"]
    assert column_of(batches, "timestamp")[1:] == [millis("2025-03-22T11:00Z")] * 5
    assert not caplog.messages


def test_a_field_that_comes_or_goes_in_the_middle_is_announced(read, caplog):
    log = FIELDS + ROW + "#Fields: date time cs-username sc-status\r\n2025-03-21 11:00:00 ann 200"
    assert keys_of(read(log, "cs-username")) == [MISSING, "ann"]
    assert keys_of(read(log, "c-ip")) == ["a", MISSING]
    assert [message.partition(", ")[2] for message in caplog.messages] == [
        "line 4: the log's fields change here, and the records just above lack 'cs-username'.",
        "line 4: the log's fields change here, and the records just below lack 'c-ip'.",
    ]


def test_rows_may_end_with_a_space_under_every_header(read):
    assert keys_of(read("#Fields: a b \n1 2 \n#Fields: c b a \n3 4 5 \n", "a")) == ["1", "5"]


def test_rows_that_do_not_fit_the_declared_fields_are_undecodable(read, caplog):
    log = IIS + FIELDS + ROW.replace(" a ", " a b ") * 2 + ROW
    assert keys_of(read(log, "sc-status")) == [UNDECODABLE, UNDECODABLE, "200"]
    assert "line 5: 5 cells, where the header has 4" in caplog.text


def test_a_field_that_is_never_declared_is_refused(read):
    with pytest.raises(UsageError, match="Did you mean 'c-ip'"):
        read(FIELDS + ROW, "cip")


def test_a_quote_is_text_in_iis_and_holds_a_cell_together_elsewhere(read):
    assert keys_of(read(IIS + '#Fields: q n\n"a 1\nb" 2\n', "q")) == ['"a', 'b"']
    assert keys_of(read('#Fields: q n\n"a b" 1\n', "q")) == ["a b"]


def test_names_with_commas_between_them_head_rows_with_commas(read):
    log = '#Log-type: Message Tracking Log\n#Fields: date-time,subject,sender\n1,"Re: a, b",ann\n'
    assert keys_of(read(log, "subject+sender")) == [("Re: a, b", "ann")]
