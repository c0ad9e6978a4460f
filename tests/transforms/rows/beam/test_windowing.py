"""FrequencyMoments.Of under Beam's windows and triggers, and in bundles too large to hold."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
)

from beam_moments.transforms import FrequencyMoments
from beam_moments.transforms.combiners import partials
from beam_moments.transforms.rows.beam import sketcher
from beam_moments.transforms.rows.merging import MergeWindowSketches
from tests.transforms.engines import batch_pipeline, collected, elements_of, streaming_pipeline

ACCUMULATING = trigger.AccumulationMode.ACCUMULATING
DISCARDING = trigger.AccumulationMode.DISCARDING
EVENTS = []


def at(second, keys, group="x"):
    return [TimestampedValue({"k": key, "g": group}, second) for key in keys]


def table_at(second, keys, groups):
    return [TimestampedValue(pa.table({"k": list(keys), "g": list(groups)}), second)]


def noted(record):
    EVENTS.append("in")
    return record


def clock(text):
    return text and text.removeprefix("1970-01-01T00:")


def summaries(records, windows, **options):
    steps = (
        beam.WindowInto(windows, **options)
        | FrequencyMoments.Of("k", by="g")
        | beam.Map(lambda row: (row.group, clock(row.window_start), row.f1, row.f2))
    )
    return collected(records | type(windows).__name__ >> steps)


@pytest.mark.parametrize("engine", [batch_pipeline, streaming_pipeline])
def test_each_window_has_its_rows_and_each_group_its_own_sessions(engine):
    elements = at(45, "aaa") + table_at(52, "bbca", "xxxy") + at(60, "a", "y") + at(66.25, "a")
    with engine() as pipeline:
        records = elements_of(pipeline, elements)
        fixed = summaries(records, FixedWindows(60))
        sliding = summaries(records, SlidingWindows(60, 30))
        sessions = summaries(records, Sessions(10))
    apart = [("x", "00:00Z", 6, 14), ("x", "01:00Z", 1, 1)]
    apart += [("y", "00:00Z", 1, 1), ("y", "01:00Z", 1, 1)]
    assert sorted(fixed) == apart
    assert sorted(sliding) == sorted([*apart, ("x", "00:30Z", 7, 21), ("y", "00:30Z", 2, 4)])
    assert sorted(sessions) == [
        ("x", "00:45Z", 6, 14),
        ("x", "01:06.250000Z", 1, 1),
        ("y", "00:52Z", 2, 4),
    ]


@pytest.mark.parametrize(("mode", "late"), [(ACCUMULATING, [21, 30]), (DISCARDING, [1, 1])])
def test_each_late_record_makes_another_pane(mode, late):
    events = Stream().add_elements(at(45, "aaabbc")).advance_watermark_to(90)
    events.add_elements(at(50, "a")).advance_watermark_to(91).add_elements(at(51, "a"))
    with streaming_pipeline() as pipeline:
        rows = summaries(
            pipeline | events.advance_watermark_to_infinity(),
            FixedWindows(60),
            trigger=trigger.AfterWatermark(late=trigger.Always()),
            accumulation_mode=mode,
            allowed_lateness=300,
        )
    assert [row[3] for row in rows] == [14, *late]


@pytest.mark.parametrize(
    ("windows", "firing"),
    [
        (FixedWindows(60), trigger.AfterWatermark(early=trigger.AfterCount(3))),
        (Sessions(60), trigger.Repeatedly(trigger.AfterCount(3))),
        (GlobalWindows(), trigger.Repeatedly(trigger.AfterProcessingTime(10))),
    ],
    ids=["count", "sessions", "processing time"],
)
def test_early_panes_accumulate(windows, firing):
    events = Stream().add_elements(at(1, "aaa")).advance_processing_time(20)
    events.add_elements(at(1, "bbc")).advance_processing_time(20).advance_watermark_to_infinity()
    with streaming_pipeline() as pipeline:
        rows = summaries(pipeline | events, windows, trigger=firing, accumulation_mode=ACCUMULATING)
    assert {row[2:] for row in rows} == {(3, 9), (6, 14)}


def test_a_row_is_dated_as_the_windowing_asks():
    with batch_pipeline() as pipeline:
        rows = (
            elements_of(pipeline, at(40, "a") + at(35, "b") + at(70, "c"))
            | beam.WindowInto(
                SlidingWindows(60, 30), timestamp_combiner=TimestampCombiner.OUTPUT_AT_LATEST
            )
            | FrequencyMoments.Of("k")
        )
        times = collected(rows | beam.Map(lambda _, time=beam.DoFn.TimestampParam: time))
    assert sorted(times) == [40, 70, 70]


def test_a_window_before_the_year_one_has_no_times():
    with batch_pipeline() as pipeline:
        rows = summaries(elements_of(pipeline, at(-(10**12), "a")), FixedWindows(60))
    assert rows == [("x", None, 1, 1)]


@pytest.mark.parametrize("limit", ["MAX_PARTIALS", "MAX_BYTES"])
def test_a_bundle_sends_on_what_it_cannot_hold_and_nothing_keeps_it_before_the_shuffle(
    monkeypatch, limit
):
    EVENTS.clear()
    events, add_input = EVENTS, MergeWindowSketches.add_input

    def watched(self, merged, sketches):
        events.append("merge")
        return add_input(self, merged, sketches)

    monkeypatch.setattr(MergeWindowSketches, "add_input", watched)
    monkeypatch.setattr(sketcher, "_WAITING_RECORDS", 4)
    monkeypatch.setattr(partials, limit, 1)
    if limit == "MAX_BYTES":
        monkeypatch.setattr(partials, "_KEYS_PER_WEIGHING", 4)
    elements = [each for n in range(16) for each in at(n % 2 * 120, "a")]
    with batch_pipeline() as pipeline:
        records = elements_of(pipeline, elements) | beam.Map(noted)
        rows = summaries(records, SlidingWindows(120, 60))
    assert [row[2:] for row in rows] == [(8, 64)] * 4
    assert events == ["in"] * 16 + ["merge"] * 32
