"""Counts the merges of a job with many readers, by calling the steps of its real Flink graph."""

from collections import Counter, defaultdict
from copy import deepcopy
from types import SimpleNamespace

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import IntervalWindow

from beam_moments.transforms import KafkaMoments
from beam_moments.transforms.decoding.decoded import TIMESTAMP_COLUMN, key_column
from beam_moments.transforms.windows.slicing import Timing, WindowSpec, split_by_window
from tests.compatibility.jobs import merge_step, steps
from tests.exact_rows import moments, values
from tests.topics import MINUTE, YESTERDAY

BUNDLES, FANOUT = 16, 8
WINDOW = IntervalWindow(YESTERDAY // 1000, (YESTERDAY + MINUTE) // 1000)
TIMER = SimpleNamespace(set=lambda _: None)


class State:
    """One key's state, which counts the partial sketches that were merged into it."""

    value, merges = None, 0

    def read(self):
        return self.value

    def write(self, value):
        self.value, self.merges = value, self.merges + 1

    def clear(self):
        self.value = None


def keys_of(reader, bundle):
    return [f"k{(reader * bundle + n) % 101}" for n in range(3)]


def partials_of(reader, sketch, spread):
    """What one reader sends through the first shuffle."""
    sketch, spread = deepcopy(sketch), deepcopy(spread)
    if spread:
        spread.setup()
    for bundle in range(BUNDLES):
        keys = pa.array(keys_of(reader, bundle), pa.binary())
        batch = pa.record_batch({key_column(0): keys, TIMESTAMP_COLUMN: [YESTERDAY] * len(keys)})
        (windowed,) = split_by_window(batch, Timing(WindowSpec(MINUTE, MINUTE))).windowed_batches
        sketch.start_bundle()
        assert not sketch.process(windowed)
        (partial,) = sketch.finish_bundle()
        if spread:
            spread.start_bundle()
        yield from spread.process(partial.value) if spread else [partial.value]


def simulate(kafka, readers, fanout):
    """Returns the merges of each key with state, the inputs of the last merge, and the row."""
    pipeline = beam.Pipeline("FlinkRunner", PipelineOptions(["--streaming"]))
    pipeline | KafkaMoments(kafka.topic(), kafka.brokers, fanout=fanout)
    step = {label.rpartition("/")[2]: s.transform for label, s in steps(pipeline).items()}
    on_arrival, states = step["MergeOnArrival"].fn, defaultdict(State)
    for reader in range(readers):
        for partial in partials_of(reader, step["Sketch"].fn, fanout and step["Spread"].fn):
            on_arrival.process(partial, WINDOW, states[partial[0]], TIMER)
    parts = [part for key, state in states.items() for part in on_arrival.emit(key, state)]
    if fanout:
        parts = [whole for part in parts for whole in step["Gather"].fn.process(part)]
    (key,) = {key for key, _ in parts}
    merged = merge_step(pipeline).transform.fn.apply([sketches for _, sketches in parts])
    (rows,) = step["Rows"].fn.process((key, merged), *step["Rows"].args)
    (row,) = step["As dicts"].fn.process(rows)
    return Counter(state.merges for state in states.values()), len(parts), row


@pytest.mark.parametrize(
    ("readers", "fanout"), [(3, FANOUT), (30, FANOUT), (300, FANOUT), (300, 1)]
)
def test_the_last_merge_gets_one_sketch_a_part_and_the_parts_share_the_rest(kafka, readers, fanout):
    merges, last, row = simulate(kafka, readers, fanout)
    assert last == fanout
    assert merges == {readers * BUNDLES // fanout: fanout}
    sent = (key for r in range(readers) for b in range(BUNDLES) for key in keys_of(r, b))
    assert values(row) == moments(sent)


def test_without_a_fanout_one_key_merges_what_every_reader_sends(kafka):
    merges, _, _ = simulate(kafka, 300, None)
    assert merges == {300 * BUNDLES: 1}
