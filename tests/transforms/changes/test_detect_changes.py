import json
import random
import time
from collections import Counter
from datetime import date
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue
from apache_beam.yaml import main as beam_yaml
from msgspec.structs import replace

from beam_moments.transforms import DetectChanges, FrequencyMoments, MomentsFn
from beam_moments.transforms.changes import detect_changes, detector
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.changes.stream import RowStream
from beam_moments.transforms.rows.row import to_datetime
from tests.transforms.changes.incidents import (
    PLANTED,
    as_dict,
    by_command,
    end_of,
    identity,
    last_words,
    nothing,
    planted,
)
from tests.transforms.changes.traffic import DAY, MINUTE, MONDAY, accounts, hot, row, story
from tests.transforms.engines import (
    batch_pipeline,
    collected,
    counter,
    elements_of,
    streaming_pipeline,
)

SAVED = Path(__file__).with_name("stream_state_v1.bin")


@pytest.fixture(autouse=True)
def warnings_not_yet_given():
    detect_changes._warn_once.cache_clear()


def run(rows, **options):
    """Returns the changes and the pipeline's result."""
    found = collected(rows | DetectChanges(**options))
    result = rows.pipeline.run()
    result.wait_until_finish()
    return found, result


def bounded(values, **options):
    found, result = run(elements_of(batch_pipeline(), values), **options)
    return sorted(found, key=identity), result


def streamed(*steps, **options):
    """Each step is a watermark, or a list of rows or of (row, timestamp), in milliseconds.

    Returns the changes and the counts. This engine keeps the metrics of a step's first bundle only.
    """
    stream, counts = Stream(), Counter()

    def counting(_, name):
        return SimpleNamespace(inc=lambda count: counts.update({name: count}))

    for step in steps:
        if isinstance(step, int):
            stream.advance_watermark_to(step / 1000)
        else:
            pairs = [each if isinstance(each, tuple) else (each, end_of(each) - 1) for each in step]
            stream.add_elements([TimestampedValue(as_dict(r), at / 1000) for r, at in pairs])
    rows = streaming_pipeline() | stream.advance_watermark_to_infinity()
    with patch.object(detect_changes, "Metrics", SimpleNamespace(counter=counting)):
        return run(rows | beam.WindowInto(FixedWindows(60)), **options)[0], counts


def shuffled_steps(rows, ahead, seed=0):
    """Rows come twice, in any order, and up to `ahead` windows before the watermark passes."""
    chance, ends = random.Random(seed), sorted({end_of(each) for each in rows})
    turns = {end: [] for end in ends}
    for each in 2 * rows:
        turns[ends[max(ends.index(end_of(each)) - chance.randint(0, ahead), 0)]].append(each)
    steps = [step for end, due in turns.items() for step in (chance.sample(due, len(due)), end)]
    return [step for step in steps if step]


def minute(number):
    return MONDAY + number * MINUTE


def told(events):
    return [(e["kind"], e["start"][11:16], e["end"] and e["end"][11:16]) for e in events]


@pytest.mark.parametrize("sensitivity", ["low", "normal", "high"])
def test_shuffled_and_repeated_rows_give_the_commands_changes(capfd, tmp_path, sensitivity):
    slight = story(lambda at: accounts(at, 900), range(30, 35), 40, source="refunds")
    rows = planted() + slight
    expected = by_command(capfd, tmp_path, map(as_dict, rows), "--sensitivity", sensitivity)
    assert {(c["field"], c["group"], c["kind"]) for c in expected if c["group"]} == PLANTED
    mixed = rows + [as_dict(each) for each in rows]
    mixed += [replace(each, partial=True, records=10**6) for each in rows[::7]]
    random.Random(0).shuffle(mixed)
    assert bounded(mixed, sensitivity=sensitivity)[0] == expected
    assert last_words(streamed(rows, sensitivity=sensitivity)[0]) == expected


def test_the_windows_and_timestamps_of_a_bounded_input_do_not_matter(capfd, tmp_path):
    dicts = list(map(as_dict, planted()))
    stamped = [TimestampedValue(each, 1000 - at) for at, each in enumerate(dicts)]
    for windows in SlidingWindows(30, 10), Sessions(5):
        rows = elements_of(batch_pipeline(), stamped) | beam.WindowInto(windows)
        assert sorted(run(rows)[0], key=identity) == by_command(capfd, tmp_path, dicts)


def test_the_order_of_a_partial_row_does_not_lengthen_a_silence():
    rows = [row(30, accounts(30), group="new", partial=True), *story(hot, (), 20, group="old")]
    assert detector.Replay(rows).changes() == detector.Replay(rows[::-1]).changes() == []


@pytest.mark.parametrize("windows", [FixedWindows(60), SlidingWindows(120, 60)], ids=type)
@pytest.mark.parametrize("mode", ["batch", "streaming"])
def test_moments_rows_give_the_commands_changes(capfd, tmp_path, windows, mode):
    minutes = [
        [
            TimestampedValue({"user": key, "n": count}, minute(at) / 1000)
            for key, count in (hot(at) if 24 <= at < 30 else accounts(at)).items()
        ]
        for at in range(40)
    ]
    if mode == "batch":
        records = elements_of(batch_pipeline(), [each for some in minutes for each in some])
    else:
        stream = Stream()
        for at, some in enumerate(minutes):
            stream.add_elements(some).advance_watermark_to(minute(at + 1) / 1000)
        records = streaming_pipeline() | stream.advance_watermark_to_infinity()
    rows = records | beam.WindowInto(windows) | FrequencyMoments.Of("user", weight="n")
    dicts, source = rows | beam.Map(lambda each: each.to_dict()), str(tmp_path / "rows.jsonl")
    stored, of_dicts = collected(dicts), collected(dicts | "Dicts" >> DetectChanges(source=source))
    of_tuples, _ = run(rows, source=source)
    expected = by_command(capfd, tmp_path, stored)
    assert ("hot_key", "whale") in [(each["kind"], each["key"]) for each in expected]
    for found in of_tuples, of_dicts:
        assert (sorted(found, key=identity) if mode == "batch" else last_words(found)) == expected


def test_of_two_panes_the_one_with_most_records_is_judged():
    rows = story(hot, (), 20)
    early = [row(at, {"a0": 9}) for at in range(12, 16)]
    assert bounded(rows + early)[0] == bounded(early + rows)[0] == []
    assert streamed(rows + early)[0] == []


@pytest.mark.parametrize("ahead", [0, 5, 40])
def test_a_stream_in_any_order_up_to_the_watermark_gives_the_commands_changes(
    capfd, tmp_path, ahead
):
    rows = planted()
    found, counts = streamed(*shuffled_steps(rows, ahead))
    assert last_words(found) == by_command(capfd, tmp_path, map(as_dict, rows))
    assert counts["late_rows"] == 0


def test_a_pause_in_sliding_windows_is_judged_as_the_command_does(capfd, tmp_path):
    rows = [row(at / 3, accounts(at)) for at in range(120) if not (43 <= at < 50 or 78 <= at < 94)]
    steps = []
    for at in range(120):
        end = minute(1) + at * MINUTE // 3
        steps += [[each] for each in rows if end_of(each) == end] + [end]
    expected = by_command(capfd, tmp_path, map(as_dict, rows))
    assert [each["kind"] for each in expected] == ["silent"]
    assert last_words(streamed(*steps)[0]) == expected


def test_a_long_calendar_day_after_an_empty_one_is_no_silence():
    *days, _, last = story(hot, (), 14, DAY, window="day", timezone="Europe/Berlin")
    long = replace(last, window_end=to_datetime(end_of(last) + DAY // 24))
    assert streamed(days, end_of(last) + 1, [long], end_of(long))[0] == []


def test_partial_rows_at_the_end_make_no_other_group_silent():
    rows = story(hot, (), 20, group="a") + story(hot, (), 20, group="b")
    rows += [row(at, accounts(at), group="a", partial=True) for at in range(20, 24)]
    assert streamed(rows)[0] == bounded(rows)[0] == []


def test_seasonality_outlasts_saving_after_every_window(capfd, tmp_path):
    hourly = {at for at in range(20, 96) if at % 12 in (8, 9)}
    rows, saved, found = story(hot, hourly, 96, 5 * MINUTE), RowStream().to_bytes(), []
    for each in rows:
        stream = RowStream.from_bytes(saved)
        stream.open(Policy(), [each.to_json()])
        found += [change.to_dict() for change in stream.close_window(end_of(each), 0)]
        saved = stream.to_bytes()
    expected = by_command(capfd, tmp_path, map(as_dict, rows))
    assert 0 < len(expected) < len(hourly) / 2
    assert last_words(found) == expected


def test_a_silence_is_raised_when_rows_stop_and_the_watermark_goes_on():
    rows = story(hot, (), 20)
    assert streamed(rows, minute(21))[0] == []
    (silence,), _ = streamed(rows, minute(22))
    assert told([silence]) == [("silent", "00:20", None)]
    assert silence["usual"] == pytest.approx(600, rel=0.03)


def test_a_silence_ends_with_the_next_row(capfd, tmp_path):
    rows = story(nothing, range(20, 30), 35)
    found, _ = streamed(rows[:20], minute(30), rows[20:])
    assert told(found) == [("silent", "00:20", None), ("silent", "00:20", "00:30")]
    assert found[1:] == by_command(capfd, tmp_path, map(as_dict, rows))


def test_rows_stamped_long_after_their_windows_are_neither_late_nor_a_silence():
    steps = []
    for at, each in enumerate(story(hot, range(14, 18), 25)):
        stamp = end_of(each) + 10 * MINUTE + at % 3 * 20_000
        steps += [stamp - 1, [(each, stamp)]]
    found, counts = streamed(*steps, minute(40))
    assert told(found) == [
        ("hot_key", "00:14", None),
        ("hot_key", "00:14", "00:18"),
        ("silent", "00:25", None),
    ]
    assert counts["late_rows"] == 0


def test_rows_behind_the_watermark_are_counted(caplog):
    rows = story(hot, (), 20)
    _, counts = streamed(rows[:12] + rows[13:19], minute(20), [rows[12]], [rows[19]], minute(21))
    assert counts["late_rows"] == 2
    assert "late_rows" in caplog.text


def test_series_past_the_limit_are_counted(monkeypatch):
    monkeypatch.setattr(detector, "MAX_SERIES", 1)
    rows = story(hot, (), 20, group="a") + story(hot, range(12, 16), 20, group="b")
    found, counts = streamed(rows)
    assert (found, counts["unfollowed_rows"]) == ([], 20)


def test_a_source_without_rows_for_five_weeks_is_forgotten():
    def returning(days):
        later = story(hot, range(5), 5, begin=MONDAY + days * DAY)
        found, _ = streamed(story(hot, (), 20), MONDAY + days * DAY, later)
        return [each for each in found if each["kind"] != "silent"]

    assert returning(34)
    assert not returning(39)


def test_state_of_version_1_opens_and_goes_on(capfd, tmp_path):
    """It has judged `planted` to minute 22, with a silence that lasts. Two more minutes wait."""
    rows, stream = planted(), RowStream.from_bytes(SAVED.read_bytes())
    rows = [each for each in rows if each.field == "account"]
    stream.open(Policy(), [each.to_json() for each in rows if end_of(each) > minute(24)])
    found = [change.to_dict() for change in stream.finish()]
    expected = by_command(capfd, tmp_path, map(as_dict, rows))
    assert found == [each for each in expected if each["kind"] == "silent"]


def test_state_of_a_later_version_is_refused():
    with pytest.raises(ValueError, match="version 2, and this release reads 1"):
        RowStream.from_bytes(b"\2" + RowStream().to_bytes()[1:])


def test_rows_without_windows_are_an_error_alone_and_counted_among_others(caplog):
    whole = row(0, {"a": 1}, window_start=None, window_end=None)
    with pytest.raises(Exception, match="these rows have no windows, so nothing can change"):
        bounded([whole])
    assert bounded([])[0] == []
    short = [row(0, {"a": 1}), row(1, {"a": 1}, partial=True)]
    expected = {"windowless_rows": 1, "short_series": 1, "partial_rows": 1}
    assert streamed([(whole, 0), *short])[1] == expected
    _, result = bounded([whole, *short])
    assert {name: counter(result, name) for name in expected} == expected
    assert "rows without a window are not judged" in caplog.text


@pytest.mark.parametrize("value", ['{"schema": 1}', {"user": "a"}, {"schema": 1}, None])
def test_a_value_that_is_no_row_is_refused(value):
    with pytest.raises(Exception, match="DetectChanges got a value that is not a row"):
        bounded([value])


@pytest.mark.parametrize("options", [{"sensitivity": "loud"}, {"source": 5}])
def test_a_bad_argument_is_named(options):
    ((name, value),) = options.items()
    with pytest.raises(ValueError, match=f"{name}={value!r} is not"):
        DetectChanges(**options)


def test_beam_yaml_can_name_it(tmp_path):
    records = [
        {"user": key, "n": count, "at": minute(at) // 1000}
        for at in range(20)
        for key, count in (hot(at) if 12 <= at < 15 else accounts(at)).items()
    ]
    key = {"callable": "lambda change: change['key']", "output_type": "string"}
    steps = [
        ("Create", {"elements": records}),
        ("AssignTimestamps", {"language": "python", "timestamp": "at"}),
        ("WindowInto", {"windowing": {"type": "fixed", "size": "60s"}}),
        ("Moments", {"fields": ["user"], "weight": "n"}),
        ("Changes", {"sensitivity": "low"}),
        ("MapToFields", {"language": "python", "fields": {"key": key}}),
        ("AssertEqual", {"elements": [{"key": "whale"}]}),
    ]
    names = {"Moments": "FrequencyMoments.Of", "Changes": "DetectChanges"}
    transforms = {name: f"beam_moments.transforms.{path}" for name, path in names.items()}
    spec = {
        "pipeline": {"type": "chain", "transforms": [{"type": t, "config": c} for t, c in steps]},
        "providers": [{"type": "python", "config": {}, "transforms": transforms}],
    }
    (tmp_path / "job.yaml").write_text(json.dumps(spec))
    beam_yaml.run([f"--yaml_pipeline_file={tmp_path / 'job.yaml'}", "--runner=FnApiRunner"])


def test_a_window_of_of_that_is_still_open_is_not_judged():
    now = int(time.time())
    days = [(ago, n) for ago in range(20) for n in range(1000 if ago else 50)]
    visits = [TimestampedValue({"u": n}, now - ago * 86_400) for ago, n in days]
    windows = beam.WindowInto(FixedWindows(86_400, offset=now % 86_400))
    rows = elements_of(batch_pipeline(), visits) | windows | FrequencyMoments.Of("u")
    found, result = run(rows)
    assert (found, counter(result, "partial_rows")) == ([], 1)


def test_different_rows_for_one_window_are_counted_and_repeats_are_not(caplog):
    first, second = (MomentsFn("u").apply([{"u": key}])[0].to_dict() for key in "ab")
    window = {"window_start": "2024-03-12T14:25:00Z", "window_end": "2024-03-12T14:26:00Z"}
    _, result = bounded([first | window, first | window, second | window])
    assert counter(result, "rival_rows") == 1
    assert "a window has different rows" in caplog.text


def test_the_sessions_of_of_are_refused():
    records = batch_pipeline() | beam.Create([{"u": 1}]) | beam.WindowInto(Sessions(20))
    with pytest.raises(ValueError, match="sessions make no timeline"):
        records | FrequencyMoments.Of("u") | DetectChanges()


def test_fields_and_groups_that_stop_together_are_one_change(capfd, tmp_path):
    rows = [
        each
        for field in ("account", "page")
        for group in ("de", "fr")
        for each in story(nothing, range(20, 26), 35, field=field, group=group)
    ]
    (expected,) = by_command(capfd, tmp_path, map(as_dict, rows))
    assert (expected["kind"], expected["field"], expected["group"]) == ("silent", "account", None)
    assert bounded(rows[::-1])[0] == last_words(streamed(*shuffled_steps(rows, 3))[0]) == [expected]


def test_a_rules_settings_give_the_commands_changes(capfd, tmp_path):
    rows = story(hot, range(30, 35), 50, 60 * MINUTE)
    rows += story(nothing, range(60, 80), 90, 60 * MINUTE)[50:]
    rules = tmp_path / "rules.toml"
    rules.write_text('[[rule]]\nsources = ["^"]\nat-most = 900\nignore = ["hot_key"]')
    flags = "--config", rules, "--timezone", "-01:00", "--day-off", "2025-01-08"
    expected = by_command(capfd, tmp_path, map(as_dict, rows), *flags)
    assert told(expected) == [("surge", "06:00", "11:00"), ("silent", "01:00", "08:00")]
    options = {"at_most": 900, "ignore": ["hot_key"], "timezone": "-01:00"}
    assert bounded(rows, days_off=["2025-01-08"], **options)[0] == expected
    assert last_words(streamed(rows, days_off=[date(2025, 1, 8)], **options)[0]) == expected


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"timezone": "Mars/Olympus"}, "is not a time zone"),
        ({"days_off": "2025-01-05"}, "is not a list of dates"),
        ({"ignore": ["quiet"]}, "is not a list of these: hot_key"),
        ({"at_most": -1}, "is not a number of records"),
        ({"at_most": 1, "at_least": 2}, "at_least=2.* is above at_most=1"),
    ],
)
def test_a_wrong_setting_is_refused_at_once(options, said):
    with pytest.raises(ValueError, match=said):
        DetectChanges(**options)
