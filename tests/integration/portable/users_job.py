"""A user's own streaming job, which writes [case, name, window start, answer] to a topic.

A case is SOURCE:SIZE:SLIDE, in seconds. With `:grouped` after it, a GroupByKey reads that input.
With `:fanout`, the transforms merge in three parts.
The sources `kafka` and `clock` are live. `scan` reads the topic to its end, and `list` is a Create.
"""

import json
import sys
from datetime import UTC, datetime

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import beam_moments.transforms as bm

TICK = 250


def keys_at(time):
    """What every source has at a tick. No two windows in a row have the same counts."""
    tick = time // TICK
    return [f"k{(i * i + tick) % 13}" for i in range(3 + tick % 17)]


def read(pipeline, source, windows, given):
    """Outputs records or tables, and batches of their keys."""
    start, end = given["start"], given["end"]
    if source in ("kafka", "scan"):
        follow = {"follow": True, "start": "earliest", "grace": 1} if source == "kafka" else {}
        until = end and datetime.fromtimestamp(end / 1000, UTC)
        read = bm.ReadKafkaBatches(given["topic"], given["brokers"], windows, end=until, **follow)
        tables = pipeline | read
        return tables, tables | beam.Map(lambda table: table["key"].to_pylist())
    if source == "clock":
        stop = {"stop_timestamp": end / 1000} if end else {}
        ticks = pipeline | PeriodicImpulse(start / 1000, fire_interval=TICK / 1000, **stop)
    else:
        ticks = pipeline | beam.Create([time / 1000 for time in range(start, end, TICK)])
        ticks |= "Stamp" >> beam.Map(lambda second: TimestampedValue(second, second))
    keys = ticks | beam.Map(lambda second: keys_at(round(1000 * second))) | beam.WindowInto(windows)
    return keys | beam.FlatMap(lambda batch: [{"key": key} for key in batch]), keys


def moments(report):
    return [report.f0.value, report.f1.value, report.f2.value]


def message(answer, case, name, window=beam.DoFn.WindowParam):
    return json.dumps([case, name, window.start.micros // 1000, answer])


@beam.ptransform_fn
def count(begin, case, given):
    source, size, slide, *more = case.split(":")
    windows = FixedWindows(int(size)) if size == slide else SlidingWindows(int(size), int(slide))
    records, keys = read(begin.pipeline, source, windows, given)
    pairs = keys | beam.FlatMap(lambda batch: [(len(key), key) for key in batch])
    fanout, counting = 3 if "fanout" in more else None, bm.FrequencyMoments
    answers = {
        "Of": records | counting.Of("key", fanout=fanout) | beam.Map(lambda r: [r.f0, r.f1, r.f2]),
        "Globally": keys | counting.Globally(fanout=fanout) | beam.Map(moments),
        "PerKey": pairs | counting.PerKey(fanout=fanout) | beam.MapTuple(lambda _, r: moments(r)),
        "AmsMoment": keys | bm.AmsMoment(order=2) | beam.Map(lambda f2: [f2.lower, f2.upper]),
    }
    for name, found in list(answers.items()):
        f2 = found | f"F2 of {name}" >> beam.Map(lambda answer: answer[-1])
        answers[f"after {name}"] = (
            f2 | f"Sum {name}" >> beam.CombineGlobally(sum).without_defaults()
        )
    if "grouped" in more:
        sizes = keys | beam.Map(lambda batch: (0, len(batch))) | beam.GroupByKey()
        answers["GroupByKey"] = sizes | beam.MapTuple(lambda _, parts: sum(parts))
    for name, found in answers.items():
        found |= f"Encode {name}" >> beam.Map(message, case, name)
        found | f"Write {name}" >> bm.WriteToKafka(given["output"], given["brokers"])


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    with beam.Pipeline(options=PipelineOptions(sys.argv[2:])) as pipeline:
        for case in given["cases"]:
            pipeline | case >> count(case, given)
