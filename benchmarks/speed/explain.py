"""explain beside a scan of one JSON field, on records of 30 fields with a planted cause."""

import json
import statistics
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import Producer

from benchmarks.speed import data
from benchmarks.speed.processes import timed
from benchmarks.speed.results import Result, agree
from tests import cli
from tests.integration.servers.broker import Broker

_MILLIS = 40 * 60_000
_STEP = data.START + _MILLIS // 2
# From the step on the rate is 1.5 times what it was, and the cause has the extra records.
_BEFORE = 0.4
_CAUSE = {"app.version": "5.2.1", "geo.country": "BR"}
_AT_ONCE = 100_000
# Each field's values, or how many it has. With t, id, user and tags there are 30.
_FIELDS = {
    "type": ["view", "click", "search", "cart", "purchase"],
    "app.version": ["5.1.0", "5.2.0", "5.2.1"],
    "app.os": ["android", "ios", "web"],
    "app.build": 40,
    "geo.country": ["US", "DE", "IN", "BR", "FR", "JP", "GB", "MX"],
    "geo.city": 5_000,
    "geo.zone": 24,
    "http.method": ["GET", "POST", "PUT"],
    "http.status": [200, 204, 302, 404, 500],
    "http.path": 20_000,
    "http.agent": 300,
    "session": 1_000_000,
    "device": 500_000,
    "sku": 100_000,
    "tenant": 200,
    "campaign": 50,
    "referrer": 1_000,
    "host": 16,
    "plan": ["free", "team", "pro"],
    "language": 30,
    "currency": 10,
    "experiment": 4,
    "signed_in": [True, False],
    "ms": list(range(1, 2_000)),
    "bytes": list(range(100, 50_000)),
    "price": [cents / 100 for cents in range(99, 9_999, 50)],
}
_TAGS = [[], ["new"], ["sale"], ["new", "sale"], ["gift", "sale"]]


def _template() -> list[str]:
    """Returns a record's text as literal runs and the names of fields, in turn."""
    record: dict = {}
    for name in ("t", "id", "user", *_FIELDS, "tags"):
        *parents, leaf = name.split(".")
        (record.setdefault(parents[0], {}) if parents else record)[leaf] = f"<{name}>"
    return json.dumps(record, separators=(",", ":")).replace('>"', '"<').split('"<')


def _batches(records: int) -> Iterator[tuple[np.ndarray, pa.Array, pa.Array, np.ndarray]]:
    """Yields times, keys and JSON values, and which records meet the cause."""
    random, users = np.random.default_rng(4), data.zipf_ids(records)
    choices = {"tags": _TAGS} | {
        name: [f"{name[:2]}{n}" for n in range(values)] if isinstance(values, int) else values
        for name, values in _FIELDS.items()
    }
    texts = {name: pa.array(map(json.dumps, values)) for name, values in choices.items()}
    for start in range(0, records, _AT_ONCE):
        numbers = np.arange(start, min(start + _AT_ONCE, records))
        knots = [data.START, _STEP, data.START + _MILLIS]
        times = np.interp(numbers, [0, _BEFORE * records, records], knots).astype(np.int64)
        picks = {name: random.integers(len(texts[name]), size=len(times)) for name in texts}
        planted = (times >= _STEP) & (random.random(len(times)) < 1 / 3)
        meets = np.ones(len(times), bool)
        for name, value in _CAUSE.items():
            picks[name][planted] = choices[name].index(value)
            meets &= picks[name] == choices[name].index(value)
        keys = data.as_keys(users[numbers])
        columns = {name: texts[name].take(picks[name]) for name in texts} | {
            "t": pa.array(times).cast(pa.string()),
            "id": pa.array(numbers).cast(pa.string()),
            "user": pc.binary_join_element_wise('"', keys, '"', ""),
        }
        parts = [columns[part] if at % 2 else part for at, part in enumerate(_template())]
        yield times, keys, pc.binary_join_element_wise(*parts, ""), meets


def _write(path: Path, brokers: str, topic: str, records: int) -> int:
    """Returns how many records meet the cause from the step on."""
    settings = {"enable.idempotence": True, "linger.ms": 50, "log_level": 0}
    producer, caused = Producer({"bootstrap.servers": brokers, **settings}), 0
    with path.open("w") as file:
        for times, keys, values, meets in _batches(records):
            lines = values.to_pylist()
            file.write("\n".join(lines) + "\n")
            rows = zip(times.tolist(), keys.to_pylist(), lines, strict=True)
            for at, (time, key, line) in enumerate(rows):
                producer.produce(topic, line, key, at % data.PARTITIONS, timestamp=time)
            producer.flush()
            caused += int(meets[times >= _STEP].sum())
    return caused


def _check(output: str, caused: int) -> None:
    causes = json.loads(output)["causes"]
    if not causes or set(causes[0]["where"]) != {f"{f}={v}" for f, v in _CAUSE.items()}:
        raise SystemExit(f"the planted cause was not named first: {causes}")
    agree("the cause's rate", causes[0]["rate"], caused / (_MILLIS / 2000), 0.02)


def measure(broker: Broker, records: int, rounds: int) -> Iterator[Result]:
    """Times whole commands, with their start-up, since that is what a user waits for."""
    step = datetime.fromtimestamp(_STEP / 1000, UTC).isoformat()
    end = datetime.fromtimestamp((data.START + _MILLIS) / 1000, UTC).isoformat()
    with tempfile.TemporaryDirectory() as folder:
        path, topic = Path(folder) / "events.jsonl", broker.topic(data.PARTITIONS)
        caused = _write(path, broker.brokers, topic, records)
        sources = {
            "a JSON Lines file": ([path], ["--time-field", "t"]),
            "a topic": ([topic, "-b", broker.brokers], []),
        }
        spans = {"with `--from`": ["--from", step], "finding the step": []}
        for name, (source, timing) in sources.items():
            scan = [*cli.COMMAND, "scan", *source, "--field", "user", "--json"]
            explain = [*cli.COMMAND, "explain", *source, *timing, "--to", end, "--json"]
            # Unmeasured: this fills the cache of compiled kernels.
            timed(scan), timed(explain)
            scans, runs = [], {case: [] for case in spans}
            for _ in range(rounds):
                scans.append(timed(scan))
                agree("F1", json.loads(scans[-1].output)["estimates"]["f1"]["value"], records)
                for case, flags in spans.items():
                    runs[case].append(timed([*explain, *flags]))
                    _check(runs[case][-1].output, caused)
            for case, own in runs.items():
                ratios = [a.seconds / b.seconds for a, b in zip(own, scans, strict=True)]
                seconds = (statistics.median(run.seconds for run in side) for side in (own, scans))
                detail = "{:.1f} and {:.1f} s".format(*seconds)
                yield Result(f"time of `explain` ÷ `scan`, {name}, {case}", ratios, detail=detail)
                peaks = [run.peak_bytes / 1e6 for run in own]
                yield Result(f"peak memory of `explain`, {name}, {case}", peaks, " MB")
