"""The table. Findings stand beside a line if there is room, and otherwise below it."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from beam_moments.pipelines.lag.lines import CAUGHT_UP, MOVING, LagLine
from beam_moments.transforms.rows.row import to_millis
from beam_moments.transforms.text.names import fitted, printable, shown, shown_where
from beam_moments.transforms.text.numbers import counted, percent

_HEADINGS = ["group", "topic", "part", "behind", "oldest"]
_LEAST_NAME, _KEY, _LEAST_NOTE = 12, 60, 50
# Where there is no finding, a key with this share is still worth a mention.
_BUSY = 0.2
# In a longer table, the partitions that caught up are only counted.
_SCREEN_LINES = 20


def print_table(lines: Sequence[LagLine], scope: str, now: int, fields: Sequence[str] = ()) -> None:
    """`scope` is as in "12 partitions of 3 groups". `fields` are those that the user named."""
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
    troubled = sum(bool(line.findings) for line in lines)
    fine = [line for line in lines if line.progress == CAUGHT_UP and not line.findings]
    summary = f"Looked at {scope}: {troubled:,} with findings"
    for count, what in (
        (len(lines) - troubled - len(fine), "behind with none"),
        (len(fine), "caught up meanwhile"),
    ):
        summary += f", {count:,} {what}" if count else ""
    if fields and "@key" not in fields:
        summary += ". The records' keys were not judged: for that, add --field @key"
    listed = lines[: len(lines) - len(fine)] if len(lines) > _SCREEN_LINES else lines
    out = [*_rows(listed, console, now, fields), Text()] if listed else []
    console.print(
        Text("\n").join([*out, *_wrapped(Text(f"{summary}.", "dim"), console, console.width)])
    )


def _rows(
    lines: Sequence[LagLine], console: Console, now: int, fields: Sequence[str]
) -> Iterator[Text]:
    rows = [_HEADINGS, *(_cells(line, now) for line in lines)]
    widths = [
        max(cell_len(shown(cell, 250)) for cell in cells) for cells in zip(*rows, strict=True)
    ]
    room = console.width - sum(widths[2:]) - 2 * len(widths[1:])
    widths[0] = min(widths[0], max(room - widths[1], room // 2, _LEAST_NAME))
    widths[1] = min(widths[1], max(room - widths[0], _LEAST_NAME))
    used = sum(widths) + 2 * len(widths)
    beside = console.width - used >= _LEAST_NOTE
    indent = used if beside else 2
    for cells, line in zip(rows, [None, *lines], strict=True):
        names = map(fitted, cells[:2], widths)
        row = Text(
            "  ".join([*names, *map(str.rjust, cells[2:], widths[2:])]), "" if line else "bold"
        )
        notes = [
            Text("  " if index else "- ") + part
            for note in (_notes(line, fields) if line else ())
            for index, part in enumerate(_wrapped(note, console, console.width - indent - 2))
        ]
        yield row + "  " + notes.pop(0) if beside and notes else row
        yield from (Text(" " * indent) + note for note in notes)


def _wrapped(text: Text, console: Console, width: int) -> list[Text]:
    parts = list(text.wrap(console, max(width, _LEAST_NAME)))
    for part in parts:
        part.rstrip()
    return parts


def _cells(line: LagLine, now: int) -> list[str]:
    behind = "?" if line.behind is None else f"{line.behind:,}"
    age = _age((now - to_millis(line.oldest)) // 1000) if line.oldest else "-"
    return [line.group, line.topic, str(line.partition), behind, age]


def _notes(line: LagLine, fields: Sequence[str]) -> list[Text]:
    findings = [Text(printable(finding.text), "yellow") for finding in line.findings]
    if line.progress == CAUGHT_UP:
        return findings or [Text("caught up meanwhile", "dim")]
    return [*findings, *(Text(remark, "dim") for remark in _remarks(line, fields))]


def _remarks(line: LagLine, fields: Sequence[str]) -> Iterator[str]:
    if line.behind is None and line.progress == MOVING:
        yield "it has just made its first commit"
    elif not line.findings:
        text = "nothing unusual found" if line.compared else "too few records to tell what is usual"
        if (
            line.top
            and (share := line.top[0].count / line.records) >= _BUSY
            and line.top[0].count > 1
        ):
            text += f". {shown(line.top[0].key, _KEY)} is {percent(share)} of the records judged"
        yield f"moving; {text}"
    if fields and line.records and all(each.kind != "hot_key" for each in line.findings):
        found = "no hot value" if line.compared else "too few records to look for a hot value"
        yield f"{found} in {' or '.join(shown(field, _KEY) for field in fields)}"
    records = counted(line.records, "record") + shown_where(line.where)
    if line.partial and line.records:
        yield f"partial: judged by {records}"
    elif line.oldest and not line.partial and line.records < 0.9 * (line.behind or 0):
        yield f"these offsets hold {records}"
    if bad := line.skipped.undecodable:
        yield f"{bad:,} of the records judged cannot be decoded"


def _age(seconds: int) -> str:
    if seconds < -1:
        return "future"
    units = ((86_400, "d"), (3600, "h"), (60, "m"))
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{max(seconds, 0) // size}{unit}"
