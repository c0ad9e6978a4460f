"""How soon a live window's row appears, and what waiting costs."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.speed.processes import cpu_seconds
from benchmarks.speed.results import Result
from tests import cli
from tests.exact_rows import millis
from tests.integration.servers.broker import Broker

_WINDOWS = 20
_GRACE = 0.5
_IDLE_SECONDS = 10


def measure(broker: Broker) -> Iterator[Result]:
    topic, delays = broker.topic(4), []
    arguments = [topic, "-b", broker.brokers]
    with cli.Running(
        "watch", *arguments, "--json", "--window", "1s", "--grace", f"{_GRACE}s"
    ) as watch:
        watch.wait_for_message("watching")
        with cli.Running("traffic", *arguments):
            while len(delays) < _WINDOWS:
                rows = watch.wait_for(lambda seen=len(delays): watch.rows[seen:])  # noqa: B008
                delays += [time.time() - millis(row["window_end"]) / 1000 - _GRACE for row in rows]
        yield Result(
            f"a row's delay after its window's end plus the grace, 95th percentile of {_WINDOWS}",
            [float(np.percentile(delays, 95))],
            " s",
        )
        time.sleep(12)
        before = cpu_seconds(watch.process.pid)
        time.sleep(_IDLE_SECONDS)
        share = (cpu_seconds(watch.process.pid) - before) / _IDLE_SECONDS
        yield Result("an idle `watch`, share of a core", [100 * share], "%")
