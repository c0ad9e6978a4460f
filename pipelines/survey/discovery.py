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
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.files.csv.table import CsvTable
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.json.lines import JsonLines
from beam_moments.pipelines.files.json.new_paths import NewPaths
from beam_moments.pipelines.files.opening import open_source
from beam_moments.pipelines.files.paths import partition_values
from beam_moments.pipelines.files.source import ReadSettings
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.decoding.formats.payloads import UNSTRUCTURED, PayloadReader
from beam_moments.transforms.decoding.formats.registry import Registry
from beam_moments.transforms.decoding.input_warnings import NoWarnings
from beam_moments.transforms.decoding.json.records import JsonRecords
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.lines.pattern import LinePattern
from beam_moments.transforms.decoding.paths import EACH, WHOLE, FieldsSeen, opened
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection

MOST_FIELDS = 200
_FILES, _BATCHES, _LOOKS = 20, 20, 1000
# So many bytes are all decoded, which spares a small input the compiling of a kernel.
_ALL_DECODED, _ONE_DECODED_IN = 2**21, 50
# Deeper objects and lists count as values.
_MAX_DEPTH = 8
# Objects that are keyed by ids have names without end, so only the commonest are remembered.
_NAMES_AN_OBJECT, _NAMES = 1000, 10_000
_HOLD_NO_JSON = {dict, list, NoneType, int, float, bool, Decimal}
_JSON_START = re.compile(r"\0\s*[\[{]")
# After any schema's id and byte-order mark: an object, a list, or a string that may hold one.
_MAY_BE_JSON = r'(?s)^(\x00.{4})?(\xef\xbb\xbf)?\s*[{\["]'
# JSON Lines are scanned quickly only if some field is wanted.
_NO_FIELD = "no record has this field"

_log = logging.getLogger(__name__)


class _Share(NamedTuple):
    records: int
    decoded: int


class FieldCounts:
    """Counts the records in which each path ends at a value, and not at an object or a list.

    Of many records it finds every path, and estimates the counts.
    """

    def __init__(self) -> None:
        # In order of appearance. A path that was only ever null has 0.
        self.records: Counter[str] = Counter()
        # The values at all paths, with every element of a list.
        self.values = 0
        self._offered: Counter[str] = Counter()
        self._new_paths: dict[str, NewPaths] = defaultdict(NewPaths)

    def note_lines(self, lines: pa.Array) -> None:
        rows = self._worth_decoding("value", lines)
        found = JsonRecords().decode(lines.take(rows))[0]
        self._note(found, WHOLE, _Share(len(lines), len(rows)))

    def note_texts(self, texts: pa.Array, path: str) -> None:
        """Notes a column of texts, or of lists of them. A text may hold JSON."""
        share = _Share(*[len(texts) - texts.null_count] * 2)
        texts = texts.flatten() if pa.types.is_list(texts.type) else texts
        nested = texts.filter(pc.match_substring_regex(texts, r"^\s*[\[{]"))
        self._add(path, len(texts) - texts.null_count - len(nested), share)
        self._note(nested.to_pylist(), path, share)

    def note_payloads(self, side: str, batch: pa.RecordBatch, readers: "WholePayloads") -> None:
        """Notes the keys or the values, under `@key` or `@value`. See `short_name`."""
        some = batch.select([side, "topic", "headers"])
        some = some.take(self._worth_decoding(side, batch[side]))
        decoded, share = map(opened, readers.read(side, some)), _Share(len(batch), len(some))
        nested = [each for each in decoded if type(each) in (dict, list)]
        self._add(f"@{side}", len(some) - some[side].null_count - len(nested), share)
        self._note(nested, f"@{side}", share)

    def note_values(self, batch: pa.RecordBatch, readers: "WholePayloads") -> None:
        """As `note_payloads`, but by the formats' `pattern` or `records`, if they have one."""
        formats = readers.formats
        if not formats.value_options:
            self.note_payloads("value", batch, readers)
            return
        names = ["@value"]
        if formats.records is None and formats.pattern is not None:
            names = [f"@value.{name}" for name in LinePattern(formats.pattern).groups]
        records = KafkaDecoder(Selection(tuple(names)), formats, NoWarnings()).records(batch)
        for name, column in records.columns.items():
            self.note_texts(as_text(column.values), name)

    def note_headers(self, headers: pa.Array) -> None:
        share = _Share(len(headers), len(headers))
        for each in headers.flatten().field("key").value_counts().to_pylist():
            if each["values"]:
                self._add(f"@header.{each['values']}", each["counts"], share)

    def _worth_decoding(self, side: str, records: pa.Array) -> Integers:
        """Returns the rows that may show a new path, and a few that show how common paths are."""
        self._offered[side] += records.nbytes
        if self._offered[side] <= _ALL_DECODED:
            return np.arange(len(records))
        new = np.flatnonzero(self._new_paths[side].among(records))
        return np.union1d(new, _some(len(records), len(records) // _ONE_DECODED_IN + 1))

    def _note(self, values: list[Any], path: str, share: _Share, depth: int = 0) -> None:
        """Works on all the values of a path at once, since most paths hold one type."""
        kinds = set(map(type, values))
        if not kinds <= _HOLD_NO_JSON and not (kinds <= {str, NoneType} and _are_plain(values)):
            values = list(map(opened, values))
            kinds = set(map(type, values))
        opens = kinds if depth < _MAX_DEPTH else ()
        objects = [each for each in values if type(each) is dict] if dict in opens else []
        lists = [each for each in values if type(each) is list] if list in opens else []
        nulls = values.count(None) if NoneType in kinds else 0
        self._add(path, len(values) - len(objects) - len(lists) - nulls, share)
        if lists:
            self._note([*chain.from_iterable(lists)], path + EACH, share, depth + 1)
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
                self._note(by_name[name], inner, share, depth + 1)

    def _add(self, path: str, values: int, share: _Share) -> None:
        if path != WHOLE:
            self.records[path] += min(values, share.decoded) * share.records // (share.decoded or 1)
            self.values += values * share.records // (share.decoded or 1)
        if len(self.records) > 2 * _NAMES:
            self.records = Counter(dict(self.records.most_common(_NAMES)))


class WholePayloads:
    """Decodes keys and values whole, in any of the formats in which their fields would be read."""

    def __init__(self, formats: RecordFormats) -> None:
        self.formats, formats = formats, replace(formats, pattern=None, records=None)
        registry = Registry(formats.schema_registry) if formats.schema_registry else None
        self._readers: dict[str, dict[str, PayloadReader]] = {"key": {}, "value": {}}
        for side, readers in self._readers.items():
            names = [formats.format_of(side)]
            # With auto, a whole key or value is its bytes.
            if names == ["auto"]:
                by_schema = ["avro", "protobuf"] if registry else []
                names = ["avro"] if formats.schema_of(side) else [*by_schema, "json"]
            for name in (name for name in names if name not in UNSTRUCTURED):
                own = replace(formats, **{f"{side}_format": name})
                readers[name] = PayloadReader(
                    side, own, [WHOLE], FieldsSeen(()), registry, NoWarnings()
                )

    def read(self, side: str, batch: pa.RecordBatch) -> list[Any]:
        """Returns those that can be decoded, in any order."""
        found = []
        for name, reader in self._readers[side].items():
            if name == "json":
                # Failing to decode is slow, and most keys are plain text.
                batch = batch.filter(pc.match_substring_regex(batch[side], _MAY_BE_JSON))
            values, faults = reader.values(batch)
            found += [each for row, each in enumerate(values[WHOLE]) if row not in faults]
            batch = batch.take(np.array(sorted(faults), np.int64))
        return found


def file_fields(paths: Sequence[str], file_format: FileFormat) -> list[str]:
    names: list[str] = []
    for path in paths[:: len(paths) // _FILES + 1]:
        with open_source(path, (), ReadSettings(file_format, NoWarnings())) as (file, source):
            if source is None:
                continue
            if isinstance(source, CsvTable) and source.remedy and _is_a_record(source.columns):
                _log.warning("%s seems to have no header. %s", file, source.remedy.strip())
            counts = FieldCounts()
            if not source.columns:
                name = _NO_FIELD if isinstance(source, JsonLines) else WHOLE
                with closing(source.read([name], FieldsSeen(()))) as batches:
                    for records in islice(batches, _BATCHES):
                        values = records.columns[name].values
                        rows = _some(len(values), _LOOKS // _BATCHES)
                        if records.lines:
                            counts.note_lines(records.lines(rows).field("text"))
                        else:
                            counts.note_texts(values.take(rows), WHOLE)
            names += [*source.columns, *counts.records, *partition_values(path)]
    return _candidates(names)


def topic_fields(records: pa.RecordBatch, formats: RecordFormats) -> list[str]:
    counts, readers = FieldCounts(), WholePayloads(formats)
    some = records.take(_some(len(records), _LOOKS))
    counts.note_payloads("key", some, readers)
    counts.note_values(some, readers)
    counts.note_headers(records["headers"])
    names = (short_name(name) for name in counts.records if name not in ("@key", "@value"))
    return ["@key", *_candidates(names)]


def short_name(name: str) -> str:
    """Drops `@value` from the name of a value's field, unless the rest would mean another thing."""
    return re.sub(r"^@value(\.(?!@(key|value|header|partition|topic)\b|$)|(?=\[))", "", name)


def _is_a_record(names: Sequence[str]) -> bool:
    """Whether a guessed header has a time of day, or is one cell of many words and some number."""
    line = " ".join(names)
    is_prose = len(names) == 1 and len(line.split()) > 4
    return bool(re.search(r"\d" if is_prose else r"\d:\d\d:\d\d", line))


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
        _log.warning(
            "there are %d fields or more; the first %d are judged", len(single), MOST_FIELDS
        )
    return single[:MOST_FIELDS]
