"""demo: the real watch pipeline over generated traffic on an embedded Kafka."""

import math
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from beam_moments.pipelines.demo.embedded import EmbeddedKafka
from beam_moments.pipelines.demo.incidents import explain_incidents
from beam_moments.pipelines.demo.traffic import STORY, Phase, TrafficGenerator
from beam_moments.pipelines.demo.verdict import verdict
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.stopping import stop_on_signals
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.rows.row import Row, to_datetime, to_millis

_TOPIC = "page-views"
_SECONDS = 30
# Enough that a window outgrows both the exact table and the buffer before it.
_RECORDS_A_SECOND = 25_000
# Topics in which nothing happens, for the one in trouble to stand out from: their rate and skew.
_STEADY = {"orders": (1_000, 0.7), "payments": (400, 0.6), "searches": (2_000, 0.8)}


def run(options: Options) -> None:
    with stop_on_signals() as stop:
        say("Starting an embedded Kafka. A first run also has to compile the sketches.")
        from beam_moments.pipelines.commands.launch import run_topics

        _warm_up()
        kafka = EmbeddedKafka()
        for topic in (_TOPIC, *_STEADY):
            kafka.create_topic(topic)
        seconds = options.seconds or _SECONDS
        window = 1000 * min(max(int(seconds // len(STORY)), 1), 5)
        count = max(round(1000 * seconds / window), 3)
        start = math.ceil((1000 * time.time() + 500) / window) * window
        story = {start + i * window: _phase(i, count) for i in range(count)}
        # Packed so, the whole story fits in the little that the embedded Kafka keeps.
        client = ClientSettings(kafka.brokers, {"compression.type": "zstd"})
        traffic = TrafficGenerator(_TOPIC, client, stop, _RECORDS_A_SECOND)
        steady = [TrafficGenerator(topic, client, stop, *shape) for topic, shape in _STEADY.items()]
        watch = replace(
            options,
            sources=(_TOPIC, *_STEADY),
            each=True,
            brokers=kafka.brokers,
            window=window,
            from_="earliest",
            to=to_datetime(start + count * window).isoformat(),
            grace=500,
            idle=2_000,
            port=options.port or 0,
        )
        rows: list[Row] = []
        with ThreadPoolExecutor(2 + len(steady)) as pool:
            sending = pool.submit(_send, traffic, story, window, stop)
            others = [
                pool.submit(each.play, Phase.NORMAL, start, start + count * window)
                for each in steady
            ]
            explaining = pool.submit(explain_incidents, _TOPIC, kafka.brokers, story, window, stop)
            try:
                run_topics(watch, stop, live=True, also=[rows.extend], only=_TOPIC, command="demo")
                explanations = explaining.result()
            finally:
                stop.set()
        sent = sending.result()
        for other in others:
            other.result()
    complete = {
        to_millis(row.window_start): row
        for row in rows
        if row.source == _TOPIC and row.window_start and not row.partial
    }
    if complete:
        windows = [(row, story[at], np.concatenate(sent[at])) for at, row in complete.items()]
        (say if options.json else print)("\n".join([*verdict(windows), *explanations]))


def _phase(index: int, count: int) -> Phase:
    if count < 5:
        return [Phase.FLOOD, Phase.HOT_KEY, Phase.NORMAL, Phase.NORMAL][count - 1 - index]
    return STORY[index * len(STORY) // count]


def _send(
    traffic: TrafficGenerator, story: dict[int, Phase], window: int, stop: threading.Event
) -> dict[int, list[Any]]:
    sent: dict[int, list[Any]] = defaultdict(list)
    before = None
    try:
        for start, phase in story.items():
            if phase is not before and not stop.is_set():
                say(f"» from {to_datetime(start):%H:%M:%S}: {phase.value} in {_TOPIC}", "cyan")
            before = phase
            traffic.play(phase, start, start + window, sent[start].append)
    except BaseException:
        stop.set()
        raise
    return sent


def _warm_up() -> None:
    """Loads Beam and compiles the kernels now, so that the reader does not begin far behind."""
    import pyarrow as pa

    from beam_moments.transforms.sketches import Profile, from_bytes

    profile = Profile()
    profile.update(pa.array(np.arange(100_000)).cast(pa.string()).cast(pa.binary()))
    profile.merge(profile.copy())
    from_bytes(profile.snapshot())
    profile.estimate()
