"""Every place that is written to, when it has no room. A limit on file size stands in for that."""

import errno
import os
import resource
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.pipelines.commands import plan
from beam_moments.pipelines.outputs.row_files import appending, replacing
from beam_moments.pipelines.runners.direct.state import StateFolder
from beam_moments.pipelines.stored.history import History
from beam_moments.pipelines.stored.history_reader import latest_rows
from beam_moments.transforms.errors import RunError
from tests import cli
from tests.pipelines.files.writing import parquet
from tests.pipelines.in_process import command
from tests.pipelines.sketched_rows import sketched, write_rows

on_linux = pytest.mark.skipif(
    not Path("/dev/full").exists(), reason="only Linux has a disk that is always full"
)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    # Under the limit, Python would keep its bytecode cut short.
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    write_rows(tmp_path / "rows.jsonl", sketched(0, "aab"))
    Path("keys.csv").write_text("k,n\na,1\nb,2\n")
    Path("keys.parquet").write_bytes(parquet({"k": ["a", "b"]}))


def in_shell(line, **options):
    """Runs a command line that may hold redirections."""
    shell = ["sh", "-c", f'exec "$@" {line}', "sh", *cli.COMMAND]
    return subprocess.run(shell, capture_output=True, text=True, timeout=240, **options)


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


@contextmanager
def no_room():
    before, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    limit_files(0)
    try:
        yield
    finally:
        limit_files(before)


def over_quota(*_, **__):
    raise OSError(errno.EDQUOT, "Disk quota exceeded", "some/file")


def assert_asks_for_room(message, place):
    (line,) = message.splitlines()
    assert place in line
    assert "Free some space" in line
    assert "remove" not in line


@on_linux
@pytest.mark.parametrize(
    "line", ["--help", "--version", "compare rows.jsonl rows.jsonl", "rollup rows.jsonl --json"]
)
def test_standard_output(line):
    done = in_shell(f"{line} >/dev/full")
    assert done.returncode == 1
    assert_asks_for_room(done.stderr, "standard output")


@pytest.mark.parametrize(
    ("line", "room", "place"),
    [
        ("plan --json >out", 5, "standard output"),
        ("rollup rows.jsonl", 5, "a temporary file in"),
        ("survey - --fields <keys.csv", 5, "a temporary file in"),
        ("scan - --field k <keys.parquet", 5, "a temporary file in"),
        ("scan keys.csv --field k", 0, "TMPDIR"),
    ],
)
def test_a_disk_that_takes_only_part_of_a_write(line, room, place):
    done = in_shell(line, preexec_fn=lambda: limit_files(room))
    assert done.returncode == 1
    assert_asks_for_room(done.stderr, place)


@on_linux
@pytest.mark.parametrize("log", ["2>/dev/full", "2>&-"])
def test_a_log_that_cannot_be_written_does_not_cost_the_rows(log):
    assert in_shell(f"scan keys.csv --field k -o out.jsonl {log}").returncode == 0
    assert [row["records"] for row in cli.rows_of(Path("out.jsonl").read_text())] == [2]


def test_closed_standard_output_is_an_error_and_no_other_file_takes_its_place():
    done = in_shell("rollup rows.jsonl -o out.jsonl -o - >&-")
    assert done.returncode == 1
    assert done.stderr == "error: cannot write to standard output: Bad file descriptor\n"


def test_closed_standard_input_is_read_as_an_empty_one():
    closed, empty = (in_shell(f"scan - --field k {source}") for source in ("<&-", "</dev/null"))
    assert (closed.returncode, closed.stderr) == (empty.returncode, empty.stderr)


@pytest.mark.parametrize("opening", [appending, replacing])
def test_a_file_of_rows_keeps_what_it_had(opening):
    path = Path("rows.jsonl")
    before = path.read_bytes(), set(Path().iterdir())
    with pytest.raises(RunError) as failure, no_room(), opening(path) as write:
        write(b"{}\n")
    assert_asks_for_room(str(failure.value), "rows.jsonl")
    assert (path.read_bytes(), set(Path().iterdir())) == before


def open_state(folder):
    with closing(StateFolder(folder, {"the topics": "t"})) as state:
        state.save([])


@pytest.mark.parametrize("opening", [open_state, History, Journal])
def test_the_files_of_a_state_folder(opening, monkeypatch):
    with pytest.raises(RunError) as failure, no_room():
        opening("saved")
    assert_asks_for_room(str(failure.value), "saved/")
    monkeypatch.setattr(os, "mkdir", over_quota)
    with pytest.raises(RunError) as failure:
        opening("new")
    assert_asks_for_room(str(failure.value), "new")


def test_history_that_fills_up_goes_on_once_there_is_room():
    rows = [sketched(minute, "ab") for minute in range(50)]
    with closing(History("saved")) as history:
        history.database._connection.execute("pragma max_page_count = 1")
        with pytest.raises(RunError) as failure:
            history.add(rows)
    assert_asks_for_room(str(failure.value), "history.sqlite")
    with closing(History("saved")) as history:
        history.add(rows)
        assert sum(map(len, latest_rows(history, 60, 1000))) == 50


def test_a_damaged_file_is_not_taken_for_a_full_disk():
    Path("history.sqlite").write_text("not a database" * 100)
    with pytest.raises(RunError, match="If it is damaged"):
        History(".")


def test_a_file_that_a_library_writes(capfd, monkeypatch):
    monkeypatch.setattr(plan, "run", over_quota)
    assert_asks_for_room(command(capfd, "plan", status=1).stderr, "some/file")
