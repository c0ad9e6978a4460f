"""The oracle for rows: plain counting."""

import gzip
import json
import math
from collections import Counter, defaultdict
from datetime import datetime

import pytest


def millis(text):
    return None if text is None else round(datetime.fromisoformat(text).timestamp() * 1e6) // 1000


def moments(keys):
    counts = list(Counter(keys).values())
    total = sum(counts)
    return {
        "f0": len(counts),
        "f1": total,
        "f2": sum(c**2 for c in counts),
        "f3": sum(c**3 for c in counts),
        "f_inf": max(counts),
        "entropy": pytest.approx(-sum(c / total * math.log2(c / total) for c in counts), abs=1e-9),
    }


def by_window(timed_keys, size, period=None):
    """From (time, key) pairs to each window's start and moments."""
    period = period or size
    windows = defaultdict(list)
    for time, key in timed_keys:
        for start in range(time - time % period, time - size, -period):
            windows[start].append(key)
    return {start: moments(keys) for start, keys in windows.items()}


def values(row):
    return {
        name: row["estimates"][name]["value"]
        for name in ("f0", "f1", "f2", "f3", "f_inf", "entropy")
    }


def final(rows):
    """One row for each identity: a complete one beats a partial one, and otherwise the later."""
    kept = {}
    for row in rows:
        identity = row["field"], row["group"], row["window_start"]
        if identity not in kept or kept[identity]["partial"] or not row["partial"]:
            kept[identity] = row
    return list(kept.values())


def reported(rows):
    """The same shape as `by_window`. Every window must have just one row."""
    windows = {millis(row["window_start"]): values(row) for row in rows}
    assert len(windows) == len(rows)
    return windows


def totals(rows):
    return {millis(row["window_start"]): row["estimates"]["f1"]["value"] for row in final(rows)}


def tally(stderr):
    """The closing tally of a run with one field."""
    line = next(line for line in reversed(stderr.splitlines()) if " read = " in line)
    terms = [term.split(" ", 1) for term in line.replace(" = ", " + ").split(" + ")]
    return {name: int(count.replace(",", "")) for count, name in terms}


def event_log(path):
    with gzip.open(path, "rb") as lines:
        return [(line, json.loads(line)) for line in lines]
