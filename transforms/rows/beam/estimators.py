"""Checks the `estimators` argument of the transforms that make rows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from beam_moments.transforms.combiners import named_fns
from beam_moments.transforms.combiners.combine_fn import SketchFn
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.rows.row import MOMENTS
from beam_moments.transforms.sketches import LiveReport
from beam_moments.transforms.sketches.catalogue import ESTIMATORS

# Beam YAML gives each as {"type": "StableFn", "config": {"p": 0.5}}.
Estimators = Mapping[str, SketchFn | Mapping[str, Any]]

_TAKEN = (*MOMENTS, *(field.name for field in dataclasses.fields(LiveReport)))
_DEFAULT_CONFIDENCE = 0.95


def checked_estimators(
    estimators: Estimators | None, weight: str | None, confidence: float
) -> dict[str, SketchFn]:
    """Returns the CombineFns by name. Raises an error that names any which a row cannot have."""
    if not isinstance(estimators, Mapping | None):
        raise TypeError('estimators needs a name for each, as in {"half": StableFn(p=0.5)}')
    fns = {name: _as_fn(name, given) for name, given in (estimators or {}).items()}
    for name, fn in fns.items():
        if fault := _fault(name, fn, weight, confidence):
            raise SettingsError(f"the estimator {name!r} ({type(fn).__name__}) {fault}")
    return fns


def _as_fn(name: str, given: Any) -> SketchFn:
    fn = given
    if isinstance(given, Mapping) and given.keys() <= {"type", "config"}:
        kind = getattr(named_fns, str(given.get("type")).rpartition(".")[2], None)
        fn = kind(**given.get("config") or {}) if kind and hasattr(kind, "sketch_type") else None
    if not isinstance(fn, SketchFn):
        raise TypeError(
            f"the estimator {name!r} must be one of this package's CombineFns, such as "
            f"StableFn(p=0.5), not {given!r}"
        )
    return fn


def _fault(name: object, fn: SketchFn, weight: str | None, confidence: float) -> str | None:
    known = ESTIMATORS.get(fn.sketch_type.kind)
    if not isinstance(name, str) or not name or name in _TAKEN:
        return f"needs a name that is text, and none of {', '.join(_TAKEN)}"
    if fn.numbers:
        return f"needs each key's {' and '.join(fn.numbers)}. For a topic, pass live_keys=True."
    if known is None:
        return "gives no single estimate. Every row has a Profile, sized by sample and heavy."
    if known.one_pass:
        return "takes samplers, not keys. Use AmsMoment, or the row's f3."
    if fn.weighted and weight is None:
        return "needs weights: name their field with weight"
    if fn.confidence not in (confidence, _DEFAULT_CONFIDENCE):
        return f"has its own confidence, and a row has only one: pass confidence={fn.confidence}"
    return None
