"""Describes signatures, options and schemas as plain values, alike in a release and here."""

import inspect
import re

import apache_beam as beam
from apache_beam.typehints.schemas import schema_from_element_type

from beam_moments import transforms


def parameters_of(value):
    """Such as ["POSITIONAL_OR_KEYWORD keys", "KEYWORD_ONLY seed=9001"], or None if it has none."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(value).parameters.values()
    ]


def describe_option(option):
    return {
        "commands": " ".join(option.declared.commands),
        "short": option.declared.short,
        "key": option.key,
        "default": repr(option.default),
    }


def row_schema():
    """Each field of the Beam schema that `Of` outputs, less the random ids of nested schemas."""
    records = beam.Pipeline("FnApiRunner") | beam.Create([{"user": "a"}])
    rows = records | transforms.FrequencyMoments.Of("user")
    fields = schema_from_element_type(rows.element_type).fields
    return [" ".join(re.sub(r'\bid: ".*"', "", str(field)).split()) for field in fields]


def field_names(value, path=""):
    """The path of every field in this JSON."""
    if isinstance(value, list):
        return {name for item in value for name in field_names(item, path)}
    fields = value.items() if isinstance(value, dict) else ()
    return {path}.union(*(field_names(inner, f"{path}.{name}") for name, inner in fields))
