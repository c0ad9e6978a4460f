import math

import apache_beam as beam
import msgspec
import pytest

from beam_moments.transforms.rows.beam.moments_row import flattened
from beam_moments.transforms.rows.conversion import to_row
from beam_moments.transforms.rows.row import RowEstimate
from tests.pipelines.sketched_rows import sketched

ROW = sketched(0, "aaabbc")
FLAT = flattened(ROW, ROW.window_start.isoformat(), ROW.window_end.isoformat())


@pytest.mark.parametrize("value", [FLAT, FLAT.to_dict(), beam.Row(**FLAT._asdict())], ids=range(3))
def test_every_form_of_a_moments_row_gives_the_row_that_it_was_made_from(value):
    expected = msgspec.structs.replace(ROW, source="job", confidence=0.0)
    assert to_row(value, "job").to_json() == expected.to_json()


def test_the_commands_own_row_keeps_its_source_and_confidence():
    assert to_row(msgspec.json.decode(ROW.to_json()), "job") == ROW


def test_bounds_that_meet_in_an_estimated_row_are_exact_only_where_they_are_certain():
    estimates = to_row(FLAT._replace(exact=False, f3_upper=math.inf)).estimates
    assert {name for name, each in estimates.items() if each.exact} == {"f1", "f_inf"}
    assert estimates["f3"] == RowEstimate(36, 36, None, False)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"records": -1}, "negative"),
        ({"f2": "many"}, "f2"),
        ({"window_end": None}, "a start and a later end"),
        ({"top": [{"key": "a", "count": math.nan, "lower": 1, "upper": 1}]}, "range"),
        ({"estimates": [{"name": "f0", "value": 1, "lower": 1, "upper": 1}]}, "two estimates"),
    ],
)
def test_a_damaged_moments_row_is_refused_with_the_cause(changes, reason):
    with pytest.raises(ValueError, match=reason):
        to_row(FLAT.to_dict() | changes)
