"""Samples and counts the records of files.

Of JSON Lines a sample keeps the lines, and of other files the columns' texts, or for Avro each
record's. A field that only those reveal, such as one in a JSON cell, is read from the file again.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.explain.reading import fields
from beam_moments.pipelines.explain.reading.judging import Causes, Judged, Pass
from beam_moments.pipelines.explain.reading.sampler import Sampler, pieces, without_contents
from beam_moments.pipelines.explain.sample import Floats, Sample, Span
from beam_moments.pipelines.files.columns import line_places, loosely, with_literal_names
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.json.lines import JsonLines, KeptLines
from beam_moments.pipelines.files.opening import open_source
from beam_moments.pipelines.files.paths import STANDARD_INPUT
from beam_moments.pipelines.files.reading import InputFile, check_files, read_each
from beam_moments.pipelines.files.rereading import rereadable
from beam_moments.pipelines.files.source import ReadSettings
from beam_moments.pipelines.files.threads import usable_cores
from beam_moments.pipelines.survey.discovery import FieldCounts
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import Integers, mask_of, take_at
from beam_moments.transforms.decoding.input_warnings import InputWarnings, NoWarnings
from beam_moments.transforms.decoding.paths import WHOLE
from beam_moments.transforms.decoding.selection import Selection, parts_of
from beam_moments.transforms.errors import RunError, UsageError

# Sets the fields among a sample's columns apart from its own.
_FIELD = "field "

# With its file's number, and how many of that file's records came before.
_Batch = tuple[int, int, Records, Judged]


class _Warnings(InputWarnings):
    """Calls each copy of a pipe by the pipe's name."""

    def __init__(self) -> None:
        super().__init__()
        self.pipes: dict[str, str] = {}

    def renamed(self, text: str) -> str:
        for copy, pipe in self.pipes.items():
            text = text.replace(copy, pipe)
        return text

    def warn(self, kind: str, message: str) -> None:
        super().warn(kind, self.renamed(message))


class FileReader:
    """The `Reader` of some files, within a `with` block. `paths` come from `expand_paths`."""

    def __init__(self, paths: Sequence[str], file_format: FileFormat, selection: Selection) -> None:
        assert selection.time_field is not None
        self._paths, self._format, self._selection = list(paths), file_format, selection
        # What a pass needs of every record. A selection for files must have some field.
        self._needed = replace(selection, fields=(selection.time_field,))
        self._stack, self._warnings = ExitStack(), _Warnings()
        self._texts = fields.Texts(selection, self._warnings)
        self._named: dict[str, None] = {}
        # By a file's number, the fields that were read as it was sampled.
        self._kept: dict[int, list[str]] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for number, path in enumerate(self._paths):
                if (copy := rereadable(path, stack)) != path:
                    self._paths[number] = copy
                    self._warnings.pipes[copy] = (
                        "standard input" if path == STANDARD_INPUT else path
                    )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._stack.close()
        if isinstance(error, RunError | UsageError) and self._warnings.pipes:
            error.args = (self._warnings.renamed(str(error)),)

    def sample(self, spans: Sequence[Span]) -> Sample:
        run, sampler = Pass(self._selection, self._warnings, spans, ()), Sampler(spans)
        for number, start, records, judged in self._read(run, self._fields_to_keep):
            positions = start + np.arange(len(judged.times))
            contents = partial(self._contents, records, self._kept[number])
            sampler.offer(judged, np.full(len(positions), number), positions, contents)
        counts, rows = self._discover(sampler.rows()), len(sampler.rows())
        names = list(self._named) or fields.choose_fields(counts, self._is_measure, self._warnings)
        table = sampler.take(max(len(names), counts.values / max(rows, 1)))
        texts, table = self._decode(table, names), without_contents(table)
        if unseen := [name for name in self._named if texts[name].null_count == len(table)]:
            wanted = replace(self._needed, fields=fields.as_fields(unseen), where=())
            check_files(self._paths, wanted, self._format)
        place = partial(
            self._place, table.select(["part", "number", "place"] if len(table) else [])
        )
        sample = sampler.finish(table, texts, place, self._warnings)
        return replace(sample, first=run.first, last=run.last)

    def count(self, spans: Sequence[Span], causes: Causes) -> Floats:
        run = Pass(self._selection, self._warnings, spans, causes)
        for _ in self._read(run, lambda number, file: run.cause_fields):
            pass
        return run.sums

    def _read(self, run: Pass, more: Callable[[int, InputFile], list[str]]) -> Iterator[_Batch]:
        numbers = {path: number for number, path in enumerate(self._paths)}
        total, done = sum(Path(path).stat().st_size for path in self._paths), 0

        def note_bytes(count: int) -> None:
            nonlocal done
            done += count

        def read(file: InputFile) -> Iterator[_Batch]:
            if file.source is None:
                self._warnings.warn("empty", f"{file.name} is empty.")
                return
            assemble = run.assembler(one_writer=True, numbers=file.source.numbers)
            number, before = numbers[file.path], run.read
            with closing(file.records(more(number, file))) as batches:
                for records in batches:
                    yield number, run.read - before, records, run.judge(assemble, records)
                    meter.show(run.read, min(done / max(total, 1), 1.0))

        reading = ReadSettings(self._format, self._warnings, note_bytes, usable_cores())
        with Meter() as meter:
            yield from read_each(self._paths, self._needed, reading, read)
        run.report(self._paths[0] if len(numbers) == 1 else f"the {len(numbers):,} files")

    def _fields_to_keep(self, number: int, file: InputFile) -> list[str]:
        columns = file.source.columns if file.source else ()
        named = with_literal_names(self._selection, columns).fields
        self._named |= dict.fromkeys(part for each in named for part in parts_of(each))
        if isinstance(file.source, JsonLines):
            names = list(file.partitions)
        elif named:
            names = list(self._named)
        else:
            if twice := [name for name, count in Counter(columns).items() if count > 1]:
                message = f"{file.name} has more than one column {twice[0]!r}, so none is tried."
                self._warnings.warn("twice", message)
            names = [
                name for name in (*(columns or [WHOLE]), *file.partitions) if name not in twice
            ]
        self._kept[number] = names
        return names

    def _contents(self, records: Records, names: list[str], rows: Integers) -> dict[str, pa.Array]:
        kept = {_FIELD + it: self._texts.of(it, records.columns[it], rows) for it in names}
        lines = numbers = places = pa.nulls(len(rows))
        if records.lines:
            lines, numbers = records.lines(rows).flatten()
        else:
            places = pa.array([os.fsencode(records.place(row)) for row in rows.tolist()])
        return {"line": lines.cast(pa.binary()), "number": numbers, "place": places, **kept}

    def _place(self, rows: pa.Table, row: int) -> str:
        part, number, place = (column[row].as_py() for column in rows.columns)
        text = (
            os.fsdecode(place) if place else line_places(self._paths[part], np.array([number]))(0)
        )
        return self._warnings.renamed(text)

    def _discover(self, rows: pa.Table) -> FieldCounts:
        counts = FieldCounts()
        for piece in pieces(rows):
            counts.note_lines(piece["line"].drop_null())
            for name in (name for name in piece.schema.names if name.startswith(_FIELD)):
                counts.note_texts(piece[name], name.removeprefix(_FIELD))
        return counts

    def _is_measure(self, name: str) -> bool:
        """A table's columns are found whatever their case."""
        spell = loosely if any(name in each for each in self._kept.values()) else str
        measures = *self._selection.time_names, self._selection.weight
        return any(spell(name) == spell(each) for each in measures if each)

    def _decode(self, rows: pa.Table, names: list[str]) -> dict[str, pa.ChunkedArray]:
        readers = [KeptLines(group) for group in fields.read_apart(names)]
        chunks: dict[str, list[pa.Array]] = {name: [] for name in names}
        for piece in pieces(rows):
            has_line, lines = mask_of(piece["line"].is_valid()), piece["line"].drop_null()
            places = np.where(has_line, np.cumsum(has_line) - 1, -1)
            found = [reader.read(lines) for reader in readers if len(lines)]
            columns = {name: column for each in found for name, column in each.items()}
            for name in names:
                texts = pa.nulls(len(piece), fields.text_type(name))
                if columns:
                    texts = self._texts.of(name, columns[name])
                    texts = texts if has_line.all() else take_at(texts, places)
                if _FIELD + name in piece.schema.names:
                    texts = pc.coalesce(piece[_FIELD + name], texts)
                chunks[name].append(texts)
        decoded = {it: pa.chunked_array(chunks[it], fields.text_type(it)) for it in names}
        for name, read in self._read_again(rows, names).items():
            places = np.full(len(rows), -1)
            own = np.concatenate([own for own, _ in read])
            places[own] = np.arange(len(own))
            texts = take_at(pa.concat_arrays([texts for _, texts in read]), places)
            decoded[name] = pc.coalesce(decoded[name], texts)
        return decoded

    def _read_again(
        self, rows: pa.Table, names: list[str]
    ) -> dict[str, list[tuple[Integers, pa.Array]]]:
        """Returns, for each field that was not kept of some files, their rows and texts."""
        found, reading = defaultdict(list), ReadSettings(self._format, NoWarnings())
        parts, positions = rows["part"].to_numpy(), rows["position"].to_numpy()
        for number in np.unique(parts[mask_of(rows["line"].is_null())]) if len(rows) else ():
            if not (wanted := [name for name in names if name not in self._kept[number]]):
                continue
            path, left, start = self._paths[number], np.flatnonzero(parts == number), 0
            with open_source(path, self._needed.names, reading) as (name, source), Meter() as meter:
                lacking = source.lacking(wanted) if source else wanted
                if not (wanted := [each for each in wanted if each not in lacking]):
                    continue
                with closing(
                    InputFile(path, name, source, self._needed).records(wanted)
                ) as batches:
                    for records in batches:
                        end = start + len(records.columns[wanted[0]].values)
                        own, left = left[positions[left] < end], left[positions[left] >= end]
                        for each in wanted:
                            texts = self._texts.of(
                                each, records.columns[each], positions[own] - start
                            )
                            found[each].append((own, texts))
                        meter.show(start := end, None)
                        if not len(left):
                            break
            if len(left):
                raise RunError(f"{name} changed while it was being read. Explain a copy of it.")
        return found
