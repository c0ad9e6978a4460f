"""Reads rows that a job has written: from files, standard input or a topic."""

import codecs
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, starmap
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa

from beam_moments.pipelines.files.lines import read_blocks, unreadable
from beam_moments.pipelines.files.paths import STANDARD_INPUT
from beam_moments.pipelines.files.streams import ByteStream, open_stream
from beam_moments.pipelines.settings.choices import TOPIC_PREFIX
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.pipelines.stored.panes import Panes
from beam_moments.pipelines.stored.shards import files_by_source, warn_of_missing_shards
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.rows.conversion import checked, to_row
from beam_moments.transforms.rows.row import SCHEMA, Row

# A row's location, for messages, and its JSON.
Line = tuple[str, bytes]

# A row with its sketch can take megabytes.
_PARQUET_ROWS = 64
# How the other files that Beam's sinks can write start.
_OTHER_SINKS = b"Obj\x01", b"\xfd7zXZ", b"\x78\x9c"


class NotARowError(RunError):
    pass


class _Versioned(msgspec.Struct):
    # A MomentsRow has none.
    schema: int | None = None


def read_rows(
    sources: Sequence[str], kafka: KafkaAccess, panes: Panes | None = None
) -> Iterator[tuple[str, Row]]:
    """Yields every row there is now, with its place. A row that was delivered twice comes twice."""
    paths, topics = paths_and_topics(sources, kafka)
    warn_of_missing_shards(paths)
    in_topics = (
        (place, parse_row(place, text, topic))
        for topic in topics
        for lines in topic_lines(topic, kafka, follow=False)
        for place, text in lines
    )
    panes = panes or Panes(merging=True)
    for place, found in chain(*starmap(file_rows, paths.items()), in_topics):
        if row := panes.admit(place, found):
            yield place, row


def paths_and_topics(
    sources: Sequence[str], kafka: KafkaAccess
) -> tuple[dict[str, str], list[str]]:
    """Returns the files, each with the source of any MomentsRows in it, and the topics."""
    topics = {source: _topic_named(source, kafka) for source in sources}
    paths = files_by_source([source for source, topic in topics.items() if topic is None])
    return paths, list(dict.fromkeys(filter(None, topics.values())))


def _topic_named(source: str, kafka: KafkaAccess) -> str | None:
    """The topic, or None for a file."""
    if source.startswith(TOPIC_PREFIX):
        if source == TOPIC_PREFIX:
            raise UsageError(f"{source} names no topic. Write kafka:TOPIC.")
        return source.removeprefix(TOPIC_PREFIX)
    return source if kafka.names_a_topic(source) else None


def parse_row(place: str, text: bytes, source: str = "") -> Row:
    """Returns the row in a line of JSON. `source` is for a MomentsRow, which has none."""
    text = text.removeprefix(codecs.BOM_UTF8)
    try:
        schema = msgspec.json.decode(text, type=_Versioned).schema
        if schema is None:
            return to_row(msgspec.json.decode(text), source)
        if schema != SCHEMA:
            raise NotARowError(
                f"{place}: the row has schema {schema}, and this release reads {SCHEMA}. "
                "Use the release that wrote it."
            )
        return checked(msgspec.json.decode(text, type=Row))
    except (msgspec.DecodeError, ValueError, OverflowError, RecursionError) as error:
        raise _not_a_row(place, unreadable(text[:1]) or error) from None


def _not_a_row(place: str, cause: object) -> NotARowError:
    return NotARowError(
        f"{place}: not a row, or a damaged one ({cause}). Rows are what scan and watch write with "
        "--json or --output, or MomentsRows: in Parquet, or as json.dumps(row.to_dict())."
    )


def file_rows(path: str, source: str) -> Iterator[tuple[str, Row]]:
    """Yields the rows of JSON Lines or Parquet, each with its place."""
    with open_stream(path, None) as stream:
        if is_parquet(stream):
            for number, fields in enumerate(_parquet_records(path, stream), 1):
                place = f"{stream.name}, row {number}"
                try:
                    yield place, to_row(fields, source)
                except ValueError as error:
                    raise _not_a_row(place, error) from None
            return
        if stream.head.startswith(_OTHER_SINKS):
            raise _not_a_row(stream.name, "Avro, xz and deflate are not read; gzip is")
        number = 0
        for block in read_blocks(stream, None, InputWarnings()):
            for text in block.split(b"\n")[:-1]:
                number += 1
                if text.strip():
                    place = f"{stream.name}, line {number}"
                    yield place, parse_row(place, text, source)


def is_parquet(stream: ByteStream) -> bool:
    """Returns whether the file is Parquet. An empty one named so is, and will be refused."""
    return stream.head.startswith(b"PAR1") if stream.head else stream.name.endswith(".parquet")


def _parquet_records(path: str, stream: ByteStream) -> Iterator[dict[str, Any]]:
    """Yields each row as a dict. A pipe or a compressed file is first read into memory."""
    from pyarrow.parquet import ParquetFile  # It would slow every start.

    seekable = path != STANDARD_INPUT and stream.compression is None and Path(path).is_file()
    try:
        with pa.OSFile(os.fsencode(path)) if seekable else pa.BufferReader(stream.read()) as file:
            table = ParquetFile(
                file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            left = table.metadata.num_rows
            for batch in table.iter_batches(_PARQUET_ROWS):
                left -= batch.num_rows
                yield from batch.to_pylist()
            if left > 0:
                raise ValueError(f"{left} of its rows are missing")
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise RunError(
            f"Cannot read {stream.name} as Parquet: {cause}. Fetch or write it again."
        ) from None


def topic_lines(topic: str, kafka: KafkaAccess, *, follow: bool) -> Iterator[list[Line]]:
    """Yields the messages of each poll, from the topic's start. It skips tombstones."""
    live = WatermarkPolicy(idle=None) if follow else None
    spec = ReadSpec((topic,), kafka.client(), ("partition", "offset", "value"), live=live)
    with closing(KafkaReader(spec, plan(spec))) as reader:
        while not reader.progress.done:
            yield [
                (f"topic {topic}, partition {at['partition']}, offset {at['offset']}", at["value"])
                for windowed in reader.poll(0.2).windowed_batches
                if windowed.batch is not None
                for at in windowed.batch.to_pylist()
                if at["value"] is not None
            ]
