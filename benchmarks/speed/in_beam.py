"""The transforms beside Beam's ApproximateUnique, on single elements, as whole pipelines."""

import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that
from apache_beam.transforms.stats import ApproximateUnique

from beam_moments.transforms import FrequencyMoments
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first

_ELEMENTS = 100_000
_GROUPS = 20_000
_SIZE = 8192


def _users() -> Any:
    return beam.Map(lambda event: event["user"]).with_output_types(str)


def _pairs() -> Any:
    return beam.Map(lambda event: (event["site"], event["user"])).with_output_types(tuple[str, str])


def _rate(steps: Any, count: int, keys: int, group_size: int) -> float:
    """Elements a second of CPU time. The steps output distinct counts, which add up to `keys`."""

    def events(_: bytes) -> Iterator[dict[str, str]]:
        return ({"user": f"u{i % keys}", "site": f"s{i // group_size}"} for i in range(count))

    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    total = pipeline | beam.Impulse() | beam.FlatMap(events) | steps | beam.CombineGlobally(sum)
    assert_that(total, lambda found: agree("F0", found[0], keys, 0.05))
    gc.collect()
    began = time.process_time()
    pipeline.run()
    return count / (time.process_time() - began)


_WHOLE: dict[str, Callable[[], Any]] = {
    "peer": lambda: _users() | ApproximateUnique.Globally(size=_SIZE),
    "Globally": lambda: _users() | FrequencyMoments.Globally() | beam.Map(lambda r: r.f0.value),
    "Of": lambda: FrequencyMoments.Of("user") | beam.Map(lambda row: row.f0),
}
_GROUPED: dict[str, Callable[[], Any]] = {
    "peer": lambda: _pairs() | ApproximateUnique.PerKey(size=_SIZE) | beam.Values(),
    "PerKey": lambda: _pairs() | FrequencyMoments.PerKey() | beam.Map(lambda p: p[1].f0.value),
    "Of": lambda: (
        FrequencyMoments.Of("user", by="site", max_groups=_GROUPS) | beam.Map(lambda row: row.f0)
    ),
}


def measure(rounds: int) -> Iterator[Result]:
    results = []
    for shape, sides, size in [
        ("1,000 keys", _WHOLE, (_ELEMENTS, 1_000, _ELEMENTS)),
        ("all distinct", _WHOLE, (_ELEMENTS, _ELEMENTS, _ELEMENTS)),
        (f"{_GROUPS:,} groups of 3", _GROUPED, (3 * _GROUPS, 3 * _GROUPS, 3)),
    ]:
        for make in sides.values():
            _rate(make(), 9_000, 9_000, size[2])  # Unmeasured: this loads the kernels.
        found = [{n: _rate(make(), *size) for n, make in sides.items()} for _ in range(rounds)]
        rates = {name: [each[name] for each in found] for name in sides}
        peer = rates.pop("peer")
        results += [
            speed_ratio(f"`FrequencyMoments.{name}` ÷ `ApproximateUnique`, {shape}", ours, peer)
            for name, ours in rates.items()
        ]
    yield from worst_first(results)
