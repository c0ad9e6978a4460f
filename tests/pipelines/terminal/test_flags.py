"""The command names flags, whichever way a message of the library takes."""

import json

import pytest

from beam_moments.pipelines.terminal.flags import as_flag
from beam_moments.transforms.text.messages import Setting
from tests import cli
from tests.pipelines.in_process import command


@pytest.mark.parametrize(
    ("setting", "typed"),
    [
        (Setting("signed", True), "--signed"),
        (Setting("start", "earliest"), "--from earliest"),
        (Setting("time_format", "%d/%m %H"), "--time-format '%d/%m %H'"),
        (Setting("fields", ["a", "tags[]"]), "--field a --field 'tags[]'"),
        (Setting("avro_schema", ...), "--avro-schema FILE"),
    ],
)
def test_a_setting_is_spelt_as_it_is_typed_in_a_shell(setting, typed):
    assert as_flag(setting) == typed


def test_a_wrapped_error_names_flags_and_the_caller_gets_its_keywords_back(capfd, tmp_path):
    (path := tmp_path / "a.csv").write_text("user,day\nann,45293\n")
    said = command(
        capfd, "scan", path, "--field", "user", "--time-field", "day", "--window", "1d", status=2
    )
    assert "line 2: the time '45293' in 'day' could be" in said.stderr
    assert "Add --time-format excel, --time-format epoch-days or --time-format" in said.stderr
    assert str(Setting("time_format")) == "time_format"


def test_every_worker_process_names_flags(kafka):
    topic, value = kafka.topic(), json.dumps({"n": -1})
    kafka.send(topic, ({"key": "k", "value": value, "partition": n} for n in range(4)))
    kafka.send(topic, [{"key": "k", "value": json.dumps({"n": 1})}])
    said = cli.run("scan", topic, "-b", kafka.brokers, "--weight", "n", "--workers", 2).stderr
    assert said.count("is negative; --signed allows negative weights") == 2


def test_a_surveys_finding_names_flags(kafka, capfd):
    kafka.send(topic := kafka.topic(), [{"key": b"\xff", "value": ""}] * 10)
    flags = "-b", kafka.brokers, "--key-format", "text", "--json"
    (line,) = command(capfd, "survey", topic, *flags, status=1).rows
    assert "--key-format bytes takes any bytes" in line["findings"][0]["text"]


def test_a_choice_that_matches_no_topic_is_shown_as_typed(kafka, capfd):
    flags = "-b", kafka.brokers, "--all", "--exclude", "."
    assert "matches --all --exclude ." in command(capfd, "scan", *flags, status=1).stderr
