"""traffic: the demo's story, over and over, on a cluster of yours."""

import itertools
import time

from beam_moments.pipelines.demo.traffic import STORY, TrafficGenerator
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.stopping import stop_on_signals
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.cluster import Cluster

_PHASE_MILLIS = 10_000
_PARTITIONS = 4
_RECORDS_A_SECOND = 5_000


def run(options: Options) -> None:
    if len(options.sources) != 1:
        raise UsageError("name the one topic to write to: beam-moments traffic TOPIC -b HOST:PORT")
    topic, client = options.sources[0], options.kafka_access.client()
    with stop_on_signals() as stop:
        Cluster(client).ensure(topic, _PARTITIONS)
        traffic, now = (
            TrafficGenerator(topic, client, stop, _RECORDS_A_SECOND),
            round(1000 * time.time()),
        )
        end = now + round(1000 * options.seconds) if options.seconds else 2**62
        before = None
        for start, phase in zip(range(now, end, _PHASE_MILLIS), itertools.cycle(STORY)):
            if stop.is_set():
                break
            if phase is not before:
                say(f"sending {phase.value} to {topic}")
            before = phase
            traffic.play(phase, start, min(start + _PHASE_MILLIS, end))
