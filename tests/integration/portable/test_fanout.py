"""`--fanout` on a real Flink and on Prism. test_every_window.py has the library's `fanout`."""

from contextlib import contextmanager

import pytest

from tests import cli
from tests.exact_rows import by_window, millis, reported
from tests.integration.servers.fetching import prism_binary
from tests.topics import HOUR, MINUTE, YESTERDAY

SLIDE = 20_000
SLIDING_GROUPS = "--json", "--window", "1m", "--every", "20s", "--by", "@partition"


def send(broker, topic, turn):
    """Sends records all over two minutes, and returns them as (partition, time, key)."""
    sent = [(n % 2, YESTERDAY + 601 * n, f"k{n * (n + turn) % 29}") for n in range(200)]
    broker.send(topic, ({"partition": p, "timestamp": t, "key": k} for p, t, k in sent))
    return sent


def check(rows, sent):
    for partition in range(2):
        exact = by_window([(t, k) for p, t, k in sent if p == partition], MINUTE, SLIDE)
        assert reported([row for row in rows if row["group"] == str(partition)]) == exact


@pytest.mark.parametrize(
    ("runner", "command"), [("flink", "watch"), ("prism", "watch"), ("prism", "scan")]
)
def test_the_rows_of_several_sources_are_those_without_it(broker, request, runner, command):
    topics = broker.topic(2), broker.topic(2)
    sent = {topic: send(broker, topic, turn) for turn, topic in enumerate(topics)}
    beam_args = ["--", f"--prism_location={prism_binary()}"]
    if runner == "flink":
        beam_args = request.getfixturevalue("flink").beam_args()
    arguments = [*topics, "--each", "-b", broker.brokers, *SLIDING_GROUPS]
    arguments += ["--from", "earliest", "--to", "latest", "--grace", "10m"]
    done = cli.run(command, *arguments, "--fanout", 3, "--runner", runner, *beam_args)
    rows = cli.rows_of(done.stdout)
    for topic in topics:
        check([row for row in rows if row["source"] == topic], sent[topic])
    assert sorted(rows, key=str) == sorted(cli.scan(*arguments), key=str)


def test_a_savepoint_restores_with_another_fanout_but_not_with_one_added_or_removed(broker, flink):
    topic, sent = broker.topic(2), []

    def watching(start, fanout, savepoint=None):
        arguments = [topic, "-b", broker.brokers, *SLIDING_GROUPS, "--from", start]
        arguments += ["--grace", "10m", "--idle", "off", *["--fanout", fanout] * bool(fanout)]
        restore = [f"--savepoint_path={savepoint}"] * bool(savepoint)
        beam_args = flink.beam_args("--checkpointing_interval=500", *restore)
        return cli.Running("watch", *arguments, "--runner", "flink", *beam_args)

    @contextmanager
    def reading(*settings, turns):
        """Each turn is in bundles of its own, and so in other parts."""
        with watching(*settings) as watch:
            job, before = flink.running_job(), len(sent)
            for turn in range(turns):
                sent.extend(send(broker, topic, before + turn))
                watch.wait_for(lambda: flink.metric(job, "moments_read") == len(sent) - before)
            yield watch, job

    def check_refused(fanout, savepoint):
        with watching("latest", fanout, savepoint) as watch:
            watch.finish(status=1)
        assert "--fanout may change its number, but not come or go" in watch.stderr

    with reading("earliest", 5, turns=4) as (watch, job):
        with_parts = flink.cancel_with_savepoint(job)
        assert not watch.rows
    check_refused(None, with_parts)
    # A job that began again would lack what was read so far.
    with reading("latest", 2, with_parts, turns=2) as (watch, _):
        for partition in range(2):
            broker.send_keys(topic, ["closes the others"], YESTERDAY + HOUR, partition)
        windows = len(by_window([(t, k) for _, t, k in sent], MINUTE, SLIDE))
        watch.wait_for(lambda: len(watch.rows) >= 2 * windows)
        watch.stop()
    check([row for row in watch.rows if millis(row["window_end"]) < YESTERDAY + HOUR], sent)

    with reading("latest", None, turns=0) as (_, job):
        cli.wait_until(lambda: flink.checkpoints(job))
        without = flink.cancel_with_savepoint(job)
    check_refused(5, without)
