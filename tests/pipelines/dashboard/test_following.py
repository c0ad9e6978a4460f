import gzip
import json
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.following import follow_files, follow_topic
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.transforms.errors import RunError
from tests.cli import Running, wait_until
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, fetch, row


def lines(*minutes):
    return b"".join(row(minute).to_json() + b"\n" for minute in minutes)


@contextmanager
def following(follow, *arguments):
    """Yields the board, and a function that waits until it has just these minutes."""
    board, stop = Board(), threading.Event()

    def minutes():
        if running.done():
            running.result()
        return [(start - NOON) // MINUTE for h in board.histories() for start in h.windows]

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(follow, board, *arguments, stop)
        try:
            yield board, lambda *wanted: wait_until(lambda: minutes() == list(wanted), 30, minutes)
        finally:
            stop.set()
        running.result()


def test_a_file_is_followed_through_half_lines_rewriting_and_replacement(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_bytes(lines(0) + lines(1)[:50])
    with following(follow_files, [str(path)]) as (_, shows), path.open("ab", buffering=0) as file:
        shows(0)
        file.write(lines(1)[50:] + lines(9)[:400])
        shows(0, 1)
        file.truncate(len(lines(0, 1)))
        file.write(lines(2))
        shows(0, 1, 2)
        path.write_bytes(lines(3, 4, 5, 6))
        shows(*range(7))
        (tmp_path / "new").write_bytes(lines(7).rstrip())
        (tmp_path / "new").replace(path)
        shows(*range(8))


def test_a_compressed_file_and_a_pipe_are_read_once(tmp_path):
    (tmp_path / "rows.gz").write_bytes(gzip.compress(lines(0, 1)))
    with following(follow_files, [str(tmp_path / "rows.gz")]) as (_, shows):
        shows(0, 1)
    os.mkfifo(tmp_path / "pipe")
    with following(follow_files, [str(tmp_path / "pipe")]) as (_, shows):
        with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
            pipe.write(lines(0))
            shows(0)
        shows(0)


def test_a_damaged_line_ends_the_following(tmp_path):
    (tmp_path / "rows.jsonl").write_bytes(lines(0) + b"\njunk\n")
    with pytest.raises(RunError, match=r"rows\.jsonl, line 3"):
        follow_files(Board(), [str(tmp_path / "rows.jsonl")], threading.Event())


def test_a_topic_is_followed_past_a_message_that_is_no_row(kafka):
    topic = kafka.topic()
    send = partial(kafka.send, topic)
    send([{"value": lines(0)}])
    with following(follow_topic, topic, KafkaAccess(brokers=kafka.brokers)) as (board, shows):
        shows(0)
        send([{"value": "junk", "partition": 2}, {"value": lines(1), "partition": 2}])
        shows(0, 1)
    assert board.unreadable == 1


def test_a_topic_of_records_is_refused_with_the_command_to_use(kafka):
    topic = kafka.topic()
    kafka.send(topic, [{"value": '{"user": "ann"}'}] * 100)
    with pytest.raises(RunError, match=f"watch {topic} --port"):
        follow_topic(Board(), topic, KafkaAccess(brokers=kafka.brokers), threading.Event())


def test_the_command_serves_a_file_until_it_is_stopped(tmp_path):
    (tmp_path / "rows.jsonl").write_bytes(lines(0, 1, 0))
    with Running("dashboard", tmp_path / "rows.jsonl", "--port", 0) as command:
        url = command.wait_for(lambda: re.search(r"http://\S+", command.stderr))[0]
        assert len(command.wait_for(lambda: json.loads(fetch(url + "rows")[1]))) == 2
        command.stop()
