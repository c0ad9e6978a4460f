"""Files read by --pattern, and access logs, against plain counting."""

import gzip
import io
import shlex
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
        ("other_vhosts_access.log", "".join("a.example:443 " + it for it in LOG.splitlines(True))),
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


@pytest.mark.parametrize(
    ("line", "options", "cut", "whole"),
    [
        (LINE, ("--pattern", r"^(?P<ip>\S+) .*\[(?P<t>\S+) (?P<z>[^]]+)"), "t", "t+z"),
        ("2025-03-21 10:05:00 +0200 a\n", ("--delimiter= ", "--columns=d,t,z,ip"), "d+t", "d+t+z"),
        ("2025-03-21 10:05:00 CEST a\n", ("--delimiter= ", "--columns=d,t,z,ip"), "d+t", "d+t+z"),
        ('t,z,ip\n"2025-03-21 10:05:00",+02:00,a\n', (), "t", "t+z"),
    ],
    ids=["pattern", "spaces", "name", "csv"],
)
def test_time_without_the_zone_that_follows_it_is_warned_of(scan, line, options, cut, whole):
    options = *options, "--field=ip", "--window=1m", "--time-field"
    assert f"--time-field {cut}+ZONE" in scan(line, *options, cut).stderr
    for fix in ([whole], [cut, "--timezone=Europe/Athens"]):
        done = scan(line, *options, *fix)
        assert [row["window_start"] for row in done.rows] == ["2025-03-21T08:05:00Z"]
        assert "warning" not in done.stderr


def test_amounts_after_a_time_are_not_taken_for_its_zone(scan):
    table = "time,n\n2025-03-21 10:05:00,-1000\n2025-03-21 10:05:01,25\n"
    assert "warning" not in scan(table, "--field=n", *TIMED).stderr


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (LINE + LINE.replace("- -", "- ann") * 2, ()),
        ("#Fields: ip user\na -\nb ann\nc ann\n", ()),
        ("ip,user\na,-\nb,ann\nc,ann\n", ("--missing", "-")),
    ],
    ids=["access", "w3c", "missing"],
)
@pytest.mark.parametrize(
    ("typed", "meant", "count"),
    [("user!=-", "user!=", 2), ("user!~^-$", "user!=", 2), ("user=-", "user=", 1)],
)
def test_condition_on_a_spelling_of_missing_names_the_right_one(
    scan, content, options, typed, meant, count
):
    options = *options, "--field=ip", "--where"
    assert f"Use --where {shlex.quote(meant)}." in scan(content, *options, typed).stderr
    done = scan(content, *options, meant)
    assert tally(done.stderr)["counted"] == count
    assert "warning" not in done.stderr


def test_log_of_a_container_is_recognised_below_its_start_up_lines(scan):
    done = scan("/docker-entrypoint.sh: Launching\n" * 80 + LOG, "--field", "ip")
    assert values(done.rows[0]) == moments(it["ip"] for it in REQUESTS)
    assert tally(done.stderr)["undecodable"] == 80
    assert "--pattern REGEX reads other logs" in done.stderr


@pytest.mark.parametrize(
    "content", [f"web | {LINE}" * 2, "203.0.113.1,5\n203.0.113.2,6\n"], ids=["log", "csv"]
)
@pytest.mark.parametrize("options", [("--field=ip",), ("--field=ip", "--records=a"), ()])
def test_first_record_is_not_quoted_as_a_header_when_keys_are_hidden(scan, content, options):
    assert "203.0" not in scan(content, *options, "--top=0", status=2).stderr
    assert "203.0" in scan(content, *options, status=2).stderr


def test_header_with_a_wanted_field_is_listed_when_keys_are_hidden(scan):
    done = scan("ip,user\na,b\n", "--field=ip", "--by=x", "--top=0", status=2)
    assert "Fields seen: ip, user." in done.stderr


@pytest.mark.parametrize("time", ["Mar  1 10:05:00", "03-21 10:05:00.123", "I0321 10:05:00.123456"])
def test_time_with_no_year_is_said_to_have_none(scan, time):
    done = scan(f"time,ip\n{time},a\n", "--field=ip", *TIMED, status=1)
    assert "has no year" in done.stderr
    assert "--time-format" not in done.stderr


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
        ("web | " + LINE, (), "a line with --pattern REGEX, or add --pattern access"),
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
