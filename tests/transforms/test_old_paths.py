"""Pickles of renamed classes. Those of each release are in tests/compatibility."""

import pickle
import sys
from dataclasses import dataclass
from types import ModuleType

import pytest

from beam_moments.transforms.old_paths import formerly


@pytest.fixture
def module(monkeypatch):
    made = ModuleType("renaming")
    monkeypatch.setitem(sys.modules, made.__name__, made)
    return made


def define(module, name, **annotations):
    body = {"__annotations__": annotations, "__module__": module.__name__}
    setattr(module, name, dataclass(frozen=True)(type(name, (), body)))
    return getattr(module, name)


def test_a_pickle_loads_after_its_class_and_an_attribute_were_renamed(module):
    stored = pickle.dumps(define(module, "Box", width=int, label=str)(3, "a"))
    del module.Box
    crate = formerly("Box", width="size")(define(module, "Crate", size=int, label=str))

    assert pickle.loads(stored) == crate(3, "a")
    assert pickle.loads(pickle.dumps(crate(4, "b"))) == crate(4, "b")
    assert b"Box" not in pickle.dumps(crate(4, "b"))
