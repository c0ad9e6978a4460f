"""The text of --estimator: NAME, or NAME:a=1,b=2."""

import difflib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.sketches import Estimate, Sketch
from beam_moments.transforms.sketches.catalogue import ESTIMATORS

if TYPE_CHECKING:
    from beam_moments.transforms.combiners.combine_fn import SketchFn

_DEFAULT_DELTA = 0.05
_NOT_A_NUMBER = {"g"}


def parse_estimator(text: str) -> "SketchFn":
    """Returns the named CombineFn that the text describes. This loads Beam."""
    typed_name, _, settings = text.partition(":")
    name = typed_name.strip().lower().replace("_", "-")
    try:
        sketch = _build(name, _numbers(settings))
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"--estimator {text}: {error}") from None
    from beam_moments.transforms.combiners import named_fns

    (fn,) = (f for f in vars(named_fns).values() if getattr(f, "sketch_type", 0) is type(sketch))
    return cast("SketchFn", fn(**sketch.parameters, seed=sketch.seed))


def _build(name: str, numbers: dict[str, float]) -> Sketch[Estimate]:
    if name not in ESTIMATORS:
        spellings = {known.sketch.__name__.lower(): kind for kind, known in ESTIMATORS.items()}
        spellings |= {kind: kind for kind in ESTIMATORS}
        close = difflib.get_close_matches(name, spellings, n=1)
        hint = f" Did you mean {spellings[close[0]]}?" if close else ""
        raise ValueError(f"there is no such estimator; choose from {', '.join(ESTIMATORS)}.{hint}")
    sketch_type = ESTIMATORS[name].sketch
    for_error = getattr(sketch_type, "for_error", None)
    make: Callable[..., Sketch[Estimate]] = sketch_type
    if for_error and "epsilon" in numbers:
        make, numbers = for_error, {"delta": _DEFAULT_DELTA, **numbers}
    accepted = _parameters(make)
    if unknown := [key for key in numbers if key not in accepted]:
        ways = [", ".join(_parameters(way)) for way in (sketch_type, for_error) if way]
        fault = f"{unknown[0]} is not a parameter here"
        raise ValueError(f"{fault}; {name} takes {'; or else '.join(ways)}")
    for key, parameter in accepted.items():
        if parameter.default is parameter.empty and key not in numbers:
            raise ValueError(f"with epsilon, {name} also needs {key}=N")
    return make(**numbers)


def _parameters(make: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(make).parameters
    return {key: parameter for key, parameter in parameters.items() if key not in _NOT_A_NUMBER}


def _numbers(settings: str) -> dict[str, float]:
    numbers: dict[str, float] = {}
    for setting in settings.split(",") if settings.strip() else ():
        key, _, value = (part.strip() for part in setting.lower().partition("="))
        if key in numbers:
            raise ValueError(f"{key} is given twice")
        try:
            number = int(value) if value.isdecimal() else float(value)
        except ValueError:
            raise ValueError(f"{setting.strip()!r} is not of the form name=number") from None
        # So that 1e6 is as good as 1000000.
        numbers[key] = int(number) if number % 1 == 0 else number
    return numbers
