"""How a direct run starts, and how it ends when something fails within one of Beam's steps."""

import subprocess
import sys

import pytest

from beam_moments.transforms.rows.partial_windows import PartialWindows
from tests.pipelines.in_process import command


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (MemoryError(), "error: out of memory. Use a smaller --profile"),
        (MemoryError("Unable to allocate 8 GiB"), "error: out of memory. Use a smaller --profile"),
        (KeyboardInterrupt(), "error: stopped before the end"),
    ],
    ids=["memory", "numpy's memory", "signal"],
)
def test_it_is_one_line_and_leaves_no_file(capfd, monkeypatch, tmp_path, failure, message):
    def fail(*_):
        raise failure

    monkeypatch.setattr(PartialWindows, "count", fail)
    path = tmp_path / "keys.csv"
    path.write_text("k\na\n")
    done = command(capfd, "scan", path, "--field", "k", "-o", tmp_path / "rows.jsonl", status=1)
    assert done.stderr.startswith(message)
    assert len(done.stderr.splitlines()) == 1
    assert list(tmp_path.iterdir()) == [path]


def test_beam_loads_without_pandas_which_can_still_be_imported_afterwards():
    code = """
import importlib.util, sys
from beam_moments.pipelines.runners.direct.light_import import import_beam
import_beam()
assert "apache_beam" in sys.modules and not {"pandas", "pymongo"} & set(sys.modules)
assert importlib.util.find_spec("pandas")
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_watch_that_is_refused_its_state_puts_no_history_there(capfd, kafka, tmp_path):
    arguments = kafka.topic(), "-b", kafka.brokers, "--state", tmp_path
    command(capfd, "scan", *arguments)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "the command was scan" in command(capfd, "watch", *arguments, status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
