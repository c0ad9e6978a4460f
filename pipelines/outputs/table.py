"""Rows as a table of 100 columns, printed as they come."""

import math
import sys
from collections.abc import Callable, Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from beam_moments.pipelines.outputs.window_names import window_label, window_length
from beam_moments.transforms.rows.row import REPEATS, Row, RowEstimate, RowTopKey
from beam_moments.transforms.text.durations import duration_text
from beam_moments.transforms.text.names import padded, shown, shown_where
from beam_moments.transforms.text.numbers import number_text

WIDTH = 100
_LABEL = 27
_HEADINGS = {"f0": "distinct F0", "f2": "skew F2", "f3": "F3"}
_LIVE = ("live_keys", "live_bytes", "tombstones")
_BUILT_IN = {"f1", "f_inf", "entropy", "effective_keys", REPEATS, *_HEADINGS, *_LIVE}
# A UUID or a SHA-1 fits whole.
_KEY = 44
_LEAST_HOTTEST = 3
_REPEAT_HEADER = 40


class TerminalTable:
    def __init__(self, *, weighted: bool = False) -> None:
        self._console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
        self._weighted = weighted
        self._title: tuple[object, ...] = ()
        self._fields: set[str] = set()
        self._since_header = 0

    def write(self, rows: Sequence[Row]) -> None:
        self._fields.update(row.field for row in rows)
        lines: list[tuple[str, str]] = []
        window: object = None
        for row in rows:
            labels = [row.field] if len(self._fields) > 1 or row.window_start is None else []
            labels += [] if row.group is None else [row.group]
            lines += self._header(row)
            if (
                row.window_start is not None
                and labels
                and window != (row.window_start, row.partial)
            ):
                lines.append((_window_label(row), "bold"))
            window = row.window_start, row.partial
            lines += _lines(row, labels)
        if self._console.is_terminal:
            self._console.print(
                Text("\n").join(Text(text.rstrip(), style) for text, style in lines)
            )
        else:
            sys.stdout.write("".join(f"{text.rstrip()}\n" for text, _ in lines))

    def _header(self, row: Row) -> list[tuple[str, str]]:
        per, times = _windows(row)
        total = self._total(row)
        title = row.source, row.conditions, per, row.confidence, total
        self._since_header += 1
        if title == self._title and (
            self._since_header < _REPEAT_HEADER or not self._console.is_terminal
        ):
            return []
        self._title, self._since_header = title, 0
        note = f"± spans the {100 * row.confidence:g}% interval; without it, exact."
        what = f"{shown(row.field, 40)} in " if len(self._fields) == 1 else ""
        title_line = f"{what}{shown(row.source, WIDTH - cell_len(what + per) - 1)}{per}."
        filters = [f"Only records{shown_where(row.conditions)}."] if row.where else []
        fits = cell_len(title_line) + len(note) < WIDTH
        caption = [f"{title_line} {note}"] if fits else [title_line, note]
        signed = "f0" not in row.estimates
        heading = padded(times, _LABEL + 10 - len(total)) + total
        heading += "".join(
            f"{text:>12}{'':5}" for name, text in _HEADINGS.items() if name in row.estimates
        )
        return [
            *((line, "dim") for line in caption + filters),
            (heading + ("" if signed else "entropy bits"), "bold"),
        ]

    def _total(self, row: Row) -> str:
        """The heading of F1, which for a list field counts its elements."""
        if "f0" not in row.estimates:
            return "net F1"
        if self._weighted or row.weight:
            return "weight F1"
        lists = ["[]" in field for field in self._fields]
        return "elements F1" if all(lists) else "count F1" if any(lists) else "records F1"


def _windows(row: Row) -> tuple[str, str]:
    """What the title says of the windows, and the heading of the first column."""
    if not (length := window_length(row)):
        return "", "field"
    if row.window is None:
        return f", per {duration_text(length)} window", "window (UTC)"
    unit, zone = shown(row.window, 10), shown(row.timezone or "UTC", 32)
    heading = f"{unit} ({zone})"
    return f", per {unit} in {zone}", heading if len(heading) < _LABEL - 1 else f"{unit} (local)"


def _label(row: Row, labels: list[str]) -> str:
    if row.window_start is not None and not labels:
        return _window_label(row)
    before = "" if row.window_start is None else "  "
    after = " partial" if row.partial and row.window_start is None else ""
    room = _LABEL - len(before + after)
    names = " ".join(shown(label, room) for label in labels)
    return before + (names if cell_len(names) <= room else shown(" ".join(labels), room)) + after


def _lines(row: Row, labels: list[str]) -> list[tuple[str, str]]:
    estimates = row.estimates
    line = f"{padded(_label(row, labels), _LABEL)}{number_text(estimates['f1'].value):>10}"
    for name in _HEADINGS:
        if name in estimates:
            line += f" {number_text(estimates[name].value):>10} {_relative(estimates[name]):<5}"
    if "entropy" in estimates:
        entropy = estimates["entropy"]
        line += f"{entropy.value or 0:6.2f}"
        line += (
            "" if entropy.exact else f" ±{math.ceil(100 * min(_spread(entropy), 9.99)) / 100:.2f}"
        )
    details = _live(row) + _repeats(row) + _hottest(row)
    details += [
        f"{shown(name, 56)} = {_with_bounds(e)}"
        for name, e in estimates.items()
        if name not in _BUILT_IN
    ]
    skipped = [
        f"{n:,} {name.replace('_', ' ')}"
        for name in row.skipped.__struct_fields__
        if (n := getattr(row.skipped, name))
    ]
    details += [f"skipped: {', '.join(skipped)}"] if skipped else []
    indent = "    " if labels and row.window_start else "  "
    return [
        (line, "yellow" if row.partial else ""),
        *((indent + detail, "dim") for detail in details),
    ]


def _hottest(row: Row) -> list[str]:
    total = row.estimates["f1"].value
    if not row.top or not total:
        return []
    if row.estimates["f0"].exact and len(row.top) > 1 and row.estimates["f_inf"].value == 1:
        return ["no key occurs twice"]
    if row.window_start is None and row.group is None:
        names = [shown(key.key, _KEY + 16) for key in row.top]
        width = max(map(cell_len, names))
        return ["hottest keys:"] + [
            f"  {padded(name, width)} {key.count / total:6.1%}  {_count(key)}"
            for name, key in zip(names, row.top, strict=True)
        ]
    lines = ["hottest:"]
    for place, key in enumerate(row.top):
        entry = f" {shown(key.key, _KEY)} {key.count / total:.1%} ({_count(key)})"
        if cell_len(lines[-1] + entry) > WIDTH - 5:
            if place >= _LEAST_HOTTEST:
                break
            lines.append(" " * len("hottest:"))
        lines[-1] += entry + ","
    return [*lines[:-1], lines[-1].removesuffix(",")]


def _live(row: Row) -> list[str]:
    """Returns the lines on live keys and bytes: what compaction would leave of the topic."""
    return [
        f"{name.replace('_', ' ') + ':':<12}"
        + _with_bounds(row.estimates[name], _bytes_text if name == "live_bytes" else number_text)
        for name in _LIVE
        if name in row.estimates
    ]


def _repeats(row: Row) -> list[str]:
    # Where nothing was counted, "repeats: 0" would read as an all-clear.
    if (repeats := row.estimates.get(REPEATS)) is None or not (total := row.estimates["f1"].value):
        return []
    share = f", {repeats.value / total:.2%}" if repeats.value else ""
    text = number_text(repeats.value) if repeats.lower == repeats.upper else _with_bounds(repeats)
    return [f"repeats: {text}{share}"]


def _bytes_text(size: float | None) -> str:
    for power, unit in ((5, "PB"), (4, "TB"), (3, "GB"), (2, "MB"), (1, "kB")):
        if size is not None and size >= 1000**power:
            return f"{size / 1000**power:.4g} {unit}"
    return f"{number_text(size)} B"


def _count(key: RowTopKey) -> str:
    if key.lower == key.upper:
        return number_text(key.count)
    return f"{number_text(key.lower)} to {number_text(key.upper)}"


def _with_bounds(estimate: RowEstimate, write: Callable[[float | None], str] = number_text) -> str:
    if estimate.exact:
        return write(estimate.value)
    lower, upper = (write(b) if b is not None else "any" for b in (estimate.lower, estimate.upper))
    return f"{write(estimate.value)} ({lower} to {upper})"


def _spread(estimate: RowEstimate) -> float:
    if estimate.value is None or estimate.lower is None or estimate.upper is None:
        return math.inf
    return max(estimate.value - estimate.lower, estimate.upper - estimate.value)


def _relative(estimate: RowEstimate) -> str:
    """Returns the error as ±N%, rounded up so that what is shown spans the interval."""
    if estimate.exact:
        return ""
    percent = 100 * _spread(estimate) / abs(estimate.value) if estimate.value else math.inf
    if percent > 999:
        return "±wide"
    percent = max(percent, 0.1)
    return f"±{math.ceil(10 * percent) / 10:.1f}%" if percent <= 9.9 else f"±{math.ceil(percent)}%"


def _window_label(row: Row) -> str:
    return f"{window_label(row)} partial"[-_LABEL:] if row.partial else window_label(row)
