"""Places each group's committed offsets in the logs of their partitions."""

import logging
from collections.abc import Collection, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaException

from beam_moments.pipelines.lag.choice import some
from beam_moments.transforms.kafka.client.cluster import OFFLINE, Cluster
from beam_moments.transforms.kafka.client.groups import GroupState
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import KafkaAccessError

_log = logging.getLogger(__name__)


class Log(NamedTuple):
    first: int
    # Where the oldest open transaction begins, or else the end.
    stable: int
    end: int
    # Also true if the topic's settings cannot be read.
    compacted: bool = False


class Position(NamedTuple):
    group: str
    partition: Partition
    # None for a member's partition with no commit.
    offset: int | None
    # Or why it is unknown.
    log: Log | str

    @property
    def start(self) -> int | None:
        """The offset from which committed records may be waiting, if there is one."""
        if self.offset is None or isinstance(self.log, str):
            return None
        start = max(self.offset, self.log.first)
        return start if start < self.log.stable else None


def find_positions(cluster: Cluster, groups: Mapping[str, GroupState]) -> list[Position]:
    """The logs are measured after the commits, so no healthy offset lies past an end."""
    partitions = {name: sorted({*state.offsets, *state.owners}) for name, state in groups.items()}
    logs = _logs(cluster, {partition for own in partitions.values() for partition in own})
    if hidden := sorted(cluster.forbidden):
        _log.warning("not authorised to see topic %s. Ask for the Read ACL on it.", some(hidden))
    if gone := sorted(t for t, topic in cluster.topics.items() if not topic and t not in hidden):
        _log.warning("topic %s has been deleted, so it is left out", some(gone))
    return [
        Position(name, partition, groups[name].offsets.get(partition), logs[partition])
        for name, own in partitions.items()
        for partition in own
        if partition in logs
    ]


def _logs(cluster: Cluster, partitions: Collection[Partition]) -> dict[Partition, Log | str]:
    """Leaves out the partitions that do not exist, or may not be seen."""
    try:
        topics = cluster.describe({topic for topic, _ in partitions}) if partitions else {}
    except KafkaException as error:
        raise KafkaAccessError(f"cannot look up the topics: {error.args[0].str()}") from None
    leaders = {
        (t, n): topic.leaders[n] for t, topic in topics.items() if topic for n in topic.leaders
    }
    logs: dict[Partition, Log | str] = {
        partition: f"the partition is {OFFLINE}" for partition in partitions if partition in leaders
    }
    online = [partition for partition in logs if leaders[partition]]
    while True:
        try:
            firsts, stable = cluster.first_offsets(online), cluster.end_offsets(online)
            ends = cluster.end_offsets(online, committed=False)
            break
        except KafkaAccessError as error:
            if not (failed := {p: str(error) for p in online if p[0] in error.topics}):
                raise
            logs |= failed
            online = [partition for partition in online if partition not in failed]
    settings = cluster.settings({topic for topic, _ in online})
    compacted = {
        t: "compact" in own.get("cleanup.policy", "compact") for t, own in settings.items()
    }
    return logs | {p: Log(firsts[p], stable[p], ends[p], compacted[p[0]]) for p in online}
