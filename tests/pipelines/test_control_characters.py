"""Text from the data reaches a terminal only as escapes, which parse to the same values."""

import json
from pathlib import Path

import msgspec
import pytest

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.server import serve
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.outputs.destinations import to_message
from tests.pipelines.dashboard.sample_rows import fetch
from tests.pipelines.in_process import command
from tests.pipelines.sketched_rows import sketched, write_rows
from tests.transforms.changes.traffic import hot, story

RAW = "\x1b\x7f\x85\x9b\u202e\u2028\u3164\U000e0041"
ODD = f"é{RAW}x"


def assert_escaped(text):
    assert not set(text) & set(RAW)


def assert_has_it_escaped(text):
    assert_escaped(text)
    assert json.dumps(RAW)[1:-1] in text


def hot_story():
    rows = story(hot, range(30, 35), 35)
    return [msgspec.structs.replace(row, source=ODD, field=ODD, group=ODD) for row in rows]


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(f"{ODD}.jsonl").write_text(3 * (json.dumps({ODD: ODD}) + "\n"))
    write_rows(Path("rows.jsonl"), sketched(0, [ODD, ODD], source=ODD, field=ODD, group=ODD))
    write_rows(Path("story.jsonl"), *hot_story())


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize(
    "arguments",
    [
        ("scan", f"{ODD}.jsonl", "--field", ODD, "--by", ODD),
        ("survey", f"{ODD}.jsonl", "--fields"),
        ("rollup", "rows.jsonl"),
        ("compare", "rows.jsonl", "rows.jsonl", "--group", ODD),
        ("changes", "story.jsonl"),
    ],
    ids=lambda arguments: arguments[0],
)
def test_commands(capfd, arguments):
    table, as_json = command(capfd, *arguments), command(capfd, *arguments, "--json")
    assert_escaped(table.stdout + table.stderr + as_json.stderr)
    assert_has_it_escaped(as_json.stdout)
    assert ODD in json.dumps(as_json.rows, ensure_ascii=False).replace(r"\u001b", "\x1b")


@pytest.mark.usefixtures("inputs")
def test_a_file_of_rows(capfd):
    command(capfd, "rollup", "rows.jsonl", "-o", "out.jsonl")
    assert_has_it_escaped(Path("out.jsonl").read_text())


def test_a_message_is_escaped_but_keeps_the_key_by_which_it_is_compacted():
    key, value = to_message(sketched(None, "a", group="\x9b"))
    assert key == '["orders","user","\x9b",null,null]'.encode()
    assert rb'"group":"\u009b"' in value


def test_the_server():
    board = Board()
    board.add(hot_story())
    board.set_status(Status(ODD, troubles=(f"{ODD} is stuck",)))
    with serve(board, "127.0.0.1", 0) as url:
        for path in ("rows", "changes", "page/pulse", "page/view"):
            assert_has_it_escaped(fetch(url + path)[1])
        for path in ("metrics", "healthz"):
            text = fetch(url + path)[1]
            assert_escaped(text)
            assert r"\x9b" in text
