"""What each release stores, at full size and on a real broker."""

import subprocess

import pytest

from tests import cli
from tests.compatibility import inputs, releases, test_runs

# These run again here, on the fresh samples of this folder's conftest.py.
from tests.compatibility.test_runs import test_stored_rows_roll_up_and_compare_with_todays  # noqa: F401
from tests.compatibility.test_sketches import (  # noqa: F401
    test_stored_live_keys_open_and_count_on,
    test_stored_sketches_open_and_count_on,
)
from tests.integration.compatibility import released


def test_the_frozen_samples_are_what_the_released_commit_makes(samples, release):
    for subject in ("interface", "savepoints"):
        assert releases.frozen(release, subject) == samples(release, subject), subject


@pytest.mark.parametrize("release", releases.releases_since(releases.SECOND))
def test_the_frozen_history_keeps_the_rows_that_the_released_commit_keeps(samples, release):
    assert releases.frozen(release, "history")["kept"] == samples(release, "history")["kept"]


def test_a_clone_without_the_released_commit_is_told_so(tmp_path):
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    with pytest.raises(RuntimeError, match="git fetch --unshallow"):
        released.install(releases.FIRST, tmp_path, tmp_path / "installed")


def test_a_watch_that_was_stopped_goes_on_after_the_upgrade(release, broker, tmp_path):
    topic, first, second = broker.topic(2), inputs.events(30_000), inputs.events(30_000, 15_000)
    closed = inputs.events(5, hour=-48)
    inputs.send_events(broker, topic, closed + first)
    arguments = ["watch", topic, "-b", broker.brokers, "--state", tmp_path, "--grace", "1d"]
    arguments += [*inputs.STATE_OPTIONS.split(), "--idle", "off", "--confidence", 0.9999]
    with cli.Running(*arguments, env=released.environment(release)) as before:
        before.wait_for(lambda: before.rows)
        before.stop()

    inputs.send_events(broker, topic, second + inputs.events(5, hour=48))
    with cli.Running(*arguments) as after:
        after.wait_for(lambda: len(after.rows) >= 2)
        after.stop()
    # The window that had closed is not reported again.
    rows = [row for row in after.rows if not row["partial"]]
    assert [row["window_start"] for row in rows] == 2 * ["2024-05-01T10:00:00Z"]
    for row in rows:
        test_runs.check_row(row, first + second)
