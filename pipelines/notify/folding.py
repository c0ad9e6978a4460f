"""Folds notices into one chat message of a limited size, in which users' text is not live."""

import html
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from beam_moments.pipelines.notify.notice import Body, escaped
from beam_moments.transforms.text.names import shown
from beam_moments.transforms.text.numbers import counted

# As in the text of a change.
_WIDTH = 80
# How many changes of a kind are told in full, and how many are named. The first that fits is used.
_DETAIL = ((3, 100), (1, 100), (1, 30), (0, 100), (0, 30), (0, 10), (0, 3), (0, 0))
_TOGETHER = timedelta(minutes=2)
_HAPPENED = {
    "hot_key": "got a hot key",
    "flood": "got more distinct keys",
    "collapse": "got fewer distinct keys",
    "surge": "surged",
    "drop": "dropped",
    "silent": "went silent",
    "missing": "got more missing keys",
    "unreadable": "became unreadable",
}
# A word that a chat might act on, whoever wrote it.
_ACTIVE_WORD = r"\S*(?:[*_~`<>@#&|\[\\/]|[:.][^\W\d]|:\S)\S*"


class Markup(NamedTuple):
    """How one kind of chat writes users' text, a link to the page, and a command."""

    code: Callable[[str], str]
    link: Callable[[str], str]
    command: Callable[[str], str]


def _spelled(characters: str, text: str) -> str:
    return re.sub(characters, lambda found: f"\\x{ord(found[0]):02x}", text)


def _inert(text: str) -> str:
    """Teams has no code spans, and some chats find links and mentions even inside one."""
    text = _spelled(r"[`<\[*~|]|(?<![^\W_])_|_(?![^\W_])", text)
    return re.sub(r"(@|:(?=/)|\.(?=[^\W\d]))", "\\1\u200b", text)


SLACK = Markup(
    lambda text: f"`{escaped(_spelled('`', text))}`",
    lambda url: f"<{html.escape(url, quote=False)}|Open the page>",
    lambda line: f"```{html.escape(line, quote=False)}```",
)
MARKDOWN = Markup(
    lambda text: f"`{_inert(text)}`",
    lambda url: f"[Open the page]({url})",
    lambda line: f"`{line}`",
)


def fold(notices: Sequence[Body], markup: Markup, fits: Callable[[str], bool]) -> str:
    """Returns the fullest message that fits. Ends come first, so the last word is the present."""
    latest = {notice.identity: notice for notice in notices}.values()
    sections: dict[tuple[object, ...], list[Body]] = {}
    for each in sorted(latest, key=lambda each: each.end is None):
        likeness = (_outcome(each), each.kind, each.group is None, not each.field)
        sections.setdefault(likeness, []).append(each)
    cluster = notices[-1].cluster
    lead = f"{markup.code(shown(cluster, _WIDTH))}: " if cluster else ""
    for full, named in _DETAIL:
        lines = [line for each in sections.values() for line in _section(each, markup, full, named)]
        if fits(text := lead + "\n".join(lines)):
            return text
    ended = sum(each.end is not None for each in latest)
    text = f"{counted(len(latest) - ended, 'change')} began, and {ended:,} ended"
    return lead + text if fits(lead + text) else text


def _section(alike: list[Body], markup: Markup, full: int, named: int) -> list[str]:
    """Returns the lines for changes of one kind and outcome."""
    first = alike[0]
    if len(alike) == 1 and named:
        return _in_full(first, markup, brief=not full)
    lines = [_headline(alike)]
    if named:
        places = list(dict.fromkeys((each.source, each.group) for each in alike))
        names = [
            markup.code(shown(source if group is None else f"{source} ({group})", _WIDTH))
            for source, group in places[:named]
        ]
        more = f" and {len(places) - named:,} more" if len(places) > named else ""
        lines[0] += f": {', '.join(names)}{more}"
    if len(alike) <= full or not (first.end or first.kind in ("silent", "unreadable")):
        lines += [line for each in alike[:full] for line in _in_full(each, markup)]
    if first.link and named and len(lines) == 1:
        lines.append(markup.link(first.link.partition("#")[0]))
    return lines


def _headline(alike: list[Body]) -> str:
    first, count = alike[0], len({each.source for each in alike})
    total = max(each.sources for each in alike)
    who = f"{count:,} of {total:,} topics" if 1 < total >= count else counted(count, "topic")
    if not first.field:
        who = "the cluster"
    elif first.group is not None:
        who = f"{counted(len({(each.source, each.group) for each in alike}), 'group')} in {who}"
    starts, ends = [each.start for each in alike], [each.end for each in alike if each.end]
    word = "at" if max(starts) - min(starts) <= _TOGETHER else "from"
    text = f"{who} {_HAPPENED.get(first.kind, 'changed')} {word} {_time(min(starts))}"
    return f"{_outcome(first)}: {text}, until {_time(max(ends))}" if ends else text


def _in_full(notice: Body, markup: Markup, brief: bool = False) -> list[str]:
    given = (notice.key, notice.source, notice.group, notice.field, " and ".join(notice.where))
    names = sorted((shown(name, _WIDTH) for name in given if name), key=len, reverse=True)
    name = "|".join(map(re.escape, names)) or "(?!)"
    users = rf"(?<![^\s(])(?:{name})(?=[;:,)]*(?:\s|$))|{_ACTIVE_WORD}"
    line = re.sub(users, lambda found: markup.code(found[0]), notice.sentence) + notice.rates
    if notice.end:
        line += f", from {_time(notice.start)} until {_time(notice.end)}"
    else:
        line += f", since {_time(notice.start)}"
    if brief:
        return [line]
    lines = [f"{line}. {markup.link(notice.link)}" if notice.link else line]
    if notice.explain and not notice.end and "`" not in notice.explain:
        lines.append(markup.command(notice.explain))
    return lines


def _outcome(notice: Body) -> str:
    """Returns the words with which the text of an end begins, or nothing while it lasts."""
    words = re.match(r"[A-Za-z, ]+(?=: )", notice.sentence)
    return "" if notice.end is None else words[0] if words else "Ended"


def _time(time: datetime) -> str:
    clock = f"{time:%H:%M:%S}".removesuffix(":00")
    return f"{clock} UTC on {time.day} {time:%b}"
