"""The package as users get it, run from outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.conftest import ROOT


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files as they are now, committed or not, in a repository of their own."""
    folder = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout
    for name in listed.splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", "-q", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.com",
        "commit",
        "-qm.",
        cwd=folder,
    )
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_demo_runs(repository, environment, tmp_path, origin):
    package = f"git+{repository.as_uri()}"
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, repository)
        (package,) = tmp_path.glob("*.whl")
    pip = environment / "bin" / "pip"
    run(pip, "uninstall", "-qy", "beam-moments")
    run(pip, "install", "-q", "--no-compile", "-c", ROOT / "constraints.txt", package)
    installed = (
        environment / os.path.relpath(sysconfig.get_path("purelib"), sys.prefix) / "beam_moments"
    )
    for name in (
        "transforms/py.typed",
        "pipelines/py.typed",
        "pipelines/dashboard/static/index.html",
    ):
        assert (installed / name).exists()

    demo = run(environment / "bin" / "beam-moments", "demo", "--seconds", 5, cwd=tmp_path)
    assert "F1 is exact in 5 of 5 windows" in demo.stdout
    assert "hottest: user-31337" in demo.stdout
    assert float(re.search(r"F0 is at most ([\d.]+)% off", demo.stdout)[1]) < 6
    hot, flood = demo.stdout.split("$ beam-moments explain page-views")[1:]
    assert re.search(r"12,500/s +(@key|user)=user-31337", hot)
    assert re.search(r"25,000/s +'(@key|user)~\^user-\\d\{7\}\$'", flood)
    assert "warning" not in demo.stdout + demo.stderr
