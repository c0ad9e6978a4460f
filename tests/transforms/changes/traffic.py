"""Rows counted exactly from made-up keys."""

from collections import Counter

import numpy as np

from beam_moments.transforms.changes.detector import Replay
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.rows.row import Row, RowEstimate, RowTopKey, Skipped, to_datetime

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
MONDAY = 1_736_121_600_000


def row(at, counts, length=MINUTE, *, missing=0, top=10, begin=MONDAY, **more):
    """The row of window number `at`, from each key's count."""
    total = sum(counts.values())
    exact = {"f0": len(counts), "f1": total, "f_inf": max(counts.values(), default=0)}
    fields = {
        "schema": 1,
        "source": "orders",
        "field": "account",
        "group": None,
        "window_start": to_datetime(begin + round(at * length)),
        "window_end": to_datetime(begin + round((at + 1) * length)),
        "partial": False,
        "records": total + missing,
        "skipped": Skipped(missing),
        "confidence": 0.95,
        "estimates": {name: RowEstimate(n, n, n, True) for name, n in exact.items()},
        "top": [RowTopKey(key, n, n, n) for key, n in Counter(counts).most_common(top)],
    }
    return Row(**fields | more)


def accounts(at, records=600, keys=40):
    """About so many records, spread evenly over so many keys."""
    counts = np.random.default_rng(int(at * 10)).poisson(records / keys, keys)
    return {f"a{key}": count for key, count in enumerate(counts.tolist()) if count}


def hot(at, key="whale"):
    return accounts(at) | {key: 400}


def story(incident, during, count, length=MINUTE, **more):
    """Steady traffic, but for `incident` in the windows `during`. Empty windows have no row."""
    windows = ((at, incident(at) if at in during else accounts(at)) for at in range(count))
    return [row(at, counts, length, **more) for at, counts in windows if counts]


def traffic(level, count, length, seed=0, **more):
    """Poisson traffic of 40 even keys, with a mean of `level(time)` after MONDAY or `begin`."""
    random = np.random.default_rng(seed)
    for at in range(count):
        counts = random.poisson(level(at * length) / 40, 40).tolist()
        if any(counts):
            yield row(at, {f"a{key}": n for key, n in enumerate(counts) if n}, length, **more)


def changes(rows, sensitivity="normal", **policy):
    return Replay(rows).changes(lambda _: Policy(sensitivity=sensitivity, **policy))


def window_of(moment, length=MINUTE):
    return moment and (moment.timestamp() * 1000 - MONDAY) / length


def outline(found, length=MINUTE):
    return [(c.kind, c.key, window_of(c.start, length), window_of(c.end, length)) for c in found]
