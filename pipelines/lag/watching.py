"""Looks at the groups again and again, to see which offsets move."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from beam_moments.pipelines.lag.positions import Log, Position
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.groups import GroupState, look_at_groups
from beam_moments.transforms.kafka.client.partitions import Partition

# Twice the time between a default consumer's commits.
WATCH_SECONDS = 10
_PAUSE_SECONDS = 1.0


@dataclass
class Watched:
    """What was seen of one group."""

    first: GroupState
    last: GroupState
    # The least time that lies between those two looks.
    seconds: float = 0.0
    # The partitions whose oldest transaction stayed open for all of WATCH_SECONDS.
    held: set[Partition] = field(default_factory=set)

    def moved(self, partition: Partition) -> bool:
        return self.last.offsets.get(partition) != self.first.offsets.get(partition)

    def reached(self, partition: Partition, offset: int) -> bool:
        return self.last.offsets.get(partition, -1) >= offset


def watch(
    cluster: Cluster, groups: Mapping[str, GroupState], dues: Mapping[Position, int], began: float
) -> dict[str, Watched]:
    """Returns once each position has reached its due offset, or WATCH_SECONDS after `began`.

    `began` is a time after `groups` and the logs were looked up.
    """
    clock, held = cluster.clock, set[Partition]()
    watched = {name: Watched(state, state, held=held) for name, state in groups.items()}
    logs = {each.partition: each.log for each in dues if isinstance(each.log, Log)}
    open_at = {partition: log.stable for partition, log in logs.items() if log.stable < log.end}
    while names := {
        each.group
        for each, due in dues.items()
        if each.partition in open_at or not watched[each.group].reached(each.partition, due)
    }:
        seconds = clock.ticks() - began
        for name, state in look_at_groups(cluster, names).items():
            if isinstance(state, GroupState):
                watched[name].last, watched[name].seconds = state, seconds
        ends = cluster.try_ends(open_at, committed=True)
        open_at = {p: at for p, at in open_at.items() if isinstance(ends[p], int) and ends[p] == at}
        if seconds >= WATCH_SECONDS:
            held.update(open_at)
            break
        clock.sleep(min(_PAUSE_SECONDS, max(began + WATCH_SECONDS - clock.ticks(), 0)))
    return watched
