"""Makes docs/reference/python.md from the signatures and docstrings of the public names.

A docstring is Markdown, with `Args:` and `Attributes:` sections and `>>>` examples. Signatures
are shown without annotations, whose text differs between versions of Python.
"""

import inspect
import re
from dataclasses import fields, is_dataclass

import apache_beam as beam

from beam_moments import transforms
from beam_moments.transforms import sketches
from beam_moments.transforms.combiners.combine_fn import SketchFn

# Members that only the package's own modules use. Any other without an underscore is public.
_INTERNAL = {
    *("answer_type", "numbers", "sketch_type"),
    *("deletions", "fractions", "parameters", "sizes_for_error", "exactly"),
}
# What these define is shown once, and not again for each subclass.
_BASES = (SketchFn, sketches.Sketch)
_CHAPTERS = ("Transforms", "CombineFns", "Rows and answers", "Sketches", "Functions and errors")
_SECTION = re.compile(r"(?m)^(Args|Attributes):\n((?: {4}.*\n?)+)")
_ENTRY = re.compile(r"(?m)^ {4}(\w[\w,\s]*):\s((?:.|\n {8})+)")

EXPORTED = {
    name: getattr(module, name) for module in (transforms, sketches) for name in module.__all__
}

_HEAD = """\
# Python reference

`python -m tests.reference` generates this page from the docstrings. What it lists is public, and
keeps working from release to release. [The guide](../guide/beam.md) is the place to start.

Import the transforms, the CombineFns and their outputs from `beam_moments.transforms`. Import the
sketches, their answers and the functions from `beam_moments.transforms.sketches`, which loads
without Beam. `SketchFn` is not exported: it stands here for what the named CombineFns share.
The examples assume those names, `import apache_beam as beam` and `import numpy as np`.
"""


def _own_classes(value):
    return [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("beam_moments.")]


def _own_doc(value):
    return inspect.cleandoc(value.__doc__ or "")


def _is_record(value):
    return is_dataclass(value) or hasattr(value, "_fields")


def field_names(value):
    if is_dataclass(value):
        return [field.name for field in fields(value)]
    return list(getattr(value, "_fields", ()))


def _members(owner):
    """Yields a class's public methods, properties and classes, less those of Beam and _BASES."""
    shown_above = [base for base in _BASES if base in _own_classes(owner)[1:]]
    seen = {*_INTERNAL, *field_names(owner), *dir(beam.PTransform), *dir(beam.CombineFn)}
    for base in () if owner is sketches.Keys else _own_classes(owner):
        for name in vars(base):
            if not name.startswith("_") and name not in seen and base not in shown_above:
                seen.add(name)
                value = getattr(owner, name)
                if isinstance(value, property) or callable(value):
                    overrides = any(hasattr(above, name) for above in shown_above)
                    if value.__doc__ or not overrides:
                        yield name, value


def public_names():
    """Returns every class, function and member of the page, by its dotted name."""
    found = {}

    def add(path, value):
        found[path] = value
        for name, member in _members(value):
            add(f"{path}.{name}", member)

    for name, value in sorted({**EXPORTED, "SketchFn": SketchFn}.items()):
        add(name, value)
    return found


def docstring(value):
    """Returns its own docstring, never an inherited one, and that of a class's `__init__`."""
    init = value.__init__ if _own_classes(value) else None
    has_init = getattr(init, "__module__", "").startswith("beam_moments.")
    return "\n\n".join(filter(None, [_own_doc(value), _own_doc(init) if has_init else ""]))


def entries(text):
    """Returns the names that a docstring lists under Args and Attributes."""
    listed = [names for _, body in _SECTION.findall(text) for names, _ in _ENTRY.findall(body)]
    return set(re.findall(r"\w+", " ".join(listed)))


def parameters(value):
    """Returns None for what a user does not call: a property, an answer, an error or a base."""
    opaque = (*_BASES, sketches.Keys, transforms.FrequencyMoments)
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or value in opaque or is_error or _is_record(value):
        return None
    # For MergeFn this is Beam's own, which takes and ignores anything.
    function = value.__init__ if inspect.isclass(value) else value
    if not function.__module__.startswith("beam_moments."):
        return []
    every = inspect.signature(function).parameters.values()
    return [p.replace(annotation=p.empty) for p in every if p.name != "self"]


def _signature(path, value):
    if (listed := parameters(value)) is None:
        return ""
    lines = [path]
    for part in re.split(r"(?<=,) (?=\*|\w+[=,)])", str(inspect.Signature(listed))):
        if len(lines[-1]) + len(part) < 96:
            lines[-1] += " " * (lines != [path]) + part
        else:
            lines.append(f"    {part}")
    # The block names no language, or ruff would format it.
    return "```\n" + "\n".join(lines) + "\n```\n\n"


def _table(section):
    head = "Argument" if section[1] == "Args" else "Attribute"
    rows = [
        (re.sub(r"\w+", r"`\g<0>`", names), meaning.replace("|", r"\|"))
        for names, meaning in _ENTRY.findall(section[2])
    ]
    lines = [" ".join(f"| {names} | {meaning} |".split()) for names, meaning in rows]
    return "\n".join([f"| {head} | Meaning |", "|---|---|", *lines, ""])


def _link(path):
    return f"[`{path}`](#{path.lower().replace('.', '')})"


def _markdown(path, text, paths):
    before, prompt, rest = text.partition(">>> ")
    # The docstring of `__init__` may follow the class's example.
    example, _, after = rest.partition("\n\n")
    prose = _SECTION.sub(_table, before + after).strip()
    prose = re.sub(r"`([\w.]+)`", lambda m: _link(m[1]) if m[1] in paths - {path} else m[0], prose)
    prose = re.sub(r"\bdocs/([\w/-]+\.md)", r"[\1](../\1)", prose)
    prose = re.sub(r"\bexamples/\w+\.\w+", r"[\g<0>](../../\g<0>)", prose)
    return prose + (f"\n\n```pycon\n{prompt}{example}\n```" if prompt else "")


def _chapter(value):
    if not inspect.isclass(value) or value is sketches.Keys or issubclass(value, Exception):
        return "Functions and errors"
    if issubclass(value, beam.CombineFn):
        return "CombineFns"
    if issubclass(value, sketches.Sketch):
        return "Sketches"
    return "Rows and answers" if _is_record(value) else "Transforms"


def page_text():
    names = public_names()
    chapters = {title: [] for title in _CHAPTERS}
    for name in sorted(names, key=lambda name: names[name] not in _BASES):
        if "." not in name:
            chapters[_chapter(names[name])].append(name)
    parts = [_HEAD + "\n| Part | Names |\n|---|---|"]
    for title, tops in chapters.items():
        parts[0] += f"\n| {title} | {', '.join(map(_link, tops))} |"
        parts.append(f"## {title}")
        for path in (path for top in tops for path in names if path.partition(".")[0] == top):
            text = _markdown(path, docstring(names[path]), set(names))
            heading = "####" if "." in path else "###"
            parts.append(f"{heading} {path}\n\n{_signature(path, names[path])}{text}")
    return "\n\n".join(parts) + "\n"
