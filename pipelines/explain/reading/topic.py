"""Samples and counts the records of a topic. It joins no group and commits nothing."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.explain.reading import elements, fields
from beam_moments.pipelines.explain.reading.judging import Causes, Judged, Pass
from beam_moments.pipelines.explain.reading.offsets import TopicLog
from beam_moments.pipelines.explain.reading.sampler import Sampler, pieces, without_contents
from beam_moments.pipelines.explain.sample import Floats, Sample, Span
from beam_moments.pipelines.survey.discovery import FieldCounts, WholePayloads, short_name
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.formats.payloads import UNSTRUCTURED
from beam_moments.transforms.decoding.input_warnings import (
    InputWarnings,
    NoWarnings,
)
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection, parts_of
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.client.partitions import name_partitions
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.errors import DecodeLaterError
from beam_moments.transforms.kafka.reading.spec import PATIENCE_SECONDS, ReadSpec

Result = TypeVar("Result")

_CONTENTS = ("key", "value", "headers")
# With `records`, a position is an offset and then so many bits of the element's index.
_INDEX_BITS = 20


class TopicReader:
    """The `Reader` of a topic, within a `with` block. Every pass ends at the same offsets."""

    def __init__(
        self, topic: str, client: ClientSettings, formats: RecordFormats, selection: Selection
    ) -> None:
        self._topic, self._formats, self._selection = topic, formats, selection
        self._kept_formats, self._index_bits = formats, 0
        if formats.records is not None:
            self._index_bits = _INDEX_BITS
            self._kept_formats = elements.kept_formats(formats)
        self._named = list(dict.fromkeys(it for each in selection.fields for it in parts_of(each)))
        self._warnings = InputWarnings()
        self._columns = (
            KafkaDecoder(Selection(fields.as_fields(self._named)), formats).columns
            if self._named
            else _CONTENTS
        )
        self._spec = ReadSpec((topic,), client, ())
        if selection.time_field is not None:
            only_time = replace(selection, fields=(), weight=None, where=())
            clock = KafkaDecoder(only_time, formats, NoWarnings())
            self._spec = ReadSpec((topic,), client, clock.columns, decode=clock, decodes_time=True)

    def __enter__(self) -> Self:
        self._log = _patiently(partial(TopicLog, self._spec))
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def sample(self, spans: Sequence[Span]) -> Sample:
        run, sampler = Pass(self._selection, self._warnings, spans, ()), Sampler(spans)
        columns = [name for name in _CONTENTS if name in self._columns]
        for batch, records, judged in self._read(run, spans, columns):
            parts, places = (
                records.of_parents(batch[name]).to_numpy().astype("i8")
                for name in ("partition", "offset")
            )
            if (parents := records.parents) is not None:
                indexes = np.arange(len(parents)) - parents.searchsorted(parents)
                places = (places << _INDEX_BITS) + indexes % 2**_INDEX_BITS
            sampler.offer(
                judged,
                parts,
                places,
                partial(_contents, batch.select(columns), records, self._kept_formats),
            )
        counts, rows = FieldCounts(), len(sampler.rows())
        if rows and not self._named:
            counts = _patiently(partial(self._discover, sampler.rows()))
        names = self._named or fields.choose_fields(counts, self._is_measure, self._warnings)
        table = sampler.take(max(len(names), counts.values / max(rows, 1)))
        texts, table = _patiently(partial(self._decode, table, names)), without_contents(table)
        partitions, positions = table["part"], table["position"]
        sample = sampler.finish(
            table,
            texts,
            lambda row: (
                f"partition {partitions[row]}, offset {positions[row].as_py() >> self._index_bits}"
            ),
            self._warnings,
        )
        if rows and self._named and not sample.fields:
            raise RunError(
                f"{self._named[0]!r} cannot be decoded in too many records of {self._topic}. "
                "Check --value-format and --schema-registry, or leave out --field."
            )
        start, deletions = min(span.start for span in spans), self._log.deletions
        if doubted := [partition for partition, until in deletions.doubts.items() if until > start]:
            self._warnings.warn(
                "deleted",
                f"{name_partitions(doubted)}: the first records were deleted, and their times are "
                "unknown. If some were in a span, it is counted too low.",
            )
        times = [each for each in (run.first, run.last, *self._log.times) if each is not None]
        first, last = min(times, default=None), max(times, default=None)
        return replace(sample, first=first, last=last, deleted_before=deletions.before)

    def count(self, spans: Sequence[Span], causes: Causes) -> Floats:
        run = Pass(self._selection, self._warnings, spans, causes)
        for _ in self._read(run, spans, ()):
            pass
        return run.sums

    def _read(
        self, run: Pass, spans: Sequence[Span], columns: Sequence[str]
    ) -> Iterator[tuple[pa.RecordBatch, Records, Judged]]:
        element = ["@value"] if self._formats.records is not None else []
        selection = replace(self._selection, fields=fields.as_fields([*run.cause_fields, *element]))
        decoder = KafkaDecoder(selection, self._formats, self._warnings)
        assemble, judged = run.assembler(one_writer=False), []

        def decode(batch: pa.RecordBatch) -> pa.RecordBatch:
            # Within the reader, which waits if the registry is down.
            records = decoder.records(batch)
            stamps = records.of_parents(batch["timestamp"])
            judged.append((records, run.judge(assemble, records, stamps)))
            return batch

        wanted = list(dict.fromkeys([*columns, *decoder.columns, "timestamp"]))
        for batch in self._log.read(spans, wanted, decode):
            yield batch, *judged.pop(0)
        if not run.cause_fields and (unseen := decoder.unseen()):
            self._warnings.warn("unseen", unseen)
        run.report(self._topic)

    def _discover(self, rows: pa.Table) -> FieldCounts:
        counts, readers = FieldCounts(), WholePayloads(self._kept_formats)
        counts.records.update({"@key": 0, "@partition": len(rows)})
        for batch in map(self._as_read, pieces(rows)):
            counts.note_payloads("key", batch, readers)
            counts.note_values(batch, readers)
            counts.note_headers(batch["headers"])
        if any(n and it.startswith(("@value.", "@value[")) for it, n in counts.records.items()):
            del counts.records["@value"]
        elif self._kept_formats.pattern is not None:
            self._warnings.warn(
                "no fields", "no value matches --pattern. Keys, partitions and headers are tried."
            )
        elif counts.records["@value"] and self._formats.value_format not in UNSTRUCTURED:
            some = self._as_read(next(pieces(rows.filter(rows["value"].is_valid()))))[:1]
            faults = self._decoder(["any"]).records(some).columns["any"].faults
            self._warnings.warn(
                "no fields",
                f"the values have no fields that can be read{': ' * bool(faults)}"
                f"{faults.get(0, '')}. Keys, partitions, headers and whole values are tried.",
            )
        counts.records = Counter({short_name(it): n for it, n in counts.records.items()})
        return counts

    def _decode(self, rows: pa.Table, names: list[str]) -> dict[str, pa.ChunkedArray]:
        texts = fields.Texts(self._selection, self._warnings)
        decoders = [self._decoder(group) for group in fields.read_apart(names)]
        chunks: dict[str, list[pa.Array]] = {name: [] for name in names}
        for batch in map(self._as_read, pieces(rows)):
            for decoder in decoders:
                for name, column in decoder.records(batch).columns.items():
                    chunks[name].append(texts.of(name, column))
        decoded = {name: pa.chunked_array(chunks[name], fields.text_type(name)) for name in names}
        if any(decoded[name].null_count == len(rows) for name in self._named):
            for unseen in filter(None, (decoder.unseen() for decoder in decoders)):
                raise UsageError(unseen)
        return decoded

    def _decoder(self, names: Sequence[str]) -> KafkaDecoder:
        return KafkaDecoder(Selection(fields.as_fields(names)), self._kept_formats, self._warnings)

    def _is_measure(self, name: str) -> bool:
        measures = *self._selection.time_names, self._selection.weight
        return name in measures or f"@value.{name}" in measures

    def _as_read(self, piece: pa.RecordBatch) -> pa.RecordBatch:
        batch = piece.rename_columns({"part": "partition", "position": "offset"})
        return batch.append_column("topic", pa.repeat(self._topic, len(batch)))


def _contents(
    batch: pa.RecordBatch, records: Records, kept: RecordFormats, rows: Integers
) -> dict[str, pa.Array]:
    if records.parents is None:
        return {name: batch[name].take(rows) for name in batch.schema.names}
    shared = batch.drop_columns("value").take(records.parents[rows])
    values = elements.kept_values(records, rows, kept)
    return {name: shared[name] for name in shared.schema.names} | {"value": values}


def _patiently(work: Callable[[], Result]) -> Result:
    """Waits for a registry that is down, for as long as a scan does."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return work()
        except DecodeLaterError:
            if time.monotonic() > deadline:
                raise
            time.sleep(1)
