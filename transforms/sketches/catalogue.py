"""Every sketch, for `from_bytes`, a row's estimators, `plan`, the laws and the accuracy report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from beam_moments.transforms.sketches.base import Sketch
from beam_moments.transforms.sketches.distinct import (
    adaptive_sample,
    hit_rate,
    hyperloglog,
    kmv,
    non_zero,
    pcsa,
    trailing_zeros,
)
from beam_moments.transforms.sketches.distinct.live_keys import LiveKeys
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.sizing import Sizes
from beam_moments.transforms.sketches.moments import ams_sampler, morris, stable, tug_of_war
from beam_moments.transforms.sketches.moments.count_sketch import CountSketch
from beam_moments.transforms.sketches.profile.sketch import Profile


@dataclass(frozen=True)
class Estimator:
    """A sketch that estimates one moment."""

    sketch: type[Sketch[Estimate]]
    # The order of that moment, or the parameter that holds it.
    order: int | str
    # From the sketch's parameters, the most that its state takes when stored.
    stored_bytes: Callable[..., int]
    # From ε, δ and `needs`, the parameters that `for_error` picks, and those of the usual proof.
    sizes: Callable[..., Sizes] | None = None
    textbook_sizes: Callable[..., Sizes] | None = None
    needs: tuple[str, ...] = ()
    # It cannot be merged across arbitrary splits of a stream.
    one_pass: bool = False

    def order_of(self, parameters: dict[str, Any]) -> float:
        order: float = parameters[self.order] if isinstance(self.order, str) else self.order
        return order


def _described(
    module: Any, sketch: type[Sketch[Estimate]], order: int | str, **rest: Any
) -> Estimator:
    sizing = getattr(module, "sizes", None), getattr(module, "textbook_sizes", None)
    return Estimator(sketch, order, module.stored_bytes, *sizing, **rest)


def _count_sketch_textbook(epsilon: float, delta: float) -> Sizes:
    sizes = tug_of_war.textbook_sizes(epsilon, delta)
    return {"width": sizes["copies"], "groups": sizes["groups"]}


ESTIMATORS: dict[str, Estimator] = {
    estimator.sketch.kind: estimator
    for estimator in (
        _described(morris, morris.Morris, 1),
        _described(trailing_zeros, trailing_zeros.TrailingZeros, 0),
        _described(kmv, kmv.Kmv, 0),
        _described(hit_rate, hit_rate.HitRate, 0),
        _described(adaptive_sample, adaptive_sample.AdaptiveSample, 0),
        _described(hyperloglog, hyperloglog.HyperLogLog, 0),
        _described(pcsa, pcsa.Pcsa, 0),
        _described(non_zero, non_zero.NonZero, 0),
        _described(tug_of_war, tug_of_war.TugOfWar, 2),
        Estimator(
            CountSketch,
            2,
            lambda width, groups: tug_of_war.stored_bytes(width, groups),
            CountSketch.sizes_for_error,
            _count_sketch_textbook,
        ),
        _described(stable, stable.StableSketch, "p", needs=("p",)),
        _described(
            ams_sampler, ams_sampler.AmsSampler, "order", needs=("order", "universe"), one_pass=True
        ),
    )
}

SKETCHES: dict[str, type[Sketch[Any]]] = {
    Profile.kind: Profile,
    LiveKeys.kind: LiveKeys,
    **{name: estimator.sketch for name, estimator in ESTIMATORS.items()},
}
