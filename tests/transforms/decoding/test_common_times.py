import random

import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.times import common
from beam_moments.transforms.decoding.times.reading import TimeReader

TIMES = [
    *("2024-02-29T23:59:59", "1969-12-31 00:00:01.5Z", "0001-01-01T00:30:00.123456+01:00"),
    *("2023-02-28T03:04:05-0330", "2024-11-03 01:30:00.25", "9999-12-31T23:10:00-01"),
    *("1700000000", "1700000000.1239", "1700000000123", "1700000000123456999"),
]


def read(values):
    millis, faults = TimeReader(None, "America/New_York", one_writer=False).read(values)
    return [fault or time for time, fault in zip(millis.tolist(), faults.tolist(), strict=True)]


def test_the_quick_way_agrees_with_the_layouts_on_whole_and_damaged_times(monkeypatch):
    generator, texts = random.Random(1), list(TIMES)
    for _ in range(3000):
        text = list(generator.choice(TIMES))
        at = generator.randrange(len(text) + 1)
        text[at : at + generator.randint(0, 2)] = generator.choice(["", *"0123469-+:.TZ x"])
        texts.append("".join(text))
    with monkeypatch.context() as patch:
        patch.setattr(common, "_WORTHWHILE_VALUES", 1)
        taken = [text for text in texts if common.read_common_times(pa.array([text]))]
        assert taken[: len(TIMES)] == TIMES
        assert len(taken) > 300
        quick = read(pa.array([None, *taken]))
    assert quick == read(pa.array([None, *taken]))


def test_a_time_is_not_taken_for_the_one_before_it(monkeypatch):
    first = TIMES[0]
    pairs = [
        pa.array([first, first[:at] + other + first[at + 1 :]])
        for at in range(len(first))
        for other in "019x"
    ]
    slow = list(map(read, pairs))
    monkeypatch.setattr(common, "_WORTHWHILE_VALUES", 1)
    assert list(map(read, pairs)) == slow


@pytest.mark.parametrize("first", [1_700_000_000, 1_700_000_000_123_456, 10**12 - 5, 20240101, -5])
def test_many_integers_read_as_few_do(first):
    values = pa.array([None, *range(first, first + 2500)])
    assert read(values) == read(values[:1250]) + read(values[1250:])


def test_many_counts_show_that_a_later_small_number_is_seconds():
    reader = TimeReader(None, None, one_writer=True)
    reader.read(pa.array(["1700000000"] * 2500))
    assert reader.read(pa.array(["45000"]))[0].tolist() == [45_000_000]
