"""No answer is impossible given the others, on random streams in sketches of random sizes."""

import math
from itertools import pairwise

import numpy as np
import pytest

from beam_moments.transforms.sketches import Profile, from_bytes, hash_keys
from beam_moments.transforms.sketches.profile.limits import flattest_sum
from tests.transforms.sketches.streams import fed

PARTS = ("value", "lower", "upper")
OPPOSITE = {"value": "value", "lower": "upper", "upper": "lower"}


def ascending(*numbers):
    """Fractions are stored to seven digits."""
    return all(a <= b + 1e-5 * abs(b) + 1e-300 for a, b in pairwise(numbers))


def random_profile(random, parameters):
    size = int(parameters["sample"] * random.choice([0.1, 1.1, 3, 30]))
    keys = [
        np.arange(size),
        np.arange(size).repeat(3),
        random.integers(size, size=4 * size),
        random.zipf(1.2, 4 * size),
    ][random.integers(4)] + random.choice([0, 0, size // 2, 10**6])
    if random.random() < 0.5:
        hot = np.arange(random.choice([1, 3, 40])).repeat(random.choice([2, 12, 300]))
        keys = np.insert(keys, random.integers(len(keys)), -1 - hot)
    if random.random() < 0.5:
        keys = random.permutation(keys)
    weights = [
        np.ones(len(keys)),
        np.ones(len(keys)),
        np.full(len(keys), random.choice([0.1, 1e-9, 7, 1e20])),
        random.lognormal(0, 2, len(keys)),
        random.integers(1, 1000, len(keys)),
    ][random.integers(5)]
    hashed, whole = hash_keys(keys), Profile(**parameters)
    for rows in np.array_split(np.arange(len(keys)), random.choice([1, 2, 9])):
        part = fed(Profile(**parameters), hashed.take(rows), weights[rows])
        whole.merge(from_bytes(part.to_bytes()))
    return whole, bool((weights % 1 == 0).all())


def random_cases(batch, count):
    for seed in range(batch * count, (batch + 1) * count):
        random = np.random.default_rng(seed)
        sample, heavy = (int(random.choice([16, 64, 256])) for _ in range(2))
        yield seed, random, {"sample": sample, "heavy": heavy, "seed": seed}


@pytest.mark.parametrize("batch", range(3))
def test_a_reports_values_fit_together_and_so_do_its_bounds(batch):
    for seed, random, parameters in random_cases(batch, 70):
        profile, whole = random_profile(random, parameters)
        confidence = random.choice([0.5, 0.95, 0.999])
        report = profile.estimate(confidence)
        root, between, f4 = (profile.moment(k, confidence) for k in (0.5, 1.5, 4))
        answers = [value for name, value in vars(report).items() if name not in ("top", "missing")]
        assert all(e.lower <= e.value <= e.upper for e in [*answers, root, between, f4]), seed
        for part in PARTS:
            f0, f1, f2, f3, largest, bits, effective = (getattr(e, part) for e in answers)
            other_f0, other_f2 = (getattr(e, OPPOSITE[part]) for e in (report.f0, report.f2))
            case = seed, part
            assert ascending(f1**2 / other_f0, f2, f1 * largest), case
            assert ascending(f2**2 / f1, f3, f2 * largest), case
            assert ascending(f1 / other_f0, largest, min(f1, f2**0.5, f3 ** (1 / 3))), case
            assert ascending(1, effective, 2**bits, f0), case
            assert effective == pytest.approx(f1**2 / other_f2, rel=1e-5), case
            assert ascending(getattr(root, part), math.sqrt(f0 * f1)), case
            assert ascending(getattr(between, part), math.sqrt(f1 * f2)), case
            assert ascending(largest**4, getattr(f4, part), f2 * largest**2), case
            if whole and f1 < 2**53:
                assert f0 <= f1 <= f2 <= f3, case
        counts = [key.count for key in report.top]
        assert counts == sorted(counts, reverse=True), seed
        assert ascending(sum(counts), report.f1.value), seed
        assert ascending(sum(count**2 for count in counts), report.f2.value), seed
        assert len(counts) <= report.f0.lower, seed
        if whole:
            assert ascending(report.f0.value - len(counts) + sum(counts), report.f1.value), seed
        for key in report.top:
            assert key.lower <= key.count <= key.upper <= report.f_inf.upper, seed
            assert key.lower <= report.f_inf.lower, seed
        assert not counts or counts[0] == report.f_inf.value, seed


@pytest.mark.parametrize("batch", range(3))
def test_a_comparison_fits_together_and_fits_both_reports(batch):
    for seed, random, parameters in random_cases(batch, 50):
        (a, whole_a), (b, whole_b) = (random_profile(random, parameters) for _ in range(2))
        found, x, y = a.compare(b), a.estimate(), b.estimate()
        answers = found.shared, found.new, found.lost, found.jaccard, found.join_size
        assert all(0 <= e.lower <= e.value <= e.upper for e in answers), seed
        for part in PARTS:
            shared, new, lost, jaccard, join = (getattr(e, part) for e in answers)
            before, after = getattr(x.f0, part), getattr(y.f0, part)
            case = seed, part
            assert ascending(max(shared, lost), before), case
            assert ascending(max(shared, new), after), case
            assert jaccard <= 1 and (jaccard > 0) <= (shared > 0) == (join > 0), case
            assert ascending(shared * (whole_a and whole_b), join), case
            assert ascending(join**2, getattr(x.f2, part) * getattr(y.f2, part)), case
            assert ascending(join, x.f1.value * getattr(y.f_inf, part)), case
        shared, new, lost, jaccard, _ = (e.value for e in answers)
        assert jaccard == pytest.approx(shared / (shared + new + lost)), seed
        if new or lost:
            assert (shared + lost, shared + new) == pytest.approx((x.f0.value, y.f0.value)), seed
        for key in found.moved:
            assert key.change.value == pytest.approx(key.after.value - key.before.value), seed
            for count, side in ((key.before, x), (key.after, y)):
                assert count.lower <= count.value <= count.upper, seed
                assert all(ascending(getattr(count, p), getattr(side.f_inf, p)) for p in PARTS)


@pytest.mark.parametrize(
    ("busiest", "counts"),
    [([], [5] * 4), ([11], [11, 3, 3, 3]), ([8, 6, 2], [8, 6, 3, 3]), ([5] * 6, [5] * 4)],
)
def test_the_flattest_stream_keeps_the_keys_that_are_above_the_rest(busiest, counts):
    found = flattest_sum(np.square, 20, 4, np.array(busiest, float))
    assert found == sum(count**2 for count in counts)
