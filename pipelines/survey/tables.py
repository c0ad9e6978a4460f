"""The survey's two tables. Findings stand beside a line if there is room, and otherwise below."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from beam_moments.pipelines.survey.fields import FieldLine
from beam_moments.pipelines.survey.topics import (
    HEALTHY,
    IDLE,
    TROUBLED,
    UNJUDGED,
    UNREADABLE,
    TopicLine,
)
from beam_moments.transforms.text.names import fitted, padded, printable, shown, shown_where
from beam_moments.transforms.text.numbers import counted, number_text, percent

_STANDINGS = {
    TROUBLED: ("with findings", "yellow"),
    UNREADABLE: ("unreadable", "red"),
    HEALTHY: ("healthy", "dim"),
    UNJUDGED: ("not judged", "dim"),
    IDLE: ("idle", "dim"),
}
_LEAST_KEY, _KEY, _LEAST_NOTE = 12, 36, 50
# The top of a longer table scrolls away, so its first names are repeated below it.
_SCREEN_LINES, _RECALLED = 20, 5


class _Entry(NamedTuple):
    name: str
    figures: list[str]
    key: str | None
    notes: list[str]
    style: str


def print_topics(lines: Sequence[TopicLine], span: str) -> None:
    entries = []
    for line in lines:
        notes = [*(finding.text for finding in line.findings), *line.notes]
        figures, key = ["-"] * 4, None
        if line.records:
            share, key = _hottest(line, line.records)
            share = "~" * (key is not None and line.estimates["f1"].upper is None) + share
            busiest = line.busiest_partition
            place = f"{busiest.load:.1f}× p{busiest.partition}" if busiest else "-"
            figures = [_rate(line.rate), _distinct(line), place, share]
        style = _STANDINGS[line.standing][1]
        entries.append(_Entry(line.topic, [f"{line.partitions:,}", *figures], key, notes, style))
    counts = Counter(line.standing for line in lines)
    tally = ", ".join(f"{counts[n]:,} {word}" for n, (word, _) in _STANDINGS.items() if counts[n])
    legend = "busiest: the fullest partition, as a multiple of the mean. ~ marks an estimate."
    if counts[IDLE]:
        legend += " For older records, add --from 7d or --from earliest."
    if len(lines) > _SCREEN_LINES and (worst := min(counts[TROUBLED], _RECALLED)):
        names = ", ".join(line.topic for line in lines[:worst])
        legend += f"\n\n{counts[TROUBLED]:,} with findings, at the top of the table: {names}"
        legend += "." if worst == counts[TROUBLED] else " and others."
    headings = ["topic", "parts", "rec/s", "keys", "busiest", "share", "hottest key"]
    _print(f"{counted(len(lines), 'topic')}, {span}: {tally}.", headings, entries, legend)


def print_fields(lines: Sequence[FieldLine], source: str, where: Sequence[str] = ()) -> None:
    entries = []
    for line in lines:
        share, key = _hottest(line, line.estimates["f1"].value or 0)
        load = f"{line.expected_load:.2f}×" if line.expected_load else "-"
        figures = [load, _distinct(line), percent(line.missing), share]
        entries.append(_Entry(line.field, figures, key, line.cautions, "dim"))
    title = (
        f"{counted(lines[0].records, 'record')} of {shown(source, 60)}{shown_where(where)}, "
        f"keyed by each field over {counted(lines[0].partitions, 'partition')}."
    )
    legend = (
        "load: the busiest partition's expected multiple of the mean; 1.00× is even. Load and "
        "share are among the records that have the field. ~ marks an estimate."
    )
    headings = ["field", "load", "values", "missing", "share", "commonest"]
    _print(title, headings, entries, legend)


def _distinct(line: TopicLine | FieldLine) -> str:
    f0 = line.estimates["f0"]
    mark = "" if f0.exact else "≥" if f0.upper is None else "~"
    return mark + number_text(f0.value) if f0.value else "none"


def _hottest(line: TopicLine | FieldLine, total: float) -> tuple[str, str | None]:
    if not line.top or line.top[0].upper < 2 or not line.top[0].lower:
        return "-", None
    return percent(line.top[0].count / total), line.top[0].key


def _rate(rate: float | None) -> str:
    if not rate:
        return "-"
    return number_text(float(f"{rate:.3g}")) if rate >= 0.01 else "<0.01"


def _print(title: str, headings: list[str], entries: list[_Entry], legend: str) -> None:
    if any("≥" in figure for entry in entries for figure in entry.figures):
        legend = legend.replace("~ marks an estimate", "~ marks an estimate, and ≥ a lower bound")
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
    width = console.width
    entries = [_Entry(headings[0], headings[1:-1], headings[-1], [], ""), *entries]
    widths = [max(map(len, cells)) for cells in zip(*(e.figures for e in entries), strict=True)]
    room = width - sum(widths) - 2 * len(widths) - 2
    names = max(cell_len(shown(entry.name, 250)) for entry in entries)
    names = max(min(names, room - _LEAST_KEY), _LEAST_KEY)
    keys = max(cell_len(shown(entry.key or "", _KEY)) for entry in entries)
    keys = max(min(keys, room - names), _LEAST_KEY)
    beside = room - names - keys - 2 >= _LEAST_NOTE
    indent = width - (room - names - keys - 2) if beside else 2
    out = [Text(textwrap.fill(title, width)), Text()]
    for entry in entries:
        cells = [cell.rjust(size) for cell, size in zip(entry.figures, widths, strict=True)]
        key = "" if entry.key is None else shown(entry.key, keys)
        line = "  ".join([fitted(entry.name, names), *cells, key])
        notes = [
            Text(part, entry.style)
            for note in entry.notes
            for part in textwrap.wrap(
                printable(note), width - indent, initial_indent="- ", subsequent_indent="  "
            )
        ]
        if beside and notes:
            out.append(Text(padded(line, indent)) + notes.pop(0))
        else:
            out.append(Text(line.rstrip(), "bold" if entry is entries[0] else ""))
        out += [Text(" " * indent) + note for note in notes]
    ending = (textwrap.fill(part, width, break_on_hyphens=False) for part in legend.split("\n"))
    out += [Text(), Text("\n".join(ending), "dim")]
    console.print(Text("\n").join(out))
