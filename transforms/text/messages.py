"""Settings in messages, which each front end spells in its own way.

The spelling belongs to the process, so a message is plain text from the start. It can then be
wrapped, logged, or sent back in a runner's traceback, and still suit its reader.
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Setting:
    """A setting that a message names, by its keyword in the library, with or without a value.

    A value of `...` stands for one that the user is to supply.
    """

    name: str
    value: object = None

    def __str__(self) -> str:
        return _spelling(self)


Spelling = Callable[[Setting], str]


def as_keyword(setting: Setting) -> str:
    value = "..." if setting.value is ... else repr(setting.value)
    return setting.name if setting.value is None else f"{setting.name}={value}"


_spelling: Spelling = as_keyword


def use_spelling(spelling: Spelling) -> Spelling:
    """Sets how this process spells settings, and returns how it did before."""
    global _spelling
    before, _spelling = _spelling, spelling
    return before


class Message:
    """A template for `str.format` and its fields, which is spelt only when it is shown.

    A constant needs this, since the spelling may be set after its module is loaded.
    """

    def __init__(self, template: str, *fields: object) -> None:
        self.template, self.fields = template, fields

    def __str__(self) -> str:
        return self.template.format(*self.fields)

    def __add__(self, suffix: str) -> str:
        """Beam adds the step's name to an error's message, or else changes the error's type."""
        return f"{self}{suffix}"
