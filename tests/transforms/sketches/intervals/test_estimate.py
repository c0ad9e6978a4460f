import math
import operator

import numpy as np
import pytest

from beam_moments.transforms.sketches import Estimate


def test_an_estimate_converts_to_its_value():
    assert (float(Estimate(2.5, 1, 4)), int(Estimate(2.5, 1, 4))) == (2.5, 2)
    assert int(Estimate.exactly(2**80 + 1)) == 2**80 + 1
    assert type(float(Estimate.exactly(3))) is float


def test_an_estimate_has_the_method_by_which_beam_yaml_logs_it():
    assert Estimate(2, 1, 4)._asdict() == {"value": 2, "lower": 1, "upper": 4, "exact": False}


def test_an_estimate_is_formatted_and_rounded_as_its_value():
    rough = Estimate(12345.678, 12000, 13000)
    assert f"{rough:.0f} {rough:,.1f} {rough:,d} {rough:>10}" == "12346 12,345.7 12,346  12345.678"
    assert (round(rough), round(rough, 1), type(round(rough))) == (12346, 12345.7, int)
    assert f"{Estimate.exactly(2**70 + 1):d}" == str(2**70 + 1)
    assert f"{rough}" == repr(rough)


@pytest.mark.parametrize("name", ["lt", "le", "gt", "ge", "eq", "ne"])
@pytest.mark.parametrize("number", [1, 2, 2.0, np.int64(2), np.float64(2), 3.5, math.inf])
def test_an_estimate_compares_with_a_number_as_its_value_does(name, number):
    compare, estimate = getattr(operator, name), Estimate(2, 0, 9)
    assert compare(estimate, number) == compare(2, number)
    assert compare(number, estimate) == compare(number, 2)


def test_estimates_are_ordered_by_value_and_equal_only_with_equal_bounds():
    wide, narrow, high = Estimate(2, 0, 9), Estimate(2, 1, 3), Estimate.exactly(3)
    assert sorted([high, wide]) == [wide, high] and wide <= narrow <= wide
    assert wide != narrow and wide != "2" and high != Estimate(3, 3, 3)
    assert len({wide, narrow, Estimate(2, 0, 9)}) == 2 and wide in {2}
    with pytest.raises(TypeError):
        _ = wide < "3"
