"""Ratios with their spread, and the table that shows them."""

import statistics
from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    work: str
    # One figure for each round, in which both sides ran one after the other.
    figures: list[float]
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def median(self) -> float:
        return statistics.median(self.figures)

    def line(self) -> str:
        spread = f" ({min(self.figures):.3g} to {max(self.figures):.3g})" * (len(self.figures) > 1)
        target = "none"
        if self.at_least is not None:
            target = (
                f"≥ {self.at_least:g}, {'met' if self.median >= self.at_least else '**missed**'}"
            )
        elif self.at_most is not None:
            target = f"≤ {self.at_most:g}, {'met' if self.median <= self.at_most else '**missed**'}"
        return f"| {self.work} | {self.median:.3g}{self.unit}{spread} | {target} | {self.detail} |"


HEADER = "| Work | Median (range) | Target | Million a second |\n|---|---|---|---|"


def speed_ratio(
    work: str, ours: list[float], theirs: list[float], at_least: float | None = None
) -> Result:
    """From the rates of both sides in each round."""
    rates = " and ".join(f"{statistics.median(side) / 1e6:.3g}" for side in (ours, theirs))
    return Result(
        work, [a / b for a, b in zip(ours, theirs, strict=True)], at_least=at_least, detail=rates
    )


def agree(what: str, estimate: float, truth: float, within: float = 0.0) -> None:
    """A fast wrong answer is no result."""
    if abs(estimate - truth) > within * truth:
        raise SystemExit(f"the answers disagree on {what}: {estimate:,} and {truth:,}")
