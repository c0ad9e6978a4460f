"""Reads the files of a scan into decoded batches, and checks that some file has each field."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.files.columns import no_such_fields, with_literal_names
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.log_lines import refuse_cut_offset
from beam_moments.pipelines.files.lookalikes import warn_of_lookalikes
from beam_moments.pipelines.files.opening import open_source
from beam_moments.pipelines.files.paths import expand_paths, partition_values
from beam_moments.pipelines.files.source import ReadSettings, Source
from beam_moments.transforms.decoding.assembly import Assembler, Column, Records
from beam_moments.transforms.decoding.input_warnings import InputWarnings, NoWarnings
from beam_moments.transforms.decoding.paths import FieldsSeen
from beam_moments.transforms.decoding.selection import Selection, parts_of
from beam_moments.transforms.errors import RunError, UsageError

__all__ = ["InputFile", "check_files", "expand_paths", "read_each", "read_file", "read_files"]

Batch = TypeVar("Batch")

_LISTED_FIELDS = 1000
_LISTED_FILES = 5
_LACKS = "{} has {}, so its records lack that field."

_log = logging.getLogger(__name__)


def read_files(
    paths: Sequence[str],
    selection: Selection,
    file_format: FileFormat,
    on_bytes: Callable[[int], None] | None = None,
    threads: int = 1,
) -> Generator[pa.RecordBatch, None, None]:
    """Decoded batches, with a row for every record. It is an error if no file has a counted field.

    `on_bytes` is called, from any thread, with each count of bytes read as stored. The
    number of `threads` includes the caller's, and changes neither the batches nor the warnings.
    """
    only_groups = set(selection.names) - set(replace(selection, by=None).names)
    group = selection.by if selection.by in only_groups else None
    reading = ReadSettings(
        file_format, InputWarnings(), on_bytes, threads, selection.hides_values, group
    )
    return read_each(paths, selection, reading, lambda file: file.decode(reading.warnings))


def read_each(
    paths: Sequence[str],
    selection: Selection,
    reading: ReadSettings,
    read: Callable[["InputFile"], Iterator[Batch]],
) -> Generator[Batch, None, None]:
    """Yields what `read` takes from each file. It warns of the files that lack a column."""
    findings = _Findings(paths, selection)
    # By what they lack, the files and their numbers of records.
    lackers: dict[str, list[tuple[str, int]]] = {}
    for number, path in enumerate(paths):
        with open_source(path, _wanted(selection), reading) as (name, source):
            file = InputFile(path, name, source, selection)
            findings.note(file)
            # A mistyped column is refused now, and not after all the files have been read.
            doubtful = [each for each in file.lacking if each in findings.unseen]
            if doubtful and all(Path(each).is_file() for each in paths[number + 1 :]):
                findings.search(paths[number + 1 :], doubtful, reading.file_format)
            if lack := file.lack(findings.warned):
                reading.warnings.warn(lack, _LACKS.format(name, lack))
            yield from read(file)
            findings.note(file)
            if lack:
                lackers.setdefault(lack, []).append((name, file.read))
    findings.judge()
    for lack, (_, *others) in lackers.items():
        if others:
            reading.warnings.warn(f"others with {lack}", _describe_others(lack, others))


def _describe_others(lack: str, files: Sequence[tuple[str, int]]) -> str:
    largest = sorted(files, key=lambda file: -file[1])[:_LISTED_FILES]
    names = ", ".join(name for name, _ in largest) + ", …" * (len(files) > len(largest))
    subject = f"{len(files):,} more files have" if len(files) > 1 else "1 more file has"
    return f"{subject} {lack}: {names}. Records in them: {sum(read for _, read in files):,}."


def check_files(paths: Sequence[str], selection: Selection, file_format: FileFormat) -> None:
    """Refuses files that lack a field, as `read_files` does. It stops once it has seen them all."""
    findings = _Findings(paths, selection)
    findings.search(paths, list(findings.unseen), file_format)


def read_file(
    path: str,
    selection: Selection,
    file_format: FileFormat,
    on_bytes: Callable[[int], None] | None = None,
    warnings: InputWarnings | None = None,
) -> Iterator[pa.RecordBatch]:
    """One of the files that `check_files` accepted. A field that it lacks is missing.

    Files that share `warnings` warn of each kind of trouble once between them. Each file that
    lacks a column is named, since no one sees them all to count them.
    """
    reading = ReadSettings(
        file_format, warnings or InputWarnings(), on_bytes, hides_values=selection.hides_values
    )
    with open_source(path, _wanted(selection), reading) as (name, source):
        file = InputFile(path, name, source, selection)
        if lack := file.lack():
            reading.warnings.warn(f"{path} has {lack}", _LACKS.format(name, lack))
        yield from file.decode(reading.warnings)


def _wanted(selection: Selection) -> list[str]:
    return list(dict.fromkeys([*selection.names, *selection.expressions]))


class InputFile:
    """An open file, with the fields that its folders give it, and what it has shown so far."""

    def __init__(self, path: str, name: str, source: Source | None, selection: Selection) -> None:
        self.path, self.name = path, name
        self.source = source
        self.partitions = partition_values(path) if source else {}
        self.selection = with_literal_names(selection, source.columns if source else ())
        self.seen = FieldsSeen(self.selection.names)
        lacking = self.selection.needed(source.lacking(self.selection.names) if source else [])
        self.lacking = [each for each in lacking if each not in self.partitions]
        self.read = self.undecodable = 0
        if source and not selection.fields:
            with closing(source.read((), self.seen)) as batches:
                if source.columns or any(batches):
                    raise no_such_fields(name, [], self.fields, source.remedy)

    @property
    def fields(self) -> list[str]:
        return [*(self.source.columns if self.source else ()), *self.seen.names, *self.partitions]

    def records(self, more: Sequence[str] = ()) -> Generator[Records, None, None]:
        """Yields the selection's fields and `more`, which the file need not have."""
        if self.source is None or not self.selection.fields:
            return
        more = [name for name in dict.fromkeys(more) if name not in self.selection.names]
        self.seen.unseen += more
        with closing(self.source.read([*self.selection.names, *more], self.seen)) as batches:
            for records in batches:
                refuse_cut_offset(records, self.selection.time_field)
                columns = records.columns
                self.read += len(next(iter(columns.values())).values)
                self.undecodable += min(len(column.faults) for column in columns.values())
                yield replace(records, columns={**columns, **self._from_folders(columns)})

    def lack(self, unseen: Sequence[str] = ()) -> str:
        """Says which columns it lacks, if any. No file has those in `unseen`, as has been said."""
        names = [repr(name) for name in self.lacking if name not in unseen]
        return f"no column {' or '.join(names)}" if names else ""

    def decode(self, warnings: InputWarnings) -> Iterator[pa.RecordBatch]:
        if self.source is None:
            warnings.warn("empty", f"{self.name} is empty.")
            return
        assemble = Assembler(self.selection, warnings, one_writer=True, numbers=self.source.numbers)
        with closing(self.records()) as batches:
            for records in batches:
                warn_of_lookalikes(records, self.selection, warnings)
                yield pa.record_batch(assemble(records))

    def _from_folders(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """A field that the records have wins over a folder of that name."""
        found = {}
        for name in self.partitions.keys() & self.seen.unseen:
            column, text = columns[name], self.partitions[name]
            is_null = np.full(len(column.values), text is None)
            is_null[list(column.faults)] = True
            value = pa.array([(text or "").encode(errors="surrogateescape")], pa.binary())
            rows = pa.array(np.zeros(len(is_null), np.int8), mask=is_null)
            found[name] = Column(value.take(rows), column.faults)
        return found


class _Findings:
    """Which of the wanted fields some file has."""

    def __init__(self, paths: Sequence[str], selection: Selection) -> None:
        self._count = len(paths)
        self._selection = selection
        self.unseen = selection.needed(selection.names)
        self._fields: dict[str, None] = {}
        # The fields of conditions that no file has.
        self.warned: list[str] = []
        self._name, self._remedy, self._expected = "", "", Source.expected
        self._any_lacking = self._any_read = self._any_decoded = False
        # A Source's refusal, for as long as each file that can be decoded has one.
        self._refusal: str | None = None

    def note(self, file: InputFile) -> None:
        had = (set(file.selection.names) - set(file.seen.unseen)) | set(file.partitions)
        # A column named a+b stands for the composite, and so for its parts.
        plain = set(self._selection.names) - {self._selection.time_field}
        had |= {part for name in had - plain for part in parts_of(name)}
        self.unseen = [name for name in self.unseen if name not in had]
        if len(self._fields) < _LISTED_FIELDS:
            self._fields.update(dict.fromkeys(file.fields))
        self._name = file.name if self._count == 1 else f"the {self._count:,} files"
        if file.source and file.lacking:
            self._any_lacking = True
            lacks_all = file.lacking == file.selection.needed(file.selection.names)
            self._remedy = file.source.remedy if lacks_all else ""
        if file.source:
            self._expected = file.source.expected
        if file.source and file.read > file.undecodable and self._refusal != "":
            self._refusal = file.source.refusal()
        self._any_read |= file.read > 0
        self._any_decoded |= file.read > file.undecodable

    def search(self, paths: Sequence[str], names: list[str], file_format: FileFormat) -> None:
        """Reads, without warnings, until all these names are seen. Refuses any that no file has."""
        reading = ReadSettings(file_format, NoWarnings(), hides_values=self._selection.hides_values)
        for path in paths:
            with open_source(path, _wanted(self._selection), reading) as (name, source):
                file = InputFile(path, name, source, self._selection)
                with closing(file.records()) as batches, suppress(StopIteration):
                    self.note(file)
                    while set(names) & set(self.unseen) - set(file.lacking):
                        next(batches)
                        self.note(file)
                self.note(file)
            if names and not set(names) & set(self.unseen):
                return
        self.judge(names)

    def judge(self, among: Sequence[str] | None = None) -> None:
        unseen = [name for name in self.unseen if among is None or name in among]
        if unseen and self._refusal:
            raise UsageError(f"No record of {self._name} {self._refusal}")
        if unseen and (self._any_decoded or self._any_lacking):
            if needed := [name for name in unseen if name in self._selection.counted_names]:
                raise no_such_fields(self._name, needed, self._fields, self._remedy)
            self.warned += unseen
            self.unseen = [name for name in self.unseen if name not in unseen]
            message = str(no_such_fields(self._name, unseen, self._fields))
            _log.warning("%s", message.replace("\n", " ", 1))
        elif unseen and self._any_read:
            raise RunError(f"No line of {self._name} {self._expected}")
