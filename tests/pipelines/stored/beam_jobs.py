"""Visits with a hot key, and the MomentsRows that real pipelines write of them."""

import json
import random

import apache_beam as beam
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from beam_moments.transforms import FrequencyMoments
from tests.transforms.engines import collected, elements_of, streaming_pipeline

# In seconds. An hour starts here.
START = 1_710_252_000
MINUTES = 24
HOT_MINUTES = range(14, 17)


def _visits():
    choose = random.Random(1)
    for minute in range(MINUTES):
        users = [f"u{choose.randrange(minute, minute + 60)}" for _ in range(200)]
        for user in users + ["bot"] * 200 * (minute in HOT_MINUTES):
            time = START + 60 * minute + choose.randrange(60)
            yield {"user": user, "country": choose.choice(["de", "fr"]), "time": time}
        yield {"country": "fr", "time": START + 60 * minute}


VISITS = list(_visits())


def timed(pipeline, visits=VISITS):
    return elements_of(pipeline, [TimestampedValue(each, each["time"]) for each in visits])


def as_json(row):
    return json.dumps(row.to_dict())


def write(records, prefix, windows, *, suffix=".parquet", shards=3, **options):
    """Adds the steps that write rows of `user`, with their sketches unless told otherwise."""
    steps = beam.WindowInto(windows) | FrequencyMoments.Of(
        "user", **{"keep_sketches": True} | options
    )
    naming = {"file_name_suffix": suffix, "num_shards": shards}
    if suffix == ".parquet":
        steps |= beam.io.WriteToParquet(str(prefix), **naming)
    else:
        steps = steps | beam.Map(as_json) | beam.io.WriteToText(str(prefix), **naming)
    _ = records | str(prefix).replace("/", " ") >> steps


def panes(mode, on_time, *late):
    """Returns the JSON of one window's panes, each of the users that some letters name."""

    def visits(users):
        return [TimestampedValue({"user": user}, START) for user in users]

    events = Stream().add_elements(visits(on_time))
    for number, users in enumerate(late):
        events.advance_watermark_to(START + 90 + number).add_elements(visits(users))
    with streaming_pipeline() as pipeline:
        return collected(
            pipeline
            | events.advance_watermark_to_infinity()
            | beam.WindowInto(
                FixedWindows(60),
                trigger=trigger.AfterWatermark(late=trigger.Always()),
                accumulation_mode=getattr(trigger.AccumulationMode, mode),
                allowed_lateness=300,
            )
            | FrequencyMoments.Of("user", keep_sketches=True)
            | beam.Map(as_json)
        )
