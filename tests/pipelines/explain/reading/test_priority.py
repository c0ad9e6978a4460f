import numpy as np
import pyarrow as pa
import pytest

from beam_moments.pipelines.explain.reading.priority import PrioritySample, priorities


def sampled(weights, part=0, batch=100, rows=50, most_bytes=10**9, sizes=None, order=None):
    """Returns the positions that were kept, and their chances."""
    sample = PrioritySample(rows, most_bytes)
    order = np.arange(len(weights)) if order is None else order
    for start in range(0, len(order), batch):
        own = order[start : start + batch]
        ranks = priorities(weights[own], np.full(len(own), part), own)
        own, ranks = own[ranks > sample.threshold], ranks[ranks > sample.threshold]
        texts = [[b"x" * (0 if sizes is None else sizes[at])] for at in own]
        columns = {"at": own, "priority": ranks, "texts": pa.array(texts, pa.list_(pa.binary()))}
        sample.add({name: pa.array(values) for name, values in columns.items()})
    kept = np.sort(sample.rows()["at"].to_numpy())
    return kept, sample.chances(weights[kept])


def test_what_just_fits_is_kept_whole():
    kept, chances = sampled(np.linspace(0.001, 9, 50))
    assert (kept.tolist(), set(chances)) == (list(range(50)), {1})
    assert len(sampled(np.ones(51))[0]) == 50


def test_the_sample_depends_on_neither_order_nor_batches():
    random = np.random.default_rng(1)
    weights, sizes = random.pareto(1.5, 3000), random.integers(500, size=3000)
    limits = {"sizes": sizes, "most_bytes": 9000}
    one = sampled(weights, batch=3000, **limits)
    other = sampled(weights, batch=7, order=random.permutation(3000), **limits)
    assert [each.tolist() for each in one] == [each.tolist() for each in other]
    assert 8000 < sizes[one[0]].sum() + 24 * len(one[0]) <= 9000


@pytest.mark.parametrize("limit", [{"rows": 10}, {"most_bytes": 3000}])
def test_weight_over_chance_is_unbiased(limit):
    weights = np.random.default_rng(2).pareto(1.2, 200) + 0.1
    sizes = np.where(np.arange(200) % 2, 500, 10)
    sums = []
    for part in range(500):
        kept, chances = sampled(weights, part, 200, sizes=sizes, **limit)
        sums.append([(weights[kept] / chances)[kept % 2 == odd].sum() for odd in (0, 1)])
    errors = np.mean(sums, axis=0) - [weights[::2].sum(), weights[1::2].sum()]
    assert (abs(errors) < 3 * np.std(sums, axis=0) / len(sums) ** 0.5).all()
