"""Messages that name settings, which each front end spells in its own way."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Setting:
    """A setting that a message names, by its keyword in the library, with or without a value."""

    name: str
    value: object = None


Spelling = Callable[[Setting], str]


def as_keyword(setting: Setting) -> str:
    return setting.name if setting.value is None else f"{setting.name}={setting.value!r}"


class Message:
    """A template for `str.format` and its fields. As a string, it names settings as keywords.

    Users' text goes in the fields, never in the template.
    """

    def __init__(self, template: str, *fields: object) -> None:
        self.template, self.fields = template, fields

    def __str__(self) -> str:
        return self.worded(as_keyword)

    def worded(self, spell: Spelling) -> str:
        return self.template.format(*(worded(field, spell) for field in self.fields))


def worded(value: object, spell: Spelling) -> object:
    """Returns the text of a Setting, a Message or an error that holds one; else the value."""
    if isinstance(value, BaseException) and len(value.args) == 1:
        return worded(value.args[0], spell) if isinstance(value.args[0], Message) else value
    if isinstance(value, Setting):
        return spell(value)
    return value.worded(spell) if isinstance(value, Message) else value
