"""python -m benchmarks.causes [--logs FOLDER]: the table of docs/evidence/accuracy.md."""

import argparse
import logging
from pathlib import Path

import numpy as np

from benchmarks.causes.planted import LOG_TIMES, PLANTED, read_log, spans_of
from benchmarks.causes.traffic import QUIET, generated


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path, help=f"a folder with {', '.join(LOG_TIMES)}")
    parser.add_argument("--trials", type=int, default=60, help="of each kind")
    parser.add_argument("--seed", type=int, default=1000, help="the first")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(options.seed, options.seed + options.trials)
    for kind in QUIET:
        named = sum(bool(generated(kind, seed).causes()) for seed in seeds)
        print(f"{kind.__name__}: a cause named in {named} of {len(seeds)}", flush=True)
    logs = [read_log(options.logs / name) for name in LOG_TIMES] if options.logs else []
    for plant in PLANTED if logs else ():
        first = whole = 0
        for seed in seeds:
            chance = np.random.default_rng(seed)
            traffic, truth = plant(spans_of(logs[seed % len(logs)], chance), chance)
            found = traffic.causes()
            first += bool(found) and found[0] in truth
            whole += sorted(found) == sorted(truth)
        print(f"{plant.__name__}: first in {first}, and all right in {whole}, of {len(seeds)}")


main()
