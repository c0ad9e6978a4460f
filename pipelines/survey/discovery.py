"""Finds the fields that records have, for survey and explain."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from itertools import chain, islice
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.json.lines import JsonLines
from beam_moments.pipelines.files.opening import open_source
from beam_moments.pipelines.files.paths import partition_values
from beam_moments.pipelines.files.source import ReadSettings
from beam_moments.transforms.decoding.columns.buffers import Integers, mask_of
from beam_moments.transforms.decoding.formats.payloads import UNSTRUCTURED, PayloadReader
from beam_moments.transforms.decoding.formats.registry import Registry
from beam_moments.transforms.decoding.input_warnings import NoWarnings
from beam_moments.transforms.decoding.json.records import JsonRecords
from beam_moments.transforms.decoding.paths import EACH, WHOLE, FieldsSeen, opened
from beam_moments.transforms.decoding.record_formats import RecordFormats

MOST_FIELDS = 200
_FILES, _BATCHES, _LOOKS = 20, 20, 1000
# Deeper objects and lists count as values.
_MAX_DEPTH = 8
# Objects that are keyed by ids have names without end, so only the commonest are remembered.
_NAMES_AN_OBJECT, _NAMES = 1000, 10_000
_HOLD_NO_JSON = {dict, list, NoneType, int, float, bool, Decimal}
_JSON_START = re.compile(r"\0\s*[\[{]")
# JSON Lines are scanned quickly only if some field is wanted.
_NO_FIELD = "no record has this field"


class FieldCounts:
    """Counts the records in which each path ends at a value, and not at an object or a list."""

    def __init__(self) -> None:
        # In order of appearance. A path that was only ever null has 0.
        self.records: Counter[str] = Counter()
        # The values at all paths, with every element of a list.
        self.values = 0

    def note_lines(self, lines: pa.Array) -> None:
        self._note(JsonRecords().decode(lines)[0], WHOLE, len(lines))

    def note_texts(self, texts: pa.Array, path: str) -> None:
        """Notes a column of texts, or of lists of them. A text may hold JSON."""
        records = len(texts) - texts.null_count
        texts = texts.flatten() if pa.types.is_list(texts.type) else texts
        nested = texts.filter(pc.match_substring_regex(texts, r"^\s*[\[{]"))
        self._add(path, len(texts) - texts.null_count - len(nested), records)
        self._note(nested.to_pylist(), path, records)

    def note_kafka(self, batch: pa.RecordBatch, readers: "WholePayloads") -> None:
        """Notes the keys, values and headers that a batch has. `@value` is one without fields."""
        for side in (name for name in ("key", "value") if name in batch.schema.names):
            decoded = list(map(opened, readers.read(side, batch)))
            nested = [each for each in decoded if type(each) in (dict, list)]
            self._add(f"@{side}", len(batch) - batch[side].null_count - len(nested), len(batch))
            self._note(nested, "@key" if side == "key" else WHOLE, len(batch))
        if "headers" in batch.schema.names:
            for each in batch["headers"].flatten().field("key").value_counts().to_pylist():
                if each["values"]:
                    self._add(f"@header.{each['values']}", each["counts"], len(batch))

    def _note(self, values: list[Any], path: str, records: int, depth: int = 0) -> None:
        """Works on all the values of a path at once, since most paths hold one type."""
        kinds = set(map(type, values))
        if not kinds <= _HOLD_NO_JSON and not (kinds <= {str, NoneType} and _are_plain(values)):
            values = list(map(opened, values))
            kinds = set(map(type, values))
        objects, lists = (
            [each for each in values if type(each) is kind]
            if kind in kinds and depth < _MAX_DEPTH
            else []
            for kind in (dict, list)
        )
        nulls = values.count(None) if NoneType in kinds else 0
        self._add(path, len(values) - len(objects) - len(lists) - nulls, records)
        if lists:
            self._note([*chain.from_iterable(lists)], path + EACH, records, depth + 1)
        by_name = defaultdict(list)
        for each in objects:
            for name, value in each.items():
                by_name[name].append(value)
        names = list(by_name)
        if len(names) > _NAMES_AN_OBJECT:
            names = sorted(names, key=lambda name: -len(by_name[name]))[:_NAMES_AN_OBJECT]
        for name in names:
            if path or name != "":
                inner = f"{path}.{name}" if path else str(name)
                self._note(by_name[name], inner, records, depth + 1)

    def _add(self, path: str, values: int, records: int) -> None:
        if path != WHOLE:
            self.records[path] += min(values, records)
            self.values += values
        if len(self.records) > 2 * _NAMES:
            self.records = Counter(dict(self.records.most_common(_NAMES)))


class WholePayloads:
    """Decodes keys and values whole, in any of the formats in which their fields would be read."""

    def __init__(self, formats: RecordFormats) -> None:
        registry = Registry(formats.schema_registry) if formats.schema_registry else None
        self._readers: dict[str, list[PayloadReader]] = {"key": [], "value": []}
        for side, readers in self._readers.items():
            names = [formats.format_of(side)]
            # With auto, a whole key or value is its bytes.
            if names == ["auto"]:
                by_schema = ["avro", "protobuf"] if registry else []
                names = ["avro"] if formats.schema_of(side) else [*by_schema, "json"]
            for name in (name for name in names if name not in UNSTRUCTURED):
                own = replace(formats, **{f"{side}_format": name})
                readers.append(
                    PayloadReader(side, own, [WHOLE], FieldsSeen(()), registry, NoWarnings())
                )

    def read(self, side: str, batch: pa.RecordBatch) -> list[Any]:
        """Returns those that can be decoded, in any order."""
        payloads, topics, found = batch[side], batch["topic"], []
        if side == "key" and self._readers[side]:
            # Most keys are plain text, and failing to decode one is slow.
            plain = mask_of(pc.match_substring_regex(payloads, r"^[!#-Z^-z][ -~]*$"))
            payloads, topics = payloads.filter(~plain), topics.filter(~plain)
        for reader in self._readers[side]:
            values, faults = reader.values(payloads, topics)
            found += [each for row, each in enumerate(values[WHOLE]) if row not in faults]
            failed = np.array(sorted(faults), np.int64)
            payloads, topics = payloads.take(failed), topics.take(failed)
        return found


def file_fields(paths: Sequence[str], file_format: FileFormat) -> list[str]:
    names: list[str] = []
    for path in paths[:: len(paths) // _FILES + 1]:
        with open_source(path, (), ReadSettings(file_format, NoWarnings())) as (_, source):
            if source is None:
                continue
            counts = FieldCounts()
            if not source.columns:
                name = _NO_FIELD if isinstance(source, JsonLines) else WHOLE
                with closing(source.read([name], FieldsSeen(()))) as batches:
                    for records in islice(batches, _BATCHES):
                        values = records.columns[name].values
                        rows = _some(len(values), _LOOKS // _BATCHES)
                        if records.lines:
                            counts.note_lines(records.lines(rows))
                        else:
                            counts.note_texts(values.take(rows), WHOLE)
            names += [*source.columns, *counts.records, *partition_values(path)]
    return _candidates(names)


def topic_fields(records: pa.RecordBatch, formats: RecordFormats) -> list[str]:
    counts = FieldCounts()
    counts.note_kafka(records.take(_some(len(records), _LOOKS)), WholePayloads(formats))
    counts.note_kafka(records.select(["headers"]), WholePayloads(RecordFormats()))
    return ["@key", *_candidates(name for name in counts.records if name not in ("@key", "@value"))]


def _some(count: int, most: int) -> Integers:
    """Rows from all over. An even step would miss kinds of record that take turns."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _are_plain(texts: list[str | None]) -> bool:
    return not _JSON_START.search("\0" + "\0".join(filter(None, texts)))


def _candidates(names: Iterable[str]) -> list[str]:
    """Returns candidate keys: no lists, as a record has one key, and objects only by field."""
    found = dict.fromkeys(names)
    parents = {name[:at] for name in found for at, mark in enumerate(name) if mark in ".["}
    single = [name for name in found if name.strip() and EACH not in name and name not in parents]
    if len(single) > MOST_FIELDS:
        logging.getLogger(__name__).warning(
            "there are %d fields or more; the first %d are judged", len(single), MOST_FIELDS
        )
    return single[:MOST_FIELDS]
