"""Sets the demo's estimates beside exact counts of what it sent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.pipelines.demo.traffic import Phase
from beam_moments.transforms.rows.row import Row, RowEstimate
from beam_moments.transforms.text.numbers import number_text

_SHOWN = {"f0": "distinct F0", "f2": "skew F2", "entropy": "entropy bits"}


def verdict(windows: Sequence[tuple[Row, Phase, NDArray[Any]]]) -> list[str]:
    """Each window comes with the users that were sent in it."""
    lines = [
        "",
        f"{'Estimates beside exact values':<29}"
        + "".join(f"{text:>23}" for text in _SHOWN.values()),
        f"{'window':<9}{'traffic':<20}" + f"{'estimate':>12}{'exact':>11}" * len(_SHOWN),
    ]
    held: list[bool] = []
    errors = []
    for row, phase, users in windows:
        truth = _exact(users)
        held += [
            _holds(row.estimates[n], v) for n, v in truth.items() if not row.estimates[n].exact
        ]
        errors.append(abs((row.estimates["f0"].value or 0) / truth["f0"] - 1))
        line = f"{row.window_start:%H:%M:%S} {phase.value:<20}"
        for name in _SHOWN:
            text = number_text if name != "entropy" else lambda value: f"{value:.3f}"
            mark = " " if _holds(row.estimates[name], truth[name]) else "*"
            line += f"{text(row.estimates[name].value):>12}{mark}{text(truth[name]):>10}"
        lines.append(line)
    whole = sum(row.estimates["f1"].value == len(users) for row, _, users in windows)
    return [
        *lines,
        f"F1 is exact in {whole} of {len(windows)} windows; F0 is at most {max(errors):.1%} off.",
        f"{sum(held)} of {len(held)} intervals for F0, F2, F3, F∞ and entropy hold the truth; "
        "each promises 95%." + " * is a miss." * any("*" in line for line in lines),
    ]


def _exact(users: NDArray[Any]) -> dict[str, float]:
    counts = np.unique(users, return_counts=True)[1].astype(float)
    shares = counts / counts.sum()
    return {
        "f0": len(counts),
        "f2": float((counts**2).sum()),
        "f3": float((counts**3).sum()),
        "f_inf": float(counts.max()),
        "entropy": float(-(shares * np.log2(shares)).sum()),
    }


def _holds(estimate: RowEstimate, truth: float) -> bool:
    if estimate.exact:
        return bool(np.isclose(estimate.value or 0, truth))
    return (estimate.lower or 0) <= truth <= (np.inf if estimate.upper is None else estimate.upper)
