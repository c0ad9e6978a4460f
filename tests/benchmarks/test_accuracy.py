"""A quick version of the accuracy report's checks, and proof that they can fail."""

import pytest

from beam_moments.transforms.sketches import Estimate, Kmv
from benchmarks.accuracy.guarantees import judge
from benchmarks.accuracy.streams import SHAPES
from benchmarks.accuracy.trials import Case, cases


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("case", cases(), ids=str)
def test_the_guarantee_holds_after_merging(case, shape):
    records = 300 if case.slow else 3000
    assert not judge(case, shape, epsilon=0.25, delta=0.05, records=records, trials=100).faults


@pytest.mark.parametrize(
    ("value", "lower", "upper", "fault"),
    [(1.2, 0.8, 1.2, "missed ε"), (1, 0.95, 1.05, "interval missed"), (1, 0.4, 1.6, "as wide")],
)
def test_a_biased_overconfident_or_vague_estimator_fails(monkeypatch, value, lower, upper, fault):
    def spoilt(sketch, honest=Kmv.estimate):
        keys = honest(sketch).value
        return Estimate(value * keys, lower * keys, upper * keys)

    monkeypatch.setattr(Kmv, "estimate", spoilt)
    verdict = judge(Case("kmv"), "flat", epsilon=0.25, delta=0.05, records=3000, trials=100)
    assert fault in " ".join(verdict.faults)
