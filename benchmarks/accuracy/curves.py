"""Error against a sketch's size, and against the length of the stream."""

from dataclasses import dataclass
from typing import Any

from benchmarks.accuracy.streams import SHAPES, stream
from benchmarks.accuracy.theory import standard_error
from benchmarks.accuracy.trials import Case, run_trials

_EPSILONS = (0.4, 0.2, 0.1, 0.05)
_GROUPS = (1, 7, 31, 127)
_LENGTHS = (30, 300, 3_000, 30_000, 300_000)
# The records that one shape of one point may take, over all its trials.
_WORK = {False: 15_000_000, True: 600_000}
_FEWEST_TRIALS = 5


@dataclass(frozen=True)
class Point:
    case: str
    shape: str
    records: int
    trials: int
    stored_bytes: int
    error: float
    covered: float
    theory: float | None


def against_size(case: Case, trials: int) -> list[Point]:
    """`trials` are shared among the shapes."""
    records = 2_000 if case.slow else 20_000
    if case.estimator.sizes is None:
        sizes = [{"groups": groups} for groups in _GROUPS]
    else:
        sizes = [_sized(case, epsilon) for epsilon in _EPSILONS]
    return [point for size in sizes for point in _points(case, size, records, trials)]


def against_length(case: Case, trials: int) -> list[Point]:
    size = _sized(case, 0.1)
    return [point for records in _LENGTHS for point in _points(case, size, records, trials)]


def _sized(case: Case, epsilon: float) -> dict[str, Any]:
    # A sampler sized for the streams' worst case would be too large to show any error.
    return case.sized(epsilon, 0.05, universe=10)


def _points(case: Case, parameters: dict[str, Any], records: int, trials: int) -> list[Point]:
    each = min(-(-trials // len(SHAPES)), _WORK[case.slow] // records)
    points = []
    for shape in SHAPES if each >= _FEWEST_TRIALS else ():
        data = stream(shape, records)
        outcomes = run_trials(case, parameters, data, each)
        points.append(
            Point(
                str(case),
                shape,
                records,
                each,
                outcomes.stored_bytes,
                outcomes.error,
                1 - outcomes.uncovered / each,
                standard_error(case.name, parameters, data),
            )
        )
    return points
