"""Programs, command lines and config files written for a release are still accepted."""

from importlib import import_module
from operator import attrgetter

import pytest

from beam_moments import transforms
from beam_moments.pipelines.settings.options import OPTIONS
from tests.compatibility.interface import describe_option, parameters_of, row_schema
from tests.compatibility.releases import SECOND, releases_since
from tests.pipelines.in_process import command


def accepts(now, then):
    """Whether every call that fitted `then` means the same to `now`."""
    placed = [parameter for parameter in then if parameter.startswith("POSITIONAL")]
    named = {parameter.partition(" ")[2] for parameter in now}
    known = {parameter.partition(" ")[2].partition("=")[0] for parameter in then}
    return (
        # A parameter may gain a default, but not lose or change one.
        all(new == old or new.startswith(f"{old}=") for new, old in zip(now, placed, strict=False))
        and all(
            old in named or any(new.startswith(f"{old}=") for new in named)
            for old in (parameter.partition(" ")[2] for parameter in then)
        )
        and all("=" in p or p.startswith("VAR_") or p.partition(" ")[2] in known for p in now)
    )


def test_public_names_take_the_same_arguments(samples, release):
    sketches = import_module("beam_moments.transforms.sketches")
    changed = {}
    for path, then in samples(release, "interface")["names"].items():
        module = sketches if path.startswith("sketches.") else transforms
        assert path.removeprefix("sketches.").partition(".")[0] in module.__all__
        value = attrgetter(path)(transforms)
        if then is not None and not accepts(now := parameters_of(value), then):
            changed[path] = then, now
    assert not changed


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_a_moments_row_keeps_its_schema(samples, release):
    assert row_schema() == samples(release, "interface")["schema"]


def test_a_signature_may_only_grow():
    then = ["POSITIONAL_OR_KEYWORD keys", "KEYWORD_ONLY k=1"]
    assert accepts([then[0] + "=None", "POSITIONAL_OR_KEYWORD k=1", "KEYWORD_ONLY new=2"], then)
    for now in (
        then[:1],
        [then[0], "KEYWORD_ONLY k=2"],
        [*then, "KEYWORD_ONLY new"],
        ["POSITIONAL_OR_KEYWORD new=2", *then],
        ["KEYWORD_ONLY keys", then[1]],
    ):
        assert not accepts(now, then), now


def test_flags_keep_their_commands_short_forms_keys_and_defaults(samples, release):
    today = {option.flag: describe_option(option) for option in OPTIONS}
    for flag, then in samples(release, "interface")["options"].items():
        now = today[flag]
        assert set(then.pop("commands").split()) <= set(now["commands"].split()), flag
        for part, value in then.items():
            # A flag may gain a short form, and one without a default may become repeatable.
            gained = (part, value) == ("short", None) or (value, now[part]) == ("None", "()")
            assert now[part] == value or gained, flag


def test_a_config_file_may_hold_every_released_key(samples, release, capfd, tmp_path):
    options = samples(release, "interface")["options"].values()
    # plan reads its own keys, and checks that it knows the others.
    values = {o["key"]: o["default"].lower() if "plan" in o["commands"] else "[]" for o in options}
    # TOML has no None, so a key whose default is that is left out.
    lines = [f"{key} = {value}" for key, value in values.items() if value != "none"]
    (tmp_path / "all.toml").write_text("\n".join([*lines, "sources = []", "beam-args = []"]))
    assert "kmv" in command(capfd, "plan", "--config", tmp_path / "all.toml").stdout
