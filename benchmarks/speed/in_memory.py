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
from benchmarks.speed.results import Result, agree, speed_ratio

_BATCH = 65_536


def _ours(kind: Callable[[], Any], keys: pa.Array) -> float:
    sketch = kind()
    for at in range(0, len(keys), _BATCH):
        sketch.update(keys.slice(at, _BATCH))
    answer = sketch.estimate()
    return getattr(answer, "f0", answer).value


def _theta_and_frequent(keys: list[str]) -> float:
    theta, frequent = datasketches.update_theta_sketch(13), datasketches.frequent_strings_sketch(12)
    count, list_key = theta.update, frequent.update
    for key in keys:
        count(key)
        list_key(key)
    return theta.get_estimate()


def _one_sketch(kind: Callable[[int], Any], keys: list[str]) -> float:
    sketch = kind(12)
    update = sketch.update
    for key in keys:
        update(key)
    return sketch.get_estimate()


def _duckdb(query: str, keys: pa.Array) -> float:
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("events", pa.table({"key": keys}))
        return database.execute(query).fetchone()[0]


def _one_at_a_time(fn: beam.CombineFn, keys: list[str]) -> float:
    accumulator = fn.create_accumulator()
    for key in keys:
        accumulator = fn.add_input(accumulator, key)
    answer = fn.extract_output(accumulator)
    return getattr(answer, "value", answer)


def measure(records: int, rounds: int) -> Iterator[Result]:
    for shape, ids in (("Zipf", data.zipf_ids(records)), ("all distinct", np.arange(records))):
        arrow = data.as_keys(ids)
        listed, truth = arrow.to_pylist(), len(np.unique(ids))
        exact = "SELECT count(*), sum(n * n) FROM (SELECT count(*) AS n FROM events GROUP BY key)"
        sides = {
            "Profile": partial(_ours, Profile, arrow),
            "theta and frequent strings": partial(_theta_and_frequent, listed),
            "DuckDB's exact F0 and F2": partial(_duckdb, exact, arrow),
            "HyperLogLog": partial(_ours, HyperLogLog, arrow),
            "DataSketches' HLL": partial(_one_sketch, datasketches.hll_sketch, listed),
            "Kmv": partial(_ours, Kmv, arrow),
            "DataSketches' theta": partial(_one_sketch, datasketches.update_theta_sketch, listed),
            "DuckDB's `approx_count_distinct`": partial(
                _duckdb, "SELECT approx_count_distinct(key) FROM events", arrow
            ),
            "KmvFn": partial(_one_at_a_time, KmvFn(), listed),
            "Beam's `ApproximateUniqueCombineFn`": partial(
                _one_at_a_time, ApproximateUniqueCombineFn(4096, beam.coders.StrUtf8Coder()), listed
            ),
        }
        rates = defaultdict(list)
        for _ in range(rounds + 1):
            for name, side in sides.items():
                began = time.perf_counter()
                answer = side()
                rates[name].append(records / (time.perf_counter() - began))
                # DuckDB's sketch has 64 registers, and so a standard error of 13%.
                agree(f"F0 by {name}", answer, truth, 0.5 if "approx_" in name else 0.06)
        for a, b, target in [
            ("Profile", "theta and frequent strings", 4),
            ("Profile", "DuckDB's exact F0 and F2", 1),
            ("HyperLogLog", "DataSketches' HLL", 10),
            ("Kmv", "DataSketches' theta", 10),
            ("HyperLogLog", "DuckDB's `approx_count_distinct`", None),
            ("Kmv", "DuckDB's `approx_count_distinct`", None),
            ("KmvFn", "Beam's `ApproximateUniqueCombineFn`", 3),
        ]:
            # The first round loads the kernels.
            yield speed_ratio(f"`{a}` ÷ {b}, {shape}", rates[a][1:], rates[b][1:], target)
