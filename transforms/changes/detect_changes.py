"""The detector as a Beam transform: rows in, changes out.

Rows are keyed by source, filter and window length. A source's fields and groups are judged
together, because what happens to them all is one change.
"""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from datetime import date
from functools import cache
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.metrics import Metrics
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Duration

from beam_moments.transforms import flink
from beam_moments.transforms.changes.baseline import FIRST_WINDOWS
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.changes.stream import RowStream, replay_of, window_end_of
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.rows.beam.moments_row import MomentsRow
from beam_moments.transforms.rows.conversion import to_row
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.beam_elements import (
    METRICS_NAMESPACE,
    to_timestamp,
    window_into,
)

_END_OF_INPUT = GlobalWindow().max_timestamp()
_NO_WINDOWS = Message(
    "give KafkaMoments a {}, or use WindowInto on records that have timestamps", Setting("window")
)
# By counter, the warning that its first count brings.
_WARNINGS = {
    "windowless_rows": f"rows without a window are not judged: {_NO_WINDOWS}",
    "short_series": f"series with under {FIRST_WINDOWS} complete windows are not judged",
    "partial_rows": "partial rows are not judged",
    "rival_rows": "a window has different rows, and only the one with most records is judged. Use "
    "accumulating panes, and give the rows of each job a DetectChanges of their own",
    "late_rows": "rows came after the watermark had passed, so their windows count as empty",
    "unfollowed_rows": "rows of the series for which there is no room are not judged",
}

_log = logging.getLogger(__name__)


class DetectChanges(beam.PTransform):
    """Outputs the changes in rows, as the dicts that `beam-moments changes` prints as JSON.

    It takes the rows of `KafkaMoments` or `FrequencyMoments.Of`, or their dicts, in any order and
    with repeats. Session windows are refused. The output is in the global window. A bounded input
    gives each change once. An unbounded one gives it when it is raised, and again when it ends. See
    docs/reference/changes.md for the kinds of change.

    Of several rows for one window, it uses a complete one before a partial one, and then the one
    with most records. That is right for accumulating panes; discarding panes are not added up. A
    row of `Of` is partial while its window is open by the clock. What concerns a whole source is
    raised for its first field by name.

    In a stream:

    - A silence is raised when rows stop and the watermark goes on. That takes one window longer if
      windows slide or follow a calendar, or if rows are stamped after their window's end. A long
      silence is checked less often, so its change can be a sixteenth of its length late.
    - The state is kept in Flink's savepoints. One worker for each source reads and writes it once a
      window.
    - It follows 5,000 series of each source. It forgets a source that has had no row for five
      weeks, or for 100 windows if that is longer.
    - The command samples a gap of more than 2,048 windows, so its times within such a gap can
      differ from these.

    What is not judged is logged once, and counted in Beam's counters under `beam_moments`:

    - `late_rows` came after their window was judged. One is still used if its series has had no
      later row.
    - `partial_rows` are partial, and `rival_rows` lost to another complete row of their window.
    - `windowless_rows` have no window. If a bounded input has no others, the pipeline fails.
    - `short_series` had under 8 complete windows at the end of the input.
    - `unfollowed_rows` belong to series past the 5,000.

    Args:
        sensitivity: `low`, `normal` or `high`.
        source: Names the source of MomentsRows, which have none.
        timezone: The zone of the traffic's rhythms and days off.
        days_off: Dates on which no drop or silence is raised, and nothing is learnt.
        ignore: Kinds of change that are not output.
        at_most: More records in a window are a surge, which never becomes usual.
        at_least: Fewer records in a window are a drop, which never becomes usual.
    """

    def __init__(
        self,
        *,
        sensitivity: str = "normal",
        source: str = "input",
        timezone: str = "UTC",
        days_off: Collection[date | str] = (),
        ignore: Collection[str] = (),
        at_most: float | None = None,
        at_least: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(source, str):
            raise SettingsError(Message("{} is not text", Setting("source", source)))
        self._source = source
        self._policy = Policy.of(
            sensitivity=sensitivity,
            timezone=timezone,
            days_off=days_off,
            ignore=ignore,
            at_most=at_most,
            at_least=at_least,
        )

    def display_data(self) -> dict[str, Any]:
        policy = self._policy
        return {
            "sensitivity": policy.sensitivity,
            "source": self._source,
            "timezone": policy.timezone,
        }

    def expand(self, values: beam.PCollection) -> beam.PCollection:
        from_of = isinstance(values.element_type, type) and issubclass(
            values.element_type, MomentsRow
        )
        if from_of and values.windowing.windowfn.is_merging():
            raise ValueError("sessions make no timeline: use FixedWindows or SlidingWindows")
        flink.protect(values.pipeline, bounded=values.is_bounded)
        rows = values | "Global" >> window_into(None) | "Rows" >> beam.Map(_row, self._source)
        keyed = rows | "Key" >> beam.FlatMap(_keyed).with_output_types(tuple[str, bytes])
        if values.is_bounded:
            windowed = rows | beam.Map(_has_window) | beam.CombineGlobally(any).without_defaults()
            _ = windowed | beam.Map(_require_windows)
            changes = keyed | beam.GroupByKey() | beam.FlatMap(_replay, self._policy)
        else:
            changes = keyed | "Follow" >> beam.ParDo(_Follow(self._policy))
        return changes | "Dicts" >> beam.Map(Change.to_dict).with_output_types(dict[str, Any])


def _row(value: Any, source: str) -> Row:
    try:
        row = to_row(value, source)
    except ValueError as error:
        raise ValueError(
            f"DetectChanges got a value that is not a row, or is a damaged one ({error}). It takes "
            "the output of KafkaMoments or FrequencyMoments.Of. Parse JSON text with json.loads."
        ) from None
    return msgspec.structs.replace(row, sketch=None, estimator_sketches=None)


def _has_window(row: Row) -> bool:
    return bool(Series.of(row).length)


def _require_windows(windowed: bool) -> None:
    if not windowed:
        raise ValueError(f"these rows have no windows, so nothing can change: {_NO_WINDOWS}")


def _keyed(row: Row) -> Iterator[tuple[str, bytes]]:
    """Yields the row as JSON, if it has a window. Savepoints hold both the key and the JSON."""
    series = Series.of(row)
    _count(windowless_rows=not series.length, partial_rows=row.partial)
    if series.length:
        key = series.source, series.length, series.calendar, series.timezone
        yield msgspec.json.encode(key + series.where).decode(), row.to_json()


def _replay(stream: tuple[str, Iterable[bytes]], policy: Policy) -> list[Change]:
    replay = replay_of(stream[1], unjudged := Counter[str]())
    changes = replay.changes(lambda _: policy)
    _count(**unjudged, short_series=replay.too_short)
    return changes


def _count(**counts: int) -> None:
    for name, count in counts.items():
        if count:
            Metrics.counter(METRICS_NAMESPACE, name).inc(int(count))
            _warn_once(name)


@cache
def _warn_once(name: str) -> None:
    _log.warning("DetectChanges: %s. The counter %s counts them.", _WARNINGS[name], name)


class _StreamCoder(beam.coders.Coder):
    """With a coder, a bundle decodes and encodes the state once, however many timers it has."""

    def encode(self, value: RowStream) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> RowStream:
        return RowStream.from_bytes(encoded)


# Savepoints hold these names, and the timers' tags.
_ARRIVED = beam.DoFn.StateParam(BagStateSpec("arrived", beam.coders.BytesCoder()))
_STREAM = beam.DoFn.StateParam(ReadModifyWriteStateSpec("stream", _StreamCoder()))
_TIMERS = beam.DoFn.TimerParam(TimerSpec("due", TimeDomain.WATERMARK))


class _Follow(beam.DoFn):
    """Holds rows until the watermark passes them, and looks for silence while none come."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def process(
        self,
        element: tuple[str, bytes],
        stamp: Any = beam.DoFn.TimestampParam,
        arrived: Any = _ARRIVED,
        timers: Any = _TIMERS,
    ) -> None:
        arrived.add(element[1])
        end = window_end_of(element[1])
        # Each window has its own timer, so that one move of the watermark clears a backlog.
        due = max(to_timestamp(end) - Duration(micros=1), stamp)
        timers.set(min(due, _END_OF_INPUT), dynamic_timer_tag=str(end))
        timers.set(_END_OF_INPUT, dynamic_timer_tag="end")

    @on_timer(_TIMERS.timer_spec)  # type: ignore[untyped-decorator]
    def judge(
        self,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        stamp: Any = beam.DoFn.TimestampParam,
        arrived: Any = _ARRIVED,
        state: Any = _STREAM,
        timers: Any = _TIMERS,
    ) -> Iterator[Change]:
        if tag == "quiet":
            # The end of the input fires this timer too, and is no silence. A timer that is set now
            # fires after all that were already due, so by then "end" has cleared the state.
            timers.set(stamp, dynamic_timer_tag="silent")
            return
        stream: RowStream = state.read() or RowStream()
        stream.open(self._policy, arrived.read())
        arrived.clear()
        if tag == "end":
            changes = stream.finish()
        elif tag == "silent":
            changes = stream.pass_time(stamp.micros // 1000)
        else:
            changes = stream.close_window(int(tag), stamp.micros // 1000)
        due = None if tag == "end" else stream.next_check()
        if due is not None:
            timers.set(min(to_timestamp(due), _END_OF_INPUT), dynamic_timer_tag="quiet")
        if due is None and not stream.waiting:
            state.clear()
        else:
            state.write(stream)
        _count(**stream.unjudged)
        yield from changes
