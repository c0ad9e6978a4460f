"""The points of the charts: one for each window, or in a long range for each stretch of them."""

import heapq
from bisect import bisect_right
from itertools import groupby
from typing import Any

from beam_moments.pipelines.dashboard.page.ranges import Range
from beam_moments.pipelines.dashboard.page.timeline import Timeline
from beam_moments.pipelines.stored.stretches import MEASURES, Span, Stretch, joined, merge, telling

MAX_POINTS = 400
MAX_GAPS = 300


def charts(timeline: Timeline, group: str | None, shown: Range, known_until: int) -> dict[str, Any]:
    """Nothing is known of the time after `known_until`, so that is no gap."""
    # A sliding window that starts before the range is no part of it.
    reach = shown.spec.end(shown.first) - 1
    stretches = timeline.stretches(group, reach, shown.until)
    columns = shown.columns(MAX_POINTS)
    edges = [shown.spec.start(number) for number in columns]
    points = [
        point(list(own))
        for _, own in groupby(stretches, lambda each: bisect_right(edges, each.start))
    ]
    since, until = max(shown.since, timeline.first), min(shown.until, known_until)
    gaps = _gaps(joined(span for each in stretches for span in each.spans), since, until)
    return {
        "points": points,
        "gaps": sorted(heapq.nlargest(MAX_GAPS, gaps, key=lambda gap: gap[1] - gap[0])),
        "gap_count": len(gaps),
        "gap_length": sum(end - start for start, end in gaps),
    }


def point(stretches: list[Stretch]) -> dict[str, Any]:
    """`values` are `Extremes`. `at` has, for each measure, where its lowest and highest lie."""
    whole = merge(stretches)
    values = {name: each for name, each in zip(MEASURES, whole.values, strict=True) if each}
    found = {
        "start": whole.start,
        "end": whole.end,
        "windows": whole.windows,
        "partial": whole.partial,
        "sampled": whole.sampled,
        "values": values,
    }
    if len(stretches) == 1:
        return found
    at, counted = {}, telling(stretches)
    for place, name in enumerate(MEASURES):
        if own := [(value, each.start) for each in counted if (value := each.values[place])]:
            lowest = min(own, key=lambda each: each[0][0] or 0)
            highest = max(own, key=lambda each: each[0][1] or 0)
            at[name] = lowest[1], highest[1]
    return found | {"at": at}


def _gaps(spans: list[Span], since: int, until: int) -> list[Span]:
    starts = [since, *(end for _, end in spans)]
    ends = [*(start for start, _ in spans), until]
    gaps = ((max(start, since), min(end, until)) for start, end in zip(starts, ends, strict=True))
    return [(start, end) for start, end in gaps if start < end]
