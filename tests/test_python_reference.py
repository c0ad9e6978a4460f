import doctest
import inspect
import re
from unittest.mock import Mock

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.runners.portability.prism_runner import PrismJobServer

from tests import python_reference
from tests.python_reference import EXPORTED, docstring, entries, field_names, parameters

NAMES = python_reference.public_names()


def described_arguments(path):
    """Those that it names, and those of its class, its bases and any whose arguments it takes."""
    text = docstring(NAMES[path])
    owner = NAMES[path] if inspect.isclass(NAMES[path]) else NAMES.get(path.partition(".")[0])
    others = [base for base in getattr(owner, "__mro__", ()) if base in NAMES.values()]
    others += getattr(getattr(owner, "sketch_type", None), "__mro__", ())
    for sentence in re.findall(r"takes the arguments .*?\.(?:\s|$)", docstring(owner), re.DOTALL):
        for name in re.findall(r"`([\w.]+)`", sentence):
            others += NAMES[name].__mro__
    listed = (entries(docstring(other)) for other in others)
    return entries(text).union(re.findall(r"`(\w+)`", text), *listed)


def test_every_public_name_and_member_has_a_docstring():
    # Python gives a dataclass or a named tuple its signature for a docstring.
    texts = {path: docstring(value) for path, value in NAMES.items()}
    assert not [path for path, text in texts.items() if not text or text.startswith(f"{path}(")]


def test_every_argument_and_field_is_described():
    lacking = {
        path: {p.name for p in parameters(value) or ()} - described_arguments(path)
        | set(field_names(value)) - entries(docstring(value))
        for path, value in NAMES.items()
    }
    assert not {path: names for path, names in lacking.items() if names}


def test_the_page_shows_no_memory_address():
    assert " at 0x" not in python_reference.page_text()


@pytest.mark.parametrize("path", [path for path in NAMES if ">>>" in docstring(NAMES[path])])
def test_an_example_prints_what_it_shows(path, monkeypatch):
    # The default runner would try to download Prism. This makes it fall back at once.
    monkeypatch.setattr(PrismJobServer, "_get_executable_path", Mock(side_effect=OSError))
    names = {**EXPORTED, "beam": beam, "np": np}
    example = doctest.DocTestParser().get_doctest(docstring(NAMES[path]), names, path, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
