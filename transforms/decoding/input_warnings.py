"""Warnings about the input."""

import difflib
import logging
from collections.abc import Collection, Iterable, Sequence

HIDDEN = "(hidden)"
_SHOWN_CHARACTERS = 60
_SHOWN_FIELDS = 40


class InputWarnings:
    """Warns once about each kind of problem. The tally says how often it occurred."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def is_new(self, kind: str) -> bool:
        return kind not in self._given

    def warn(self, kind: str, message: str) -> None:
        if self.is_new(kind):
            self._given.add(kind)
            logging.getLogger(__name__).warning("%s", message)

    def warn_of_all(self, kinds: Sequence[str], message: str) -> None:
        """Gives one warning that speaks of several new kinds."""
        self.warn(kinds[0], message)
        self._given.update(kinds)


class NoWarnings(InputWarnings):
    """Gives no warnings. For previewing records that will warn when they are read again."""

    def warn(self, kind: str, message: str) -> None:
        pass


def quoted(value: bytes, hidden: bool) -> str:
    """Returns a record's value for a message. Nothing else may put one there."""
    if hidden:
        return HIDDEN
    return repr(_shortened(value[: 4 * _SHOWN_CHARACTERS + 1].decode(errors="replace")))


def list_fields(seen: Collection[str]) -> str:
    names = [_shortened(name) for name in list(seen)[:_SHOWN_FIELDS]]
    more = f" and {len(seen) - len(names)} more" if len(seen) > len(names) else ""
    return f"Fields seen: {', '.join(names) or 'none'}{more}."


def describe_unseen(subject: str, unseen: Iterable[str], seen: Collection[str]) -> str:
    """Says which fields `subject` lacks, as in "No record has", and what there is instead."""
    unseen = list(unseen)
    near = closest(unseen[0], (name for name in seen if name not in unseen))
    hint = f" Did you mean {near!r}?" if near else ""
    if "+" in unseen[0] and all(part in seen for part in unseen[0].split("+")):
        hint = " Only a counted field, a group or a time can be a composite."
    return f"{subject} the field {' or '.join(map(repr, unseen))}.{hint}\n{list_fields(seen)}"


def closest(wanted: str, names: Iterable[str]) -> str | None:
    """Returns, for a message, the name that was likely meant."""
    by_spelling = {name.strip().casefold(): name for name in names}
    wanted = wanted.strip().casefold()
    # In an envelope, such as Debezium's, the field is there under a longer path.
    close = sorted(name for name in by_spelling if name.removesuffix("[]").endswith(f".{wanted}"))
    close = close or difflib.get_close_matches(wanted, by_spelling, n=1, cutoff=0.75)
    return _shortened(by_spelling[close[0]]) if close else None


def _shortened(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…"
