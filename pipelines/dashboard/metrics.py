"""The board in Prometheus's text format, with a bounded number of series."""

import hashlib
import heapq
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.recent import (
    RecentRows,
    busiest,
    end_of,
    newest_complete,
    skipped_in,
)
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.notify.metrics import families
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.monitor.tally import OUTCOMES
from beam_moments.transforms.rows.row import Row, RowEstimate
from beam_moments.transforms.text.durations import duration_text
from beam_moments.transforms.text.names import printable

MAX_GROUPS = 50
# Shared evenly by the grouped streams.
MAX_GROUPS_IN_ALL = 2000
MAX_PARTITIONS = 2000
MAX_ESTIMATORS = 16
MAX_HOT_KEYS = 3
# The top keys of flat traffic differ in every window, and each would start a new series.
LEAST_HOT_SHARE = 0.01
MAX_LABEL = 200
# To Prometheus an empty label is no label.
_EMPTY = "(empty)"
# Control characters and direction marks, but not the line break, which the format escapes.
_CONTROL = re.compile("[\x00-\t\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
# Text that could be mistaken for the output of `_label` for another text.
_LOOKALIKE = re.compile(r"\(empty\)|(\(empty\)|.*[\\…].*)#[0-9a-f]{16}", re.DOTALL)

_ESTIMATES = {
    "f0": "Distinct keys (F0)",
    "f1": "Counted records or list elements, or their total weight (F1)",
    "f2": "Sum of squared key counts (F2)",
    "f3": "Sum of cubed key counts (F3)",
    "f_inf": "Count of the hottest key",
    "entropy": "Entropy of the keys, in bits",
    "effective_keys": "Equally busy keys that would give this skew (F1^2/F2)",
    "estimator": "Result of an --estimator",
}
_HELP = {
    **{name: f"{text}, in the latest complete window." for name, text in _ESTIMATES.items()},
    **{f"{name}_lower": f"{text}: lower bound." for name, text in _ESTIMATES.items()},
    **{f"{name}_upper": f"{text}: upper bound." for name, text in _ESTIMATES.items()},
    "hot_key_ratio": "Share of the latest complete window that this key holds at least.",
    "window_records": "Records in the latest complete window, skipped ones included.",
    "window_skipped_records": "Records of the latest complete window not counted, in all groups.",
    "window_groups": "Groups in the latest complete window, also those that have no series.",
    "window_end_timestamp_seconds": "End of the latest complete window.",
    "window_length_seconds": "Length of a window.",
    "records_total": "Records read since the start, by what became of them.",
    "lost_offsets_total": "Offsets that retention removed before they were read.",
    "lag_offsets": "Offsets not yet read, over all partitions.",
    "partition_lag_offsets": "Offsets not yet read in one partition.",
    "change": "1 while a change in the traffic lasts.",
    "watermark_timestamp_seconds": "Event time up to which windows are closed.",
    "last_contact_timestamp_seconds": "When the brokers last answered.",
    "unreadable_rows_total": "Messages of the results topic that were not rows.",
}

Labels = dict[str, str]


def render(board: Board) -> bytes:
    samples = _Samples()
    histories = board.histories()
    zones = Counter(history.stream._replace(timezone="") for history in histories)
    grouped = sum(history.stream.grouped for history in histories)
    groups = min(MAX_GROUPS, max(1, MAX_GROUPS_IN_ALL // max(grouped, 1)))
    for history in histories:
        name_zone = zones[history.stream._replace(timezone="")] > 1
        _add_window(samples, history, groups, name_zone=name_zone)
    for change in board.alerts.changes():
        if change.end is None:
            _add_change(samples, change)
    statuses = board.statuses().values()
    for status in statuses:
        _add_status(samples, status)
    _add_partition_lags(samples, statuses)
    if not statuses:
        samples.add("unreadable_rows_total", {}, board.unreadable)
    return samples.text().encode() + generate_latest(_Families(families(board.alerts.queues())))


class _Samples:
    """Writes the lines itself: the client library would escape each label anew for every sample."""

    def __init__(self) -> None:
        # By name, and then by the labels as they are written.
        self._values = defaultdict[str, dict[str, float]](dict)
        self._written = cache(_written)

    def add(self, name: str, labels: Labels, value: float | None) -> None:
        """Adds a sample, unless its value is None or one with the same labels exists."""
        if value is not None:
            self._values[name].setdefault(self._written(*labels.items()), value)

    def text(self) -> str:
        lines = []
        number: Callable[[float], str] = floatToGoString
        for name, values in self._values.items():
            full, kind = f"beam_moments_{name}", "counter" if name.endswith("_total") else "gauge"
            lines.append(f"# HELP {full} {_HELP[name]}\n# TYPE {full} {kind}\n")
            lines += [f"{full}{labels} {number(value)}\n" for labels, value in values.items()]
        return "".join(lines)


@dataclass
class _Families(Collector):
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


def _written(*labels: tuple[str, str]) -> str:
    pairs = [f'{name}="{_escaped(text)}"' for name, text in sorted(labels)]
    return f"{{{','.join(pairs)}}}" if pairs else ""


@lru_cache
def _escaped(text: str) -> str:
    return _label(text).replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _label(text: str) -> str:
    """Returns a safe label value. Altered text ends in a hash, so that labels stay distinct."""
    spelled = printable(text) if _CONTROL.search(text) else text
    if len(text) <= MAX_LABEL and spelled == text and not _LOOKALIKE.fullmatch(text):
        return text or _EMPTY
    tag = "#" + hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).hexdigest()
    if len(spelled + tag) <= MAX_LABEL:
        return spelled + tag
    half = (MAX_LABEL - len(tag) - 1) // 2
    return f"{spelled[:half]}…{spelled[-half:]}{tag}"


def _add_window(samples: _Samples, history: RecentRows, groups: int, *, name_zone: bool) -> None:
    start = newest_complete(history.windows)
    if start is None:
        return
    stream = history.stream
    window = {g: entry for g, entry in history.windows[start].items() if not entry.reading.partial}
    labels = {"source": stream.source, "field": stream.field}
    if stream.where:
        labels["where"] = " and ".join(stream.where)
    if stream.length:
        labels["window"] = stream.calendar or duration_text(stream.length)
        labels |= {"timezone": stream.timezone} if name_zone else {}
        samples.add("window_end_timestamp_seconds", labels, end_of(window) / 1000)
        samples.add("window_length_seconds", labels, (end_of(window) - start) / 1000)
    if stream.grouped:
        samples.add("window_groups", labels, len(window))
    for reason, count in skipped_in(window.values()).items():
        samples.add("window_skipped_records", {**labels, "reason": reason}, count)
    for group in busiest(window, groups):
        grouped = labels if group is None else {**labels, "group": group}
        _add_row(samples, grouped, window[group].row())


def _add_row(samples: _Samples, labels: Labels, row: Row) -> None:
    samples.add("window_records", labels, row.records)
    extra = [name for name in row.estimates if name not in _ESTIMATES][:MAX_ESTIMATORS]
    for name, interval in row.estimates.items():
        if name in extra:
            _add_interval(samples, "estimator", {**labels, "estimator": name}, interval)
        elif name in _ESTIMATES:
            _add_interval(samples, name, labels, interval)
    total = row.estimates["f1"].value if "f1" in row.estimates else None
    if total and total > 0:
        seen: Counter[str] = Counter()
        for top in row.top[:MAX_HOT_KEYS]:
            # In a small window of keys that all differ, each has more than the least share.
            if top.lower >= max(LEAST_HOT_SHARE * total, 2 * total / max(row.records, 2)):
                # Stored rows may give two keys one text, having cut both short.
                seen[top.key] += 1
                key = top.key if seen[top.key] == 1 else f"{top.key} ({seen[top.key]})"
                samples.add("hot_key_ratio", {**labels, "key": key}, top.lower / total)


def _add_interval(samples: _Samples, name: str, labels: Labels, interval: RowEstimate) -> None:
    samples.add(name, labels, interval.value)
    samples.add(f"{name}_lower", labels, -math.inf if interval.lower is None else interval.lower)
    samples.add(f"{name}_upper", labels, math.inf if interval.upper is None else interval.upper)


def _add_change(samples: _Samples, change: Change) -> None:
    series = change.series
    labels = {
        "source": series.source,
        "field": series.field or None,
        "where": " and ".join(series.where) or None,
        "window": series.calendar or (duration_text(series.length) if series.length else None),
        "group": series.group,
        "kind": change.kind,
        "key": change.key,
    }
    samples.add("change", {name: text for name, text in labels.items() if text is not None}, 1)


def _add_partition_lags(samples: _Samples, statuses: Iterable[Status]) -> None:
    lags = (
        (-lag, status.source, topic, partition)
        for status in statuses
        for topic, partitions in status.partition_lags.items()
        for partition, lag in partitions.items()
    )
    for behind, source, topic, partition in heapq.nsmallest(MAX_PARTITIONS, lags):
        labels = {"source": source, "topic": topic, "partition": str(partition)}
        samples.add("partition_lag_offsets", labels, -behind)


def _add_status(samples: _Samples, status: Status) -> None:
    source = {"source": status.source}
    for field, tally in status.tallies.items():
        for outcome in OUTCOMES:
            labels = {**source, "field": field, "outcome": outcome}
            samples.add("records_total", labels, getattr(tally, outcome))
    samples.add("lost_offsets_total", source, status.lost)
    samples.add("lag_offsets", source, status.lag)
    samples.add("watermark_timestamp_seconds", source, status.watermark)
    samples.add("last_contact_timestamp_seconds", source, status.heard_at)
