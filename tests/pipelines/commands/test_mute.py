import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime

import pytest

from beam_moments.pipelines.alerting.mutes import Mute, Mutes
from beam_moments.pipelines.runners.direct.state import StateFolder
from tests.pipelines.in_process import command
from tests.topics import HOUR

NOON = int(datetime(2026, 3, 2, 12, tzinfo=UTC).timestamp()) * 1000


@pytest.fixture
def state(tmp_path):
    """A folder that a run holds."""
    (tmp_path / "changes.sqlite").touch()
    with closing(StateFolder(tmp_path, {})):
        yield tmp_path


@pytest.fixture
def mute(state, capfd, monkeypatch):
    def run(*arguments, at=NOON, status=0):
        monkeypatch.setattr("beam_moments.pipelines.commands.mute.now_millis", lambda: at)
        return command(capfd, "mute", *arguments, "--state", state, status=status)

    return run


def hours_muted(mutes, source):
    return [hour for hour in range(-2, 48) if mutes.muted(source, NOON + hour * HOUR)]


def test_a_run_sees_a_mute_begin_be_shortened_and_end(state, mute):
    mutes = Mutes(state)
    assert hours_muted(mutes, "orders") == []
    line = "orders: muted until 2026-03-02 16:00:00 UTC (move\\x1b)\n"
    assert mute("orders", "--for", "4h", "--reason", "move\x1b").stdout == line
    assert mute().stdout == line
    assert (hours_muted(mutes, "orders"), hours_muted(mutes, "orders2")) == ([0, 1, 2, 3], [])
    mute("orders", "--for", "2h", at=NOON + HOUR)
    assert hours_muted(mutes, "orders") == [0, 1, 2]
    mute("orders", "--for", 0, at=NOON + 2 * HOUR)
    assert hours_muted(mutes, "orders") == [0, 1]
    assert mutes.last_end("orders", NOON + 9 * HOUR) == NOON + 2 * HOUR
    listing = mute(at=NOON + 2 * HOUR)
    assert (listing.stdout, listing.stderr) == ("", "nothing is muted\n")
    mute("other", "--for", "1h", at=NOON + 200 * HOUR)
    assert [each.source for each in mutes.read()] == ["other"]


def test_a_bare_time_is_the_next_one_and_planned_mutes_add_up(state, mute):
    said = mute("^pay", "--from", "09:00", "--for", "1h", "--timezone", "Europe/Paris").stdout
    assert "from 2026-03-03 09:00:00 CET until 2026-03-03 10:00:00 CET" in said
    mute("^pay", "--from", "22:00", "--for", "2h")
    mute("^pay", "--for", "11h")
    assert hours_muted(Mutes(state), "payments") == [*range(12), 20]
    assert Mutes(state).last_end("payments", NOON) == NOON + 11 * HOUR
    mute("^pay", "--for", 0, at=NOON + HOUR)
    assert hours_muted(Mutes(state), "payments") == [0]


def test_ending_a_mute_says_what_still_covers_the_source(mute):
    mute("^", "--for", "1h")
    assert "as it was given: ^" in mute("orders", "--for", 0, status=2).stderr
    mute("orders", "--for", "1h")
    assert "orders is still covered by ^: muted" in mute("orders", "--for", 0).stderr


def test_the_config_of_a_run_does_not_say_what_to_mute_or_from_when(state, mute):
    (config := state / "watch.toml").write_text('sources = ["orders"]\nfrom = "2020-01-01"')
    assert mute("--config", config).stderr == "nothing is muted\n"
    mute("a", "--for", "1h", "--config", config)
    assert hours_muted(Mutes(state), "a") == [0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("orders", "--for 2h"),
        ("--for 2h", "name what to mute"),
        ("orders --for 2", "not a duration"),
        ("^( --for 2h", "not a regular expression"),
        ("a\udcff --for 2h", "no source's name"),
        ("orders --for 2h --from 1h", "would mean the past"),
        ("orders --for 2h --from 2026-03-01", "over already"),
        ("orders --for 36000d --from 9990-01-01", "too far ahead"),
        ("orders --for 0", "no mute of 'orders'"),
        ("orders --for 0 --from 22:00", "leave out --from"),
    ],
)
def test_bad_usage_is_one_line_and_mutes_nothing(state, mute, arguments, cause):
    [line] = mute(*arguments.split(), status=2).stderr.splitlines()
    assert cause in line
    assert Mutes(state).read() == []


def test_a_folder_that_is_no_state_is_refused(tmp_path, capfd):
    assert "add --state" in command(capfd, "mute", "a", "--for", "1h", status=2).stderr
    for folder in (tmp_path, tmp_path / "absent"):
        for arguments in ([], ["a", "--for", "1h"]):
            said = command(capfd, "mute", *arguments, "--state", folder, status=2).stderr
            assert "no run's state folder" in said
    assert not list(tmp_path.iterdir())


def stored(schema=1, **changed):
    mute = {"source": "a", "start": NOON, "end": NOON + HOUR, **changed}
    return json.dumps({"schema": schema, "mutes": [mute]}).encode()


@pytest.mark.parametrize(
    "data",
    [b"", b"\xff", stored()[:-3], stored(2), stored(source="^("), stored(end=2**62)],
    ids=["empty", "binary", "cut", "newer", "pattern", "endless"],
)
def test_a_damaged_file_mutes_nothing_and_is_reported_once(state, mute, caplog, data):
    file, mutes = state / "mutes.json", Mutes(state)
    file.write_bytes(stored())
    assert hours_muted(mutes, "a") == [0]
    file.write_bytes(data)
    assert hours_muted(mutes, "a") == []
    [warning] = caplog.messages
    assert "nothing is muted" in warning
    assert "Delete it" in mute("b", "--for", "1h", status=1).stderr
    assert file.read_bytes() == data


def test_writers_at_once_lose_no_mute_and_a_reader_always_finds_a_whole_file(state):
    def add(number):
        Mutes(state).add([Mute(f"t{number}", NOON, NOON + HOUR)], NOON)
        return Mutes(state).muted(f"t{number}", NOON)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(add, range(80)))
    assert len(Mutes(state).read()) == 80


def test_a_mute_that_matches_no_source_of_the_run_gets_a_warning(kafka, tmp_path, capfd):
    topics = kafka.topic(), kafka.topic()
    kafka.send_keys(topics[0], "abc")
    span = "--from", "earliest", "--to", "latest"
    command(capfd, "watch", *topics, "-b", kafka.brokers, *span, "--state", tmp_path)
    flags = "--for", "1h", "--state", tmp_path
    said = command(capfd, "mute", topics[0], *flags).stderr
    assert f"matches none of the run's topics: {','.join(topics)}" in said
    assert not command(capfd, "mute", "^t-", ",".join(topics), *flags).stderr
