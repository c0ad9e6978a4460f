"""survey: rank a cluster's topics by their trouble, or one source's fields as partition keys."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import pyarrow as pa
from msgspec.structs import replace

from beam_moments.pipelines.files.reading import expand_paths, read_files
from beam_moments.pipelines.files.rereading import rereadable
from beam_moments.pipelines.jobs.from_options import make_file_format, make_record_formats
from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.fail_on import FailOn
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.survey.bookkeeping import owners
from beam_moments.pipelines.survey.counting import as_lower_bounds, compile_kernels
from beam_moments.pipelines.survey.discovery import file_fields, topic_fields
from beam_moments.pipelines.survey.fields import FieldLine, field_lines
from beam_moments.pipelines.survey.findings.verdict import KINDS, open_transaction
from beam_moments.pipelines.survey.reading.extents import Unreadable
from beam_moments.pipelines.survey.reading.sampler import Sampler, SampleSpec
from beam_moments.pipelines.survey.tables import print_fields, print_topics
from beam_moments.pipelines.survey.topics import UNREADABLE, TopicJudge, TopicLine
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.pipelines.terminal.stopping import interrupt_on_sigterm
from beam_moments.pipelines.terminal.text import is_interactive, say
from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.client.clock import now_millis
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice, is_pattern
from beam_moments.transforms.monitor.windowing import moment_of
from beam_moments.transforms.text.durations import duration
from beam_moments.transforms.text.names import shown_where
from beam_moments.transforms.text.numbers import counted
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL

_FROM = "1h"
_FILE_PARTITIONS = 12

_log = logging.getLogger(__name__)


def run(options: Options) -> None:
    interrupt_on_sigterm()
    try:
        (_survey_fields if options.fields else _survey_topics)(options)
    except KeyboardInterrupt:
        raise RunError("stopped before the end of the survey") from None


def _survey_topics(options: Options) -> None:
    fail_on = FailOn(options.fail_on, KINDS)
    if options.partitions:
        raise UsageError("--partitions is for judging fields: add --fields")
    if options.records is not None:
        raise UsageError(
            "--records is for judging the elements' fields: add --fields. Without that, survey "
            "judges how whole Kafka records load the partitions"
        )
    for source in options.sources:
        if not options.kafka_access.names_a_topic(source) and Path(source).exists():
            raise UsageError(f"{source} is a file: add --fields to rank its fields as keys")
    choice = TopicChoice(options.sources, not options.sources, options.exclude)
    selection, formats = _selection(["@key"], options), make_record_formats(options)
    columns = KafkaDecoder(selection, formats).columns
    spec = SampleSpec(
        *_bounds(options), options.max_bytes, "value" in columns, "headers" in columns
    )
    cluster = Cluster(options.kafka_access.client())
    names = {*cluster.connect(), *choice.named}
    topics = choice.among(names)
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
    sampler = Sampler(cluster, spec)
    judge = TopicJudge(selection, formats, options.top, find_zone(options.timezone), owners(names))
    with Meter() as meter, closing(sampler.samples(topics)) as samples:
        for sample in samples:
            lines.append(judge.line(sample))
            records += lines[-1].records
            meter.show(records, len(lines) / len(topics))
    lines.sort(key=lambda line: line.rank)
    if options.json:
        print_json(lines)
    else:
        print_topics(lines, _span(options) + shown_where(options.where))
    if all(line.standing == UNREADABLE for line in lines):
        raise RunError("no topic could be read")
    fail_on.exit_if_among(finding.kind for line in lines for finding in line.findings)


def _require_existing(cluster: Cluster, topics: list[str]) -> None:
    """A mistyped name is an error. A forbidden one gets its line."""
    cluster.require(topics, optional=topics)
    if absent := [t for t in topics if not cluster.topics[t] and t not in cluster.forbidden]:
        cluster.require(absent)


def _survey_fields(options: Options) -> None:
    if options.fail_on:
        raise UsageError("--fail-on is for the findings of topics, and --fields has none")
    sources = options.sources
    topics = any(map(options.kafka_access.names_a_topic, sources))
    if not sources or any(map(is_pattern, sources)) or (topics and len(sources) > 1):
        raise UsageError("--fields judges one topic, or files: survey TOPIC_OR_FILE --fields")
    parse_conditions(options.where)
    lines = _of_topic(options) if topics else _of_files(options)
    if not lines and options.where:
        raise RunError(f"no record of {' '.join(sources)} meets --where")
    if not lines:
        raise RunError(f"{' '.join(sources)} has no records with fields")
    if options.json:
        print_json(lines)
    else:
        print_fields(lines, " ".join(sources), options.where)


def _of_topic(options: Options) -> list[FieldLine]:
    [topic], formats = options.sources, make_record_formats(options)
    spec = SampleSpec(
        *_bounds(options), options.max_bytes, values=True, headers=True, favours_recent=False
    )
    cluster = Cluster(options.kafka_access.client())
    cluster.require([topic])
    [sample] = Sampler(cluster, spec).samples([topic])
    if isinstance(sample, Unreadable):
        raise RunError(f"cannot survey {topic}: {sample.reason}")
    for finding in open_transaction(sample.extent):
        _log.warning("%s", finding.text)
    if sample.records is None:
        raise RunError(f"{topic} has no records in {_span(options)}: try --from earliest")
    sample = sample.evened()
    assert sample.records is not None
    records = sample.records.append_column("topic", pa.repeat(topic, len(sample.records)))
    if sample.sliced:
        say(
            f"{topic} is busy, so it is judged by {len(records):,} records, in slices over the span"
        )
    fields = topic_fields(records, formats)
    if all(name.startswith(("@key", "@header")) for name in fields):
        say(
            "no fields were found in the values. If they are log lines, give --pattern access or "
            "--pattern REGEX. Otherwise check --value-format and --schema-registry"
        )
    decode = KafkaDecoder(_selection(fields, options), formats)
    batches = map(decode, sample.to_decode())
    lines = field_lines(batches, fields, options.partitions or len(sample.extent.ends), options.top)
    if options.where and (unseen := decode.unseen()):
        _log.warning("%s", unseen)
    if sample.sliced:
        return [replace(line, estimates=as_lower_bounds(line.estimates)) for line in lines]
    return lines


def _of_files(options: Options) -> list[FieldLine]:
    if options.from_ or options.to:
        flag = "--from" if options.from_ else "--to"
        raise UsageError(f"{flag} is for topics; files are judged whole")
    file_format, paths = make_file_format(options), expand_paths(options.sources)
    with ExitStack() as stack:
        paths = [rereadable(path, stack) for path in paths]
        if not (fields := file_fields(paths, file_format)):
            return []
        batches = read_files(paths, _selection(fields, options), file_format)
        metered = _metered(stack.enter_context(closing(batches)), stack.enter_context(Meter()))
        return field_lines(metered, fields, options.partitions or _FILE_PARTITIONS, options.top)


def _metered(batches: Iterable[pa.RecordBatch], meter: Meter) -> Iterator[pa.RecordBatch]:
    records = 0
    for batch in batches:
        records += len(batch)
        meter.show(records, None)
        yield batch


def _selection(fields: Sequence[str], options: Options) -> Selection:
    names = tuple(name.replace("+", r"\+") for name in fields)
    where = parse_conditions(options.where)
    return Selection(names, missing=options.missing, where=where, hides_values=not options.top)


def _bounds(options: Options) -> tuple[int, int | None]:
    """Returns the span's start and end. By default it is the hour before its end, which is now."""
    start, end = (options.from_ or "").lower(), (options.to or "").lower()
    if start == "latest" or end == "earliest":
        given = "--from latest" if start == "latest" else "--to earliest"
        raise UsageError(f"{given} would survey nothing: give an age or a time")
    since = moment_of(options.from_, options.timezone, BEFORE_ALL)
    until = moment_of(
        options.to, options.timezone, AFTER_ALL, after=None if since == BEFORE_ALL else since
    )
    if not start:
        since = min(until, now_millis()) - duration(_FROM)
    if since >= min(until, now_millis()):
        problem = "is not before --to" if since >= until else "is in the future"
        raise UsageError(f"--from {options.from_} {problem}")
    return since, None if until == AFTER_ALL else until


def _span(options: Options) -> str:
    start, end = options.from_ or _FROM, options.to or "latest"
    if end.lower() != "latest":
        begins = f"the time from {_moment(start)} to" if options.from_ else f"the {_FROM} up to"
        return f"{'all time up to' if start.lower() == 'earliest' else begins} {_moment(end)}"
    if start.lower() == "earliest":
        return "all time"
    return f"the time from {start}" if _moment(start) == start else f"the last {start}"


def _moment(text: str) -> str:
    is_age = text[0].isdigit() and text[-1].islower() and ":" not in text
    return f"{text} ago" if is_age else text
