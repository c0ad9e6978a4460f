"""A user's streaming job, in public names only, so that it runs under each release too.

`keys` has the transforms of bare keys side by side, and `of` has `Of` in 1-second windows. Both
write the parts of the command's rows that the test reads.
"""

import json
import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_moments.transforms as bm

SURE = 0.9999
MOMENTS = "f0", "f1", "f2"


def message(answer, source, window=beam.DoFn.WindowParam):
    if source == "Of":
        bounds = {n: [getattr(answer, f"{n}_{end}") for end in ("lower", "upper")] for n in MOMENTS}
    else:
        found = (
            {"f2": answer} if source == "AmsMoment" else {n: getattr(answer, n) for n in MOMENTS}
        )
        bounds = {name: (each.lower, each.upper) for name, each in found.items()}
    estimates = {name: {"lower": lower, "upper": upper} for name, (lower, upper) in bounds.items()}
    start = window.start.to_rfc3339()
    return json.dumps({"source": source, "window_start": start, "estimates": estimates})


def of_keys(batches):
    keys = batches | "Keys" >> beam.Map(lambda batch: batch["key"])
    pairs = keys | "Pairs" >> beam.Map(lambda batch: ("g", batch))
    return {
        "Globally": keys | bm.FrequencyMoments.Globally(confidence=SURE),
        "PerKey": pairs | bm.FrequencyMoments.PerKey(confidence=SURE) | beam.Values(),
        "AmsMoment": keys | bm.AmsMoment(order=2, confidence=SURE),
    }


def of_records(batches):
    records = batches | bm.DecodeFields("@key")
    return {"Of": records | bm.FrequencyMoments.Of("@key", confidence=SURE)}


if __name__ == "__main__":
    job, topic, output, brokers, start, *beam_args = sys.argv[1:]
    summarise, seconds = {"keys": (of_keys, 60), "of": (of_records, 1)}[job]
    read = bm.ReadKafkaBatches(topic, brokers, window=seconds, start=start, grace=600, idle=None)
    with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
        for source, answers in summarise(pipeline | read).items():
            messages = answers | f"Encode {source}" >> beam.Map(message, source)
            messages | f"Write {source}" >> bm.WriteToKafka(output, brokers)
