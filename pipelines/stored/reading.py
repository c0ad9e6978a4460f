"""Reads rows that a job has written: from files, standard input or a topic."""

import codecs
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import UTC

import msgspec

from beam_moments.pipelines.files.lines import read_blocks, unreadable
from beam_moments.pipelines.files.paths import expand_paths
from beam_moments.pipelines.files.streams import open_stream
from beam_moments.pipelines.settings.choices import TOPIC_PREFIX
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.rows.row import SCHEMA, Row

# Where a row stands, as messages name it, and its JSON.
Line = tuple[str, bytes]


class NotARowError(RunError):
    pass


class _Versioned(msgspec.Struct):
    schema: int


def read_rows(sources: Sequence[str], kafka: KafkaAccess) -> Iterator[tuple[str, Row]]:
    """Every row there is now, with its place. A row that was delivered twice comes twice."""
    paths, topics = paths_and_topics(sources, kafka)
    for path in paths:
        yield from ((place, parse_row(place, text)) for place, text in file_lines(path))
    for topic in topics:
        for lines in topic_lines(topic, kafka, follow=False):
            yield from ((place, parse_row(place, text)) for place, text in lines)


def paths_and_topics(sources: Sequence[str], kafka: KafkaAccess) -> tuple[list[str], list[str]]:
    topics = {source: _topic_named(source, kafka) for source in sources}
    paths = expand_paths(source for source, topic in topics.items() if topic is None)
    return paths, list(dict.fromkeys(filter(None, topics.values())))


def _topic_named(source: str, kafka: KafkaAccess) -> str | None:
    """The topic, or None for a file."""
    if source.startswith(TOPIC_PREFIX):
        if source == TOPIC_PREFIX:
            raise UsageError(f"{source} names no topic. Write kafka:TOPIC.")
        return source.removeprefix(TOPIC_PREFIX)
    return source if kafka.names_a_topic(source) else None


def parse_row(place: str, text: bytes) -> Row:
    text = text.removeprefix(codecs.BOM_UTF8)
    try:
        schema = msgspec.json.decode(text, type=_Versioned).schema
        if schema != SCHEMA:
            raise NotARowError(
                f"{place}: the row has schema {schema}, and this release reads {SCHEMA}. "
                "Use the release that wrote it."
            )
        return _checked(msgspec.json.decode(text, type=Row))
    except (msgspec.DecodeError, ValueError, OverflowError, RecursionError) as error:
        raise NotARowError(
            f"{place}: not a row, or a damaged one ({unreadable(text[:1]) or error}). "
            "Rows are what scan and watch write with --json or --output."
        ) from None


def _checked(row: Row) -> Row:
    numbers = [n for each in row.estimates.values() for n in (each.value, each.lower, each.upper)]
    numbers += [n for top in row.top for n in (top.count, top.lower, top.upper)]
    counts = [row.records, *msgspec.structs.astuple(row.skipped)]
    if any(abs(number or 0) > sys.float_info.max for number in numbers + counts):
        raise ValueError("a number is past the range of a float")
    if min(counts) < 0:
        raise ValueError("a count of records is negative")
    start, end = row.window_start, row.window_end
    if start is None and end is None:
        return row
    if not (start and end and start.tzinfo and end.tzinfo and start < end):
        raise ValueError("a window needs a start and a later end, each with a time zone")
    return msgspec.structs.replace(
        row, window_start=start.astimezone(UTC), window_end=end.astimezone(UTC)
    )


def file_lines(path: str) -> Iterator[Line]:
    number = 0
    with open_stream(path, None) as stream:
        for block in read_blocks(stream, None, InputWarnings()):
            for text in block.split(b"\n")[:-1]:
                number += 1
                if text.strip():
                    yield f"{stream.name}, line {number}", text


def topic_lines(topic: str, kafka: KafkaAccess, *, follow: bool) -> Iterator[list[Line]]:
    """What each poll brings, from the topic's start. Tombstones are no rows."""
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
