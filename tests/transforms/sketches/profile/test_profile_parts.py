"""Each part of a Profile against a few lines of plain Python."""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.sketches import Profile, hash_keys
from beam_moments.transforms.sketches.counting.counters import Counters, precise_sum
from beam_moments.transforms.sketches.counting.exact_table import ExactTable, ascending_order, find
from beam_moments.transforms.sketches.profile.heavy_keys import HeavyKeys
from beam_moments.transforms.sketches.serde.packing import read_counts, write_counts
from beam_moments.transforms.sketches.serde.stored import Reader, Writer
from tests.transforms.sketches.streams import counts_of, fed, zipf


def read_back(write):
    body = Writer()
    write(body)
    return Reader(memoryview(b"".join(body.parts)))


@given(st.lists(st.lists(st.tuples(st.text("aé", max_size=30), st.integers(1, 9)), min_size=1)))
def test_the_table_counts_as_a_dictionary_does_until_it_is_full(batches):
    table, expected = ExactTable(20), Counter()
    for batch in batches:
        keys, weights = zip(*batch, strict=True)
        stop = table.add(hash_keys(keys), np.array(weights, float))
        for key, weight in batch[:stop]:
            expected[key] += weight
        assert stop == len(batch) or (len(expected) == 20 and keys[stop] not in expected)
    labels = [table.labels.text(row, 0) for row in range(table.size)]
    assert list(zip(labels, table.counts()[0], strict=True)) == list(expected.items())


@given(*[st.lists(st.integers(0, 40) | st.integers(0, 2**64 - 1), unique=True)] * 2)
def test_find_gives_the_positions_that_a_list_gives(wanted, among):
    positions = find(np.array(wanted, np.uint64), np.array(among, np.uint64))
    assert positions.tolist() == [among.index(key) if key in among else -1 for key in wanted]


@pytest.mark.parametrize("below", [2**64, 2**20, 300])
def test_hashes_are_put_in_order_even_if_only_their_low_bits_differ(below):
    hashes = np.random.default_rng(0).integers(below, size=1000, dtype=np.uint64)
    assert hashes[ascending_order(hashes)].tolist() == sorted(hashes.tolist())


@given(st.lists(st.dictionaries(st.integers(0, 30), st.integers(1, 9))))
def test_heavy_keys_merge_as_space_saving_does(shards):
    summary = HeavyKeys(np.empty(0, np.uint64), np.empty(0), np.empty(0))
    bounds, floor = {}, 0
    for shard in shards:
        counts = np.array(list(shard.values()), float)
        summary = summary.merged(HeavyKeys(np.array(list(shard), np.uint64), counts, counts), 5)
        for key, count in shard.items():
            bounds[key] = [bound + count for bound in bounds.get(key, (0, floor))]
        floor = max([floor, *sorted(upper for _, upper in bounds.values())[:-5]])
        bounds = {key: pair for key, pair in sorted(bounds.items()) if pair[1] > floor}
    assert summary.floor == floor
    assert summary.hashes.tolist() == list(bounds)
    assert np.column_stack([summary.lower, summary.upper]).tolist() == list(bounds.values())


@pytest.mark.parametrize("kinds", [1, 3, 50, 10**9])
@pytest.mark.parametrize("busy_every", [1, 2, 7, 8])
def test_the_floor_is_the_first_count_that_finds_no_room(kinds, busy_every):
    # Busy keys at regular places mislead a pivot that is chosen at regular places.
    counts = np.random.default_rng(0).integers(1, kinds + 1, 2048).astype(float)
    counts[::busy_every] += 100
    empty = HeavyKeys(np.empty(0, np.uint64), np.empty(0), np.empty(0))
    for capacity in (16, 255, 256, 1024, 2047):
        merged = empty.merged(HeavyKeys(np.arange(2048, dtype=np.uint64), counts, counts), capacity)
        assert merged.floor == sorted(counts)[-capacity - 1]


@pytest.mark.parametrize("exponent", [0, 0.7, 1.3])
def test_after_any_merges_the_sample_is_exact_and_every_level_bounds_its_keys(exponent):
    stream = zipf(exponent, 20_000, 40_000)
    shards = [fed(Profile(sample=64, heavy=32), part) for part in np.split(stream, [9, 400, 5000])]
    merged = shards[1]
    for shard in (shards[3], shards[0], shards[2]):
        merged.merge(shard)
    summary, counts = merged._finished(), counts_of(hash_keys(stream).hashes)

    smallest = sorted(counts)[:65]
    assert [*summary.sample.hashes.tolist(), summary.sample.theta] == smallest
    assert summary.sample.counts.tolist() == [counts[key] for key in smallest[:64]]
    assert 4.0 ** -len(summary.levels) > summary.sample.rate >= 4.0 ** -(len(summary.levels) + 1)
    for depth, level in enumerate([summary.heavy, *summary.levels]):
        within = {key: count for key, count in counts.items() if key < 2**64 / 4**depth}
        assert level.floor <= sum(within.values()) / 32
        for key, lower, upper in zip(level.hashes.tolist(), level.lower, level.upper, strict=True):
            assert lower <= within.pop(key) <= upper <= lower + level.floor
        assert max(within.values()) <= level.floor


@given(
    st.lists(st.tuples(st.integers(0, 39), st.integers(-(2**95), 2**95).map(float)), max_size=30)
)
def test_counters_add_integers_exactly_and_their_bytes_ignore_the_order(updates):
    forwards, backwards, expected = Counters(40), Counters(40), [0] * 40
    for cell, amount in updates:
        forwards.add(np.array([cell]), np.array([amount]))
        expected[cell] += int(amount)
    for cell, amount in reversed(updates):
        backwards.add(np.array([cell]), np.array([amount]))
    first, second = read_back(forwards.write), read_back(backwards.write)
    assert first.raw(first.remaining) == second.raw(second.remaining)

    loaded = Counters(40)
    loaded.read(read_back(forwards.write))
    assert loaded.floats().tolist() == list(map(float, expected))
    loaded.add(np.arange(40), -loaded.floats())
    assert loaded.floats().tolist() == [total - int(float(total)) for total in expected]


@given(st.lists(st.floats(1e-3, 1e9)))
def test_a_precise_sum_is_good_to_30_digits(amounts):
    total, exact = precise_sum(np.array(amounts)), sum(map(Fraction, amounts))
    assert abs(sum(map(Fraction, total)) - exact) <= exact / 10**30


@pytest.mark.parametrize("length", [63, 64, 65, 10_001])
def test_so_is_a_long_one_of_several_arrays(length):
    amounts = np.random.default_rng(1).lognormal(5, 4, length)
    parts = amounts, amounts[::3]
    exact = sum(map(Fraction, np.concatenate(parts)))
    assert abs(sum(map(Fraction, precise_sum(*parts))) - exact) <= exact / 10**30


@pytest.mark.parametrize(
    ("counts", "width"),
    [
        ([0, 0], 0),
        ([0, 255], 1),
        ([-128, 127], 1),
        ([-1, 128], 2),
        ([1, 65_536], 4),
        ([0.5, 3], 4),
        ([2**32, 1], 4),
        ([2**32 + 1, 1], 8),
        ([0.1, 1], 8),
        ([1e100, 1], 8),
    ],
)
def test_counts_are_stored_without_loss_in_the_narrowest_type(counts, width):
    body = read_back(lambda body: write_counts(body, np.array(counts, float)))
    assert body.remaining == 1 + 2 * width
    assert read_counts(body, 2).tolist() == counts
