"""Checks every estimator's guarantee and draws its error. Exits with 1 if a guarantee fails."""

import argparse
import dataclasses
import json
import sys
import time
from pathlib import Path

from benchmarks.accuracy import curves, plots
from benchmarks.accuracy.guarantees import Verdict, judge
from benchmarks.accuracy.peers import compare_with_peers
from benchmarks.accuracy.streams import SHAPES
from benchmarks.accuracy.trials import Case, cases

EPSILON, DELTA = 0.1, 0.05

_ROOT = Path(__file__).resolve().parents[2]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="seeds for each measurement")
    parser.add_argument("--images", type=Path, default=_ROOT / "docs" / "images")
    parser.add_argument("--figures", type=Path, default=_ROOT / "build" / "accuracy.json")
    parser.add_argument("--no-plots", action="store_true", help="only check the guarantees")
    arguments = parser.parse_args()
    if arguments.trials < 20:
        parser.error("--trials must be at least 20")

    figures = {"guarantees": _guarantees(arguments.trials)}
    if not arguments.no_plots:
        figures |= _plots(arguments.trials, arguments.images)
    arguments.figures.parent.mkdir(parents=True, exist_ok=True)
    arguments.figures.write_text(json.dumps(figures, default=dataclasses.asdict, indent=1))
    print(f"\nEvery figure is in {arguments.figures}. CPU time: {time.process_time():.0f} s.")

    faults = [f"{v.case}, {v.shape}: {fault}" for v in figures["guarantees"] for fault in v.faults]
    print("\n".join(f"FAILED {fault}" for fault in faults) or "Every guarantee holds.")
    return 1 if faults else 0


def _guarantees(trials: int) -> list[Verdict]:
    print(f"for_error({EPSILON}, {DELTA}), {trials:,} seeds; each cell lists {', '.join(SHAPES)}\n")
    print("| Estimator | Stored bytes | Missed ε, % | Covered, % | Width ÷ needed |")
    print("|---|--:|---|---|---|")
    return [verdict for case in cases() for verdict in _row(case, trials)]


def _row(case: Case, trials: int) -> list[Verdict]:
    # The sampler's size grows with the number of keys, and so does the cost of a trial.
    records = 600 if case.estimator.one_pass else 2_000 if case.slow else 20_000
    row = [
        judge(case, shape, epsilon=EPSILON, delta=DELTA, records=records, trials=trials)
        for shape in SHAPES
    ]
    cells = (
        f"`{case}`",
        f"{max(v.stored_bytes for v in row):,}",
        ", ".join("-" if v.missed is None else f"{100 * v.missed:.1f}" for v in row),
        ", ".join(f"{100 * v.covered:.1f}" for v in row),
        ", ".join(f"{v.width_over_needed:.2f}" for v in row),
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    return row


def _plots(trials: int, folder: Path) -> dict[str, list]:
    folder.mkdir(parents=True, exist_ok=True)
    by_size = [point for case in cases() for point in curves.against_size(case, trials)]
    plots.draw_curves(by_size, "stored_bytes", "stored bytes", folder / "error-by-size.png")
    by_length = [point for case in cases() for point in curves.against_length(case, trials)]
    plots.draw_curves(by_length, "records", "records", folder / "error-by-length.png")
    peers = compare_with_peers(trials)
    plots.draw_peers(peers, folder / "error-beside-peers.png")
    print("\n| Sketch | Stored bytes | Error, % |\n|---|---|---|")
    for name in dict.fromkeys(point.name for point in peers):
        line = [point for point in peers if point.name == name]
        sizes = " / ".join(f"{point.stored_bytes:,}" for point in line)
        print(f"| {name} | {sizes} | {' / '.join(f'{100 * point.error:.2f}' for point in line)} |")
    return {"by_size": by_size, "by_length": by_length, "peers": peers}


if __name__ == "__main__":
    sys.exit(main())
