"""ReadKafkaBatches: a source in pure Python whose elements are Arrow record batches."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import apache_beam as beam
import pyarrow as pa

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
from beam_moments.transforms.kafka.reading.columns import COLUMNS
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.kafka.rewindowing import check_later_windows
from beam_moments.transforms.kafka.windowed_source import ReadWindowedBatches
from beam_moments.transforms.windows.beam_elements import window_into
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    Timing,
    WindowedBatch,
)

_Column = Literal["topic", "partition", "offset", "timestamp", "key", "value", "headers"]


class ReadKafkaBatches(beam.PTransform):
    """Reads topics as Arrow record batches, each wholly inside its windows. It needs no Java.

    It joins no consumer group, commits nothing and reads committed records only. The offsets to
    start from are looked up when the transform is applied, so the program that submits the job must
    reach the brokers too. Bad settings raise `ValueError`, and other failures `KafkaAccessError`.
    Records that are late or have a bad time are counted in the Beam metrics of the namespace
    `beam_moments`. A length is a number of seconds, a `timedelta`, or text such as "5m".

    Following needs Flink or Prism, since Beam's in-process engines never close a live window.

    A Beam element has one timestamp, so a later `WindowInto` would move whole batches. Up to the
    first aggregation, windows that are not whole multiples of the source's are therefore refused
    when the pipeline is run. That check cannot see windows or timestamps that a DoFn assigns, or
    look inside a cross-language transform.

    When following, the source's own windows move the watermark, even with `rewindow`. Make your
    windows whole multiples of them, or Beam drops late records that the source cannot count. To
    take each record's time from a field, use `KafkaMoments` with `time_field`.

    Args:
        topics: One topic or several.
        brokers: `HOST:PORT`, or several with commas between.
        window: `FixedWindows`, `SlidingWindows`, or a length for fixed windows. The source assigns
            the windows itself. Without it, everything is in the global window.
        columns: Any of topic, partition, offset, timestamp, key, value and headers.
        follow: Keep reading, rather than stop at the current end. By default, if you gave the
            pipeline `--streaming`.
        start: "earliest", "latest" or a time with a zone. By default "latest" when following.
        end: Leave out the records from this time on. When following, stop once it is reached.
        max_disorder: Stop reading a partition this far beyond `end`, when not following. By
            default it is read to its current end, since an older record can follow a newer one.
        grace: How long a window waits for stragglers, when following.
        idle: When a partition that is read to its end stops holding windows open; None for never.
        max_future: A time further ahead of the clock than this is bad, when following.
        readers: Among how many readers to share the partitions. When following, only Flink
            keeps their watermarks apart, so other runners need one. That cannot be checked for a
            Prism that is reached through `PortableRunner`.
        config: librdkafka settings. `${NAME}` is read from each worker's environment.
            A function, such as `oauth_cb`, is passed to the client.
        rewindow: Allow any later `WindowInto`, because you first stamp each record yourself.
            When following, the watermark still comes from `window`, so give one.
    """

    def __init__(
        self,
        topics: str | Sequence[str],
        brokers: str,
        window: Any = None,
        *,
        columns: _Column | Sequence[_Column] = ("timestamp", "key", "value"),
        follow: bool | None = None,
        start: Literal["earliest", "latest"] | datetime | None = None,
        end: datetime | None = None,
        max_disorder: Duration | None = None,
        grace: Duration = 5,
        idle: Duration | None = 10,
        max_future: Duration = 3600,
        readers: int = 1,
        config: Mapping[str, object] | None = None,
        rewindow: bool = False,
    ) -> None:
        super().__init__()
        self._topics = tuple(dict.fromkeys(as_tuple(topics)))
        self._columns = tuple(dict.fromkeys(as_tuple(columns)))
        if not self._topics or readers < 1:
            raise ValueError("ReadKafkaBatches needs at least one topic and one reader")
        if not self._columns or not set(self._columns) <= set(COLUMNS):
            raise ValueError(f"columns must be among {', '.join(COLUMNS)}, not {columns!r}")
        self._client = ClientSettings.of(brokers, config)
        self._window_spec = as_window_spec(window)
        self._timing = Timing(
            self._window_spec,
            BEFORE_ALL
            if start in (None, "earliest", "latest")
            else as_epoch_millis("start", start),
            AFTER_ALL if end is None else as_epoch_millis("end", end),
        )
        self._max_disorder = None if max_disorder is None else as_millis(max_disorder)
        self._live = watermark_policy(grace, idle, max_future)
        self._follow, self._start, self._readers, self._rewindow = follow, start, readers, rewindow
        self._outputs: list[Any] = []

    def display_data(self) -> dict[str, str]:
        # Beam asks for this as a pipeline is run, which is the first time that the whole graph
        # is known. Unlike `to_runner_api`, it lets an error through in its own words.
        for batches in self._outputs:
            check_later_windows(batches, self._window_spec, self._timing, restamped=self._rewindow)
        return {"topics": ",".join(self._topics), "brokers": self._client.brokers}

    def expand(self, begin: Any) -> Any:
        follow = follows(begin.pipeline, self._follow, self._readers)
        spec = ReadSpec(
            self._topics,
            self._client,
            self._columns,
            self._timing,
            self._live if follow else None,
            from_latest=self._start == "latest" or (self._start is None and follow),
            max_disorder=self._max_disorder,
        )
        batches = (
            begin
            | ReadWindowedBatches(spec, plan(spec).split(self._readers))
            | window_into(self._window_spec)
            | "Open windows"
            >> beam.ParDo(_InOpenWindows(self._columns)).with_output_types(pa.RecordBatch)
        )
        self._outputs.append(batches)
        return batches

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_outputs": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles lack `_window_spec` and `_max_disorder`."""
        defaults = {"_window_spec": state["_timing"].window_spec, "_max_disorder": None}
        self.__dict__.update(defaults | state)


class _InOpenWindows(beam.DoFn):
    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = list(columns)

    def process(
        self, windowed: WindowedBatch, window: Any = beam.DoFn.WindowParam
    ) -> Iterator[pa.RecordBatch]:
        if windowed.batch is not None and (
            windowed.ends is None or window.end.micros // 1000 in windowed.ends
        ):
            yield windowed.batch.select(self._columns)
