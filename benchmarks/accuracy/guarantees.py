"""Does each estimator keep its word after merging? Misses of ε, coverage, and interval width."""

from dataclasses import dataclass

from scipy import stats

from benchmarks.accuracy.streams import stream
from benchmarks.accuracy.theory import needed_width
from benchmarks.accuracy.trials import Case, run_trials

CONFIDENCE = 0.95
WIDEST = 2.0
# The chance that one check fails an estimator which is exactly on its limit.
FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class Verdict:
    case: str
    shape: str
    records: int
    trials: int
    stored_bytes: int
    error: float
    # None for an estimator without `for_error`.
    missed: float | None
    covered: float
    width_over_needed: float
    faults: tuple[str, ...]


def judge(
    case: Case, shape: str, *, epsilon: float, delta: float, records: int, trials: int
) -> Verdict:
    data = stream(shape, records)
    parameters = case.sized(epsilon, delta, universe=len(data.counts))
    outcomes = run_trials(case, parameters, data, trials)
    misses = outcomes.misses(epsilon) if case.estimator.sizes else None
    width = outcomes.width / needed_width(case.name, parameters, data)
    faults = []
    if misses is not None and misses > most_failures(trials, delta):
        faults.append(f"missed ε in {misses} of {trials} trials")
    if outcomes.uncovered > most_failures(trials, 1 - CONFIDENCE):
        faults.append(f"the interval missed in {outcomes.uncovered} of {trials} trials")
    if not width <= WIDEST:
        faults.append(f"the interval is {width:.2f} times as wide as theory needs")
    return Verdict(
        str(case),
        shape,
        records,
        trials,
        outcomes.stored_bytes,
        outcomes.error,
        None if misses is None else misses / trials,
        1 - outcomes.uncovered / trials,
        float(width),
        tuple(faults),
    )


def most_failures(trials: int, rate: float) -> int:
    return int(stats.binom.isf(FALSE_ALARM, trials, rate))
