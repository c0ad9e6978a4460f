"""Causes to plant in an event log. Each returns the changed traffic, and the right answers."""

import csv
import gzip
import json
from collections import Counter
from datetime import UTC, datetime

import numpy as np

from benchmarks.causes.traffic import Traffic, named

LOG_TIMES = {
    "wikipedia-edits.jsonl.gz": "time",
    "dns-queries.jsonl.gz": "ts",
    "earthquakes.csv.gz": "DateTime",
}


def read_log(path):
    """Returns the times, and each other field's texts."""
    with gzip.open(path, "rt") as file:
        is_csv = ".csv" in path.name
        records = list(csv.DictReader(file) if is_csv else map(json.loads, file))
    moments = [record.pop(LOG_TIMES[path.name]).replace("/", "-") for record in records]
    times = [datetime.fromisoformat(each).replace(tzinfo=UTC).timestamp() for each in moments]

    def text(value):
        return None if value in (None, "") else value if type(value) is str else json.dumps(value)

    fields = {name: np.array([text(r.get(name)) for r in records], object) for name in records[0]}
    return (np.array(times) * 1000).astype(np.int64), fields


def spans_of(log, chance):
    """Two adjoining spans of equal length, each of a tenth to a third of the log."""
    times, fields = log
    first, last = np.quantile(times, [0.01, 0.99])
    length = int((last - first) * chance.uniform(0.1, 0.33))
    start = int(chance.uniform(first, last - 2 * length))
    whole = Traffic(times, fields, start, start + length, start + 2 * length)
    return whole.taken(np.flatnonzero((start <= times) & (times < whole.end)))


def _common(traffic, chance, least, most, but=()):
    """A field and a value that has between these shares of each span."""
    found = []
    for name in sorted(traffic.fields.keys() - set(but)):
        values, after = traffic.fields[name], traffic.is_after
        early, late = Counter(values[~after]), Counter(values[after])
        own = [
            (name, value)
            for value in early.keys() - {None}
            if least <= early[value] / (~after).sum() <= most
            and least <= late[value] / after.sum() <= most
        ]
        found += [sorted(own)[chance.integers(len(own))]] if own else []
    return found[chance.integers(len(found))]


def added(traffic, chance, share, fixed):
    """Adds copies of the later records, spread over their span, with some fields set."""
    after = np.flatnonzero(traffic.is_after)
    rows = chance.choice(after, int(share * len(after)))
    more = traffic.taken(np.concatenate([np.arange(len(traffic.times)), rows]))
    more.times[-len(rows) :] = chance.integers(traffic.change, traffic.end, len(rows))
    for name, value in fixed.items():
        more.fields[name][-len(rows) :] = value(len(rows)) if callable(value) else value
    return more


def one_value(traffic, chance):
    name, value = _common(traffic, chance, 0.005, 0.2)
    return added(traffic, chance, chance.uniform(0.3, 2), {name: value}), [[f"{name}={value}"]]


def pair(traffic, chance):
    """Neither value alone will do: each is common enough without the other."""
    for _ in range(200):
        first = _common(traffic, chance, 0.05, 0.6)
        fixed = dict([first, _common(traffic, chance, 0.05, 0.6, but=first[:1])])
        a, b = (traffic.fields[name] == value for name, value in fixed.items())
        if (a & b).sum() < 0.5 * min(a.sum(), b.sum()):
            break
    cause = sorted(f"{name}={value}" for name, value in fixed.items())
    return added(traffic, chance, chance.uniform(0.3, 2), fixed), [cause]


def drop(traffic, chance):
    name, value = _common(traffic, chance, 0.15, 0.7)
    gone = traffic.is_after & (traffic.fields[name] == value)
    gone &= chance.random(len(gone)) < chance.choice([0.9, 1])
    return traffic.taken(np.flatnonzero(~gone)), [[f"{name}={value}"]]


def flood(traffic, chance):
    names = sorted(name for name, each in traffic.fields.items() if len(set(each)) > 50)
    name = names[chance.integers(len(names))]
    keys = {name: lambda size: named("bot-{}", chance.integers(0, 100_000, size))}
    return added(traffic, chance, chance.uniform(0.3, 2), keys), [[rf"{name}~^bot-\d+$"]]


def missing(traffic, chance):
    names = [name for name, each in traffic.fields.items() if np.equal(each, None).mean() < 0.3]
    name, changed = names[chance.integers(len(names))], traffic.taken(np.arange(len(traffic.times)))
    lost = chance.random(len(traffic.times)) < chance.uniform(0.3, 1.2)
    changed.fields[name][changed.is_after & lost] = None
    return changed, [[f"{name}="]]


def two_at_once(traffic, chance):
    first = _common(traffic, chance, 0.005, 0.2)
    second = _common(traffic, chance, 0.005, 0.2, but=first[:1])
    one, other = (
        added(traffic, chance, chance.uniform(0.5, 1), dict([each])) for each in (first, second)
    )
    size = len(traffic.times)
    one.times = np.concatenate([one.times, other.times[size:]])
    one.fields = {n: np.concatenate([v, other.fields[n][size:]]) for n, v in one.fields.items()}
    return one, [[f"{name}={value}"] for name, value in (first, second)]


PLANTED = (one_value, pair, drop, flood, missing, two_at_once)
