"""Page views by users of uneven activity, with two incidents."""

import threading
import time
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.client.writer import KafkaWriter

_TICK = 100
_USERS = 500_000
_HOT_USER = 31_337
_COUNTRIES = (b"BR", b"DE", b"IN", b"JP", b"NG", b"US")


class Phase(Enum):
    NORMAL = "normal traffic"
    HOT_KEY = "a hot key"
    FLOOD = "a flood of new keys"


# Phases of equal length. A change needs a baseline of about ten windows, and ends after a few.
STORY = (
    *[Phase.NORMAL] * 12,
    *[Phase.HOT_KEY] * 5,
    *[Phase.NORMAL] * 4,
    *[Phase.FLOOD] * 5,
    *[Phase.NORMAL] * 4,
)


class TrafficGenerator:
    def __init__(
        self,
        topic: str,
        client: ClientSettings,
        stop: threading.Event,
        rate: int,
        skew: float = 0.9,
    ) -> None:
        """The nth most active user makes n ** -skew times as many records as the first."""
        self._writer, self._stop = KafkaWriter(topic, client, stop.is_set), stop
        self._random = np.random.default_rng()
        self._per_tick = rate * _TICK // 1000
        activity = np.arange(1, _USERS + 1) ** -skew
        self._cumulative = np.cumsum(activity / activity.sum())
        self._next_new_user = 10 * _USERS

    def play(
        self,
        phase: Phase,
        start: int,
        end: int,
        record: Callable[[NDArray[Any]], None] = lambda users: None,
    ) -> None:
        """Sends the traffic from `start` to `end`, in epoch milliseconds, in real time."""
        for tick in range(start, end, _TICK):
            if self._stop.wait(max(tick / 1000 - time.time(), 0)):
                return
            users = self._users(phase)
            pages = self._random.zipf(1.5, len(users)) % 1000
            for user, page in zip(users.tolist(), pages.tolist(), strict=True):
                key = b"user-%d" % user
                value = b'{"user":"%s","page":"/p/%d","country":"%s"}' % (
                    key,
                    page,
                    _COUNTRIES[user % 6],
                )
                self._writer.send(key, value, tick)
            self._writer.flush()
            record(users)

    def _users(self, phase: Phase) -> NDArray[Any]:
        users = 1 + np.searchsorted(self._cumulative, self._random.random(self._per_tick))
        if phase is Phase.HOT_KEY:
            return np.concatenate([users, np.full(self._per_tick // 2, _HOT_USER)])
        if phase is Phase.FLOOD:
            self._next_new_user += self._per_tick
            return np.concatenate([users, self._next_new_user + np.arange(self._per_tick)])
        return users
