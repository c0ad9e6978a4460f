"""Partitions whose records or bytes differ by more than hashing or batching explains."""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_moments.pipelines.survey.findings.finding import Finding, partitions_text
from beam_moments.pipelines.survey.findings.keyless import keyless_split
from beam_moments.pipelines.survey.findings.splits import Split, is_lopsided, unlikely_split
from beam_moments.pipelines.survey.findings.traffic import Mask, SampledTraffic
from beam_moments.pipelines.survey.reading.sample import Floats

_LEAST_RECORDS = 50


def uneven_partitions(traffic: SampledTraffic) -> Iterator[Finding]:
    sample = traffic.sample
    units = {"records": traffic.written} if sample.compacted else traffic.amounts
    if sample.extent.arrived or not any(
        is_lopsided(traffic.loads(each)) for each in units.values()
    ):
        return
    began, grown = traffic.growth
    judged = np.ones(len(traffic.keys), bool)
    if sample.whole_since is not None:
        judged &= traffic.times >= sample.whole_since
    if grown:
        judged &= traffic.stamps > began
    if judged.sum() < _LEAST_RECORDS:
        return
    for unit, amounts in units.items():
        loads = traffic.loads(amounts * judged)
        shown_in = [loads, traffic.loads(amounts)] if sample.trimmed else [loads]
        # A filter may pick partitions, and a transaction hide part of some.
        if sample.filtered or sample.extent.is_partly_held:
            shown_in.append((sample.extent.sizes + sample.extent.held).astype(np.float64))
        if not loads.any() or not all(map(is_lopsided, shown_in)):
            continue
        if split := _keyed_split(traffic, judged & traffic.keyed, amounts, shown_in):
            cause = "keys"
        elif split := keyless_split(traffic, judged & ~traffic.keyed, amounts, shown_in):
            cause = "batching of keyless records"
        else:
            continue
        yield Finding("uneven_partitions", _text(split, loads, unit, cause))
        return


def _keyed_split(
    traffic: SampledTraffic, chosen: Mask, amounts: Floats, shown_in: Sequence[Floats]
) -> Split | None:
    """Tests the keys' amounts, and then their number, in which no big key can hide a bias."""
    cells = (traffic.keys * traffic.count + traffic.partitions)[chosen]
    pairs, lumps = np.unique(cells, return_inverse=True)
    homes, sample = pairs % traffic.count, traffic.sample
    totals = np.bincount(lumps, amounts[chosen]).astype(np.float64)
    # Compaction leaves every key, but nothing of how busy it was.
    if not sample.compacted and (split := unlikely_split(homes, totals, shown_in)):
        return split
    split = unlikely_split(homes, np.ones(len(homes)), shown_in)
    # Slices need not show the same share of each partition's keys.
    return None if split and sample.sliced and shown_in[0][split.emptier].any() else split


def _text(split: Split, loads: Floats, unit: str, cause: str) -> str:
    """Describes the group that is further from the mean, or the smaller if both are far."""
    high, low = loads[split.fuller].mean(), loads[split.emptier].mean()
    fuller = low > 0 and (high * low >= 1 or (high >= 2 and len(split.fuller) < len(split.emptier)))
    group, load = (split.fuller, high) if fuller else (split.emptier, low)
    s = "s" if len(group) == 1 else ""
    what = f"get{s} nothing"
    if load:
        figure = f"{load:.1f}" if fuller else f"{load:.2f}" if load >= 0.01 else "under 0.01"
        what = f"take{s} {figure}× the mean{' of the bytes' * (unit == 'bytes')}"
    cause = f"{'its' if s else 'their'} keys" if cause == "keys" and load else cause
    why = f"{'more' if fuller else 'less'} than {cause} can explain"
    if not load:
        why = f"which {'the keys' if cause == 'keys' else cause} cannot explain"
    return f"{partitions_text(group.tolist())} {what}, {why}; check the producers' partitioner"
