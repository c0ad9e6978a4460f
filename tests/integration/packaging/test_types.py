"""What a user's type checker accepts and refuses."""

import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT

PROGRAM = """\
from typing import assert_type

import numpy as np

from beam_moments.transforms import FrequencyMoments, MomentsFn, ReadKafkaBatches
from beam_moments.transforms.sketches import Comparison, Estimate, Kmv, Profile

profile = Profile.from_bytes(b"")
assert_type(profile.moment(3), Estimate)
assert_type(profile.count(("a", 1)), Estimate)
assert_type(profile.count("a") > 1, bool)
assert_type(profile.compare(profile), Comparison)
assert_type(round(profile.estimate().f0), int)
assert_type(profile.estimate().missing, int | None)
fn = MomentsFn("user")
assert_type(fn.extract_output(fn.create_accumulator())[0].estimates[0].value, float)
profile.count(np.arange(3)).value.sum()
profile.count(["a"]).upper.max()
FrequencyMoments.Globally(sample=64, heavy=32, top=3, seed=1, weighted=True, confidence=0.9)
ReadKafkaBatches("t", "b:1", columns=["topic", "partition", "offset", "timestamp", "headers"])
ReadKafkaBatches("t", "b:1", columns=("key", "value"))
ReadKafkaBatches("t", "b:1", columns="value")

Kmv.from_bytes(b"").moment(3)  # refused
FrequencyMoments.Globally(smaple=3)  # refused
FrequencyMoments.PerKey(sample="3")  # refused
ReadKafkaBatches("t", "b:1", columns=["vlaue"])  # refused
"""


def test_mypy_refuses_misspellings_and_nothing_else(tmp_path):
    pytest.importorskip("mypy", reason="make lint installs it")
    # mypy does not follow the package mapping of an editable install.
    (tmp_path / "beam_moments").mkdir()
    (tmp_path / "beam_moments" / "transforms").symlink_to(ROOT / "transforms")
    (tmp_path / "program.py").write_text(PROGRAM)
    options = "--config-file", ROOT / "pyproject.toml", "--follow-imports=silent"
    command = [sys.executable, "-m", "mypy", *options, "--explicit-package-bases", "program.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=500)
    refused = set(map(int, re.findall(r"(?m)^program.py:(\d+): error", result.stdout)))
    marked = {n for n, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# refused")}
    assert refused == marked, result.stdout + result.stderr
