"""Which records are read, and how the first of them is described."""

import gzip
from collections import Counter

import numpy as np
import pytest

from beam_moments.pipelines.lag.backlog import Summariser
from beam_moments.pipelines.lag.next_record import describe_value
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from tests.pipelines.lag.logs import backlog, backlogs, read, zipf


def test_groups_at_different_offsets_get_exact_counts_from_one_read():
    keys, starts = zipf(np.random.default_rng(0), 9000), [0, 1, 4097, 8000, 8999]
    for start, summary in backlogs(keys, starts).items():
        counts = Counter(keys[start:].tolist())
        assert (summary.sliced, summary.head[0], summary.due) == (False, start, 9000)
        assert summary.row.estimates["f2"].value == sum(n * n for n in counts.values())
    assert read(keys, starts)[1] == len(keys)


def test_a_sample_stays_even_where_another_group_has_more_of_it_read():
    keys = np.arange(200_000) // 50_000
    summary = backlogs(keys, [0, 195_000], records=20_000)[0]
    assert summary.sliced
    shares = [each.count / summary.row.records for each in summary.row.top]
    assert shares == pytest.approx([0.25] * 4, abs=0.05)


def test_slices_skip_most_of_a_large_backlog():
    assert read(np.arange(300_000), [1000], records=5000, batch=100)[1] < 12_000


def test_large_records_after_small_ones_stay_within_the_bytes():
    values = [b"x"] * 5000 + [bytes(10_000)] * 3000
    reading, _ = read(np.arange(8000), [5000], values=values, size=2**21, batch=10)
    assert sum(batch.nbytes for batch in reading.batches) <= 2**21
    assert reading.batches[-1]["offset"][0].as_py() > 7000


def test_the_first_record_is_found_though_no_slice_holds_one():
    summary = backlog(["a", "b"], 1, offsets=[0, 999_999], records=500)
    assert (summary.head, summary.sliced) == ((999_999, "key b, 2 B"), True)


def test_the_first_record_has_no_key_text_with_top_0():
    assert backlog(["a", "secret"], 1, top=0).head == (1, "2 B")


def test_headers_are_read_for_the_first_records_key_though_no_field_needs_them():
    formats = RecordFormats(key_format="avro", schema_registry="http://127.0.0.1")
    assert Summariser(Selection(("@partition",)), formats, 1).uses_headers


@pytest.mark.parametrize(
    ("value", "neighbour", "text"),
    [
        (b'{"a": 2}', b'{"a": 1}', "8 B"),
        (b'{"a": ', b'{"a": 1}', "6 B, not JSON"),
        (b'"\xff"', b'{"a": 1}', "3 B, not JSON"),
        (b"plain", b"text", "5 B"),
        (b"{}", b"\0\0\0\0\1abc", "2 B, not in the registry's format"),
        (bytes(2_100_000), b"\0\0\0\0\1abc", "2.1 MB (usually 8 B)"),
        (gzip.compress(b"{}"), b"{}", "22 B, not JSON: it is compressed with gzip"),
        (None, b"{}", "no value (a tombstone)"),
    ],
)
def test_a_value_is_described_by_how_it_differs_from_its_neighbours(value, neighbour, text):
    assert describe_value(value, [neighbour] * 5) == text
