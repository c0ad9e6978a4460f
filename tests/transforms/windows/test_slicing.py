from collections import Counter

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.windows.slicing import LAST_TIME, Timing, WindowSpec, split_by_window


def stamped(times, **columns):
    return pa.record_batch(
        {"timestamp": pa.array(times, pa.int64()).cast(pa.timestamp("ms", "UTC")), **columns}
    )


def placed(polled):
    """How often each (time, window end) occurs."""
    return Counter(
        (time, end)
        for windowed in polled.windowed_batches
        for time in windowed.batch["timestamp"].cast(pa.int64()).to_pylist()
        for end in windowed.ends
    )


@given(st.lists(st.integers(-300, 300)), st.integers(1, 40), st.integers(0, 60), st.integers(0, 40))
def test_each_record_is_in_exactly_the_windows_that_hold_it(times, period, extra, offset):
    size = period + extra
    starts = range(offset - 500 * period, 301, period)
    expected = Counter(
        (t, start + size) for t in times for start in starts if start <= t < start + size
    )
    assert (
        placed(split_by_window(stamped(times), Timing(WindowSpec(size, period, offset))))
        == expected
    )


def test_bad_times_and_times_outside_the_run_are_counted_apart():
    times = [None, None, LAST_TIME + 1, LAST_TIME, -(2**61), 5, 10, 19, 20]
    batch = stamped(times, undecodable=[True] + [False] * 8)
    polled = split_by_window(batch, Timing(WindowSpec(10, 10), since=10, until=20))
    assert (polled.read, polled.undecodable, polled.bad_time, polled.outside) == (7, 1, 4, 2)
    assert placed(polled) == {(10, 20): 1, (19, 20): 1}


@pytest.mark.parametrize(
    ("size", "period", "cause"), [(10, 20, "longer"), (1001, 1, "1,000"), (0, 0, "millisecond")]
)
def test_a_grid_that_would_lose_records_or_pass_the_limit_is_refused(size, period, cause):
    with pytest.raises(ValueError, match=cause):
        WindowSpec(size, period)
