"""WindowedBatches as Beam elements: their timestamps, windows and metrics."""

from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    SlidingWindows,
    TimestampedValue,
)
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_moments.transforms.windows.slicing import (
    POLL_COUNTS,
    PollResult,
    WindowedBatch,
    WindowSpec,
)

METRICS_NAMESPACE = "beam_moments"

_COUNTERS = {name: Metrics.counter(METRICS_NAMESPACE, name) for name in POLL_COUNTS}


def count_poll(polled: PollResult) -> None:
    for name, counter in _COUNTERS.items():
        counter.inc(getattr(polled, name))


def to_timestamp(millis: int) -> Any:
    return Timestamp(micros=1000 * millis)


def stamped(windowed: WindowedBatch) -> Any:
    # --runtime_type_check looks inside only if the type is given.
    return TimestampedValue[WindowedBatch](windowed, to_timestamp(windowed.time))


def window_into(window_spec: WindowSpec | None) -> Any:
    if window_spec is None:
        return beam.WindowInto(GlobalWindows())
    size, period = (
        Duration(micros=1000 * window_spec.size),
        Duration(micros=1000 * window_spec.period),
    )
    if size == period:
        return beam.WindowInto(FixedWindows(size, to_timestamp(window_spec.offset)))
    return beam.WindowInto(SlidingWindows(size, period, to_timestamp(window_spec.offset)))


def window_spec_of(window_fn: Any) -> WindowSpec | None:
    """Raises ValueError for windows whose edges are not known in advance."""
    if isinstance(window_fn, GlobalWindows):
        return None
    if not isinstance(window_fn, FixedWindows | SlidingWindows):
        raise ValueError(
            f"windows must be fixed, sliding or global here, not {type(window_fn).__name__}"
        )
    period = getattr(window_fn, "period", window_fn.size)
    micros = [span.micros for span in (window_fn.size, period, window_fn.offset)]
    if any(span % 1000 for span in micros):
        raise ValueError("window edges must fall on whole milliseconds, as Kafka's timestamps do")
    return WindowSpec(*(span // 1000 for span in micros))
