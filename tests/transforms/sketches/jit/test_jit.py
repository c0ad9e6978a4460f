import importlib
import sys

import numba
import pytest

from beam_moments.transforms.sketches.jit import compiling


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A kernel that calls one from another file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, f"{tmp_path}/home")
    header = "from beam_moments.transforms.sketches.jit.compiling import kernel\n"
    (tmp_path / "inner.py").write_text(header + "@kernel\ndef value(): return 1\n")
    outer = "from inner import value\n@kernel\ndef doubled(): return 2 * value()\n"
    (tmp_path / "outer.py").write_text(header + outer)
    return tmp_path


def run():
    """Imports both files afresh, as a new process would."""
    compiling._file_digest.cache_clear()
    importlib.invalidate_caches()
    try:
        doubled = importlib.import_module("outer").doubled
        return f"{doubled()} {'cached' if doubled.stats.cache_hits else 'compiled'}"
    finally:
        del sys.modules["inner"], sys.modules["outer"]


def block(path):
    """A file in a folder's place stops even the superuser, as permissions would not."""
    path.touch()


def test_kernels_are_cached_when_the_install_cannot_be_written(project):
    block(project / "__pycache__")
    assert [run(), run()] == ["2 compiled", "2 cached"]


def test_kernels_run_when_nothing_can_be_written(project):
    block(project / "__pycache__")
    block(project / "home")
    assert run() == "2 compiled"


def test_a_change_in_a_called_kernel_or_a_damaged_cache_compiles_again(project):
    run()
    inner = project / "inner.py"
    inner.write_text(inner.read_text().replace("return 1", "return 5"))
    assert run() == "10 compiled"
    for cached in (project / "__pycache__").glob("*.nb?"):
        cached.write_bytes(cached.read_bytes()[:40])
    assert [run(), run()] == ["10 compiled", "10 cached"]
