"""Installs a release from git into build/. Run as a script, it freezes one release's samples."""

import io
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

from tests.compatibility.releases import FROZEN

ROOT = Path(__file__).resolve().parents[3]


def source(release):
    return ROOT / "build" / f"released-{release}"


@cache
def environment(release):
    """Under it, this Python imports the released package, and the checkout's dependencies.

    The folder is kept between runs, and with it the released commit's compiled kernels.
    """
    folder = source(release)
    if not folder.exists():
        install(release, ROOT, folder)
    variables = {**os.environ, "PYTHONPATH": str(folder / "site")}
    program = "import beam_moments.pipelines as p, beam_moments.transforms as t; print(p, t)"
    found = subprocess.check_output([sys.executable, "-c", program], env=variables, text=True)
    assert found.count(str(folder)) == 2, f"the checkout hides the released package: {found}"
    return variables


def install(release, clone, folder):
    archive = subprocess.run(["git", "archive", release], cwd=clone, capture_output=True)
    if archive.returncode:
        raise RuntimeError(
            f"the compatibility tests need the released commit {release}, which {clone} lacks. "
            f"In a shallow clone, run `git fetch --unshallow`. Git said: {archive.stderr.decode()}"
        )
    folder.parent.mkdir(exist_ok=True)
    draft = Path(mkdtemp(dir=folder.parent))
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(draft, filter="data")
    # The package mapping of its pyproject.toml.
    (draft / "site" / "beam_moments").mkdir(parents=True)
    for package in ("transforms", "pipelines"):
        (draft / "site" / "beam_moments" / package).symlink_to(f"../../{package}")
    draft.rename(folder)


def make_samples(release, folder, *options):
    command = [sys.executable, "-m", "tests.compatibility.making", release, folder, *options]
    done = subprocess.run(
        command, env=environment(release), cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]


if __name__ == "__main__":
    make_samples(sys.argv[1], FROZEN / sys.argv[1])
