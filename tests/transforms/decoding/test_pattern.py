"""Fields from text, by a regular expression or as an access log."""

import random
import re

import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.columns.spans import PLAIN
from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.lines import access_log
from beam_moments.transforms.decoding.lines.pattern import LinePattern
from beam_moments.transforms.decoding.paths import FieldsSeen
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.rows.beam.elements import ElementDecoder
from tests import logs
from tests.transforms.decoding.batches import payload_batch

BAD = "undecodable"
TIME = "21/Mar/2025:10:05:00 +0200"
HEAD = f"203.0.113.1 - - [{TIME}]"
COMMON = f'{HEAD} "GET /a HTTP/1.1" 200 5'
FIELDS = dict.fromkeys(access_log.FIELDS) | {
    "ip": "203.0.113.1",
    "time": TIME,
    "method": "GET",
    "path": "/a",
    "status": "200",
    "bytes": "5",
}


def read(pattern, texts, paths=None):
    pattern = LinePattern(pattern)
    columns = pattern.read(pa.array(texts, pa.binary()), paths or pattern.groups, FieldsSeen(()))
    rows = pa.table({name: each.values.cast(pa.string()) for name, each in columns.items()})
    faults = next(iter(columns.values())).faults
    return [BAD if at in faults else row for at, row in enumerate(rows.to_pylist())]


@pytest.mark.parametrize(
    ("pattern", "text", "fields"),
    [
        (r"^(?P<a>\w+) (?<b>\d+)$", "x 12\r\n", {"a": "x", "b": "12"}),
        (r"^(?P<a>.)$", "\ufeffé", {"a": "é"}),
        (r"id=(?P<a>\d+)", "found id=7 here", {"a": "7"}),
        (r"(?P<a>x)?(?P<b>y*)(?P<c>z)", "z", {"a": None, "b": None, "c": "z"}),
        (r"(GET|PUT) (?i)(?P<a>x(y)?)", "PUT XY", {"a": "XY"}),
        (r"\((?P<a>[^](]+)[[:space:](]\Q(?P<b>\E", "(x?:((?P<b>", {"a": "x?:"}),
        (r"a=(?P<a>\d)|(?P<a>\d)=a", "3=a", {"a": "3"}),
        (r"^(?P<a>\d+)", "x", BAD),
        (r"^(?P<a>.)", b"caf\xe9", BAD),
        (r"^(?P<a>.)", None, {"a": None}),
    ],
)
def test_named_groups_are_the_fields(pattern, text, fields):
    assert read(pattern, [text]) == [fields]


def test_path_leads_into_the_json_that_a_group_holds():
    texts = ['INFO {"user": {"id": 7}}', "WARN {}", "?"]
    found = read(r"^[A-Z]+ (?P<body>\{.*)", texts, ["body.user.id"])
    assert found == [{"body.user.id": "7"}, {"body.user.id": None}, BAD]


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (r"(\S+) (\d+)", "has no named group"),
        ("", "has no named group"),
        ("acess", "pattern='access'"),
        (r"(?P<a>\S+", "is not a regular expression that RE2 reads: missing"),
        (r"(?P<a>x)(?=y)", "is not a regular expression that RE2 reads"),
        ("(?P<a>\udcff)", "is not a regular expression that RE2 reads"),
    ],
)
def test_bad_pattern_is_refused_before_any_text(pattern, message):
    with pytest.raises(SettingsError, match=message):
        LinePattern(pattern)


@pytest.mark.parametrize("copies", [1, 1000], ids=["expression", "scanner"])
@pytest.mark.parametrize(
    ("line", "changes"),
    [
        (COMMON, {}),
        (COMMON + "\r\n", {}),
        ("\ufeff" + COMMON, {}),
        ("\0\0\0" + COMMON, {}),
        (COMMON + " 0.004", {}),
        (COMMON + ' "-" "-"', {}),
        (COMMON + ' "" ""', {}),
        (COMMON + ' "http://r/" "A b"', {"referer": "http://r/", "agent": "A b"}),
        (COMMON + ' "-" "A" "10.0.0.1, 10.0.0.2" rt=0.1', {"agent": "A"}),
        (COMMON + r' "-" "A \"b\" \\"', {"agent": r"A \"b\" \\"}),
        (COMMON.replace("203.0.113.1", "::1"), {"ip": "::1"}),
        (COMMON.replace("- -", "- ann"), {"user": "ann"}),
        (COMMON.replace("- -", "- Ann Lee"), {"user": "Ann Lee"}),
        (COMMON.replace("- -", "ident ann"), {"user": "ann"}),
        (COMMON.replace("/a", "/a b"), {"path": "/a b"}),
        (COMMON.replace("/a", r"/a\"b"), {"path": r"/a\"b"}),
        (COMMON.replace(" HTTP/1.1", ""), {}),
        (COMMON.replace("1.1", "2"), {}),
        (COMMON.replace("200 5", "304 -"), {"status": "304", "bytes": "0"}),
        (f'{HEAD} "-" 200 5', {"method": None, "path": None}),
        (f'{HEAD} "" 200 5', {"method": None, "path": None}),
        (rf'{HEAD} "\x16\x03\x01 \"" 200 5', {"method": None, "path": None}),
        ("example.com:443 " + COMMON, {}),
        ("_:80 " + COMMON.replace("- -", "- Ann Lee"), {"user": "Ann Lee"}),
        (COMMON.replace("1 - -", "1:80 - A B"), {"ip": "203.0.113.1:80", "user": "A B"}),
        (COMMON + ' 0.003 "http://r/" "A b"', {"referer": "http://r/", "agent": "A b"}),
        (COMMON + ' rt=1 up="a b"  "-" "A" "x"', {"agent": "A"}),
        (COMMON + ' up="a b" ', {}),
        (COMMON + ' 0.003 "-" "Mozi', BAD),
        ("example.com " + COMMON, BAD),
        ("Mar  1 10:05:00 web nginx: " + COMMON, BAD),
        ("10.0.0.1, " + COMMON, BAD),
        (COMMON + ' "-" "Mozi', BAD),
        (COMMON[:30] + COMMON, BAD),
        (f"{COMMON}\n{COMMON}", BAD),
        (f'{COMMON} "-" "-" x\n{COMMON}', BAD),
    ],
)
def test_access_log_line(line, changes, copies):
    assert read("access", [line] * copies) == [BAD if changes is BAD else FIELDS | changes] * copies


@pytest.mark.parametrize(
    ("old", "new"),
    [("^", ""), ("^", "a.example:443 "), (r'(?<=[\d-]) "', ' 0.1 x="y" "'), ("X11", r'\\"X\\\\')],
    ids=["usual", "virtual host", "more fields", "escapes"],
)
def test_scanner_agrees_with_the_expression_on_damaged_lines(old, new):
    chance, lines = random.Random(0), []
    for line in map(logs.access_line, logs.requests(20_000)):
        line = re.sub(old, new, line, count=1)
        at, more = chance.randrange(len(line) + 1), chance.choice(["", *' "\\-[]\n\r\t\0A1é:'])
        rest = line[at + chance.choice([0, 1, 2, 5, 999]) :]
        lines.append(line[:at] + more + rest + chance.choice(["", "\n", " x"]))
    kinds, _ = access_log.scan(pa.array(lines, pa.binary()), ["ip"])
    assert 0.2 < (kinds == PLAIN).mean() < 0.8
    few_at_once = (read("access", lines[at : at + 500]) for at in range(0, len(lines), 500))
    assert read("access", lines) == [row for rows in few_at_once for row in rows]


@pytest.fixture(params=["kafka", "beam"])
def warnings_of(request, caplog):
    """Decodes the same values twice."""

    def warnings_of(pattern, texts, **options):
        settings = Selection(("ip",), **options), RecordFormats(pattern=pattern)
        kafka, beam = KafkaDecoder(*settings), ElementDecoder(*settings)
        for _ in range(2):
            if request.param == "kafka":
                kafka(payload_batch(value=texts))
            else:
                beam.of_records(list(map(beam.record, texts)))
        return caplog.messages

    return warnings_of


TRACE = "java.io.IOException: closed\n\tat a.B.c(B.java:1)\nCaused by: x y\n"
FIRST_WORD = r"^(?P<ip>\S+) "


@pytest.mark.parametrize(
    ("pattern", "text", "options", "message"),
    [
        (FIRST_WORD, f"{COMMON}\r\n{COMMON}", {}, "several lines that match"),
        (FIRST_WORD, f"{COMMON}\n{TRACE}{COMMON}\n", {}, "several lines that match"),
        (FIRST_WORD + ".*$", f"{COMMON}\n{COMMON}", {}, "the value has several lines"),
        ("access", f"{COMMON}\n{COMMON}", {}, "the value has several lines"),
        ("access", "10.0.0.1, " + COMMON, {}, "pattern='REGEX' reads other logs"),
        ("access", COMMON, {"where": parse_conditions("user!=-")}, "Use where=['user!=']"),
        ("access", COMMON, {"where": parse_conditions("bytes=-")}, "Use where=['bytes=0']"),
        (FIRST_WORD + r".*\[(?P<t>\S+)", COMMON, {"time_field": "t"}, "lacks the zone"),
    ],
    ids=range(8),
)
def test_value_that_may_be_misread_is_warned_of_once(warnings_of, pattern, text, options, message):
    [warning] = warnings_of(pattern, [COMMON + "\n", text], **options)
    assert message in warning


def test_stack_trace_or_blank_line_under_a_log_line_gets_no_warning(warnings_of):
    assert not warnings_of(FIRST_WORD, [f"{COMMON}\n{TRACE}", f"{COMMON}\n\n", f"{COMMON}\nend"])
