"""Finds a page's examples, and compares what one printed with what the page shows."""

import re
from dataclasses import dataclass

_BLOCK = re.compile(r"(?ms)^```(sh|console|toml)\n(.*?)^```")
# A line that calls beam-moments, or one that makes or shows a file for such a line.
_TO_RUN = re.compile(
    r"(^|[|;&] +)(\w+=\S+ +)*beam-moments |^(cat|grep|head|printf|tail) (?!.*[ >]/\w)"
)
# A number, a time or a partition that stands alone. `customer-77` and `5.2.1` do not.
_FIGURE = re.compile(
    r"(?<![^\s(])[~≥±<>+-]?p?\d[\d,:TZ-]*(\.\d+)?(%|×|/s|/min|[smhdkMG])?(?=[),;:.]*(\s|$))(?<![,:])"
)


@dataclass(frozen=True)
class Command:
    line: str
    shown: tuple[str, ...] = ()
    status: int = 0


@dataclass(frozen=True)
class Config:
    text: str


def examples_of(text):
    """Yields the commands and the configs in order. A comment may say `exit status 3`."""
    for language, block in _BLOCK.findall(text):
        if language == "toml":
            yield Config(block)
            continue
        block = block.replace("\\\n", " ")
        parts = re.split(r"(?m)^\$ ", block)[1:] if language == "console" else block.splitlines()
        for line, *shown in filter(None, map(str.splitlines, parts)):
            line, comment = re.fullmatch(r"(.*?)(?: +&)?( +# .*)?", line).groups("")
            status = re.search(r"status (\d)", comment)
            if _TO_RUN.search(line):
                yield Command(line, tuple(shown), int(status[1]) if status else 0)


def first_missing(shown, printed, *, exact):
    """Returns the first line that is shown but was not printed, or not in that order.

    `…` stands for lines that are left out, or for the rest of a line. Unless the comparison is
    exact, any figure stands for any other, and lines may break elsewhere.
    """

    def plain(text):
        if exact:
            return "".join(f"\n{line.rstrip()}" for line in text.splitlines()) + "\n"
        return f" {' '.join(_FIGURE.sub('#', text).split())} "

    printed, at = plain(printed), 0
    for line in shown:
        if line.strip() not in ("", "…"):
            wanted = plain(line[:-1])[:-1] if line.endswith("…") else plain(line)
            if (at := printed.find(wanted, at)) < 0:
                return line
            at += len(wanted) - 1
    return None
