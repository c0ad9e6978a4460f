"""Keeps pickles and savepoints loading after a module has moved or a name has changed."""

import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

_PREFIX = f"{__package__}."
_NEW_FOLDERS = {
    "combiners": "accumulator ams_moment coders combine_fn frequency_moments named_fns",
    "kafka.client": "settings",
    "kafka.reading": "spec",
    "sketches.distinct": "adaptive_sample hit_rate hyperloglog kmv trailing_zeros",
    "sketches.hashing": "keys labels",
    "sketches.intervals": "estimate",
    "sketches.moments": "ams_sampler count_sketch morris stable tug_of_war",
    "sketches.profile": "report",
    "sketches.serde": "stored",
    "windows": "slicing",
}
# Each of those modules lay in the folder above its present one.
_MOVED = {
    ".".join([*folder.split(".")[:-1], name]): f"{folder}.{name}"
    for folder, names in _NEW_FOLDERS.items()
    for name in names.split()
} | {"sketches.machine": "sketches.serde", "sketches.machine.stored": "sketches.serde.stored"}


def formerly(name: str = "", /, **attributes: str) -> Callable[[_Class], _Class]:
    """Lets old pickles load a class that was renamed, or whose attributes were, as `old="new"`.

    With those, a dataclass also gets the fields that it has gained with a `default_factory`.
    """

    def set_state(self: object, state: dict[str, Any]) -> None:
        for field in fields(self) if is_dataclass(self) else ():
            if callable(field.default_factory):
                vars(self)[field.name] = field.default_factory()
        vars(self).update({attributes.get(key, key): value for key, value in state.items()})

    def decorate(cls: _Class) -> _Class:
        if name:
            setattr(sys.modules[cls.__module__], name, cls)
        if attributes:
            cls.__setstate__ = set_state  # type: ignore[attr-defined]
        return cls

    return decorate


class _OldPaths:
    """A finder and a loader, as the import system defines them."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        sys.modules[old] = import_module(_PREFIX + _MOVED[old.removeprefix(_PREFIX)])


def install() -> None:
    # First, or a module of a renamed folder would be loaded a second time under its old name.
    sys.meta_path.insert(0, _OldPaths())
