"""Which findings a topic can get, and in what order."""

from datetime import tzinfo

import numpy as np

from beam_moments.pipelines.survey.findings.balance import uneven_partitions
from beam_moments.pipelines.survey.findings.finding import Finding, partitions_text
from beam_moments.pipelines.survey.findings.hot_keys import hot_keys
from beam_moments.pipelines.survey.findings.keys import few_keys, split_key
from beam_moments.pipelines.survey.findings.rate import drop, surge
from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.pipelines.survey.reading.extents import Extent
from beam_moments.transforms.rows.row import to_datetime
from beam_moments.transforms.text.durations import rough_duration

KINDS = (
    *("hot_key", "few_keys", "uneven_partitions", "split_key", "surge", "drop"),
    *("open_transaction", "unreadable", "idle"),
)


def traffic_findings(traffic: SampledTraffic) -> list[Finding]:
    """With records held back by a transaction, shares and rates are not those of the topic."""
    tests = [hot_keys, few_keys, uneven_partitions, split_key, surge, drop]
    if traffic.sample.extent.blocked:
        tests = [split_key]
    elif traffic.count == 1:
        tests = [surge, drop]
    return [finding for test in tests for finding in test(traffic)]


def open_transaction(extent: Extent) -> list[Finding]:
    if not extent.blocked:
        return []
    where = partitions_text(np.flatnonzero(extent.held).tolist())
    text = (
        f"an open transaction holds back {int(extent.held.sum()):,} offsets in {where}, so "
        "read_committed consumers wait and the balance is not judged; find its producer with "
        "kafka-transactions.sh"
    )
    return [Finding("open_transaction", text)]


def idle(extent: Extent, zone: tzinfo) -> Finding:
    text = "no records in this span"
    if not extent.ends.any() and extent.newest is None:
        text = "never written to" if extent.live else text
    elif extent.live and not (extent.ends > extent.firsts).any():
        text = "no records are kept: all that were written have been deleted"
    elif extent.newest is not None and extent.newest < extent.since:
        moment = f"{to_datetime(extent.newest).astimezone(zone):%Y-%m-%d %H:%M %Z}"
        age = rough_duration((extent.until - extent.newest) / 1000)
        text += f"; last written to {f'{age} ago, ' * extent.live}at {moment}"
    return Finding("idle", text)
