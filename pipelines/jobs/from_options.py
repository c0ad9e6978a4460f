"""Checks the options of a scan or a watch, and turns them into its job and its source."""

from zlib import crc32

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.jobs.estimators import parse_estimator
from beam_moments.pipelines.settings.option_values import window_text
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.settings.text_files import read_avro_schema
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.kafka.reading.spec import WatermarkPolicy
from beam_moments.transforms.monitor.topics import Topics, separate_topics
from beam_moments.transforms.monitor.windowing import make_timing, make_windows
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.window_sketches import ProfileShape
from beam_moments.transforms.sketches import Profile
from beam_moments.transforms.text.durations import duration_text


def make_job(options: Options, *, topics: bool, live: bool = False) -> Job:
    _check_runner(options)
    if options.live_keys and not topics:
        raise UsageError("--live-keys is about a topic's records: name a topic, with -b BROKERS")
    windows = make_windows(options.window, options.every, options.timezone)
    start = options.from_ or ("latest" if live else None)
    timing = make_timing(windows, start, options.to, options.timezone)
    if timing.needs_time and not (topics or options.time_field):
        raise UsageError(
            "--window, --from and --to need the records' time: add --time-field FIELD. "
            "In an access log, that field is called time."
        )
    each = topic_choice(options) if topics else None
    job = Job.of(
        options.field or (("@key",) if topics else ()),
        by=options.by,
        weight=options.weight,
        estimators={text: parse_estimator(text) for text in options.estimator},
        profile=profile_shape(options),
        top=options.top,
        confidence=options.confidence,
        max_groups=options.max_groups,
        keep_sketches=options.keep_sketches,
        where=options.where,
        repeats=options.repeats,
        source=str(each) if each else ",".join(dict.fromkeys(options.sources)),
        signed=options.signed,
        missing=options.missing,
        live_keys=options.live_keys,
        timing=timing,
        time_field=options.time_field,
        time_format=options.time_format,
        timezone=options.timezone,
        fanout=options.fanout,
    )
    merges = live or options.state or options.runner != "direct" or (options.workers or 1) > 1
    if merges and (one_pass := job.sketch_config.one_pass):
        raise UsageError(
            f"{one_pass[0]} cannot merge partial results, so it needs a plain scan (direct "
            "runner, one worker, no --state). Every row has f3; in Beam, use AmsMoment."
        )
    return job


def make_record_formats(options: Options) -> RecordFormats:
    schema = read_avro_schema(options.avro_schema) if options.avro_schema else None
    return RecordFormats(
        *(options.key_format, options.value_format, options.schema_registry, schema),
        pattern=options.pattern,
        records=options.records,
    )


def make_topics(options: Options, *, live: bool) -> Topics:
    formats = make_record_formats(options)
    return Topics(
        tuple(dict.fromkeys(options.sources)),
        options.kafka_access.client(),
        formats,
        WatermarkPolicy(options.grace, options.idle, options.max_future) if live else None,
        from_latest=(options.from_ or ("latest" if live else "earliest")).lower() == "latest",
        to_latest=(options.to or "").lower() == "latest",
        each=topic_choice(options),
        max_disorder=options.max_disorder,
    )


def topic_choice(options: Options) -> TopicChoice | None:
    """Returns the topics to read as separate sources, or None if they form one source."""
    if options.all and options.sources:
        raise UsageError(f"--all reads every topic, so leave out {options.sources[0]}, or --all")
    sources, outputs = tuple(dict.fromkeys(options.sources)), tuple(options.destinations.topics)
    choice = TopicChoice(sources, options.all, options.exclude, outputs)
    return separate_topics(choice, each=options.each)


def make_file_format(options: Options) -> FileFormat:
    if options.each or options.exclude:
        raise UsageError("--each and --exclude are for topics, and a scan of files is one source")
    if options.state:
        raise UsageError("--state resumes topics; a scan of files starts from their beginning")
    if options.max_disorder is not None:
        raise UsageError("--max-disorder is for topics; a scan of files reads them whole")
    if "latest" in (options.from_ or "").lower():
        raise UsageError("--from latest would read nothing of a file: give a time, or leave it out")
    return FileFormat(
        options.format,
        options.encoding,
        options.delimiter,
        options.decimal,
        options.columns,
        options.quote,
        options.pattern,
        options.records,
    )


def profile_shape(options: Options) -> ProfileShape:
    sizes = dict(options.profile or ())
    try:
        Profile(**sizes)
    except ValueError as error:
        raise UsageError(f"--profile: {error}") from None
    return ProfileShape(**sizes)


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
    if options.fanout and options.runner == "direct":
        raise UsageError(
            "--fanout is for --runner flink or prism; the direct runner has no shuffle"
        )


def state_fingerprint(options: Options, job: Job, topics: Topics) -> dict[str, str]:
    """Returns the settings that give saved offsets and sketches their meaning, if they are set.

    State folders store these strings, and messages show them.
    """
    selection, profile = job.selection, job.sketch_config.profile
    live, schema = topics.live, topics.formats.avro_schema
    calendar = isinstance(options.window, str)
    settings = {
        "the command": "watch" if live else "scan",
        # Topics that are read as separate sources may come and go.
        "the topics": "each on its own" if topics.each else job.row_builder.source,
        "--field": list(selection.fields),
        "--where": list(job.row_builder.where),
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
        "--pattern": options.pattern,
        "--records": options.records,
        # Records past it were passed over, so a later end would miss them.
        "--to": options.to and options.to.lower() != "latest" and f"{job.timing.until} (epoch ms)",
    }
    return {name: str(value) for name, value in settings.items() if value}
