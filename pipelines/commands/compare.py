"""compare: the shared, new and lost keys of two sets of rows, and the keys that moved most."""

import sys
from collections.abc import Callable, Iterator

from rich.cells import cell_len

from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.stored.comparing import Difference, Moved, Side, difference, read_side
from beam_moments.pipelines.stored.reading import read_rows
from beam_moments.pipelines.stored.sketch_store import SketchSeries, span_text
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.rows.row import RowEstimate
from beam_moments.transforms.text.names import padded, printable, shown
from beam_moments.transforms.text.numbers import number_text

_MEANINGS = {
    "shared": ("shared keys", "in both"),
    "new": ("new keys", "only in B"),
    "lost": ("lost keys", "only in A"),
    "jaccard": ("Jaccard", "shared keys as a share of all"),
    "join_size": ("join size", "pairs of records with the same key"),
}
# An interval that spans this share of all that is possible says nothing.
_UNKNOWN_SHARE = 0.8


def run(options: Options) -> None:
    if len(options.sources) != 2 or options.sources == ("-", "-"):
        raise UsageError(
            "name two sets of rows: beam-moments compare before.jsonl after.jsonl. "
            "A quoted glob makes one set of several files."
        )
    if len(options.field) > 2:
        raise UsageError("give --field once for both sides, or twice: for A and then for B")
    fields = options.field or (None,)
    kafka = options.kafka_access
    a, b = (
        read_side(
            source,
            read_rows([source], kafka),
            field,
            options.group,
            options.confidence,
        )
        for source, field in zip(options.sources, (fields[0], fields[-1]), strict=True)
    )
    found = difference(a, b, options.confidence, options.top)
    if options.json:
        print_json([found])
    else:
        sys.stdout.write("".join(f"{line.rstrip()}\n" for line in _report(found, options.top)))


def _report(found: Difference, top: int) -> Iterator[str]:
    yield from _side("A", found.a)
    yield from _side("B", found.b)
    yield ""
    yield f"{'':<12}{'value':>10}  {100 * found.confidence:g}% interval"
    for name, estimate in found.estimates.items():
        title, meaning = _MEANINGS[name]
        write = _percent if name == "jaccard" else number_text
        value = "?" if _is_open(found, name) else write(estimate.value)
        yield f"{title:<12}{value:>10}  {_bounds(estimate, write):<24}  {meaning}"
    if _is_open(found, "shared"):
        yield "?: cannot tell. One side has so few keys that the other's sample misses them."
    if "shared" not in found.estimates:
        yield "Rows written with --signed give only the join size."
    if found.moved:
        yield ""
        yield from _keys("moved most", found.moved)
    if found.new_keys:
        yield ""
        yield from _keys("surely new", found.new_keys)
    elif top and "new" in found.estimates and found.estimates["new"].lower:
        yield ""
        yield "No new key is listed: A's sketch cannot rule out any key that B's can name."


def _is_open(found: Difference, name: str) -> bool:
    """Whether this answer hangs on how many of the smaller side's keys are shared, unknown."""
    if "shared" not in found.estimates:
        return False
    fewest = min(side.estimates["f0"].value or 0 for side in (found.a, found.b))
    shared, estimate = found.estimates["shared"], found.estimates[name]
    unknown = (shared.upper or 0) - (shared.lower or 0) > _UNKNOWN_SHARE * fewest
    return unknown and (estimate.upper or 0) > 2 * (estimate.lower or 0)


def _side(letter: str, side: Side) -> Iterator[str]:
    series = SketchSeries(side.source, side.field, side.group, side.where)
    yield f"{letter}  {printable(str(series))}"
    span = span_text(side.window_start or side.since, side.window_end or side.until)
    facts = [span, f"{side.records:,} records"]
    if distinct := side.estimates.get("f0"):
        facts.append(f"{'' if distinct.exact else 'about '}{number_text(distinct.value)} keys")
    yield f"   {', '.join(facts)}"
    if side.partial:
        yield "   partial: some of its records were not read, so the figures leave them out"


def _keys(title: str, moved: list[Moved]) -> Iterator[str]:
    keys = [shown(each.key, 38) for each in moved]
    width = max(12, *map(cell_len, keys))
    yield f"{title:<{width}}{'in A':>11}{'in B':>11}{'change':>11}  certain bounds"
    for key, each in zip(keys, moved, strict=True):
        counts = (
            number_text(each.before.value),
            number_text(each.after.value),
            _signed(each.change.value),
        )
        cells = "".join(f"{count:>11}" for count in counts)
        yield f"{padded(key, width)}{cells}  {_bounds(each.change, _signed)}"


def _bounds(estimate: RowEstimate, write: Callable[[float | None], str]) -> str:
    return "exact" if estimate.exact else f"{write(estimate.lower)} to {write(estimate.upper)}"


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _signed(change: float | None) -> str:
    return ("+" if change and change > 0 else "") + number_text(change)
