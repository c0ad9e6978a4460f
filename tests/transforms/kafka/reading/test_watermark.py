from collections import Counter
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.kafka.reading.bursts import Bursts
from beam_moments.transforms.kafka.reading.progress import Cursor, Progress
from beam_moments.transforms.kafka.reading.watermark import (
    FRESH_MILLIS,
    Idleness,
    ReaderWatermark,
    advance,
    closing_time,
)
from beam_moments.transforms.windows.slicing import AFTER_ALL, Timing, WindowSpec, split_by_window
from tests.transforms.windows.test_slicing import placed, stamped

PARTITION = ("t", 0)


@given(
    st.lists(st.tuples(st.integers(0, 1), st.integers(0, 200)), max_size=80),
    st.sampled_from([10, 30]),
    st.integers(0, 15),
    st.integers(1, 80),
    st.booleans(),
)
def test_lateness_follows_the_rule_record_by_record_however_batches_fall(
    records, size, grace, step, third_is_idle
):
    newest, late, expected = [-(10**9)] * (2 if third_is_idle else 3), 0, Counter()
    for partition, time in records:
        ends = range(time - time % 10 + 10, time + size + 1, 10)
        still_open = [end for end in ends if end > min(newest) - grace]
        late += len(still_open) < len(ends)
        expected.update((time, end) for end in still_open)
        newest[partition] = max(newest[partition], time)

    progress, window_spec = (
        Progress([Cursor("t", number, 0) for number in range(3)]),
        WindowSpec(size, 10),
    )
    polls = []
    for at in range(0, len(records), step):
        slots, times = np.array(records[at : at + step]).T
        move = partial(
            advance, progress, [True, True, not third_is_idle], grace, window_spec, slots
        )
        polls.append(split_by_window(stamped(times), Timing(window_spec), watermarks=move))
    assert sum(polled.late for polled in polls) == late
    assert sum(map(placed, polls), Counter()) == expected


def test_a_time_too_far_ahead_does_not_move_the_watermark():
    progress, window_spec = Progress([Cursor(*PARTITION, 0)]), WindowSpec(10, 10)
    move = partial(advance, progress, [True], 5, window_spec, np.zeros(2, int))
    polled = split_by_window(
        stamped([10**6, 100]), Timing(window_spec), latest=1000, watermarks=move
    )
    assert (polled.bad_time, polled.late, progress.watermark) == (1, 0, 95)


def test_a_partition_is_idle_only_on_the_brokers_recent_word():
    idleness = Idleness(1000)
    idleness.disturb(PARTITION, 0)
    assert idleness.idle_at(PARTITION, 50_000) is None
    idleness.confirm(PARTITION, 999, 999)
    assert idleness.idle_at(PARTITION, 1500) is None
    idleness.confirm(PARTITION, 1000, 1000)
    assert idleness.idle_at(PARTITION, 1500) == 1000
    assert idleness.idle_at(PARTITION, 1001 + FRESH_MILLIS) is None


def test_the_wait_for_idleness_starts_anew_after_an_outage():
    idleness = Idleness(1000)
    idleness.confirm(PARTITION, 0, 0)
    idleness.disturb(PARTITION, 60_000)
    idleness.confirm(PARTITION, 60_100, 60_100)
    assert idleness.idle_at(PARTITION, 60_100) is None


def test_idleness_can_be_turned_off():
    idleness = Idleness(None)
    idleness.confirm(PARTITION, 0, 0)
    idleness.confirm(PARTITION, 10**9, 10**9)
    assert idleness.idle_at(PARTITION, 10**9) is None


def test_when_all_are_idle_the_watermark_stops_at_the_last_window_that_the_clock_has_passed():
    for idle_at, closed in (604, 120), (605, 600):
        assert (
            closing_time([ReaderWatermark(0, idle_at), ReaderWatermark(7, 999)], 5, [60, 120, 600])
            == closed
        )


@pytest.mark.parametrize(
    ("reader_watermarks", "open_ends", "closed"),
    [
        ([(10, None), (90, None)], [60], 10),
        ([(10, None), (0, 500)], [60], 10),
        ([(900, None), (0, 500)], [60], 495),
        ([(10, 500), (90, 500)], [600], 10),
        ([(10, 500)], None, 495),
    ],
)
def test_the_slowest_reader_holds_windows_and_an_idle_one_counts_up_to_its_word(
    reader_watermarks, open_ends, closed
):
    assert (
        closing_time([ReaderWatermark(*each) for each in reader_watermarks], 5, open_ends) == closed
    )


def test_the_clock_closes_nothing_on_a_word_from_before_a_readers_wait_was_over():
    woken = ReaderWatermark(0, 11_000, Bursts(10_000).with_records(1_000, 0))
    for idle_at, closed in (10_999, 0), (11_000, 60):
        assert closing_time([woken, ReaderWatermark(0, idle_at)], 5, [60]) == closed


def test_a_clock_that_is_set_back_does_not_prolong_the_wait_after_a_pause():
    bursts = Bursts(10_000).with_records(500_000, 1).with_records(503_000, 2)
    assert bursts.with_records(100_000, 3).ceiling(110_000) == AFTER_ALL


def test_doubt_ends_idleness_at_once_but_not_the_wait():
    idleness = Idleness(1000)
    idleness.disturb(PARTITION, 0)
    idleness.confirm(PARTITION, 1000, 1000)
    idleness.unconfirm(PARTITION)
    assert idleness.idle_at(PARTITION, 1001) is None
    idleness.confirm(PARTITION, 1002, 1002)
    assert idleness.idle_at(PARTITION, 1003) == 1002


def test_a_slow_answer_holds_until_the_next_can_have_come():
    idleness = Idleness(0)
    idleness.confirm(PARTITION, 0, 3000)
    assert idleness.idle_at(PARTITION, 8000) == 0
