"""Reads the file of -F: a Java client's properties, or kcat's settings."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

from beam_moments.pipelines.settings.text_files import read_text
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.java_properties import is_java_only

_BLANKS = " \t\f"
# Java also takes a blank for `=`. A stray line may be a secret, so then the name needs a dot.
_SETTING = re.compile(
    r"(?:([\w.-]+)\s*[=:]|([a-z]+(?:\.[a-z0-9]+)+|acks|retries)(?:\s|$))(.*)", re.DOTALL
)
_NOT_JAVAS = re.compile(
    r"sasl\.(username|password|mechanisms|oauthbearer\.(config|client\.(id|secret)))"
    r"|ssl\.(ca|certificate|key)\.(location|pem)|metadata\.broker\.list|\w+_cb"
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_CONTROLS = {"t": "\t", "n": "\n", "r": "\r", "f": "\f"}

_log = logging.getLogger(__name__)


def read_settings(path: str) -> dict[str, str]:
    """A backslash starts an escape, unless the names show that the file is for librdkafka."""
    written: dict[str, str] = {}
    for number, line in _lines(_text(path)):
        found = _SETTING.fullmatch(line)
        if found is None:
            raise UsageError(f"{path}: line {number} is not KEY=VALUE")
        written[found[1] or found[2]] = found[3]
    native = next(filter(_NOT_JAVAS.fullmatch, written), None)
    if native is None or any(map(is_java_only, written)):
        # Kafka trims each value after Java has read it.
        return {name: _unescaped(value, path, name).strip() for name, value in written.items()}
    for name, value in written.items():
        if re.search(r"\\[\\=:#!]", value):
            _log.warning(
                "%s: the backslashes in %s are kept, as kcat keeps them, since %s is not a Java "
                "setting",
                *(path, name, native),
            )
    return {name: value.strip() for name, value in written.items()}


def _text(path: str) -> str:
    try:
        return read_text(path, "Kafka settings file")
    except UsageError as error:
        if not isinstance(error.__context__, UnicodeDecodeError):
            raise
    # Java's own encoding for properties.
    return Path(path).read_text("latin-1")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each setting and where it starts. An odd number of backslashes continues a line."""
    first, pending = 0, ""
    for number, natural in enumerate([*re.split(r"\r\n?|\n", text), ""], 1):
        line = natural.lstrip(_BLANKS)
        if not pending:
            first = number
            if not line.strip() or line[0] in "#!":
                continue
        if (len(line) - len(line.rstrip("\\"))) % 2:
            pending += line[:-1]
        else:
            yield first, pending + line
            pending = ""


def _unescaped(value: str, path: str, name: str) -> str:
    def character(escape: re.Match[str]) -> str:
        code = escape[1]
        if code[0] == "u":
            return chr(int(code[1:], 16))
        return _CONTROLS.get(code, code)

    try:
        # Java writes a character past U+FFFF as two escapes.
        return _ESCAPE.sub(character, value).encode("utf-16", "surrogatepass").decode("utf-16")
    except ValueError:
        raise UsageError(
            f"{path}: {name} has a broken \\uXXXX escape. Write a backslash as \\\\"
        ) from None
