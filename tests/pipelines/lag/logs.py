"""Generated partitions, read as `lag` reads them but with no broker.

`python -m tests.pipelines.lag.logs` prints how often each kind of traffic gets a finding.
"""

from collections import Counter

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.lag.backlog import Summariser
from beam_moments.pipelines.lag.positions import Log
from beam_moments.pipelines.lag.reading import BacklogRead
from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.kafka.reading.fetcher import Fetched

START = 1_700_000_000_000
HEALTHY = ("even", "zipf", "steep zipf", "one busy key", "key bursts", "rate bursts", "both bursts")


def read(keys, starts, *, seconds=None, values=None, offsets=None, compacted=False, **limits):
    """Returns the finished read, and how many records were fetched for it."""
    count = len(keys)
    offsets = np.arange(count) if offsets is None else np.asarray(offsets)
    millis = START + 1000 * (offsets / 100 if seconds is None else np.asarray(seconds))
    keys = pa.array(keys)
    whole = pa.record_batch(
        {
            "offset": offsets,
            "timestamp": pa.array(millis.astype(np.int64), pa.timestamp("ms", "UTC")),
            "key": (keys.cast(pa.string()) if keys.type == pa.int64() else keys).cast(pa.binary()),
            "value": pa.array(values, pa.binary()) if values else pa.repeat(b"{}", count),
        }
    )
    end, fetched = int(offsets[-1]) + 1, 0
    limits = {"records": 200_000, "size": 2**26, "batch": 2000, **limits}
    log = Log(0, end, end, compacted)
    reading = BacklogRead(("t", 0), log, set(starts), limits["records"], limits["size"])
    while reading.cursors:
        row = int(offsets.searchsorted(reading.cursors[0].offset))
        own = offsets[row : row + limits["batch"]]
        reached = {0: (int(own[-1]) + 1, None)}
        reading.take(Fetched(whole.slice(row, len(own)), offsets=own, reached=reached))
        fetched += len(own)
    return reading, fetched


def backlogs(keys, starts, fields=("@key",), where=(), top=10, records_path=None, **options):
    selection = Selection(fields, where=parse_conditions(where))
    formats = RecordFormats(records=records_path)
    return Summariser(selection, formats, top).backlogs(read(keys, starts, **options)[0])


def backlog(keys, start, **options):
    return backlogs(keys, [start], **options)[start]


def zipf(random, count, exponent=1.0, keys=1000):
    shares = 1 / np.arange(1, keys + 1) ** exponent
    return random.choice(keys, count, p=shares / shares.sum())


def runs(random, count):
    """Numbers the records by their burst. Bursts have a median of 20 records, and a long tail."""
    lengths = np.ceil(random.lognormal(3, 1.2, count // 10)).astype(int)
    return np.repeat(np.arange(len(lengths)), lengths)[:count]


def healthy(shape, random):
    """Returns the keys and times of steady traffic, and the start of 100 to 20,000 behind."""
    behind = int(100 * 200 ** random.random())
    count = behind + max(int(behind * random.choice([0.5, 2, 20])), 3000)
    keys = zipf(random, count, {"even": 0, "steep zipf": 1.6}.get(shape, 1.0))
    gaps = random.exponential(0.05, count)
    if shape == "one busy key":
        keys[random.random(count) < random.uniform(0.2, 0.9)] = -1
    if shape in ("key bursts", "both bursts"):
        keys = keys[runs(random, count)]
    if shape in ("rate bursts", "both bursts"):
        gaps = np.where(np.diff(runs(random, count), prepend=0), gaps * 400, gaps / 5)
    return keys, gaps, count - behind


def findings_in(shape, trials, plant=None):
    """Counts the trials that get each kind of finding. Half are read in slices."""
    found = Counter()
    for trial in range(trials):
        random = np.random.default_rng([HEALTHY.index(shape), trial])
        keys, gaps, start = healthy(shape, random)
        if plant == "hot_key":
            keys[start:][random.random(len(keys) - start) < 0.6] = -2
        if plant == "surge":
            gaps[start:] /= 5
        records = (200_000, 4000)[trial % 2]
        summary = backlog(keys, start, seconds=gaps.cumsum(), records=records)
        found.update({finding.kind for finding in summary.findings})
    return found


if __name__ == "__main__":
    print("| Traffic | False `hot_key` | False `surge` | 60% key found | 5× surge found |")
    for shape in HEALTHY:
        false = findings_in(shape, 1000)
        cells = [f"{false[kind] / 1000:.1%}" for kind in ("hot_key", "surge")]
        cells += [f"{findings_in(shape, 200, k)[k] / 200:.0%}" for k in ("hot_key", "surge")]
        print(f"| {shape} | {' | '.join(cells)} |", flush=True)
