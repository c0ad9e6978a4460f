"""The package as users get it, run from outside the checkout."""

import json
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.conftest import ROOT
from tests.integration.servers.fetching import NEWEST_PYTHON, newest_python

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = sorted(PROJECT["optional-dependencies"].keys() - {"test", "lint", "bench"})
# The demo uses no extra, so these tests of the extras are run on the installed package too.
TESTS_OF_EXTRAS = (
    "tests/transforms/decoding/test_registry.py",
    "tests/pipelines/notify/test_receivers.py",
)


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
def wheel(repository, tmp_path_factory):
    """The wheel as a requirement, with every extra that is meant for users."""
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--outdir", folder, repository)
    (built,) = folder.glob("*.whl")
    return f"{built}[{','.join(EXTRAS)}]"


@pytest.fixture
def environment(tmp_path):
    yield tmp_path / "environment"
    shutil.rmtree(tmp_path / "environment", ignore_errors=True)


def install(python, environment, *arguments):
    """Makes the environment, and returns the version of each package in it."""
    run(python, "-m", "venv", environment)
    pip = environment / "bin" / "pip"
    run(pip, "install", "-q", "--no-compile", "--only-binary", ":all:", *arguments)
    listed = json.loads(run(pip, "list", "--format", "json").stdout)
    return {canonicalize_name(each["name"]): Version(each["version"]) for each in listed}


def lower_bounds():
    stated = [*PROJECT["dependencies"]]
    stated += [line for extra in EXTRAS for line in PROJECT["optional-dependencies"][extra]]
    bounds = {}
    for requirement in map(Requirement, stated):
        found = [Version(each.version) for each in requirement.specifier if each.operator == ">="]
        bounds.setdefault(canonicalize_name(requirement.name), []).extend(found)
    assert all(bounds.values()), f"a dependency has no lower bound: {bounds}"
    return {name: max(found) for name, found in bounds.items()}


def check_the_demo(environment):
    (installed,) = environment.glob("lib/*/site-packages/beam_moments")
    for name in (
        "transforms/py.typed",
        "pipelines/py.typed",
        "pipelines/dashboard/static/index.html",
    ):
        assert (installed / name).exists()

    command = environment / "bin" / "beam-moments"
    assert run(command, "--version").stdout == f"beam-moments {PROJECT['version']}\n"
    demo = run(command, "demo", "--seconds", 5, cwd=environment)
    assert "F1 is exact in 5 of 5 windows" in demo.stdout
    assert "hottest: user-31337" in demo.stdout
    assert float(re.search(r"F0 is at most ([\d.]+)% off", demo.stdout)[1]) < 6
    hot, flood = demo.stdout.split("$ beam-moments explain page-views")[1:]
    assert re.search(r"12,500/s +(@key|user)=user-31337", hot)
    assert re.search(r"25,000/s +'(@key|user)~\^user-\\d\{7\}\$'", flood)
    assert "warning" not in demo.stdout + demo.stderr


def check_the_extras(environment):
    tools = "pytest", "pytest-timeout", "hypothesis"
    run(environment / "bin" / "pip", "install", "-q", "-c", ROOT / "constraints.txt", *tools)
    run(environment / "bin" / "pytest", "-q", "-p", "no:cacheprovider", *TESTS_OF_EXTRAS, cwd=ROOT)


def test_it_runs_from_git_with_the_pinned_versions_and_no_extra(repository, environment):
    pinned = "-c", ROOT / "constraints.txt"
    install(sys.executable, environment, *pinned, f"git+{repository.as_uri()}")
    check_the_demo(environment)


def test_the_wheel_runs_on_the_newest_python_with_the_newest_dependencies(wheel, environment):
    python = newest_python() or pytest.skip(f"needs python{NEWEST_PYTHON} or micromamba")
    install(python, environment, wheel)
    assert run(environment / "bin" / "python", "-V").stdout.startswith(f"Python {NEWEST_PYTHON}.")
    check_the_demo(environment)
    check_the_extras(environment)


def test_the_wheel_runs_with_each_dependency_at_its_lower_bound(wheel, environment):
    bounds = lower_bounds()
    lowest = [f"{name}=={version}" for name, version in bounds.items()]
    installed = install(sys.executable, environment, wheel, *lowest)
    assert {name: installed[name] for name in bounds} == bounds
    check_the_demo(environment)
    check_the_extras(environment)
