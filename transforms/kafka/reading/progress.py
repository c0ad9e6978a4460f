"""How far a reader has come. This is what a checkpoint holds, so fields are only ever added."""

import copy
from collections.abc import Iterable, Sequence

import msgspec

from beam_moments.transforms.kafka.client.cluster import ZERO_ID
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL, Gap

_MAX_GAPS = 256


class Cursor(msgspec.Struct):
    topic: str
    partition: int
    # The next offset to read.
    offset: int
    # The offset to stop at, if any.
    end: int | None = None
    # The newest event time seen.
    newest: int = BEFORE_ALL
    # A topic that is deleted and made again keeps its name, but not its id.
    topic_id: str | None = None
    # The leader epoch of the last record read, by which a broker can tell that its log differs.
    epoch: int | None = None
    # The topic is gone. The cursor stays, to recognise a topic that takes its place.
    deleted: bool = False

    def __post_init__(self) -> None:
        # Saved progress may hold ZERO_ID, which means that the broker has no topic ids.
        if self.topic_id == ZERO_ID:
            self.topic_id = None

    @property
    def key(self) -> Partition:
        return self.topic, self.partition

    @property
    def finished(self) -> bool:
        return self.deleted or (self.end is not None and self.offset >= self.end)


class Progress(msgspec.Struct):
    cursors: list[Cursor]
    cluster_id: str | None = None
    # Windows that end at or before this are closed.
    watermark: int = BEFORE_ALL
    # The ends of the open windows that hold records.
    open_ends: set[int] = set()
    gaps: list[Gap] = []
    # Records before `since` are not part of the run; windows past `horizon` are not read whole.
    since: int = BEFORE_ALL
    horizon: int = AFTER_ALL
    # This reader's number, and how many share the topics.
    reader: int = 0
    readers: int = 1
    # Nothing is left to read.
    done: bool = False
    # Records were lost after the run began, which makes even a row without a window partial.
    lost_some: bool = False
    # No reader is expected to meet a record older than this.
    oldest: int = BEFORE_ALL
    # It is done only because it cannot be read.
    failed: bool = False
    # The topics when they were shared among the readers. A restored job may have others.
    shared: list[str] = []

    @property
    def left(self) -> int:
        """The offsets up to the cursors' ends."""
        return sum(c.end - c.offset for c in self.cursors if c.end is not None and not c.finished)

    @property
    def topics(self) -> set[str]:
        return {cursor.topic for cursor in self.cursors}

    def add_gaps(self, gaps: Iterable[Gap]) -> None:
        self.gaps = _merged([*self.gaps, *gaps])

    def copy(self) -> "Progress":
        return msgspec.structs.replace(
            self,
            cursors=list(map(copy.copy, self.cursors)),
            open_ends=set(self.open_ends),
            gaps=list(self.gaps),
            shared=list(self.shared),
        )

    def raise_watermark(self, watermark: int) -> None:
        self.watermark = max(self.watermark, watermark)
        if self.open_ends and min(self.open_ends) <= self.watermark:
            self.open_ends = {end for end in self.open_ends if end > self.watermark}

    def owns(self, partition: Partition, topics: Sequence[str]) -> bool:
        """Whether it is this reader's. The rule is fixed, so a new partition has one reader."""
        topic, number = partition
        order = self.shared or sorted(topics)
        return (
            (order.index(topic) if topic in order else 0) + number
        ) % self.readers == self.reader

    def split(self, readers: int) -> list["Progress"]:
        """Shares the partitions among at most `readers`, each of which gets at least one."""
        topics = sorted(self.topics)
        for count in range(min(readers, len(self.cursors)), 1, -1):
            shares = [self.copy() for _ in range(count)]
            for number, share in enumerate(shares):
                share.reader, share.readers, share.shared = number, count, topics
                share.cursors = [c for c in share.cursors if share.owns(c.key, topics)]
            if all(share.cursors for share in shares):
                return shares
        return [self.copy()]

    @staticmethod
    def join(shares: Sequence["Progress"], watermark: int) -> "Progress":
        """The inverse of `split`, once the windows up to `watermark` are closed."""
        return msgspec.structs.replace(
            shares[0],
            cursors=[cursor for share in shares for cursor in share.cursors],
            watermark=watermark,
            open_ends={end for share in shares for end in share.open_ends if end > watermark},
            gaps=_merged(gap for share in shares for gap in share.gaps),
            reader=0,
            readers=1,
            shared=[],
            done=all(share.done for share in shares),
            failed=any(share.failed for share in shares),
            lost_some=any(share.lost_some for share in shares),
        )


def _merged(gaps: Iterable[Gap]) -> list[Gap]:
    """Sorts and merges gaps. Past a limit the oldest are joined, making more windows partial."""
    apart: list[Gap] = []
    for first, last in sorted(gaps):
        if apart and first <= apart[-1][1] + 1:
            apart[-1] = apart[-1][0], max(apart[-1][1], last)
        else:
            apart.append((first, last))
    if len(apart) > _MAX_GAPS:
        apart[: 1 - _MAX_GAPS] = [(apart[0][0], apart[-_MAX_GAPS][1])]
    return apart
