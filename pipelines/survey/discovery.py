"""Finds the fields that records have."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import islice

import pyarrow as pa

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.opening import open_source
from beam_moments.pipelines.files.paths import partition_values
from beam_moments.pipelines.files.source import ReadSettings
from beam_moments.transforms.decoding.formats.payloads import UNSTRUCTURED, PayloadReader
from beam_moments.transforms.decoding.formats.registry import Registry
from beam_moments.transforms.decoding.input_warnings import NoWarnings
from beam_moments.transforms.decoding.paths import EACH, FieldsSeen
from beam_moments.transforms.decoding.record_formats import RecordFormats

_MOST_FIELDS = 200
_FILES, _BATCHES, _LOOKS = 20, 20, 50
# A name that never matches: readers list the fields they meet only while a wanted one is unseen.
_NO_FIELD = "no record has this field"


def file_fields(paths: Sequence[str], file_format: FileFormat) -> list[str]:
    names: list[str] = []
    for path in paths[:: len(paths) // _FILES + 1]:
        with open_source(path, (), ReadSettings(file_format, NoWarnings())) as (_, source):
            if source is None:
                continue
            seen = FieldsSeen([_NO_FIELD])
            if not source.columns:
                with closing(source.read([_NO_FIELD], seen)) as batches:
                    for _records in islice(batches, _BATCHES):
                        pass
            names += [*source.columns, *seen.names, *partition_values(path)]
    return _candidates(names)


def topic_fields(records: pa.RecordBatch, formats: RecordFormats) -> list[str]:
    registry = Registry(formats.schema_registry) if formats.schema_registry else None
    names, step = [], max(len(records) // _LOOKS, 20)
    for side, prefix in (("key", "@key."), ("value", "")):
        if formats.format_of(side) not in UNSTRUCTURED:
            seen = FieldsSeen([_NO_FIELD])
            reader = PayloadReader(side, formats, [_NO_FIELD], seen, registry, NoWarnings())
            for start in range(0, len(records), step):
                some = records.slice(start, 20)
                reader.values(some[side], some["topic"])
            names += [prefix + name for name in seen.names]
    headers = records["headers"].flatten().field("key").unique().to_pylist()
    return ["@key", *_candidates([*names, *(f"@header.{name}" for name in headers if name)])]


def _candidates(names: Iterable[str]) -> list[str]:
    """Returns candidate keys: no lists, as a record has one key, and objects only by field."""
    found = dict.fromkeys(names)
    parents = {name[:at] for name in found for at, mark in enumerate(name) if mark in ".["}
    single = [name for name in found if name.strip() and EACH not in name and name not in parents]
    if len(single) > _MOST_FIELDS:
        logging.getLogger(__name__).warning(
            "there are %d fields or more; the first %d are judged", len(single), _MOST_FIELDS
        )
    return single[:_MOST_FIELDS]
