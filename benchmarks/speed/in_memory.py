"""The sketches beside DataSketches, DuckDB and Beam, on keys that are already in memory."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import datasketches
import duckdb
import numpy as np
import pyarrow as pa
from apache_beam.transforms.stats import ApproximateUniqueCombineFn

from beam_moments.transforms import KmvFn
from beam_moments.transforms.sketches import HyperLogLog, Kmv, Profile
from benchmarks.speed import data
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first

_BATCH = 65_536


def _ours(kind: Callable[[], Any], keys: pa.Array, weights: np.ndarray | None = None) -> float:
    sketch = kind()
    for at in range(0, len(keys), _BATCH):
        sketch.update(
            keys.slice(at, _BATCH), None if weights is None else weights[at : at + _BATCH]
        )
    answer = sketch.estimate()
    return getattr(answer, "f0", answer).value


def _theta_and_frequent(keys: list[str], weights: list[int] | None) -> float:
    theta, frequent = datasketches.update_theta_sketch(13), datasketches.frequent_strings_sketch(12)
    count, list_key = theta.update, frequent.update
    if weights is None:
        for key in keys:
            count(key)
            list_key(key)
    else:
        for key, weight in zip(keys, weights, strict=True):
            count(key)
            list_key(key, weight)
    return theta.get_estimate()


def _one_sketch(kind: Callable[[int], Any], keys: list[str]) -> float:
    sketch = kind(12)
    update = sketch.update
    for key in keys:
        update(key)
    return sketch.get_estimate()


def _duckdb(query: str, **columns: Any) -> float:
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("events", pa.table(columns))
        return database.execute(query).fetchone()[0]


def _one_at_a_time(fn: beam.CombineFn, keys: list[str]) -> float:
    accumulator = fn.create_accumulator()
    for key in keys:
        accumulator = fn.add_input(accumulator, key)
    answer = fn.extract_output(accumulator)
    return getattr(answer, "value", answer)


def _rates(
    sides: dict[str, Callable[[], float]], ids: np.ndarray, rounds: int
) -> dict[str, list[float]]:
    """Records a second of CPU time in each round. Every side runs on one thread."""
    rates, truth = defaultdict(list), np.count_nonzero(np.bincount(ids))
    for _ in range(rounds):
        for name, side in sides.items():
            began = time.process_time()
            answer = side()
            rates[name].append(len(ids) / (time.process_time() - began))
            # DuckDB's sketch has 64 registers, and so a standard error of 13%.
            agree(f"F0 by {name}", answer, truth, 0.5 if "approx_" in name else 0.06)
    return rates


def profile_ratios(records: int, rounds: int) -> Iterator[Result]:
    """For each peer, the worst shape first."""
    shapes = {f"Zipf {z}": data.zipf_ids(records, z) for z in (0.6, 0.8, 1.0, 1.1)}
    shapes |= {"flat": data.zipf_ids(records, 0, 200_000), "all distinct": np.arange(records)}
    sizes = np.random.default_rng(2).lognormal(5, 1, records)
    whole = np.ceil(sizes).astype(np.int64)
    # DataSketches takes whole weights only, so it has those where the others have fractions.
    weightings = {"": None, ", whole weights": whole, ", fractional weights": sizes}
    names = "theta and frequent strings", "DuckDB's exact F0 and F2"
    results, listed_weights = defaultdict(list), whole.tolist()
    _ours(Profile, data.as_keys(shapes["all distinct"]), sizes)  # Loads the kernels.
    for shape, ids in shapes.items():
        arrow = data.as_keys(ids)
        listed = arrow.to_pylist()
        for weighting, weights in weightings.items():
            total, columns = ("count(*)", {}) if weights is None else ("sum(w)", {"w": weights})
            exact = f"SELECT count(*), sum(n * n) FROM (SELECT {total} n FROM events GROUP BY key)"
            peers = (
                partial(_theta_and_frequent, listed, None if weights is None else listed_weights),
                partial(_duckdb, exact, key=arrow, **columns),
            )
            sides = {"Profile": partial(_ours, Profile, arrow, weights)}
            rates = _rates(sides | dict(zip(names, peers, strict=True)), ids, rounds)
            for peer in names:
                work = f"`Profile` ÷ {peer}, {shape}{weighting}"
                results[peer].append(speed_ratio(work, rates["Profile"], rates[peer]))
    for found in results.values():
        yield from worst_first(found)


def distinct_counter_ratios(records: int, rounds: int) -> Iterator[Result]:
    """For each pair, the worse shape first."""
    results = defaultdict(list)
    for shape, ids in (("all distinct", np.arange(records)), ("Zipf", data.zipf_ids(records))):
        arrow = data.as_keys(ids)
        listed = arrow.to_pylist()
        sides = {
            "HyperLogLog": partial(_ours, HyperLogLog, arrow),
            "DataSketches' HLL": partial(_one_sketch, datasketches.hll_sketch, listed),
            "Kmv": partial(_ours, Kmv, arrow),
            "DataSketches' theta": partial(_one_sketch, datasketches.update_theta_sketch, listed),
            "DuckDB's `approx_count_distinct`": partial(
                _duckdb, "SELECT approx_count_distinct(key) FROM events", key=arrow
            ),
            "KmvFn": partial(_one_at_a_time, KmvFn(), listed),
            "Beam's `ApproximateUniqueCombineFn`": partial(
                _one_at_a_time, ApproximateUniqueCombineFn(4096, beam.coders.StrUtf8Coder()), listed
            ),
        }
        rates = _rates(sides, ids, rounds + 1)
        for a, b in [
            ("HyperLogLog", "DataSketches' HLL"),
            ("Kmv", "DataSketches' theta"),
            ("HyperLogLog", "DuckDB's `approx_count_distinct`"),
            ("Kmv", "DuckDB's `approx_count_distinct`"),
            ("KmvFn", "Beam's `ApproximateUniqueCombineFn`"),
        ]:
            # The first round loads the kernels.
            results[a, b].append(speed_ratio(f"`{a}` ÷ {b}, {shape}", rates[a][1:], rates[b][1:]))
    for found in results.values():
        yield from worst_first(found)


def measure(records: int, rounds: int) -> Iterator[Result]:
    yield from profile_ratios(records, rounds)
    yield from distinct_counter_ratios(records, rounds)
