"""Reads the arguments that the transforms which read Kafka share."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, SupportsFloat

from beam_moments.transforms import flink
from beam_moments.transforms.kafka.reading.spec import WatermarkPolicy
from beam_moments.transforms.text.durations import duration
from beam_moments.transforms.windows.beam_elements import window_spec_of
from beam_moments.transforms.windows.slicing import WindowSpec

# A number is seconds, and text is such as "10s".
Duration = int | float | timedelta | str

_IN_PROCESS_RUNNERS = ("FnApiRunner", "BundleBasedDirectRunner")
_ONE_WATERMARK_RUNNERS = ("SwitchingDirectRunner", "PrismRunner")


def as_tuple(names: str | Sequence[str]) -> tuple[str, ...]:
    """Takes a lone string as one name, and not as its letters."""
    return (names,) if isinstance(names, str) else tuple(names)


def as_millis(span: Duration) -> int:
    if isinstance(span, str):
        try:
            return duration(span)
        except ValueError as error:
            raise ValueError(f"{span!r} {error}") from None
    if isinstance(span, bool) or not isinstance(span, SupportsFloat | timedelta):
        raise TypeError(f'a duration is seconds, a timedelta or text such as "5m", not {span!r}')
    seconds = span.total_seconds() if isinstance(span, timedelta) else span
    if seconds < 0:
        raise ValueError(f"a duration cannot be negative: {span!r}")
    return round(seconds * 1000)


def as_epoch_millis(name: str, moment: object) -> int:
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise ValueError(f"{name} needs a datetime with a time zone, not {moment!r}")
    return round(moment.timestamp() * 1000)


def as_window_spec(window: Any) -> WindowSpec | None:
    if isinstance(window, Duration):
        return WindowSpec(as_millis(window), as_millis(window))
    return None if window is None else window_spec_of(window)


def watermark_policy(
    grace: Duration, idle: Duration | None, max_future: Duration
) -> WatermarkPolicy:
    idle_millis = None if idle is None else as_millis(idle)
    return WatermarkPolicy(as_millis(grace), idle_millis, as_millis(max_future))


def follows(pipeline: Any, follow: bool | None, readers: int) -> bool:
    """Returns whether to go on past the topics' end. Raises ValueError if the runner cannot."""
    if not (flink.asked_for_streaming(pipeline) if follow is None else follow):
        return False
    runner = type(pipeline.runner).__name__
    if runner in _IN_PROCESS_RUNNERS:
        raise ValueError(
            f"{runner} never closes a live window, so a pipeline cannot follow a topic "
            "there. Use Prism or Flink, or pass follow=False to read to the current end."
        )
    if runner in _ONE_WATERMARK_RUNNERS and readers > 1:
        raise ValueError(
            "Prism keeps one watermark for all readers and would drop records of the slower "
            "ones, so readers must be 1 there."
        )
    return True
