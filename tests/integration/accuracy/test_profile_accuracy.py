"""Profile on the streams of the accuracy table. Every trial has its own seed, so they pool."""

import numpy as np
import pytest

from benchmarks.accuracy.profile_streams import STREAMS
from benchmarks.accuracy.profile_table import RECORDS, TARGETS, TITLES, trials
from tests.transforms.sketches.streams import least_successes

# docs/evidence/accuracy.md names these, where the busiest keys are barely above the floor.
BEYOND_TARGET = {
    "roll-up of 100 steady windows, Zipf 0.4": {"f3", "top"},
    "roll-up with a burst, lognormal weights": {"top"},
    "flat, lognormal weights": {"top"},
}


def test_default_sizes_meet_the_targets():
    found = [
        (name, outcomes)
        for number, name in enumerate(STREAMS)
        for outcomes in trials(name, RECORDS, range(3 * number, 3 * number + 3))
    ]
    for measure, target in TARGETS.items():
        errors = np.array(
            [
                each[measure].error
                for name, each in found
                if measure not in BEYOND_TARGET.get(name, ())
            ]
        )
        assert np.count_nonzero(errors <= target) >= least_successes(len(errors), 0.95), measure
        # A target that holds 95% of the time is two standard errors or more. Twice that is
        # passed once in 15,000 trials, which so few trials could not otherwise show.
        assert errors.max() <= 2 * target, (measure, errors)


@pytest.mark.parametrize(("sample", "heavy", "records"), [(1024, 512, 60_000), (64, 32, 5000)])
def test_intervals_cover_in_small_sketches(sample, heavy, records):
    found = [
        outcomes
        for number, name in enumerate(STREAMS)
        for outcomes in trials(
            name, records, range(20 * number, 20 * number + 20), sample=sample, heavy=heavy
        )
    ]
    for measure in TITLES:
        needed = len(found) if measure in ("top", "f_inf") else least_successes(len(found), 0.95)
        assert sum(each[measure].covered for each in found) >= needed, measure
