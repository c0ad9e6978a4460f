"""The plan command: what each estimator takes to meet an error and a risk."""

import math
from statistics import NormalDist
from typing import Any

import msgspec
from rich import box
from rich.console import Console
from rich.table import Table

from beam_moments.pipelines.jobs.from_options import profile_shape
from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.sketches import Profile
from beam_moments.transforms.sketches.catalogue import ESTIMATORS, Estimator
from beam_moments.transforms.sketches.intervals.sizing import check_error

_MEANINGS: dict[int | str, str] = {0: "distinct", 1: "records", 2: "skew"}
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


class Plan(msgspec.Struct, frozen=True, kw_only=True):
    """A line of the output. Sizes are in bytes, of a full sketch's stored state."""

    estimator: str
    order: float
    epsilon: float | None = None
    delta: float | None = None
    parameters: dict[str, Any] | None = None
    bytes: int | None = None
    textbook_parameters: dict[str, Any] | None = None
    textbook_bytes: int | None = None
    # Why the guarantee cannot be had, if it cannot.
    refused: str | None = None


def run(options: Options) -> None:
    try:
        check_error(options.epsilon, options.delta)
    except ValueError as error:
        raise UsageError(f"--{error}") from None
    plans = [_plan(name, estimator, options) for name, estimator in ESTIMATORS.items()]
    profile = _profile_plan(options)
    if options.json:
        plans += [profile] if options.profile else []
        print_json(plans)
    else:
        _show(plans, options)
        _show_profile(profile, options)


def _profile_plan(options: Options) -> Plan:
    """Here the size is given, and the error in F0 follows from it."""
    sample, heavy, _ = profile_shape(options)
    return Plan(
        estimator=Profile.kind,
        order=0,
        epsilon=-NormalDist().inv_cdf(options.delta / 2) / math.sqrt(sample),
        delta=options.delta,
        parameters={"sample": sample, "heavy": heavy},
        bytes=Profile(sample=sample, heavy=heavy).stored_bytes(options.universe),
    )


def _show_profile(plan: Plan, options: Options) -> None:
    sample, heavy = (plan.parameters or {}).values()
    print(
        f"\nEvery row has a Profile. With --profile sample={sample},heavy={heavy} it stores at "
        f"most {_size_text(plan.bytes or 0)}\nfor {options.universe:,} keys of 13 bytes, and a "
        f"third less without weights. It is exact up to\n{sample:,} keys; beyond that F0 is "
        f"within ±{plan.epsilon:.1%}."
    )


def _plan(name: str, estimator: Estimator, options: Options) -> Plan:
    given = {key: getattr(options, key) for key in estimator.needs}
    order = estimator.order_of(given)
    if estimator.sizes is None or estimator.textbook_sizes is None:
        refused = "it is only ever right to within a factor of about 2, whatever its size"
        return Plan(estimator=name, order=order, refused=refused)
    try:
        sizes = estimator.sizes(options.epsilon, options.delta, **given)
    except ValueError as error:
        return Plan(estimator=name, order=order, refused=str(error))
    textbook = estimator.textbook_sizes(options.epsilon, options.delta, **given)
    return Plan(
        estimator=name,
        order=order,
        epsilon=options.epsilon,
        delta=options.delta,
        parameters=sizes,
        bytes=estimator.stored_bytes(**sizes),
        textbook_parameters=textbook,
        textbook_bytes=estimator.stored_bytes(**textbook),
        refused=_refusal(estimator, sizes),
    )


def _refusal(estimator: Estimator, sizes: dict[str, Any]) -> str | None:
    """Returns why a sketch of these sizes cannot be made. Planned sizes can only be too large."""
    try:
        estimator.sketch(**sizes)
    except ValueError as error:
        return f"too large: {error}"
    return None


def _show(plans: list[Plan], options: Options) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 100
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in ("Moment", "--estimator", "Size", "Textbook", "Textbook shape"):
        right = heading in ("Size", "Textbook")
        table.add_column(heading, justify="right" if right else "left", overflow="fold")
    for plan in plans:
        table.add_row(*_cells(plan), style="dim" if plan.refused else None)
    console.print(
        f"Within ±{100 * options.epsilon:g}% of the truth, "
        f"with probability at least {100 - 100 * options.delta:.10g}%:\n"
    )
    console.print(table, "")
    for plan in plans:
        if plan.refused:
            console.print(f"{plan.estimator}: {plan.refused}.")
    console.print(
        f"ams-sampler is sized for any stream of up to {options.universe:,} keys (--universe).\n"
        f"Size is the most that one group and window stores; Textbook is what the usual proof asks."
    )


def _cells(plan: Plan) -> tuple[str, ...]:
    order = ESTIMATORS[plan.estimator].order
    moment = f"F{plan.order:g} {_MEANINGS.get(order, f'(--{order})')}"
    if plan.parameters is None or plan.textbook_parameters is None:
        return moment, plan.estimator, "-", "-", "-"
    settings = [f"{key}={value:.15g}" for key, value in plan.parameters.items()]
    counts = [v for key, v in plan.textbook_parameters.items() if key not in ("base", "p", "order")]
    return (
        moment,
        f"{plan.estimator}:{','.join(settings)}",
        _size_text(plan.bytes or 0),
        _size_text(plan.textbook_bytes or 0),
        " × ".join(f"{count:,}" if count < 1e12 else f"{count:.1e}" for count in counts),
    )


def _size_text(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    scaled = size / 1024**power
    return f"{scaled:{'.0f' if 100 <= scaled < 1e4 else '.3g'}} {_UNITS[power]}"
