"""KafkaMoments: what `scan` and `watch` do, as a transform."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any, get_type_hints

import apache_beam as beam
import msgspec

from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.kafka.arguments import (
    Duration,
    as_epoch_millis,
    as_millis,
    as_tuple,
    as_window_spec,
    follows,
    watermark_policy,
)
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.monitor.graph import build_rows, kafka_source
from beam_moments.transforms.monitor.topics import Topics, separate_topics
from beam_moments.transforms.monitor.windowing import LIVE_WINDOW, make_timing, make_windows
from beam_moments.transforms.rows.beam.arguments import checked_fields
from beam_moments.transforms.rows.beam.estimators import Estimators, checked_estimators
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.row import to_datetime
from beam_moments.transforms.rows.window_sketches import ProfileShape
from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count
from beam_moments.transforms.text.durations import CALENDAR_UNITS
from beam_moments.transforms.windows.slicing import Windows

_PLAIN_TYPES: dict[Any, str] = {
    **dict.fromkeys([bool, bool | None], "True or False"),
    **dict.fromkeys([str, str | None], "text (in YAML, quote it)"),
    str | Sequence[str]: "text or a list of text (in YAML, quote each)",
}


class KafkaMoments(beam.PTransform):
    """From topics to the command line's rows, as dicts that equal the JSON that it prints.

    It takes the arguments of `FrequencyMoments.Of`, `DecodeFields` and `ReadKafkaBatches`, with the
    meanings that they have there, and those below. A length is a number of seconds, a `timedelta`,
    or text such as "5m". See docs/reference/rows.md for the rows.

    Patterns are matched once, when the transform is applied, so `exclude` the job's own output
    topic. `"^"` matches all topics. The transform raises its workers' garbage collection threshold
    to 20,000 objects, for speed.

    Beam's counters say what became of the records:

    - `beam_moments` has `read`, `late`, `bad_time`, `filtered`, `outside` (of `start` and `end`),
      `unread` (beyond `max_disorder`), `lost`, `tombstones`, and `undecodable` for a record whose
      time could not be decoded.
    - `beam_moments.FIELD` has `counted`, `missing`, `undecodable` and `bad_weight`.

    Args:
        topics: Names, which are one source together, or patterns that start with `^`.
        window: A length, `FixedWindows`, `SlidingWindows`, "day", "week" or "month". By default
            a minute when following, and otherwise one window for everything.
        every: How often a window of that length starts, if they are to overlap.
        time_field: The field that gives each record's time, in place of Kafka's timestamp.
        time_format: How that field is written, if it is not recognised.
        timezone: The zone of times that name none, and of calendar windows.
        start: Also a time as text, a time of day such as "10:20", or an age such as "1h".
        end: The same, or "latest" to follow the topics only up to their current end.
        signed: Let weights be negative. Rows then have only f1 and f2.
        missing: Values that stand for no value, such as "N/A".
        live_keys: Also estimate the keys and bytes that compaction would keep.
        each: Give each topic rows of its own, as a pattern does.
        exclude: Regular expressions for topics to leave out of a pattern's.
    """

    # Otherwise Beam YAML takes only a transform whose name starts with Read for a source.
    _yaml_requires_inputs = False

    def __init__(
        self,
        topics: str | Sequence[str],
        brokers: str,
        *,
        fields: str | Sequence[str] = ("@key",),
        where: str | Sequence[str] = (),
        by: str | None = None,
        weight: str | None = None,
        repeats: bool = False,
        signed: bool = False,
        missing: str | Sequence[str] = (),
        estimators: Estimators | None = None,
        live_keys: bool = False,
        sample: int = 8192,
        heavy: int = 4096,
        top: int = 10,
        seed: int = DEFAULT_SEED,
        confidence: float = 0.95,
        max_groups: int = 10_000,
        keep_sketches: bool = False,
        window: Any = None,
        every: Duration | None = None,
        time_field: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        follow: bool | None = None,
        start: datetime | str | None = None,
        end: datetime | str | None = None,
        max_disorder: Duration | None = None,
        grace: Duration = 5,
        idle: Duration | None = 10,
        max_future: Duration = 3600,
        key_format: str = "auto",
        value_format: str = "auto",
        schema_registry: str | None = None,
        avro_schema: str | None = None,
        pattern: str | None = None,
        records: str | None = None,
        each: bool = False,
        exclude: str | Sequence[str] = (),
        readers: int = 1,
        fanout: int | None = None,
        config: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__()
        _check_types(locals())
        names = tuple(dict.fromkeys(as_tuple(topics)))
        if not names:
            raise SettingsError("KafkaMoments needs at least one topic")
        start, end = _time_text("start", start), _time_text("end", end)
        self._follow, self._readers, self._start = follow, check_count("readers", readers), start
        self._topics = Topics(
            names,
            ClientSettings.of(brokers, config),
            RecordFormats(key_format, value_format, schema_registry, avro_schema, pattern, records),
            watermark_policy(grace, idle, max_future),
            from_latest=(start or "").lower() == "latest",
            to_latest=(end or "").lower() == "latest",
            each=separate_topics(TopicChoice(names, exclude=as_tuple(exclude)), each=each),
            max_disorder=None if max_disorder is None else as_millis(max_disorder),
        )
        job = partial(
            Job.of,
            checked_fields(
                "KafkaMoments", as_tuple(fields), by=by, weight=weight, time_field=time_field
            ),
            by=by,
            weight=weight,
            estimators=checked_estimators(estimators, weight, confidence),
            profile=ProfileShape(sample, heavy, seed),
            top=top,
            confidence=confidence,
            max_groups=max_groups,
            keep_sketches=keep_sketches,
            where=where,
            repeats=repeats,
            source=",".join(names),
            signed=signed,
            missing=as_tuple(missing),
            live_keys=live_keys,
            time_field=time_field,
            time_format=time_format,
            timezone=timezone,
            fanout=fanout,
        )
        windows = _windows(window, every, timezone)
        self._job = job(timing=make_timing(windows, start, end, timezone))
        windows = windows or make_windows(LIVE_WINDOW, None, timezone)
        self._live_job = job(timing=make_timing(windows, start or "latest", end, timezone))
        # What the decoder refuses is better refused now than on a worker.
        replace(self._topics, live=None).read_spec(self._live_job)

    def default_label(self) -> str:
        return f"KafkaMoments({self._job.row_builder.source})"

    def display_data(self) -> dict[str, str]:
        builder, brokers = self._job.row_builder, self._topics.client.brokers
        return {"topics": builder.source, "brokers": brokers, "fields": ", ".join(builder.fields)}

    def expand(self, begin: Any) -> beam.PCollection:
        job, topics = self._job, replace(self._topics, live=None)
        if follows(begin.pipeline, self._follow, self._readers):
            from_latest = topics.from_latest or self._start is None
            job, topics = self._live_job, replace(self._topics, from_latest=from_latest)
        windows = build_rows(begin, kafka_source(topics.read_spec(job), self._readers), job)
        as_dicts = beam.FlatMap(lambda rows: msgspec.to_builtins(rows))
        return windows | "As dicts" >> as_dicts.with_output_types(dict[str, Any])


def _check_types(arguments: Mapping[str, Any]) -> None:
    """Refuses what YAML makes of unquoted text, and text such as "false" for a switch."""
    for name, kind in get_type_hints(KafkaMoments.__init__).items():
        wanted, value = _PLAIN_TYPES.get(kind), arguments.get(name)
        try:
            if wanted:
                msgspec.convert(value, kind)
        except msgspec.ValidationError:
            raise TypeError(f"{name} must be {wanted}, not {value!r}") from None


def _windows(window: Any, every: Duration | None, timezone: str | None) -> Windows | None:
    slide = None if every is None else as_millis(every)
    if isinstance(window, str) and window.lower() in CALENDAR_UNITS:
        return make_windows(window.lower(), slide, timezone)
    if isinstance(window, Duration):
        return make_windows(as_millis(window), slide, timezone)
    if window is not None and slide is not None:
        raise SettingsError("every goes with a length as the window, not with Beam's windows")
    return make_windows(None, slide, timezone) or as_window_spec(window)


def _time_text(name: str, moment: datetime | str | None) -> str | None:
    if moment is None or isinstance(moment, str):
        return moment
    if not isinstance(moment, datetime):
        raise TypeError(f"{name} must be a datetime or text (in YAML, quote it), not {moment!r}")
    return to_datetime(as_epoch_millis(name, moment)).isoformat()
