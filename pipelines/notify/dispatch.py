"""A queue and a thread for each receiver, so that one that is stuck holds up no other."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from beam_moments.pipelines.notify.endpoint import Failure
from beam_moments.pipelines.notify.notice import read_body
from beam_moments.pipelines.notify.receivers import Receiver, open_receivers, receiver_id
from beam_moments.transforms.text.numbers import counted

_log = logging.getLogger(__name__)

_MAX_WAITING = 10_000
# A receiver that is being deployed may refuse for a moment.
_REFUSED_TRIES = 5

Settle = Callable[[Sequence[int]], None]


class Notice(NamedTuple):
    number: int
    # See `receiver_id`.
    receiver: str
    body: bytes


class QueueState(NamedTuple):
    label: str
    waiting: int
    # For how long the oldest waiting notice has been due.
    stuck_seconds: float
    delivered: int
    dropped: int


class Timing(NamedTuple):
    """In seconds."""

    # A burst is over after this long without a notice, and one window more: topics that stop
    # together may be found a window apart. No more than `short_window` is waited for that.
    quiet: float = 5
    short_window: float = 10
    longest_burst: float = 45
    between_messages: float = 1
    first_pause: float = 0.5
    longest_pause: float = 30
    last_chance: float = 3

    def pause(self, tries: int, failure: Failure) -> float:
        """Returns how long to wait after so many tries have failed."""
        backoff = min(self.first_pause * 2.0 ** min(tries - 1, 20), self.longest_pause)
        return max(backoff, failure.retry_after)


class Dispatcher:
    """Any thread may call it. `settle` is told the numbers of notices that need no more sending."""

    def __init__(
        self, labels: Mapping[str, str], settle: Settle, timing: Timing | None = None
    ) -> None:
        """`labels` has each URL, and what messages call it. Raises UsageError for a wrong URL."""
        self._timing = timing or Timing()
        receivers = {
            receiver_id(url): (labels[url], each) for url, each in open_receivers(labels).items()
        }
        self._queues = {
            name: _Queue(label, receiver, settle, self._timing)
            for name, (label, receiver) in receivers.items()
        }

    def send(self, notices: Iterable[Notice]) -> None:
        each_receiver: dict[str, list[Notice]] = {}
        for notice in notices:
            each_receiver.setdefault(notice.receiver, []).append(notice)
        for name, own in each_receiver.items():
            self._queues[name].add(own)

    def troubles(self) -> list[str]:
        return [trouble for queue in self._queues.values() if (trouble := queue.trouble)]

    def queues(self) -> list[QueueState]:
        return [queue.state() for queue in self._queues.values()]

    def close(self) -> int:
        """Gives the notices that wait a last chance, and returns how many are left."""
        deadline = time.monotonic() + self._timing.last_chance
        for queue in self._queues.values():
            queue.stop_gathering()
        return sum(queue.close(deadline) for queue in self._queues.values())


class _Queue:
    """Delivers in order. A notice waits here until it has been settled."""

    def __init__(self, label: str, receiver: Receiver, settle: Settle, timing: Timing) -> None:
        self._label, self._receiver, self._settle, self._timing = label, receiver, settle, timing
        self._turn = threading.Condition()
        # Each with the time at which it came. The first `_sending` of them are on their way.
        self._waiting: list[tuple[Notice, float]] = []
        self._sending = self._delivered = self._dropped = 0
        self._quiet_at = self._next_try = 0.0
        self._gathers, self._closed = receiver.folds, False
        self.trouble: str | None = None
        threading.Thread(target=self._run, name="notices", daemon=True).start()

    def add(self, notices: Sequence[Notice]) -> None:
        now, timing = time.monotonic(), self._timing
        window = max(read_body(notice.body).window_seconds for notice in notices)
        with self._turn:
            self._waiting += [(notice, now) for notice in notices]
            quiet = timing.quiet + min(window, timing.short_window)
            self._quiet_at = max(self._quiet_at, now + quiet)
            excess = max(len(self._waiting) - _MAX_WAITING, 0)
            if dropped := self._remove(self._sending, excess):
                self._dropped += dropped
                _log.warning("%s: too many notices are waiting; dropped %d", self._label, dropped)
            self._turn.notify_all()

    def state(self) -> QueueState:
        with self._turn:
            stuck = max(time.monotonic() - self._due(), 0) if self._waiting else 0
            waiting = len(self._waiting)
            return QueueState(self._label, waiting, stuck, self._delivered, self._dropped)

    def stop_gathering(self) -> None:
        with self._turn:
            self._gathers = False
            self._turn.notify_all()

    def close(self, deadline: float) -> int:
        with self._turn:
            self._turn.wait_for(lambda: not self._waiting, deadline - time.monotonic())
            self._closed = True
            self._turn.notify_all()
            return len(self._waiting)

    def _due(self) -> float:
        """Returns when the oldest notice is to be sent, if nothing has failed."""
        came = self._waiting[0][1]
        return min(self._quiet_at, came + self._timing.longest_burst) if self._gathers else came

    def _take(self) -> list[bytes]:
        """Waits until a message is due, and returns its notices. Returns none once closed."""
        with self._turn:
            while not self._closed:
                if not self._waiting:
                    self._turn.wait()
                elif (wait := max(self._due(), self._next_try) - time.monotonic()) > 0:
                    self._turn.wait(wait)
                else:
                    self._sending = len(self._waiting) if self._receiver.folds else 1
                    return [notice.body for notice, _ in self._waiting[: self._sending]]
            return []

    def _run(self) -> None:
        # Both count since the last success, so a receiver that refuses all is asked once a notice.
        tries = refusals = 0
        said: Failure | None = None
        while bodies := self._take():
            try:
                failure = self._receiver.deliver(bodies)
            except Exception as error:  # noqa: BLE001 (the thread must outlive any fault)
                # Its message might quote the address.
                failure = Failure(f"sending failed with {type(error).__name__}", 400)
            with self._turn:
                if self._closed:
                    return
                pause = self._timing.between_messages if self._receiver.folds else 0
                if failure is None:
                    self._delivered += self._remove(0, len(bodies))
                    tries, refusals, said, self.trouble = 0, 0, None, None
                elif failure.is_refusal and (refusals := refusals + 1) >= _REFUSED_TRIES:
                    self._dropped += self._remove(0, len(bodies))
                    lost = counted(len(bodies), "notice")
                    self.trouble = f"{self._label}: gave up on {lost}: {failure.reason}"
                    _log.warning("%s", self.trouble)
                    tries, said, pause = 0, None, max(pause, failure.retry_after)
                else:
                    tries += 1
                    pause = max(pause, self._timing.pause(tries, failure))
                    self.trouble = (
                        f"{self._label}: a notice is waiting, and will be tried again: "
                        f"{failure.reason}"
                    )
                    if said is None or said.status != failure.status:
                        _log.warning("%s", self.trouble)
                    said = failure
                self._sending, self._next_try = 0, time.monotonic() + pause
                self._turn.notify_all()

    def _remove(self, first: int, count: int) -> int:
        """Settles waiting notices in one call, and returns how many there were."""
        numbers = [notice.number for notice, _ in self._waiting[first : first + count]]
        del self._waiting[first : first + count]
        try:
            if numbers:
                self._settle(numbers)
        except Exception as error:  # noqa: BLE001
            _log.warning("%s: a restart may repeat a notice: %s", self._label, error)
        return len(numbers)
