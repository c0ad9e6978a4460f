"""explain: find which records made the traffic of a topic or of files change."""

from contextlib import AbstractContextManager
from pathlib import Path

from beam_moments.pipelines.explain.explanation import explain
from beam_moments.pipelines.explain.reading.files import FileReader
from beam_moments.pipelines.explain.reading.topic import TopicReader
from beam_moments.pipelines.explain.report import Report
from beam_moments.pipelines.explain.sample import Reader
from beam_moments.pipelines.explain.spans import Question
from beam_moments.pipelines.files.paths import expand_paths
from beam_moments.pipelines.jobs.from_options import make_file_format, make_record_formats
from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.stopping import interrupt_on_sigterm
from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.client.clock import now_millis
from beam_moments.transforms.kafka.client.topic_choice import is_pattern
from beam_moments.transforms.monitor.windowing import moment_of
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL


def run(options: Options) -> None:
    interrupt_on_sigterm()
    sources = options.sources
    is_topic = any(map(options.kafka_access.names_a_topic, sources))
    has_pattern = any(is_pattern(each) and not Path(each).exists() for each in sources)
    if not sources or has_pattern or (is_topic and len(sources) > 1):
        raise UsageError("explain takes one topic, or files: explain TOPIC -b HOST:PORT")
    question = _question(options, is_topic)
    try:
        with _reader(options, is_topic) as reader:
            report = Report(explain(reader, question), question, options.weight)
    except KeyboardInterrupt:
        raise RunError("stopped before the end of the records") from None
    if options.json:
        print_json([report.as_json()])
    else:
        report.print()


def _reader(options: Options, is_topic: bool) -> AbstractContextManager[Reader]:
    selection = Selection(
        options.field,
        weight=options.weight,
        time_field=options.time_field,
        time_format=options.time_format,
        timezone=options.timezone,
        missing=options.missing,
        where=parse_conditions(options.where),
    )
    if is_topic:
        client = options.kafka_access.client()
        return TopicReader(options.sources[0], client, make_record_formats(options), selection)
    paths = expand_paths(options.sources)
    if not options.time_field:
        raise UsageError("explain needs the records' time: add --time-field FIELD")
    return FileReader(paths, make_file_format(options), selection)


def _question(options: Options, is_topic: bool) -> Question:
    def moment(text: str | None, after: int | None = None, up_to: int | None = None) -> int | None:
        found = moment_of(text, options.timezone, AFTER_ALL, after=after, up_to=up_to)
        return None if found == AFTER_ALL else found

    for flag, text, allowed in (
        ("--from", options.from_, ""),
        ("--to", options.to, "latest"),
        ("--usual-from", options.usual_from, "earliest"),
        ("--usual-to", options.usual_to, ""),
    ):
        if text and text.lower() in {"earliest", "latest"} - {allowed}:
            raise UsageError(f"{flag} {text} leaves nothing to compare: give a time or an age")
    start = moment(options.from_)
    is_all = (options.usual_from or "").lower() == "earliest"
    usual_start = moment(options.usual_from, up_to=start and start - 1)
    usual_end = moment(options.usual_to, after=usual_start, up_to=start)
    return Question(
        " ".join(options.sources),
        start,
        moment(options.to, after=start),
        BEFORE_ALL if is_all else usual_start,
        usual_end,
        now_millis() if is_topic else None,
        bool(options.where),
        find_zone(options.timezone),
    )
