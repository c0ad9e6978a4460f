"""Refuses a WindowInto after the source that would misplace records, or never close a window."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pipeline import PipelineVisitor
from apache_beam.transforms.window import GlobalWindows

from beam_moments.transforms.windows.beam_elements import window_spec_of
from beam_moments.transforms.windows.slicing import Timing, WindowSpec


class _Consumers(PipelineVisitor):
    def __init__(self) -> None:
        self.of: dict[Any, list[Any]] = defaultdict(list)

    def visit_transform(self, step: Any) -> None:
        for source in step.inputs:
            self.of[source].append(step)


def check_later_windows(
    batches: Any, cut: WindowSpec | None, timing: Timing, *, restamped: bool
) -> None:
    """Raises ValueError. With `restamped`, the user gives each record a timestamp of its own."""
    for step in _window_steps(batches):
        windows = step.transform.windowing.windowfn
        if not (batches.is_bounded or timing.needs_time or isinstance(windows, GlobalWindows)):
            raise ValueError(
                f"the windows of {step.full_label!r} would never close: when following, "
                "ReadKafkaBatches moves the watermark, and counts late records, by its own "
                "windows. Pass them to ReadKafkaBatches(window=...)."
            )
        if not restamped:
            _refuse_misplacing(step, cut)


def _window_steps(batches: Any) -> Iterator[Any]:
    """Follows the batches as far as an aggregation, whose results have timestamps of their own."""
    consumers = _Consumers()
    batches.pipeline.visit(consumers)
    waiting, seen = [batches], set()
    while waiting:
        for step in consumers.of[waiting.pop()]:
            if step in seen or (
                isinstance(step.transform, beam.GroupByKey) and not _shuffles(step)
            ):
                continue
            seen.add(step)
            if isinstance(step.transform, beam.WindowInto) and not _shuffles(step):
                yield step
            waiting += step.outputs.values()


def _shuffles(step: Any) -> bool:
    """Reshuffle groups and windows internally, but hands on the elements as they were."""
    return step is not None and (
        isinstance(step.transform, beam.Reshuffle) or _shuffles(step.parent)
    )


def _refuse_misplacing(step: Any, cut: WindowSpec | None) -> None:
    try:
        wanted = window_spec_of(step.transform.windowing.windowfn)
        if _keeps_records_in_place(cut, wanted):
            return
    except ValueError:
        pass
    raise ValueError(
        f"{step.full_label!r} would misplace records: ReadKafkaBatches gives a whole batch one "
        "timestamp, and has already assigned its windows. Pass the window to "
        "ReadKafkaBatches(window=...) instead; or, if you give each record its own timestamp "
        "before windowing, pass rewindow=True."
    )


def _keeps_records_in_place(cut: WindowSpec | None, wanted: WindowSpec | None) -> bool:
    if cut is not None and cut.size != cut.period:
        # A batch in sliding windows is one element per window, and each would be assigned again.
        return False
    if wanted is None:
        return True
    edges = (wanted.size, wanted.period, wanted.offset - cut.offset) if cut else ()
    return cut is not None and all(edge % cut.size == 0 for edge in edges)
