"""Where each job's state lies in a Flink savepoint, and the bytes that it holds there."""

from base64 import b64encode

from tests.compatibility.inputs import KEYS, TIME
from tests.compatibility.jobs import JOBS, Graph, partials
from tests.compatibility.releases import since


def make(release, kafka, command):
    topic, jobs = kafka.topic(name="keys"), {}
    kafka.topic(name="keys-rows")
    kafka.send_keys(topic, KEYS, TIME)
    for name, (first, build) in JOBS.items():
        if since(first, release):
            given = {"command": command, "topic": topic, "brokers": kafka.brokers}
            graph = Graph(build(**given, live=True))
            held = [] if name.startswith("side-by-side") else partials(build(**given, live=False))
            encoded = [_encoded(graph.coders(), *each) for each in held]
            jobs[name] = {"boundaries": graph.boundaries(), "bytes": encoded}
    return jobs


def _encoded(coders, key, partial, window):
    values = {"key": key, "window": window, "merged": partial, "grouped": (key, partial)}
    # AmsMoment's state is by shard, and the shards then meet under one key.
    if key is None:
        values["key"], values["merged"] = partial
    return {name: b64encode(coder.encode(values[name])).decode() for name, coder in coders.items()}
