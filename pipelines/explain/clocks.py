"""Finds the fields that follow the time. They differ between any two spans, so explain nothing."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from enum import Enum
from itertools import groupby, pairwise

import numpy as np

from beam_moments.pipelines.explain.timeline import QUARTERS
from beam_moments.transforms.decoding.columns.buffers import Integers

_TIME = re.compile(r"(19|20)\d\d([-/])\d\d?\2\d\d?|\b\d\d?:\d\d:\d\d\b|^\d\d?/\d\d?/\d{2,4}$")
_TIME_NAME = re.compile(r"(?i)(?<![a-z])(date|time|year|month|week|(week)?day|hour|minute|dt|ts)")
_LAST_NUMBER = re.compile(r"(\d{1,18})\D*$", re.ASCII)
_MOSTLY = 0.9
# Chance seldom leaves out all of so many records.
_LEAST_COUNT = 8


class Drift(Enum):
    NONE = "none"
    # Many values at a time, as of an order's id. One of them may still be repeated in a storm.
    GROWS = "grows"
    # Few values at a time, or a time itself.
    CLOCK = "clock"


def drift_of(name: str, texts: Sequence[str | None], times: Integers, parts: Integers) -> Drift:
    """`texts` are a field's values in some records, in order of time within each span."""
    present = np.array([text is not None for text in texts])
    values, times, parts = (
        [text for text in texts if text is not None],
        times[present],
        parts[present],
    )
    usual = [value for value, part in zip(values, parts, strict=True) if part < QUARTERS]
    if len(set(values)) < 2:
        return Drift.NONE
    if _are_times(values, times) or _counts_up(name, values):
        return Drift.CLOCK
    third = len(usual) // 3
    if third < 2 * _LEAST_COUNT:
        return Drift.NONE
    early, late = usual[:third], usual[-third:]
    if min(_share_replaced(early, late), _share_replaced(late, early)) >= 0.8:
        return Drift.CLOCK
    return Drift.GROWS if _share_in_new_ranges(early, late) >= 0.1 else Drift.NONE


def _are_times(values: Sequence[str], times: Integers) -> bool:
    """Whether most are dates, or epoch times within a few days of the record's own."""
    found = 0
    some = list(zip(values, times.tolist(), strict=True))[:: len(values) // 100 + 1]
    for value, time in some:
        seconds = re.match(r"(\d{10})(\d{3}){0,3}(\.\d+)?$", value, re.ASCII)
        is_epoch = seconds is not None and abs(int(seconds[1]) - time / 1000) < 400_000
        found += is_epoch or bool(_TIME.search(value))
    return found >= _MOSTLY * len(some)


def _counts_up(name: str, values: Sequence[str]) -> bool:
    """Whether one value follows another and none comes back, as with an hour or a batch's number.

    A deployment also puts one value in another's place, so a single step needs a further sign.
    """
    # Records that are a little out of order blur each step.
    runs = [value for value, run in groupby(values) if len(list(run)) > 2]
    steps = [value for value, _ in groupby(runs)]
    changes = sum(a != b for a, b in pairwise(values))
    if len(steps) < 2 or len(set(steps)) < _MOSTLY * len(steps) or changes > len(values) / 10:
        return False
    if _TIME_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", name)):
        return True
    numbers = [int(found[1]) for found in map(_LAST_NUMBER.search, steps) if found]
    by_one = len(numbers) == len(steps) and all(b == a + 1 for a, b in pairwise(numbers))
    return by_one and (len(steps) > 2 or (steps[0].isdigit() and "ver" not in name.lower()))


def _share_replaced(before: Sequence[str], after: Sequence[str]) -> float:
    """The share of `before` that has a common value, which `after` lacks."""
    kept = set(after)
    lost = (n for value, n in Counter(before).items() if n >= _LEAST_COUNT and value not in kept)
    return sum(lost) / len(before)


def _share_in_new_ranges(early: Sequence[str], late: Sequence[str]) -> float:
    """The share of the distinct late values that lie in long runs between two early ones."""
    olds, news = sorted(set(early), key=_by_size), set(late)
    gaps = Counter(bisect_left(olds, _by_size(value), key=_by_size) for value in news - set(olds))
    # By chance alone, a gap between early values holds about this many late ones.
    least = 2 * _LEAST_COUNT * max(len(news) / len(olds), 1)
    return sum(count for count in gaps.values() if count >= least) / len(news)


def _by_size(value: str) -> tuple[int, str]:
    return len(value), value
