"""Builds Options from a TOML file and the flags. Flags win."""

import difflib
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import date
from typing import Any, get_args

from beam_moments.pipelines.settings.option_values import POINT_OR_THOUSANDS, one_of, record_count
from beam_moments.pipelines.settings.options import OPTIONS, Option, Options
from beam_moments.pipelines.settings.rules import Rule
from beam_moments.pipelines.settings.text_files import read_text
from beam_moments.transforms.changes.change import Kind
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.settings import expand_environment
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.kafka.errors import KafkaSettingsError

# Their `${NAME}` references are resolved where the client is made, so no secret travels in a job.
_EXPANDED_LATER = ("kafka", "schema_registry")
_JOINED_BY_COMMAS = ("brokers", "columns", "profile")
_BY_KEY = {option.key: option for option in OPTIONS}
_SEND = _BY_KEY["notify"].declared.commands
# In a run's config these say what the run reads, which is not what these commands would mean.
_NOT_FROM_A_FILE = {"mute": ("sources", "from"), "notify-test": ("sources",)}
_BRACKETS = "Start each rule with [[rule]], in two pairs of brackets"
_RULE_KEYS: dict[str, Callable[[str], Any]] = {
    "sources": str,
    "notify": str,
    "sensitivity": _BY_KEY["sensitivity"].declared.parse,
    "timezone": _BY_KEY["timezone"].declared.parse,
    "ignore": one_of(*get_args(Kind)),
    "at-most": record_count,
    "at-least": record_count,
}


def build_options(
    command: str, flags: Mapping[str, Any], config: str | None, beam_args: tuple[str, ...]
) -> Options:
    """`flags` holds the text given for each option, and `sources`; None where nothing was."""
    values: dict[str, Any] = _read(config, command) if config else {}
    for option in OPTIONS:
        given = flags.get(option.name)
        if given is not None and given != []:
            # Kafka settings add up, since a file usually holds the credentials and a flag one more.
            earlier = values.get(option.name, ()) if option.name == "kafka" else None
            value = _parse(option, given, option.flag)
            values[option.name] = value if earlier is None else earlier + value
    values["sources"] = tuple(flags.get("sources") or values.get("sources", ()))
    if command == "notify-test":
        values["notify"] = values.get("notify", ()) + values.pop("sources")
    elif command in _SEND and any(re.match(r"[\w+]+://", each) for each in values["sources"]):
        # Later messages would print it, as the name of a topic or a file.
        raise UsageError(
            f"{command} cannot read a URL. If it is a receiver, put --notify before it"
        )
    values["beam_args"] = values.get("beam_args", ()) + beam_args
    return Options(**values)


def _read(path: str, command: str) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", read_text(path, "config file"))
    try:
        table = tomllib.loads(text, parse_float=_number)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None
    values: dict[str, Any] = {}
    for key, value, where in _entries(table, [*_BY_KEY, "sources", "beam-args", "rule"], path):
        if key in _NOT_FROM_A_FILE.get(command, ()):
            continue
        if key == "rule":
            values["rule_tables"] = tuple(_rules(value, command, path))
        elif key in ("sources", "beam-args"):
            values[key.replace("-", "_")] = tuple(map(expand_environment, _texts(value, where)))
        elif command in (option := _BY_KEY[key]).declared.commands:
            values[option.name] = _parse(option, _as_typed(option, value, where), where)
    return values


def _number(text: str) -> float | str:
    """Keeps 1.000 as it was written, so that a setting which could mean 1000 can refuse it."""
    return text if re.fullmatch(POINT_OR_THOUSANDS, text) else float(text)


def _hint(text: str, error: str) -> str:
    """Says how to mend the line of a TOML error. It is not quoted, since it may hold a secret."""
    lines = text.rstrip().split("\n")
    found = re.search(r"at line (\d+)", error)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip(" \t")
    if re.search("[\u00a0\u2018\u2019\u201c\u201d]", line):
        return f". Line {number} has a no-break space or a curly quote: type it again"
    if line.startswith("```"):
        return ". Remove the lines with ```, which were copied from around the example"
    if "Unescaped" in error:
        return ". Put a pattern in single quotes, or double its backslashes"
    if re.match(r"[\w-]+\s*:", line):
        return ". Write a setting as name = value"
    if re.match(r"[\w.-]+\s*=\s*\d+(?:[, ]\d{3})+\b", line):
        return ". Write a number with digits alone"
    if re.match(r"""[\w.-]+\s*=[\s\[]*+[^"'{]+$""", line) and "overwrite" not in error:
        return ". Put text in quotes"
    return f". {_BRACKETS}" if re.search(r"(?m)^\s*\[rule\]", text) else ""


def _entries(
    table: dict[str, Any], known: Iterable[str], place: str
) -> Iterator[tuple[str, Any, str]]:
    """Yields each key in its usual spelling, its value, and how a message names it."""
    spellings: dict[str, str] = {}
    for written, value in table.items():
        key = written.replace("_", "-").lower()
        if (earlier := spellings.setdefault(key, written)) != written:
            raise UsageError(f"{place}: {earlier!r} and {written!r} are one setting. Remove one.")
        if key in known:
            yield key, value, f"{place}: {written}"
        elif key in (*_BY_KEY, "beam-args"):
            raise UsageError(
                f"{place}: {written!r} is for the whole run. Move it above the first [[rule]]."
            )
        elif key in _RULE_KEYS:
            raise UsageError(f"{place}: {written!r} belongs in a [[rule]], beside its sources.")
        else:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise UsageError(f"{place}: unknown key {written!r}.{hint}")


def _rules(tables: Any, command: str, path: str) -> Iterator[Rule]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise UsageError(f"{path}: rule is not a list of tables. {_BRACKETS}")
    for number, table in enumerate(tables, 1):
        place = f"{path}: rule {number}"
        # Every command checks the keys, since one of its own may have slipped below a rule.
        entries = list(_entries(table, _RULE_KEYS, place))
        if (sends := command in _SEND) or command == "changes":
            found = {k: _rule_value(k, *rest) for k, *rest in entries if sends or k != "notify"}
            yield _rule(found, place)


def _rule(values: dict[str, Any], place: str) -> Rule:
    if not values.get("sources"):
        raise UsageError(f'{place} has no sources. Add sources = ["orders"], or ["^"] for all.')
    try:
        sources = TopicChoice(values["sources"])
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None
    most, least = values.get("at-most"), values.get("at-least")
    if most is not None and least is not None and least > most:
        raise UsageError(f"{place}: at-least is above at-most, so no window could meet both")
    return Rule(
        sources,
        values.get("notify", ()),
        values.get("sensitivity"),
        values.get("timezone"),
        frozenset(values.get("ignore", ())),
        most,
        least,
    )


def _rule_value(key: str, value: Any, where: str) -> Any:
    try:
        texts = [expand_environment(text) for text in _texts(value, where)]
    except KafkaSettingsError as error:
        raise UsageError(f"{where}: {error}") from None
    parsed = tuple(_parse_text(_RULE_KEYS[key], text, where) for text in texts)
    if key in ("sources", "notify", "ignore"):
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) for item in items) or "" in texts:
            raise UsageError(f"{where} must be a list of texts in quotes, none of them empty")
        return parsed
    if len(parsed) != 1:
        raise UsageError(f"{where} takes one value")
    return parsed[0]


def _as_typed(option: Option, value: Any, where: str) -> Any:
    """A TOML value as the command line would have delivered it."""
    if option.is_switch:
        if not isinstance(value, bool):
            raise UsageError(f"{where} must be true or false")
        return value
    if option.name in ("kafka", "profile") and isinstance(value, dict):
        value = _settings(value, "", where)
    texts = _texts(value, where)
    if option.name not in _EXPANDED_LATER:
        texts = [expand_environment(text) for text in texts]
    if option.repeats:
        return texts
    if not texts or (len(texts) > 1 and option.name not in _JOINED_BY_COMMAS):
        raise UsageError(f"{where} takes one value")
    return ",".join(texts)


def _settings(table: dict[str, Any], prefix: str, where: str) -> list[str]:
    """TOML reads an unquoted `sasl.username` as a table within a table."""
    found = []
    for name, value in table.items():
        if isinstance(value, dict):
            found += _settings(value, f"{prefix}{name}.", where)
        else:
            found.append(f"{prefix}{name}={','.join(_texts(value, where))}")
    return found


def _texts(value: Any, where: str) -> list[str]:
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, dict | list) for item in items):
        raise UsageError(f"{where} must be a value or a list of values, not a table")
    return [
        item.isoformat()
        if isinstance(item, date)
        else str(item).lower()
        if isinstance(item, bool)
        else str(item)
        for item in items
    ]


def _parse(option: Option, given: Any, where: str) -> Any:
    if option.is_switch:
        return given
    if option.repeats:
        return tuple(_parse_text(option.declared.parse, text, where) for text in given)
    return _parse_text(option.declared.parse, given, where)


def _parse_text(parse: Callable[[str], Any], text: str, where: str) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise UsageError(f"{where} {text!r} {error}") from None
