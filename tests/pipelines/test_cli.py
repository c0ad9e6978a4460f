import os
import re
import subprocess
import sys
import tomllib
from contextlib import suppress
from types import SimpleNamespace

import pytest

from beam_moments.pipelines.cli import COMMANDS
from beam_moments.pipelines.runners.portable.secrets import (
    client_without_secrets,
    formats_without_secrets,
)
from beam_moments.pipelines.settings.config_file import build_options
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.pipelines.settings.options import OPTIONS
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.durations import duration
from tests.conftest import ROOT
from tests.pipelines.in_process import command

TOPIC = "t -b 127.0.0.1:1"
GIVEN_TWICE = "takes one value and was given several: only the last is used"


def test_help_imports_neither_beam_nor_numba():
    arguments = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "beam_moments.pipelines",
        "scan",
        "--help",
    ]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "--window" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"apache_beam", "numba", "numpy", "confluent_kafka"}


def test_a_scan_with_its_kernels_cached_does_not_import_the_compiler(tmp_path):
    path = tmp_path / "keys.csv"
    path.write_text("key\n" + "".join(f"k{number}\n" for number in range(100_000)))
    python = [sys.executable, "-X", "importtime", "-m", "beam_moments.pipelines"]
    for _ in range(2):
        done = subprocess.run(
            [*python, "scan", path, "--field", "key"], capture_output=True, text=True, check=True
        )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numba" in imported
    assert "numba.cpython.unicode" not in imported


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(capfd, name):
    assert "--config" in command(capfd, name, "--help").stdout


@pytest.mark.parametrize(
    ("text", "millis"),
    [("500ms", 500), ("10s", 10_000), ("1.5m", 90_000), ("1h30m", 5_400_000), ("1D", 86_400_000)],
)
def test_durations(text, millis):
    assert duration(text) == millis


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("watch t", "-b HOST:PORT"),
        ("scan", "name a file"),
        (f"watch {TOPIC} --window 10", "not a duration"),
        (f"watch {TOPIC} --window 1M", "not a duration"),
        (f"watch {TOPIC} --window 0s", "longer than zero"),
        (f"watch {TOPIC} --window 1d --every 1s", "limit is 1,000"),
        (f"watch {TOPIC} --every 2m", "slide is longer"),
        (f"scan {TOPIC} --every 2m", "add --window"),
        (f"scan {TOPIC} --from 1h --to 2h", "is not before"),
        (f"scan {TOPIC} --confidence 95", "below 1"),
        (f"scan {TOPIC} --signed", "--weight"),
        (f"watch {TOPIC} --estimator ams-sampler", "f3"),
        (f"scan {TOPIC} --output rows", ".jsonl file"),
        (f"watch {TOPIC} --output kafka:t", "not being read"),
        (f"scan {TOPIC} -X hunter2", "KEY=VALUE"),
        (f"scan {TOPIC} -X no.such=1", "no.such"),
        (f"watch {TOPIC} --runner flink --state s", "checkpoints"),
        (f"watch {TOPIC} --detach", "--runner flink"),
        (f"watch {TOPIC} --runner flink --detach -- --job_endpoint=127.0.0.1:1", "LOOPBACK"),
        (
            f"watch {TOPIC} --runner flink -- --job_endpoint=127.0.0.1:1 --environment_type=DOCKER",
            "kafka:TOPIC",
        ),
        (f"watch {TOPIC} --runner prism --workers 2", "one watermark"),
        ("scan f.csv --field k --window 1m", "--time-field"),
        ("scan f.csv --field k --state s", "resumes topics"),
        (
            f"watch {TOPIC} --notify http://127.0.0.1:1 http://127.0.0.1:1/hunter2",
            "--notify before",
        ),
        ("changes f.jsonl --timezone Paris", "not a time zone"),
        ("changes f.jsonl --fail-on stuck", "silent, missing, or any"),
        (f"survey {TOPIC} --fail-on stuck", "few_keys"),
        (f"lag {TOPIC} --fail-on few_keys", "stuck"),
        ("survey f.csv --fields --fail-on any", "--fields has none"),
        ("scan no-such-file --field k", "no-such-file"),
    ],
)
def test_bad_usage_is_a_short_error_with_status_2(capfd, arguments, cause):
    done = command(capfd, *arguments.split(), status=2)
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) <= 2
    assert "hunter2" not in done.stderr


def configured(tmp_path, text, encoding="utf-8", **flags):
    path = tmp_path / "config.toml"
    path.write_text(text, encoding)
    return build_options("watch", flags, str(path), ())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_file_gives_options_and_flags_win(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("HOSTS", "a:1")
    text = """
    sources = ["orders"]
    brokers = ["${HOSTS}", "b:2"]
    field = "user"
    window = "5m"
    time_field = "t"
    top = 3
    signed = true
    from = 2020-01-01T00:00:00Z
    [kafka]
    sasl.username = "ann"
    "sasl.password" = "${SECRET}"
    """
    options = configured(tmp_path, text, encoding, window="1h", kafka=["sasl.username=bob"])
    assert (options.sources, options.field, options.time_field) == (("orders",), ("user",), "t")
    assert (options.window, options.top, options.signed) == (3_600_000, 3, True)
    assert options.from_ == "2020-01-01T00:00:00+00:00"
    client = options.kafka_access.client()
    assert (client.brokers, client.config) == (
        "a:1,b:2",
        {"sasl.username": "bob", "sasl.password": "${SECRET}"},
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('windw = "1m"', "Did you mean 'window'"),
        ("window = 5", "not a duration"),
        ('json = "no"', "true or false"),
        ("=", "not valid TOML"),
    ],
)
def test_a_bad_config_file_names_its_fault(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        configured(tmp_path, text)


def test_the_reference_config_lists_every_option_and_the_examples_load(tmp_path, monkeypatch):
    for name in ("SLACK_WEBHOOK", "PLATFORM_HOOK", "PAYMENTS_HOOK"):
        monkeypatch.setenv(name, "http://127.0.0.1:1")
    uncommented = re.sub(r"(?m)^#(?=\S)", "", (ROOT / "config" / "reference.toml").read_text())
    others = {"sources", "beam-args", "rule"}
    assert tomllib.loads(uncommented).keys() == {o.key for o in OPTIONS} | others
    assert configured(tmp_path, uncommented).sources
    examples = list((ROOT / "config" / "examples").glob("*.toml"))
    assert examples
    loaded = [build_options("watch", {}, str(path), ()) for path in examples]
    assert all(options.sources or options.all for options in loaded)


@pytest.mark.parametrize("name", COMMANDS)
def test_no_flag_that_is_given_twice_is_dropped_without_a_word(capfd, monkeypatch, tmp_path, name):
    seen = []
    module = SimpleNamespace(run=seen.append)
    monkeypatch.setattr("beam_moments.pipelines.cli.import_module", lambda _: module)
    monkeypatch.chdir(tmp_path)
    candidates = [
        *(("1", "2"), ("1s", "2s"), ("0.1", "0.2"), ("low", "high"), ("json", "text")),
        *(("flink", "prism"), ("UTC", "+01:00"), ("sample=64", "heavy=32")),
        *(("2024-12-25", "2024-12-26"), ("1MB", "2MB")),
    ]
    for option in OPTIONS:
        if name not in option.declared.commands or option.is_switch:
            continue
        for first, last in candidates:
            with suppress(ValueError):
                values = option.declared.parse(first), option.declared.parse(last)
                break
        said = command(capfd, name, option.flag, first, option.flag, last).stderr
        if option.repeats:
            assert (getattr(seen[-1], option.name), said) == (values, "")
        else:
            assert getattr(seen[-1], option.name) == values[1]
            assert said.endswith(f"warning: {option.flag} {GIVEN_TWICE}\n")
    for path in "ab":
        (tmp_path / path).touch()
    assert GIVEN_TWICE in command(capfd, name, "--config", "a", "--config", "b").stderr
    assert not command(capfd, name, "--config", "a", "--config", "a").stderr


def test_notify_test_takes_its_arguments_as_receivers_but_not_the_sources_of_a_config(tmp_path):
    (path := tmp_path / "config.toml").write_text('sources = "orders"\nnotify = "a"')
    assert build_options("notify-test", {}, str(path), ()).notify == ("a",)
    assert build_options("notify-test", {"sources": ["b"]}, str(path), ()).notify == ("a", "b")


def test_a_kafka_setting_that_is_given_twice_is_named_without_its_values(capfd):
    flags = "-X", "sasl.password=hunter2", "-X", "sasl.password=hunter3", "-X", "acks=1"
    said = command(capfd, "scan", *flags, status=2).stderr
    assert said.splitlines()[:-1] == [f"warning: -X sasl.password {GIVEN_TWICE}"]


def test_no_secret_goes_into_a_submitted_job(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    kafka = KafkaAccess("b:1", ("sasl.password=hunter2",))
    formats = RecordFormats(schema_registry="https://ann:hunter3@r")
    assert "hunter" not in str(client_without_secrets(kafka.client(), loopback=True).config)
    assert "hunter" not in formats_without_secrets(formats, loopback=True).schema_registry
    assert sorted(os.environ.values()) == ["hunter2", "hunter3"]
    with pytest.raises(UsageError, match="would be stored"):
        client_without_secrets(kafka.client(), loopback=False)
    with pytest.raises(UsageError, match="would be stored"):
        formats_without_secrets(formats, loopback=False)


def test_a_config_file_may_have_any_line_ends_and_give_lists_as_lists(tmp_path):
    path = tmp_path / "config.toml"
    path.write_bytes(b'columns = ["a", "b"]\rprofile = {sample = 64, heavy = 32}\r')
    options = build_options("scan", {}, str(path), ())
    assert (options.columns, dict(options.profile)) == ("a,b", {"sample": 64, "heavy": 32})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("top = 1\nby = \u201cuser\u201d", "Line 2 has a no-break space or a curly quote"),
        ('time-field = "a"\ntime_field = "b"', "are one setting"),
    ],
)
def test_a_config_file_that_was_pasted_together_names_the_cause(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        configured(tmp_path, text)


@pytest.mark.parametrize(("name", "page"), [("survey", "cluster"), ("lag", "consumer-lag")])
def test_fail_on_takes_the_kinds_that_the_manual_lists(capfd, name, page):
    text = (ROOT / "docs" / "guide" / f"{page}.md").read_text()
    section = text.partition("# Findings\n")[2].partition("\n#")[0]
    said = command(capfd, name, "--fail-on", "?", status=2).stderr
    kinds = re.search("one of (.*), or any", said)[1].split(", ")
    assert sorted(kinds) == sorted(re.findall(r"(?m)^\| `(\w+)`", section))
