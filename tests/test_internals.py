"""Each reach into another library's internals, or into the process, has one module."""

import re

import pytest

from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("reach", "module"),
    [
        (r"^\s*(import|from) gc\b", "transforms/rows/collector.py"),
        (r"ctypes\.pythonapi", "transforms/kafka/client/leaked_ids.py"),
        (r"\b_getframe\b", "transforms/kafka/call_stack.py"),
        (r"numba\.core", "transforms/sketches/jit/compiling.py"),
        (r"\._all_options", "transforms/flink.py"),
        (r"statesampler", "pipelines/runners/direct/beam_sampler.py"),
        (r"signal\.signal\(", "pipelines/terminal/stopping.py"),
    ],
)
def test_only_one_module_reaches_there(reach, module):
    sources = [*(ROOT / "transforms").rglob("*.py"), *(ROOT / "pipelines").rglob("*.py")]
    found = [path for path in sources if re.search(reach, path.read_text(), re.MULTILINE)]
    assert found == [ROOT / module]
