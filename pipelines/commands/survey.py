"""survey: rank a cluster's topics by their trouble, or one source's fields as partition keys."""

import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path

import pyarrow as pa

from beam_moments.pipelines.files.paths import STANDARD_INPUT
from beam_moments.pipelines.files.reading import expand_paths, read_files
from beam_moments.pipelines.jobs.from_options import make_file_format
from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.settings.text_files import read_avro_schema
from beam_moments.pipelines.survey.counting import compile_kernels
from beam_moments.pipelines.survey.discovery import file_fields, topic_fields
from beam_moments.pipelines.survey.fields import FieldLine, field_lines
from beam_moments.pipelines.survey.findings import counted
from beam_moments.pipelines.survey.sampling import Sampler, Unreadable
from beam_moments.pipelines.survey.tables import print_fields, print_topics
from beam_moments.pipelines.survey.topics import UNREADABLE, TopicLine, topic_line
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.pipelines.terminal.stopping import interrupt_on_sigterm
from beam_moments.pipelines.terminal.text import is_interactive, say
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError, UsageError, writing_temporary_files
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice, is_pattern
from beam_moments.transforms.monitor.windowing import moment_of
from beam_moments.transforms.windows.slicing import BEFORE_ALL

_FROM = "1h"
_FILE_PARTITIONS = 12
_DECODED_AT_ONCE = 10_000


def run(options: Options) -> None:
    interrupt_on_sigterm()
    try:
        (_survey_fields if options.fields else _survey_topics)(options)
    except KeyboardInterrupt:
        raise RunError("stopped before the end of the survey") from None


def _survey_topics(options: Options) -> None:
    if options.partitions:
        raise UsageError("--partitions is for judging fields: add --fields")
    for source in options.sources:
        if not options.kafka_access.names_a_topic(source) and Path(source).exists():
            raise UsageError(f"{source} is a file: add --fields to rank its fields as keys")
    choice = TopicChoice(options.sources, not options.sources, options.exclude)
    since, formats = _since(options), _formats(options)
    selection = Selection(("@key",), missing=options.missing)
    cluster = Cluster(options.kafka_access.client())
    topics = choice.among([*cluster.connect(), *choice.named])
    if not topics:
        which = f"matches {choice}" if options.sources or options.exclude else "is there to survey"
        raise RunError(f"no topic at {cluster.client.brokers} {which}")
    if choice.named:
        _require_existing(cluster, choice.named)
    if not options.json or is_interactive():
        say(f"surveying {counted(len(topics), 'topic')} at {cluster.client.brokers}", "dim")
    compile_kernels()
    lines: list[TopicLine] = []
    records = 0
    with Meter() as meter, closing(Sampler(cluster, since).samples(topics)) as samples:
        for sample in samples:
            lines.append(topic_line(sample, selection, formats, options.top))
            records += lines[-1].records
            meter.show(records, len(lines) / len(topics))
    lines.sort(key=lambda line: line.rank)
    if options.json:
        print_json(lines)
    else:
        print_topics(lines, _span(options))
    if all(line.standing == UNREADABLE for line in lines):
        raise RunError("no topic could be read")


def _require_existing(cluster: Cluster, topics: list[str]) -> None:
    """A mistyped name is an error. A forbidden one gets its line."""
    cluster.require(topics, optional=topics)
    if absent := [t for t in topics if not cluster.topics[t] and t not in cluster.forbidden]:
        cluster.require(absent)


def _survey_fields(options: Options) -> None:
    sources = options.sources
    topics = any(map(options.kafka_access.names_a_topic, sources))
    if not sources or any(map(is_pattern, sources)) or (topics and len(sources) > 1):
        raise UsageError("--fields judges one topic, or files: survey TOPIC_OR_FILE --fields")
    lines = _of_topic(options) if topics else _of_files(options)
    if not lines:
        raise RunError(f"{' '.join(sources)} has no records with fields")
    if options.json:
        print_json(lines)
    else:
        print_fields(lines, " ".join(sources))


def _of_topic(options: Options) -> list[FieldLine]:
    [topic], since, formats = options.sources, _since(options), _formats(options)
    cluster = Cluster(options.kafka_access.client())
    cluster.require([topic])
    [sample] = Sampler(cluster, since, payloads=True).samples([topic])
    if isinstance(sample, Unreadable):
        raise RunError(f"cannot survey {topic}: {sample.reason}")
    if sample.records is None:
        raise RunError(f"{topic} has no records in {_span(options)}: try --from earliest")
    if sample.partial:
        say(f"{topic} is busy, so only its newest {len(sample.records):,} records are judged")
    records = sample.records.append_column("topic", pa.repeat(topic, len(sample.records)))
    fields = topic_fields(records.combine_chunks().to_batches()[0], formats)
    if len(fields) == 1:
        say("no fields were found in the values: check --value-format and --schema-registry")
    decode = KafkaDecoder(_selection(fields, options), formats)
    batches = map(decode, filter(len, records.to_batches(_DECODED_AT_ONCE)))
    return field_lines(batches, fields, options.partitions or sample.partitions, options.top)


def _of_files(options: Options) -> list[FieldLine]:
    if options.from_:
        raise UsageError("--from is for topics; files are judged whole")
    file_format, paths = make_file_format(options), expand_paths(options.sources)
    with ExitStack() as stack:
        paths = [_rereadable(path, stack) for path in paths]
        if not (fields := file_fields(paths, file_format)):
            return []
        batches = read_files(paths, _selection(fields, options), file_format)
        metered = _metered(stack.enter_context(closing(batches)), stack.enter_context(Meter()))
        return field_lines(metered, fields, options.partitions or _FILE_PARTITIONS, options.top)


def _rereadable(path: str, stack: ExitStack) -> str:
    """Files are read twice, to find the fields and to count them, so a pipe is copied first."""
    if path != STANDARD_INPUT and Path(path).is_file():
        return path
    piped = nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else Path(path).open("rb")  # noqa: SIM115
    with piped as pipe, writing_temporary_files():
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
        with copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
    return str(copy)


def _metered(batches: Iterable[pa.RecordBatch], meter: Meter) -> Iterator[pa.RecordBatch]:
    records = 0
    for batch in batches:
        records += len(batch)
        meter.show(records, None)
        yield batch


def _selection(fields: Sequence[str], options: Options) -> Selection:
    return Selection(tuple(name.replace("+", r"\+") for name in fields), missing=options.missing)


def _formats(options: Options) -> RecordFormats:
    schema = read_avro_schema(options.avro_schema) if options.avro_schema else None
    return RecordFormats(options.key_format, options.value_format, options.schema_registry, schema)


def _since(options: Options) -> int:
    if (options.from_ or "").lower() == "latest":
        raise UsageError("--from latest would survey nothing: give an age, a time or earliest")
    return moment_of(options.from_ or _FROM, options.timezone, BEFORE_ALL)


def _span(options: Options) -> str:
    start = options.from_ or _FROM
    if start.lower() == "earliest":
        return "all time"
    is_age = start[0].isdigit() and start[-1].islower()
    return f"the last {start}" if is_age else f"the time from {start}"
