"""The public names with their signatures, the options of each command, and the row's schema."""

import inspect
import re
from importlib import import_module
from pathlib import Path

from beam_moments import transforms
from beam_moments.transforms import sketches
from tests.compatibility.interface import describe_option, parameters_of, row_schema
from tests.compatibility.releases import SECOND, since


def make(release):
    # A member is public if the docs describe it.
    root = Path(transforms.__file__).resolve().parents[1]
    pages = [*root.glob("docs/**/*.md"), *root.glob("CONTRIBUTING.md")]
    described = set(re.findall(r"[.`](\w+)", " ".join(page.read_text() for page in pages)))
    names = {}

    def add(path, value):
        names[path] = parameters_of(value)
        for base in inspect.getmro(value) if inspect.isclass(value) else ():
            if base.__module__.startswith("beam_moments.") and value is not sketches.Keys:
                for member in described.intersection(vars(base)):
                    if not member.startswith("_"):
                        add(f"{path}.{member}", getattr(value, member))

    for prefix, module in (("", transforms), ("sketches.", sketches)):
        for name in module.__all__:
            add(prefix + name, getattr(module, name))
    names["sketches.Keys"] = None
    module = "settings.options" if since(SECOND, release) else "options"
    options = import_module(f"beam_moments.pipelines.{module}").OPTIONS
    made = {"names": names, "options": {option.flag: describe_option(option) for option in options}}
    return made | ({"schema": row_schema()} if since(SECOND, release) else {})
