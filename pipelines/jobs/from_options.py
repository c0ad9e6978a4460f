"""Checks the options of a scan or a watch, and turns them into its job and its source."""

import logging
from dataclasses import replace
from datetime import UTC
from zlib import crc32

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.jobs.job import Job, Topics
from beam_moments.pipelines.settings.option_values import duration, duration_text, window_text
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.decoding.record_formats import RecordFormats, read_avro_schema
from beam_moments.transforms.decoding.selection import Selection, parts_of
from beam_moments.transforms.decoding.times.reading import parse_moment
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.clock import now_millis
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice, is_pattern
from beam_moments.transforms.kafka.reading.spec import WatermarkPolicy
from beam_moments.transforms.rows.estimator_choice import parse_estimator
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import ProfileShape, SketchConfig
from beam_moments.transforms.sketches import Profile
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    Timing,
    Windows,
    WindowSpec,
)

_DAY, _WEEK = duration("1d"), duration("1w")

_log = logging.getLogger(__name__)


def make_job(options: Options, *, topics: bool, live: bool = False) -> Job:
    _check_runner(options)
    if options.live_keys:
        _check_live_keys(options, topics=topics)
    if options.signed and options.profile:
        raise UsageError("--profile sizes a sketch that --signed rows do not have: leave one out")
    if options.signed and not options.weight:
        raise UsageError("--signed is about weights: add --weight FIELD")
    estimators = tuple(
        parse_estimator(text, signed=options.signed) for text in dict.fromkeys(options.estimator)
    )
    in_one_pass = not (
        live or options.state or options.runner != "direct" or (options.workers or 1) > 1
    )
    for estimator in estimators:
        if estimator.one_pass and not in_one_pass:
            raise UsageError(
                f"{estimator.text} cannot merge partial results, so it needs a plain scan (direct "
                "runner, one worker, no --state). Every row has f3; in Beam, use AmsMoment."
            )
    timing = _timing(options)
    if timing.needs_time and not (topics or options.time_field):
        raise UsageError("--window, --from and --to need the records' time: add --time-field FIELD")
    fields = tuple(dict.fromkeys(options.field)) or (("@key",) if topics else ())
    selection = Selection(
        fields=fields,
        by=options.by,
        weight=options.weight,
        signed=options.signed,
        whole_weights=any(estimator.whole_weights for estimator in estimators),
        time_field=options.time_field,
        time_format=options.time_format,
        timezone=options.timezone,
        missing=options.missing,
        last_records=options.live_keys,
    )
    if not timing.needs_time:
        selection = replace(selection, time_field=None, time_format=None)
    each = topic_choice(options) if topics else None
    source = str(each) if each else ",".join(dict.fromkeys(options.sources))
    return Job(
        selection,
        timing,
        SketchConfig(
            len(fields),
            options.signed,
            estimators,
            options.max_groups,
            profile_shape(options),
            options.live_keys,
        ),
        RowBuilder(
            source,
            fields,
            options.by,
            options.weight,
            timing.window_spec,
            options.confidence,
            options.top,
            options.keep_sketches,
        ),
    )


def make_topics(options: Options, job: Job, *, live: bool) -> Topics:
    schema = read_avro_schema(options.avro_schema) if options.avro_schema else None
    return Topics(
        tuple(dict.fromkeys(options.sources)),
        options.kafka_access,
        RecordFormats(options.key_format, options.value_format, options.schema_registry, schema),
        WatermarkPolicy(options.grace, options.idle, options.max_future) if live else None,
        from_latest=(options.from_ or ("latest" if live else "earliest")).lower() == "latest",
        to_latest=(options.to or "").lower() == "latest",
        fingerprint=_fingerprint(options, job, schema, live=live),
        each=topic_choice(options),
    )


def reads_each(options: Options) -> bool:
    """Whether each topic is a source of its own."""
    return options.all or options.each or any(map(is_pattern, options.sources))


def topic_choice(options: Options) -> TopicChoice | None:
    if options.all and options.sources:
        raise UsageError(f"--all reads every topic, so leave out {options.sources[0]}, or --all")
    if reads_each(options):
        sources = tuple(dict.fromkeys(options.sources))
        return TopicChoice(
            sources, options.all, options.exclude, tuple(options.destinations.topics)
        )
    if options.exclude:
        raise UsageError("--exclude leaves out topics of --all or of a ^pattern: add one of those")
    return None


def make_file_format(options: Options) -> FileFormat:
    if options.each or options.exclude:
        raise UsageError("--each and --exclude are for topics, and a scan of files is one source")
    if options.state:
        raise UsageError("--state resumes topics; a scan of files starts from their beginning")
    if "latest" in (options.from_ or "").lower():
        raise UsageError("--from latest would read nothing of a file: give a time, or leave it out")
    return FileFormat(
        options.format,
        options.encoding,
        options.delimiter,
        options.decimal,
        options.columns,
        options.quote,
    )


def profile_shape(options: Options) -> ProfileShape:
    sizes = dict(options.profile or ())
    try:
        Profile(**sizes)
    except ValueError as error:
        raise UsageError(f"--profile: {error}") from None
    return ProfileShape(**sizes)


def make_windows(
    window: int | str | None, every: int | None, timezone: str | None
) -> Windows | None:
    zone = find_zone(timezone)
    if every and not isinstance(window, int):
        raise UsageError("--every slides a window of one length: add --window, such as 1h or 1d")
    if window is None:
        return None
    if isinstance(window, str):
        return Calendar(window, zone, timezone or "UTC")
    if window == _WEEK and not every:
        _log.warning("a window of 1w starts on a Thursday in UTC; --window week starts on Monday")
    if window == _DAY and not every and zone != UTC:
        _log.warning("a window of 1d starts at midnight in UTC; --window day follows %s", timezone)
    try:
        return WindowSpec(window, every or window)
    except ValueError as error:
        raise UsageError(f"--window and --every: {error}") from None


def _check_live_keys(options: Options, *, topics: bool) -> None:
    if not topics:
        raise UsageError("--live-keys is about a topic's records: name a topic, with -b BROKERS")
    for name in parts_of(options.by) if options.by else ():
        if name.partition(".")[0] not in ("@topic", "@partition", "@key"):
            raise UsageError(
                f"--live-keys cannot go --by {name}: a key's tombstone would be in another group "
                "than its records. Group by @partition, @topic or a part of @key."
            )


def _check_runner(options: Options) -> None:
    if options.state and options.runner != "direct":
        instead = (
            "Flink's checkpoints take its place"
            if options.runner == "flink"
            else "Prism keeps none"
        )
        raise UsageError(f"--state is for --runner direct; {instead}")
    if options.detach and options.runner != "flink":
        raise UsageError("--detach is for --runner flink")


def _fingerprint(options: Options, job: Job, schema: str | None, *, live: bool) -> dict[str, str]:
    """The settings that are set, of those which give saved offsets and sketches their meaning."""
    selection, profile = job.selection, job.sketch_config.profile
    calendar = isinstance(options.window, str)
    settings = {
        "the command": "watch" if live else "scan",
        # Topics that are each a source may come and go.
        "the topics": "each on its own" if reads_each(options) else job.row_builder.source,
        "--field": list(selection.fields),
        "--by": selection.by,
        "--weight": selection.weight,
        "--signed": selection.signed and "on",
        "--missing": sorted(set(selection.missing)),
        "--estimator": sorted(set(options.estimator)),
        "--profile": profile != ProfileShape() and f"sample={profile.sample},heavy={profile.heavy}",
        "--live-keys": options.live_keys and "on",
        "--max-groups": selection.by and options.max_groups,
        "--window": options.window and window_text(options.window),
        "--every": options.every
        and options.every != options.window
        and duration_text(options.every),
        "--time-field": selection.time_field,
        "--time-format": selection.time_format,
        "--timezone": (selection.time_field or calendar) and selection.timezone,
        "--key-format": options.key_format != "auto" and options.key_format,
        "--value-format": options.value_format != "auto" and options.value_format,
        "--avro-schema": schema and f"of checksum {crc32(''.join(schema.split()).encode()):08x}",
        # Records past it were passed over, so a later end would miss them.
        "--to": options.to and options.to.lower() != "latest" and f"{job.timing.until} (epoch ms)",
    }
    return {name: str(value) for name, value in settings.items() if value}


def _timing(options: Options) -> Timing:
    window_spec = make_windows(options.window, options.every, options.timezone)
    if (options.to or "").lower() == "earliest":
        raise UsageError("--to earliest would read nothing: give latest, a time or an age")
    since = moment_of(options.from_, options.timezone, BEFORE_ALL)
    until = moment_of(options.to, options.timezone, AFTER_ALL)
    if since >= until:
        raise UsageError(f"--from {options.from_} is not before --to {options.to}")
    return Timing(window_spec, since, until)


def moment_of(text: str | None, timezone: str | None, unbounded: int) -> int:
    if text is None or text.lower() in ("earliest", "latest"):
        return unbounded
    try:
        age = duration(text) if not text.isdigit() else None
    except ValueError:
        age = None
    return parse_moment(text, timezone) if age is None else now_millis() - age
