"""Topics that each have their own rows, on Prism and Flink."""

import pytest

from tests import cli
from tests.exact_rows import millis, moments, tally, values
from tests.integration.servers.fetching import prism_binary
from tests.topics import MINUTE, YESTERDAY, T


@pytest.mark.parametrize(("runner", "command"), [("prism", "scan"), ("flink", "watch")])
def test_each_matched_topic_has_its_own_rows(broker, request, runner, command):
    sent = {(f"{runner}-{name}", YESTERDAY + minute * MINUTE): T * (minute + 1) + [*name]
            for name in ("a", "bb") for minute in (0, 1)}  # fmt: skip
    for topic in {topic for topic, _ in sent}:
        broker.topic(1, name=topic)
    for (topic, time), keys in sent.items():
        broker.send_keys(topic, [*keys, "bot-1"], time)
    for topic in {topic for topic, _ in sent}:
        broker.send_keys(topic, ["bot-2"], YESTERDAY + 2 * MINUTE)
    beam_args = ["--", f"--prism_location={prism_binary()}"]
    if runner == "flink":
        beam_args = request.getfixturevalue("flink").beam_args()
    options = [
        "--json",
        "--where",
        "@key!~^bot-",
        "--window",
        "1m",
        "--from",
        "earliest",
        "--to",
        "latest",
        "--runner",
        runner,
    ]
    done = cli.run(command, f"^{runner}-", "-b", broker.brokers, *options, *beam_args)
    rows = cli.rows_of(done.stdout)
    assert len(rows) == len(sent)
    assert {(row["source"], millis(row["window_start"])): values(row) for row in rows} == {
        window: moments(keys) for window, keys in sent.items()
    }
    assert all(row["where"] == ["@key!~^bot-"] for row in rows)
    assert tally(done.stderr)["filtered"] == 6
    assert "matched now (2 of them)" in done.stderr
    assert "the slowest holds up all" in done.stderr
