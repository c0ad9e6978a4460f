"""Keys that are too few for the partitions, and keys that are in more than one."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.survey.findings.finding import Finding, partitions_text
from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.transforms.text.numbers import counted

# Keys are too few only where this share of the records has one.
KEYED_SHARE = 0.9
# Up to so many keys a partition are too few, if this share of the records is in the wrong place.
_FEW_A_PARTITION, _MISPLACED = 2, 0.2
# A key with so many records is no passing session.
_BUSY_KEY = 100
# A producer learns of new partitions within metadata.max.age.ms, by default this.
_METADATA_AGE = 300_000


def few_keys(traffic: SampledTraffic) -> Iterator[Finding]:
    counts, partitions = np.bincount(traffic.keys[traffic.keyed]), traffic.count
    keys, once, twice = len(counts), np.sum(counts == 1), np.sum(counts == 2)
    # The number of keys seen only once estimates how many were not seen at all.
    likely = keys + once * once / (twice + 1)
    enough = counts.sum() >= max(50, 10 * keys, KEYED_SHARE * len(traffic.keys))
    if not enough or likely > _FEW_A_PARTITION * partitions:
        return
    loads = traffic.loads(traffic.weights)
    if likely >= partitions and np.abs(loads - 1).mean() / 2 < _MISPLACED:
        return
    busy = counts.sum() >= _BUSY_KEY * keys and not traffic.sample.sliced
    if not (busy or _keys_last(traffic, keys)):
        return
    text = f"only {counted(keys, 'key')} for {partitions:,} partitions"
    effects = [f"the busiest takes {loads.max():.1f}× the mean"] if keys >= partitions else []
    if unused := int(np.sum(loads == 0)):
        effects.append(f"{counted(unused, 'partition')} got nothing")
    yield Finding("few_keys", f"{text}, so {' and '.join(effects)}" if effects else text)


def _keys_last(traffic: SampledTraffic, count: int) -> bool:
    """Whether most keys come throughout. Those that come and go, as sessions do, are many."""
    keys = traffic.keys[traffic.in_time_order]
    tenths = np.arange(len(keys)) * 10 // len(keys)
    seen = np.bincount(np.unique((keys * 10 + tenths)[keys >= 0]) // 10, minlength=count)
    return bool(np.median(seen) >= 5)


def split_key(traffic: SampledTraffic) -> Iterator[Finding]:
    keyed, homes = traffic.keyed, np.zeros(len(traffic.keys) + 1, np.int64)
    homes[traffic.keys] = traffic.partitions
    if not (keyed & (homes[traffic.keys] != traffic.partitions)).any():
        return
    columns = {"key": traffic.keys, "partition": traffic.partitions, "time": traffic.stamps}
    grouped = pa.table(columns).filter(keyed).group_by(["key", "partition"])
    places = grouped.aggregate([("time", "min"), ("time", "max")])
    places = places.sort_by([(name, "ascending") for name in ("key", "time_min", "time_max")])
    keys, first, last = (places[name].to_numpy() for name in ("key", "time_min", "time_max"))
    # When partitions are added, a key leaves its old partition for good.
    began, grown = traffic.growth
    if grown:
        moved = last[:-1] <= np.maximum(began + _METADATA_AGE, first[1:])
    else:
        moved = (last[:-1] < first[1:]) & (last[:-1] < began)
    if len(split := np.unique(keys[:-1][(keys[:-1] == keys[1:]) & ~moved])):
        key = int(split[np.bincount(traffic.keys[keyed])[split].argmax()])
        own = np.unique(traffic.partitions[traffic.keys == key]).tolist()
        where = partitions_text(own) if len(own) == 2 else f"{len(own)} partitions"
        text = f"{traffic.key_name(key)} is in {where}, so its records may be read out of order"
        if len(split) > 1:
            text += f"; so may those of {counted(len(split) - 1, 'other key')}"
        yield Finding("split_key", text)
