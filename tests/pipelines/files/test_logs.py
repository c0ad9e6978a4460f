"""Files read by --pattern, and access logs, against plain counting."""

import gzip
import io
import sys

import pytest

from tests import logs
from tests.exact_rows import by_window, moments, reported, tally, values
from tests.pipelines.files.writing import parquet
from tests.pipelines.in_process import command

REQUESTS = logs.requests(1500)
LOG = logs.access_log(REQUESTS)
LINE = '203.0.113.1 - - [21/Mar/2025:10:05:00 +0200] "GET / HTTP/1.1" 200 5\n'
TIMED = "--time-field", "time", "--window", "1m"


@pytest.fixture
def scan(capfd, tmp_path):
    def scan(content, *options, name="access.log", status=0):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return command(capfd, "scan", path, "--json", *options, status=status)

    return scan


@pytest.mark.parametrize("options", [(), ("--pattern", "access")], ids=["recognised", "named"])
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("access.log", LOG),
        ("access.log.1", LOG.replace("\n", "\r\n\r\n")),
        ("access.log.2.gz", gzip.compress(LOG.encode())),
        ("bom.txt", "\ufeff" + LOG.strip()),
        ("powershell.csv", LOG.encode("utf-16")),
        ("truncated.log", "\0" * 100_000 + LOG),
        ("latin.log", LOG.encode("cp1252")),
        ("nginx.log", LOG.replace("\n", ' "10.0.0.1, 10.0.0.2" 0.003\n')),
    ],
    ids=lambda each: each if len(each) < 20 else "",
)
def test_access_log_is_counted_in_utc_however_it_was_saved(scan, name, content, options):
    done = scan(content, "--field", "ip", *TIMED, *options, name=name)
    assert reported(done.rows) == by_window([(it["ts"], it["ip"]) for it in REQUESTS], 60_000)
    assert tally(done.stderr)["read"] == tally(done.stderr)["counted"] == len(REQUESTS)


def test_every_field_of_an_access_log_is_counted(scan):
    names = [name for name in REQUESTS[0] if name != "ts"]
    done = scan(LOG, *(f"--field={name}" for name in names))
    assert {row["field"]: values(row) for row in done.rows} == {
        name: moments(it[name] for it in REQUESTS if it[name] is not None) for name in names
    }


def test_access_log_from_a_pipe_is_weighed_and_filtered(capfd, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(LOG.encode())))
    options = "--field", "ip", "--weight", "bytes", "--where", "status>=400", "--json"
    done = command(capfd, "scan", "-", *options)
    assert values(done.rows[0])["f1"] == sum(it["bytes"] for it in REQUESTS if it["status"] > "3")
    assert tally(done.stderr)["bad weight"] == 0


def test_lines_that_do_not_match_are_undecodable_and_the_first_is_located(scan):
    done = scan(f"{LINE}\nsecret words\n{LINE}", "--field", "ip", *TIMED)
    assert (tally(done.stderr)["counted"], tally(done.stderr)["undecodable"]) == (2, 1)
    assert "access.log, line 3: the text is not a line of a common or combined" in done.stderr
    assert "secret" not in done.stderr


def test_file_in_which_no_line_matches_is_an_error(scan):
    done = scan(LINE, "--pattern", "^x(?P<a>.)", "--field", "a", status=1)
    assert "does not match --pattern" in done.stderr


def test_line_that_is_not_in_the_given_encoding_is_undecodable(scan):
    options = "--pattern", "(?P<a>.+)", "--field", "a", "--encoding", "utf-8"
    done = scan(b"ann\ncaf\xe9\n", *options)
    assert tally(done.stderr)["undecodable"] == 1
    assert "check --encoding" in done.stderr


@pytest.mark.parametrize("layout", [(), ("--time-format", "[%d/%b/%Y:%H:%M:%S")])
def test_log_split_at_spaces_does_not_lose_its_offset(scan, layout):
    columns = "--delimiter", "space", "--columns", "ip,ident,user,time,zone,request,status,bytes"
    done = scan(LINE, *columns, "--field", "ip", *TIMED, *layout, status=2)
    assert "--pattern access" in done.stderr
    [row] = scan(LINE, "--field", "ip", *TIMED).rows
    assert row["window_start"] == "2025-03-21T08:05:00Z"


def test_load_balancers_log_has_clients_without_their_ports(scan):
    lines = (
        f'http 2025-03-21T10:05:0{n}Z app/lb 192.0.2.{n % 2}:4000{n} 200 "GET /"{" -" * (n > 2)}\n'
        for n in range(6)
    )
    pattern = r"^\S+ (?P<time>\S+) \S+ (?P<client>\S+):\d+ "
    done = scan("".join(lines), "--pattern", pattern, "--field", "client", *TIMED)
    assert [values(row) for row in done.rows] == [moments("ababab")]


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_table_with_a_column_of_log_lines_stays_a_table(scan, separator):
    done = scan(f"host{separator}line\n" + f"web{separator}{LINE}" * 5, "--field", "host")
    assert values(done.rows[0]) == moments(["web"] * 5)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LINE, ("--pattern", "(?P<client>.)"), "the field 'ip'.\nFields seen: client."),
        (LINE, ("--by", "host"), "Fields seen: ip, user, time, method,"),
        ("host:80 " + LINE, (), "If it is a log, name the parts of a line with --pattern"),
        (LINE, ("--pattern", "(.)"), "--pattern has no named group"),
        ("", ("--pattern", "(?P<ip>"), "--pattern is not a regular expression"),
        (LINE, ("--pattern", "access", "--columns", "ip"), "cannot go with --columns"),
        (LINE, ("--pattern", "access", "--delimiter", " "), "cannot go with --delimiter"),
        (LINE, ("--pattern", "access", "--format", "avro"), "cannot go with --format avro"),
        (parquet({"ip": ["a"]}), ("--pattern", "access"), "is Parquet. Leave out --pattern"),
    ],
    ids=range(9),
)
def test_what_makes_no_sense_is_refused_by_name(scan, content, options, message):
    assert message in scan(content, "--field", "ip", *options, status=2).stderr


def test_survey_ranks_the_fields_of_an_access_log(capfd, tmp_path):
    (path := tmp_path / "access.log").write_text(LOG)
    rows = command(capfd, "survey", path, "--fields", "--json").rows
    distinct = {row["field"]: row["estimates"]["f0"]["value"] for row in rows}
    assert distinct["ip"] == len({it["ip"] for it in REQUESTS})
    assert len(distinct) == 9


def test_explain_finds_the_client_behind_a_rise(capfd, tmp_path):
    flood = [it | {"ip": "198.51.100.7"} for it in REQUESTS[900:] * 3]
    (path := tmp_path / "access.log").write_text(logs.access_log(REQUESTS + flood))
    [found] = command(capfd, "explain", path, "--time-field", "time", "--json").rows
    assert [cause["where"] for cause in found["causes"]] == [["ip=198.51.100.7"]]
