"""Puts the deliveries of a job's parallel workers back in order of window."""

import heapq
import itertools
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from beam_moments.transforms.changes.detector import LONG_AGO
from beam_moments.transforms.rows.row import Row, to_millis


@dataclass
class _Queue:
    # The latest window end that was passed on, and the latest arrival among those deliveries.
    reached: int = LONG_AGO
    arrival: float = 0.0
    # A heap of deliveries: earliest start, serial number, arrival, latest end, and rows.
    held: list[tuple[int, int, float, int, list[Row]]] = field(default_factory=list)


class InOrder:
    """Passes rows on, but holds those that would leave a gap in their source.

    Another worker may still deliver the missing windows, and the detector would take the gap for a
    silence. The rows go on when the gap is filled, or when no earlier row has come for `wait`
    seconds. A gap within one delivery is trusted. Any thread may call it.
    """

    def __init__(self, deliver: Callable[[Sequence[Row]], None], wait: float) -> None:
        self._deliver, self._wait = deliver, wait
        self._queues = defaultdict[str, _Queue](_Queue)
        self._serial, self._lock = itertools.count(), threading.Lock()
        self._timer: threading.Timer | None = None
        self._error: Exception | None = None

    def add(self, rows: Sequence[Row]) -> None:
        if not self._wait:
            self._deliver(rows)
            return
        by_source = defaultdict[str, list[Row]](list)
        for row in rows:
            by_source[row.source].append(row)
        with self._lock:
            for source, own in by_source.items():
                start = min(to_millis(r.window_start) if r.window_start else LONG_AGO for r in own)
                end = max(to_millis(r.window_end) if r.window_end else LONG_AGO for r in own)
                delivery = start, next(self._serial), time.monotonic(), end, own
                heapq.heappush(self._queues[source].held, delivery)
            self._release(by_source, self._wait)

    def close(self) -> None:
        """Passes on all that is held."""
        with self._lock:
            if self._timer:
                self._timer.cancel()
            self._release(self._queues, 0)

    def _release(self, sources: Iterable[str], wait: float) -> None:
        if self._error:
            raise self._error
        due = []
        for queue in map(self._queues.__getitem__, sources):
            while queue.held:
                start, _, arrival, end, rows = queue.held[0]
                arrival = max(arrival, queue.arrival)
                if LONG_AGO < queue.reached < start and time.monotonic() < arrival + wait:
                    if self._timer is None:
                        self._timer = threading.Timer(wait / 10, self._look_again)
                        self._timer.start()
                    break
                heapq.heappop(queue.held)
                queue.reached, queue.arrival = max(queue.reached, end), arrival
                due += rows
        if due:
            self._deliver(due)

    def _look_again(self) -> None:
        with self._lock:
            self._timer = None
            try:
                self._release(self._queues, self._wait)
            except Exception as error:  # noqa: BLE001  The next caller raises it.
                self._error = error
