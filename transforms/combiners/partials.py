"""Combines a bundle's elements before the shuffle, which streaming runners do not do."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, TriggerFn
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampCombiner
from apache_beam.utils.windowed_value import WindowedValue

Partial = TypeVar("Partial")

# A bundle that holds more than either of these sends its partial results on early.
MAX_PARTIALS = 50_000
MAX_BYTES = 96 * 2**20
# Measuring memory visits every partial result, so it is done once in this many keys.
_KEYS_PER_WEIGHING = 65_536

_UNPLACED = GlobalWindows.windowed_value(None)
_PICK_TIME: dict[Any, Callable[[Any, Any], Any]] = {
    TimestampCombiner.OUTPUT_AT_EARLIEST: min,
    TimestampCombiner.OUTPUT_AT_EARLIEST_TRANSFORMED: min,
    TimestampCombiner.OUTPUT_AT_LATEST: max,
}


class GatherBundle(beam.DoFn):
    """Calls a subclass's `gather` for each element, once for each of its windows.

    Every parameter that `process` asks of Beam slows each call, so it asks only what it must.
    """

    def __init__(self, windowing: Any) -> None:
        super().__init__()
        self._timestamp_combiner = windowing.timestamp_combiner
        if windowing.is_default():
            self.process = self._without_windows
        elif type(windowing.windowfn) in (GlobalWindows, FixedWindows):
            self.process = self._in_its_window
        else:
            self.process = self._in_each_window

    def gather(self, element: Any, placed: WindowedValue) -> Iterable[WindowedValue]:
        raise NotImplementedError

    def _without_windows(self, element: Any) -> Any:
        return self.gather(element, _UNPLACED)

    def _in_its_window(self, element: Any, placed: Any = beam.DoFn.WindowedValueParam) -> Any:
        return self.gather(element, placed)

    def _in_each_window(
        self,
        element: Any,
        placed: Any = beam.DoFn.WindowedValueParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Any:
        # Unless asked for the window, Beam repeats each output for all of the element's windows.
        return self.gather(element, placed)


class Partials(Generic[Partial]):
    """One partial result for each window and key. A partial result has `nbytes`."""

    def __init__(self, new: Callable[[], Partial], timestamp_combiner: Any) -> None:
        self._new = new
        self._pick_time = _PICK_TIME.get(timestamp_combiner)
        self._clear()
        # Until its running total of keys reaches this, the caller need not ask `is_full`.
        self.next_check = _KEYS_PER_WEIGHING

    def _clear(self) -> None:
        self._held: dict[Any, dict[Any, list[Any]]] = {}
        self._count = 0
        # The last window that was asked for, and its part of `_held`.
        self._window: Any = None
        self._entries: dict[Any, list[Any]] = {}

    def of(self, key: Hashable, element: WindowedValue) -> Partial:
        window = element.windows[0]
        if window is not self._window:
            self._window, self._entries = window, self._held.setdefault(window, {})
        entry = self._entries.get(key)
        if entry is None:
            entry = self._entries[key] = [self._new(), element.timestamp]
            self._count += 1
            if self._count > MAX_PARTIALS:
                self.next_check = -1
        elif self._pick_time is not None:
            entry[1] = self._pick_time(entry[1], element.timestamp)
        partial: Partial = entry[0]
        return partial

    def is_full(self, keys_counted: int) -> bool:
        """Returns whether to emit early. It measures again once `keys_counted` has grown enough."""
        if keys_counted < self.next_check:
            return False
        self.next_check = keys_counted + _KEYS_PER_WEIGHING
        sizes = (entry[0].nbytes for entries in self._held.values() for entry in entries.values())
        return self._count > MAX_PARTIALS or sum(sizes) > MAX_BYTES

    def take_all(self, outputs: Callable[[Any, Partial], Iterable[Any]]) -> Iterator[WindowedValue]:
        """Removes every result and yields its `outputs`, in order of arrival within a window."""
        held = self._held
        self._clear()
        for window, entries in held.items():
            for key in list(entries):
                partial, time = entries.pop(key)
                for output in outputs(key, partial):
                    yield WindowedValue(output, time, (window,))


def counts_elements(part: object) -> bool:
    """Whether a trigger must see the elements one by one."""
    if isinstance(part, list | tuple):
        return any(map(counts_elements, part))
    if isinstance(part, TriggerFn):
        return isinstance(part, AfterCount) or counts_elements(list(vars(part).values()))
    return False


def merges_again(windowing: Any) -> bool:
    """Whether a runner may hand one partial result to the merges of several panes."""
    return bool(windowing.accumulation_mode != AccumulationMode.DISCARDING)
