"""Finds the topics that are read as separate sources, at the start and as they appear."""

import logging
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from dataclasses import replace

from confluent_kafka import KafkaException

from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.planning import plan_each
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.spec import ReadSpec

_EVERY_SECONDS = 5.0

_log = logging.getLogger(__name__)


class Discovery:
    def __init__(self, spec: ReadSpec, choice: TopicChoice) -> None:
        # Chosen topics that could not be started, each with the reason.
        self.put_off: dict[str, str] = {}
        # When the brokers last listed the topics.
        self.heard_at = 0
        self._spec, self._choice, self._clock = spec, choice, spec.clock
        self._cluster = Cluster(spec.client, spec.clock)
        self._search: Future[dict[str, Progress]] | None = None
        self._searched_at = 0.0
        # These start where --from says. Any other is new, and is read from its start.
        self._original: set[str] = set()

    def begin(self, saved: Mapping[str, Progress] | None) -> dict[str, Progress]:
        """Plans the chosen topics that exist or were saved. `saved` is None on a first run."""
        cluster, choice = self._cluster, self._choice
        names = choice.among([*cluster.connect(), *(saved or ())])
        if missing := [name for name in choice.named if name not in names]:
            # This raises an error that says why they are missing.
            cluster.require(missing)
        if self._spec.stops and not names:
            raise KafkaAccessError(f"no topic at {cluster.client.brokers} matches {choice}")
        self._original = set(names) if saved is None else set()
        self._searched_at, self.heard_at = self._clock.ticks(), self._clock.now()
        return self._plan(names, saved or {})

    def look(self, known: Collection[str]) -> dict[str, Progress]:
        """Returns the topics that have appeared. Searches every few seconds, in the background."""
        if self._search is None and self._clock.ticks() - self._searched_at >= _EVERY_SECONDS:
            now_known = set(known)
            self._search = self._clock.start(lambda: self._find(now_known))
        if self._search is None or not self._search.done():
            return {}
        found, self._search, self._searched_at = self._search.result(), None, self._clock.ticks()
        return found

    def _find(self, known: set[str]) -> dict[str, Progress]:
        try:
            names = self._choice.among(self._cluster.names())
            self.heard_at = self._clock.now()
            return self._plan([name for name in names if name not in known], {})
        except (KafkaException, KafkaAccessError):
            # The readers report unreachable brokers.
            return {}
        finally:
            # This also serves the client's callbacks.
            self._cluster.trouble()

    def _plan(self, names: list[str], saved: Mapping[str, Progress]) -> dict[str, Progress]:
        started: dict[str, Progress] = {}
        put_off: dict[str, str] = {}
        for original in (True, False):
            spec = replace(self._spec, from_latest=self._spec.from_latest and original)
            theirs = [name for name in names if (name in self._original) == original]
            plans = plan_each(spec, self._cluster, theirs, saved)
            started |= plans.started
            put_off |= plans.put_off
        outcome = "going on without it" if self._spec.stops else "it is tried again"
        for reason in dict.fromkeys(
            why for name, why in put_off.items() if name not in self.put_off
        ):
            _log.warning("%s; %s", reason.rstrip("."), outcome)
        self._original -= started.keys()
        self.put_off, self._cluster.topics = put_off, {}
        return started
