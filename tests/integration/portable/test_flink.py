"""The command line on a real Flink at parallelism 2."""

import json
import os
import random
import signal
import threading
import time
import zipfile
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import ANY

import duckdb
import pyarrow as pa
import pytest
from confluent_kafka import Producer

from beam_moments.pipelines.runners.portable.runner_options import choose_target
from beam_moments.pipelines.settings.choices import Execution
from tests import cli
from tests.exact_rows import by_window, millis, moments, reported, tally, totals, values
from tests.integration.servers.fetching import flink_classpath, prism_binary
from tests.integration.servers.flink import JOB_SERVER, OPENED_PACKAGES, WorkerPool
from tests.topics import HOUR, MINUTE, YESTERDAY, T


def watching(broker, topic, *more):
    return cli.Running(
        "watch",
        topic,
        "-b",
        broker.brokers,
        "--json",
        "--from",
        "earliest",
        "--runner",
        "flink",
        *more,
    )


@contextmanager
def traffic(broker, topic, partitions, window):
    """Sends new keys stamped with the present, and counts them by window."""
    sent, enough = Counter(), threading.Event()

    def produce():
        producer = Producer({**broker.config, "enable.idempotence": True})
        while not enough.wait(0.05):
            now = int(time.time() * 1000)
            for i in range(100):
                producer.produce(topic, key=f"{now}-{i}", timestamp=now, partition=i % partitions)
            producer.flush()
            sent[now - now % window] += 100

    thread = threading.Thread(target=produce)
    thread.start()
    try:
        yield sent
    finally:
        enough.set()
        thread.join()


def rows_in(broker, topic):
    return [json.loads(message.value()) for message in broker.read(topic)]


def test_windows_appear_live_and_during_a_backlog_whatever_the_other_partitions_do(broker, flink):
    """Partition 0 is current, 1 holds an old backlog, 2 is empty, and 3 is added later."""
    topic, output, now = broker.topic(3), broker.topic(1), int(time.time() * 1000)
    start = now - HOUR - now % MINUTE
    old = [start + i for i in range(300_000)]
    broker.send(topic, ({"key": f"k{t}", "timestamp": t, "partition": 1} for t in old))
    arguments = ["--window", "5s", "--idle", "3s", "--output", "-", "--output", f"kafka:{output}"]
    with watching(broker, topic, *arguments, *flink.beam_args()) as watch:
        with traffic(broker, topic, 1, 5000) as sent:
            watch.wait_for(lambda: sum(start >= now for start in totals(watch.rows)) >= 2)
            broker.add_partitions(topic, 4)
            added_at = int(time.time() * 1000)
            broker.send_keys(topic, T, added_at, partition=3)
        expected = sent + Counter(t - t % 5000 for t in old + [added_at] * 6)
        watch.wait_for(lambda: len(totals(watch.rows)) == len(expected))
        assert totals(watch.rows) == expected
        assert len(watch.rows) == len(expected)
        watch.wait_for(lambda: totals(rows_in(broker, output)) == expected)

        job = flink.running_job()
        watch.wait_for(lambda: flink.metric(job, "beam_moments_read") == sum(expected.values()))
        assert flink.metric(job, "beam_moments_@key_counted") == sum(expected.values())
        watch.stop(signal.SIGINT)
    assert "cancelled the job" in watch.stderr
    assert "warning" not in watch.stderr
    kept = watch.stderr.partition("--savepoint_path=file:")[2].splitlines()[0]
    assert (Path(kept) / "_metadata").exists(), watch.stderr
    cli.wait_until(lambda: not flink.live_jobs())


@pytest.fixture(scope="module")
def mixed(broker):
    """Two minutes that are counted exactly, and one that outgrows the exact table."""
    topic, chance = broker.topic(4), random.Random(5)
    sizes = {0: 3_000, 1: 150_000, 2: 2_000}
    timed = [
        (YESTERDAY + minute * MINUTE + i * MINUTE // size, f"k{int(size ** chance.random())}")
        for minute, size in sizes.items()
        for i in range(size)
    ]
    broker.send(
        topic, ({"key": k, "timestamp": t, "partition": i % 4} for i, (t, k) in enumerate(timed))
    )
    broker.send_keys(topic, [None], YESTERDAY + 3 * MINUTE - 1)
    arguments = [topic, "-b", broker.brokers, "--window", "1m"]
    return arguments, timed, cli.scan(*arguments)


@pytest.mark.parametrize("command", ["scan", "watch"])
@pytest.mark.parametrize("runner", ["prism", "flink"])
def test_every_runner_gives_the_direct_runners_rows(flink, mixed, runner, command):
    arguments, timed, direct = mixed
    beam_args = (
        flink.beam_args() if runner == "flink" else ["--", f"--prism_location={prism_binary()}"]
    )
    arguments = [
        command,
        *arguments,
        "--json",
        "--from",
        "earliest",
        "--idle",
        "2s",
        "--runner",
        runner,
        *beam_args,
    ]
    with cli.Running(*arguments) as run:
        if command == "scan":
            run.finish()
            counts = tally(run.stderr)
            assert (counts["read"], counts["counted"], counts["missing"]) == (
                len(timed) + 1,
                len(timed),
                1,
            )
        else:
            run.wait_for(lambda: len(run.rows) == 3)
            run.stop()
    first, estimated, last = sorted(run.rows, key=lambda row: row["window_start"])
    assert [first, last] == [direct[0], direct[2]]
    for name in ("f0", "f1"):
        assert estimated["estimates"][name] == direct[1]["estimates"][name]
    assert not estimated["estimates"]["f0"]["exact"]
    counts = Counter(key for time, key in timed if time // MINUTE == YESTERDAY // MINUTE + 1)
    assert all(key["lower"] <= counts[key["key"]] <= key["upper"] for key in estimated["top"])
    for name in ("f2", "f3", "f_inf"):
        assert values(estimated)[name] == pytest.approx(moments(counts.elements())[name], rel=0.01)


def test_a_watch_with_an_end_finishes_by_itself_with_sliding_windows_and_groups(broker, flink):
    topic = broker.topic(2)
    timed = [(YESTERDAY + 7_000 * i, f"k{i % 7}") for i in range(40)]
    broker.send(
        topic, ({"key": k, "timestamp": t, "partition": p} for t, k in timed for p in range(2))
    )
    with watching(
        broker, topic, "--to", "latest", "--every", "20s", "--by", "@partition", *flink.beam_args()
    ) as watch:
        watch.finish()
    for group in "01":
        assert reported([row for row in watch.rows if row["group"] == group]) == by_window(
            timed, MINUTE, 20_000
        )


def test_files_are_scanned_through_beams_own_flink_runner(flink, tmp_path):
    """Beam starts the job server from a jar. This one only points to the fetched classes."""
    classpath = " ".join(
        path.as_uri() for path in sorted(Path(flink_classpath()).parent.glob("*.jar"))
    )
    opens = " ".join(f"java.base/{package}" for package in OPENED_PACKAGES)
    headers = [
        "Manifest-Version: 1.0",
        f"Main-Class: {JOB_SERVER}",
        f"Add-Opens: {opens}",
        f"Class-Path: {classpath}",
    ]
    with zipfile.ZipFile(tmp_path / "job-server.jar", "w") as jar:
        folded = ("\n ".join(h[i : i + 70] for i in range(0, len(h), 70)) for h in headers)
        jar.writestr("META-INF/MANIFEST.MF", "\n".join(folded) + "\n")
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("user,n\n" + "".join(f"{key},1\n" for key in T))
    beam_args = [
        f"--flink_master={flink.master}",
        f"--flink_job_server_jar={jar.filename}",
        "--environment_type=LOOPBACK",
    ]
    (row,) = cli.scan(
        tmp_path / "*.csv",
        "--field",
        "user",
        "--runner",
        "flink",
        "--",
        *beam_args,
        "--parallelism=2",
    )
    assert values(row) == moments(T * 2)


def test_beams_job_server_is_chosen_for_the_clusters_version(flink):
    given = Execution(
        "flink", beam_args=(f"--flink_master={flink.master}", "--environment_type=LOOPBACK")
    )
    target = choose_target(given, "t", live=False, endless=False, local_outputs=True)
    assert target.beam.get_all_options()["flink_version"] == "1.20"


def test_local_days_agree_with_duckdb_across_both_clock_changes(broker, flink):
    """A year of records, with one on each hour and one a millisecond before it."""
    topic, chance, new_year = broker.topic(2), random.Random(3), millis("2024-01-01T05:00:00Z")
    hours = range(new_year, new_year + 366 * 24 * HOUR, HOUR)
    times = [hour + offset for hour in hours for offset in (0, HOUR - 1)]
    events = pa.table({"time": times, "key": [f"k{int(30 ** chance.random())}" for _ in times]})
    broker.send(
        topic,
        (
            {"key": e["key"], "timestamp": e["time"], "partition": chance.randrange(2)}
            for e in events.to_pylist()
        ),
    )
    database = duckdb.connect()
    database.register("events", events)
    database.execute("set TimeZone = 'America/New_York'")
    expected = database.sql("""
        select epoch_ms(day), epoch_ms(day + interval 1 day), count(*), sum(n), sum(n * n)
        from (select date_trunc('day', to_timestamp(time // 1000)) as day, count(*) as n
              from events group by day, key)
        group by day order by day
    """).fetchall()
    assert Counter((end - start) // HOUR for start, end, *_ in expected) == {23: 1, 24: 364, 25: 1}

    days = "--window", "day", "--timezone", "America/New_York"
    # No record follows the last day, so a lone reader must close it for being idle.
    alone = "--workers", 1, "--idle", "2s"
    with watching(broker, topic, *days, *alone, *flink.beam_args()) as watch:
        watch.wait_for(lambda: len(watch.rows) >= len(expected))
        watch.stop()
    assert expected == sorted(
        (
            millis(row["window_start"]),
            millis(row["window_end"]),
            *(values(row)[f] for f in ("f0", "f1", "f2")),
        )
        for row in watch.rows
    )
    assert not any(row["partial"] for row in watch.rows)


def test_a_detached_job_survives_four_failures_and_resumes_from_its_checkpoint(
    broker, flink, tmp_path
):
    topic, output = broker.topic(2), broker.topic(1)

    def submit(start, *more):
        arguments = [topic, "-b", broker.brokers, "--from", start, "--window", "5s", "--idle", "3s"]
        arguments += ["--runner", "flink", "--detach", "--output", f"kafka:{output}"]
        beam_args = flink.beam_args(*pool.beam_args, "--checkpointing_interval=500", *more)
        done = cli.run("watch", *arguments, *beam_args)
        job = flink.running_job()
        assert f"It goes on running. To stop it, run `flink cancel {job}`" in done.stderr
        return job

    def checkpoints():
        return flink.ask(f"/jobs/{job}/checkpoints")

    def await_a_checkpoint_after(restores):
        cli.wait_until(lambda: checkpoints()["counts"]["restored"] >= restores)
        completed = checkpoints()["counts"]["completed"]
        cli.wait_until(lambda: checkpoints()["counts"]["completed"] > completed)

    with WorkerPool(tmp_path) as pool:
        with traffic(broker, topic, 2, 5000) as sent:
            job = submit("earliest")
            for failures in range(4):
                await_a_checkpoint_after(failures)
                for worker in pool.workers():
                    with suppress(ProcessLookupError):
                        os.kill(worker, signal.SIGKILL)
            await_a_checkpoint_after(4)
            flink.cancel_all()
            kept = checkpoints()["latest"]["completed"]["external_path"]
            # A job that began again would miss what is sent in between.
            job = submit("latest", f"--savepoint_path={kept}")
        cli.wait_until(lambda: len(totals(rows_in(broker, output))) == len(sent))
        rows = rows_in(broker, output)
        # Every copy of a row is right, not only the last.
        assert all(row["records"] == sent[millis(row["window_start"])] for row in rows)
        assert totals(rows) == sent
        flink.cancel_all()


def test_a_loss_before_the_first_watermark_marks_its_windows_with_little_work(broker, flink):
    """Retention takes partition 0's first two minutes between the submission and the first read."""
    topic = broker.topic(2)
    for minute in range(4):
        for partition in range(2):
            broker.send_keys(topic, T, YESTERDAY + minute * MINUTE, partition)
    with ExitStack() as stack:
        with flink.holding_jobs_back():
            watch = stack.enter_context(watching(broker, topic, "--idle", "2s", *flink.beam_args()))
            watch.wait_for_message("submitted the job")
            broker.delete_records(topic, 0, 2 * len(T))
        watch.wait_for(lambda: len(watch.rows) >= 4)
        job = flink.running_job()
        watch.wait_for(lambda: flink.checkpoints(job))
        watch.stop()
    found = {
        (millis(r["window_start"]) - YESTERDAY) // MINUTE: (r["records"], r["partial"])
        for r in watch.rows
    }
    # The loss may have reached into the minute of the first record that is left.
    assert found == {0: (6, True), 1: (6, True), 2: (12, ANY), 3: (12, False)}
    shuffled = [
        vertex["metrics"]["read-records"] for vertex in flink.ask(f"/jobs/{job}")["vertices"]
    ]
    assert 4 <= max(shuffled) < 1000, shuffled


def test_checkpoints_stay_the_same_size_through_a_long_window(broker, flink):
    topic, sizes = broker.topic(2), []
    # One window that began long ago and ends in the far future.
    with watching(
        broker, topic, "--window", "36000d", *flink.beam_args("--checkpointing_interval=500")
    ) as watch:
        job = flink.running_job()

        def latest():
            return watch.wait_for(lambda: flink.checkpoints(job))[-1]

        for turn in range(24):
            before = latest()["id"]
            broker.send(
                topic,
                ({"key": f"{turn}-{i}", "partition": i % 2} for i in range(20_000)),
                **{"enable.idempotence": False},
            )
            watch.wait_for(lambda before=before: latest()["id"] > before + 1)
            sizes.append(latest()["state_size"])
        watch.stop()
    # The exact buffer fills and empties, so the size is a sawtooth: compare its peaks.
    assert 100_000 < max(sizes[12:]) < 1.5 * max(sizes[:12]), sizes
    assert max(sizes) < 3 * 2**20, sizes
