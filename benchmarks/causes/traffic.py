"""Generated traffic in which nothing happens, of several kinds."""

import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.explain.explanation import explain
from beam_moments.pipelines.explain.sample import Sample
from beam_moments.pipelines.explain.spans import Question

START = 1_700_000_000_000
MINUTE = 60_000


@dataclass
class Traffic:
    """Records as columns. The usual span runs from `start` to `change`, the other on to `end`."""

    times: np.ndarray
    fields: dict
    start: int
    change: int
    end: int

    @property
    def is_after(self):
        return self.times >= self.change

    def taken(self, rows):
        fields = {name: values[rows] for name, values in self.fields.items()}
        return Traffic(self.times[rows], fields, self.start, self.change, self.end)

    def sample(self, spans):
        """What a reader gives if it keeps every record."""
        order = np.argsort(self.times, kind="stable")
        order = order[np.logical_or.reduce([span.holds(self.times[order]) for span in spans])]
        fields = {name: pa.array(each[order], pa.binary()) for name, each in self.fields.items()}
        ones, first, last = np.ones(len(order)), int(self.times.min()), int(self.times.max())
        return Sample(self.times[order], ones, ones, fields, str, first, last)

    def causes(self):
        """The conditions of each cause that explain names."""
        found = explain(self, Question("traffic", self.change, self.end, self.start))
        return [sorted(map(str, cause.where)) for cause in found.causes]

    def write(self, path):
        with path.open("w") as file:
            for row in np.argsort(self.times, kind="stable"):
                record = {name: values[row] for name, values in self.fields.items()}
                print(json.dumps({"t": int(self.times[row]), **record}), file=file)
        return path


def _zipf(chance, exponent, keys, size):
    shares = np.arange(1, keys + 1) ** -float(exponent)
    return chance.choice(keys, size, p=shares / shares.sum())


def named(form, numbers):
    return np.array([form.format(number) for number in numbers.tolist()], object)


def _actors(chance, size):
    return {
        "user": named("user-{}", _zipf(chance, 0.9, 20_000, size)),
        "country": named("c{}", _zipf(chance, 1.1, 30, size)),
        "device": np.array(["phone", "desktop", "tablet"], object)[_zipf(chance, 1, 3, size)],
        "version": named("5.{}.0", _zipf(chance, 1.5, 6, size)),
    }


def _times(chance, rates, size, length):
    """Times whose density follows `rates`, which are for equal stretches."""
    stretches = chance.choice(len(rates), size, p=rates / rates.sum())
    return ((stretches + chance.random(size)) * length / len(rates)).astype(np.int64)


def _wandering(chance, shape, spread, memory):
    noise = chance.normal(size=shape)
    for at in range(1, shape[-1]):
        noise[..., at] = memory * noise[..., at - 1] + (1 - memory**2) ** 0.5 * noise[..., at]
    return np.exp(spread * noise)


def steady(chance, size, length, change):
    return chance.integers(0, length, size), _actors(chance, size)


def all_rise_alike(chance, size, length, change):
    rates = np.where(np.arange(100) * length / 100 < change, 1, chance.choice([0.3, 3, 10]))
    return _times(chance, rates, size, length), _actors(chance, size)


def bursts_of_all(chance, size, length, change):
    return _times(chance, _wandering(chance, (60,), 1.0, 0.5), size, length), _actors(chance, size)


def sessions(chance, size, length, change, tail=1.5, stay=20_000):
    """Each user comes for a short while, and a few send very many records."""
    sizes = np.minimum((5 * (1 + chance.pareto(tail, size // 15))).astype(int), size // 2)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    starts, lengths = chance.integers(0, length, len(sizes)), chance.exponential(stay, len(sizes))
    times = (starts[owners] + lengths[owners] * chance.random(len(owners))).astype(np.int64)
    return times % length, {
        name: each[owners] for name, each in _actors(chance, len(sizes)).items()
    }


def heavy_sessions(chance, size, length, change):
    return sessions(chance, size, length, change, tail=1.2)


def long_sessions(chance, size, length, change):
    return sessions(chance, size, length, change, stay=5 * MINUTE)


def bursts_of_each_value(chance, size, length, change, memory=0.0):
    """Each country's rate is drawn afresh every half minute."""
    stretches = length // 30_000
    rates = _wandering(chance, (12, stretches), chance.uniform(0.3, 1.0), memory)
    rates /= np.arange(1, 13)[:, None]
    cells = chance.choice(rates.size, size, p=rates.ravel() / rates.sum())
    times = ((cells % stretches + chance.random(size)) * length / stretches).astype(np.int64)
    return times, _actors(chance, size) | {"country": named("c{}", cells // stretches)}


def wandering_values(chance, size, length, change):
    return bursts_of_each_value(chance, size, length, change, memory=0.7)


def batch_jobs(chance, size, length, change):
    """A third of the records come in a few bursts of about equal size, each from one user."""
    times, fields = steady(chance, size, length, change)
    jobs = chance.integers(0, chance.integers(12, 60), size // 3)
    times[: len(jobs)] = chance.integers(0, length - 5000, 60)[jobs] + times[: len(jobs)] % 5000
    for name, values in _actors(chance, 60).items():
        fields[name][: len(jobs)] = values[jobs]
    return times, fields


def clocks(chance, size, length, change):
    """The rate triples, and some fields follow the time."""
    rates = np.where(np.arange(100) * length / 100 < change, 1, 3)
    times = np.sort(_times(chance, rates, size, length))
    local = (START + times - change + chance.integers(-2, 3) * MINUTE).astype("datetime64[ms]")
    texts = np.datetime_as_string(local).astype(object)
    names = named("{:032x}", chance.integers(0, 2**62, 1000))
    return times, _actors(chance, size) | {
        "created": texts,
        "sent": named("{}", (START + times) // 1000),
        "minute": named("{}", times // MINUTE % 60),
        "hour": named("{}", 9 + (times >= change)),
        "day": np.where(times >= change, "Tue", "Mon").astype(object),
        "order": named("o-{}", chance.integers(10**6) + np.arange(size)),
        "batch": named("batch-{}", 7 + times // (4 * MINUTE)),
        "run": names[times // 20_000],
    }


QUIET = (
    steady,
    all_rise_alike,
    bursts_of_all,
    sessions,
    heavy_sessions,
    long_sessions,
    bursts_of_each_value,
    wandering_values,
    batch_jobs,
    clocks,
)


def generated(kind, seed, size=None):
    chance = np.random.default_rng(seed)
    usual, other = [(10, 10), (10, 10), (20, 5), (30, 30)][chance.integers(4)]
    change, length = usual * MINUTE, (usual + other) * MINUTE
    times, fields = kind(chance, size or int(chance.choice([1000, 8000, 30_000])), length, change)
    return Traffic(START + times, fields, START, START + change, START + length)
