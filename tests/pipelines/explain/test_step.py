"""Which step is found in a topic's last hour, and what is said of it."""

import json
import re

import numpy as np
import pytest

from beam_moments.pipelines.explain.explanation import explain
from beam_moments.pipelines.explain.report import Report
from beam_moments.pipelines.explain.spans import Question
from benchmarks.causes import traffic
from benchmarks.causes.traffic import MINUTE, START, Traffic

HOUR = 60 * MINUTE
NOW = START + HOUR


def random_times(rate, start=0, end=HOUR):
    return np.random.default_rng(start).integers(start, end, int(rate * (end - start) / 1000))


def batches(period, size=600, start=0, lasting=1000):
    """Each is up to a second late."""
    chance = np.random.default_rng(start)
    starts = np.arange(start + 20_000, HOUR - lasting - 1000, period)
    starts += chance.integers(0, 1000, len(starts))
    return np.repeat(starts, size) + chance.integers(0, lasting, size * len(starts))


def topic(usual, added=()):
    times = START + np.concatenate([usual, added]).astype(np.int64)
    _, fields = traffic.steady(np.random.default_rng(0), len(times), HOUR, 0)
    fields["user"][len(usual) :] = "added"
    return Traffic(times, fields, START, START, NOW)


def answer(capsys, records, now=NOW, **asked):
    question = Question("t", now=now, **asked)
    report = Report(found := explain(records, question), question, None)
    json.dumps(report.as_json(), default=str, allow_nan=False)
    report.print()
    return found, " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("silence", [2 * MINUTE, 10 * MINUTE, 3 * HOUR])
def test_a_topic_that_went_silent_fell_to_zero_at_its_last_record(capsys, silence):
    records = topic(random_times(11))
    found, said = answer(capsys, records, NOW + silence)
    assert (found.span.start, found.rates.now) == (records.times.max() + 1, 0)
    assert re.match(r"t fell from 1[01]\S* to 0 records a second at .* All of it stopped", said)


def test_a_silence_that_is_asked_about_has_a_rate_of_zero(capsys):
    found, _ = answer(capsys, topic(random_times(11)), NOW + 10 * MINUTE, start=NOW)
    assert (found.rates.usual, found.rates.now) == (pytest.approx(11, rel=0.05), 0)


def test_a_silence_that_is_over_is_a_step(capsys):
    times = np.append(random_times(11, end=30 * MINUTE), random_times(11, 40 * MINUTE))
    found, _ = answer(capsys, topic(times))
    assert found.span.seconds == pytest.approx(600, abs=2)
    assert found.rates.now < 0.05


def test_times_that_trail_the_clock_are_no_step(capsys):
    _, said = answer(capsys, topic(random_times(11)), NOW + 32_000)
    assert said.startswith("t has no clear step.")


def test_a_short_silence_neither_hides_a_jump_nor_lowers_its_rate(capsys, caplog):
    records = topic(random_times(5), random_times(10, 50 * MINUTE))
    found, _ = answer(capsys, records, NOW + 100_000)
    assert abs(found.span.start - START - 50 * MINUTE) < 2000
    assert found.rates.now == pytest.approx(15, rel=0.03)
    assert "t has no records after" in caplog.text


@pytest.mark.parametrize(
    "times",
    [
        batches(MINUTE),
        batches(10 * MINUTE),
        batches(7000, 50),
        batches(17_857, 84, lasting=1),
        batches(10 * MINUTE, 1600, lasting=3 * MINUTE),
        batches(MINUTE, lasting=40_000),
        np.append(batches(MINUTE), random_times(2)),
        np.append(batches(5 * MINUTE, 2000, lasting=30_000), random_times(5)),
    ],
)
def test_equal_batches_at_regular_times_are_no_step(capsys, times):
    found, said = answer(capsys, topic(times))
    assert said.startswith("t has no clear step.")
    assert found.rates.now == pytest.approx(found.rates.usual, rel=0.05)
    assert not found.causes


def test_batches_that_double_are_a_step_between_whole_periods(capsys):
    found, _ = answer(capsys, topic(batches(MINUTE), batches(MINUTE, start=40 * MINUTE)))
    assert abs(found.span.start - START - 40 * MINUTE - 20_000) < 2000
    assert (found.rates.usual, found.rates.now) == pytest.approx((10, 20), rel=0.02)
    assert list(map(str, found.causes[0].where)) == ["user=added"]


def test_batches_that_stop_are_a_step(capsys):
    found, _ = answer(capsys, topic(batches(MINUTE)), NOW + 10 * MINUTE)
    assert (found.rates.usual, found.rates.now) == (pytest.approx(10, rel=0.1), 0)


def test_bursts_at_irregular_times_leave_the_largest_a_step(capsys):
    sizes = {5: 300, 9: 300, 20: 300, 30: 600, 32: 300, 47: 300, 55: 300}
    bursts = [random_times(n, at * MINUTE, at * MINUTE + 1000) for at, n in sizes.items()]
    found, _ = answer(capsys, topic(random_times(5), np.concatenate(bursts)))
    assert (found.span.start, found.span.seconds) == (START + 30 * MINUTE, pytest.approx(1, abs=1))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_topic_with_a_few_records_gets_an_answer(capsys, size):
    times = np.append(-HOUR, np.random.default_rng(0).integers(0, HOUR, size))
    assert not answer(capsys, topic(times))[0].causes
