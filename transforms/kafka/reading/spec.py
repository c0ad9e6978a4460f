"""What to read, and how to tell the time."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.kafka.client.clock import SYSTEM_CLOCK, Clock
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.old_paths import formerly
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.slicing import AFTER_ALL, LAST_TIME, Timing

# A read with an end gives up after this long without progress. One without waits.
PATIENCE_SECONDS = 60

Rows = NDArray[np.int64] | slice
ALL_ROWS = slice(None)


@formerly("Liveness")
@dataclass(frozen=True)
class WatermarkPolicy:
    """The rules of a run that closes windows as it goes. All in milliseconds."""

    grace: int = 5_000
    idle: int | None = 10_000
    max_future: int = 3_600_000


@dataclass(frozen=True)
class ReadSpec:
    topics: tuple[str, ...]
    client: ClientSettings
    columns: tuple[str, ...]
    timing: Timing = Timing()  # noqa: RUF009 (it is frozen)
    # None for a bounded run, in which no record is late.
    live: WatermarkPolicy | None = None
    # Start after, or stop after, the records that exist now. A bounded run always stops there.
    from_latest: bool = False
    to_latest: bool = False
    # Maps each batch, row for row, before it is cut into windows. The batch also has each
    # record's topic, partition and offset. If it raises DecodeLaterError, the reader waits.
    decode: Callable[[pa.RecordBatch], pa.RecordBatch] | None = None
    # `decode` supplies the `timestamp` column, so the brokers' time index says nothing about it.
    decodes_time: bool = False
    clock: Clock = SYSTEM_CLOCK
    # With this, each chosen topic is a source of its own, whose failure holds up no other.
    # Without it, `topics` are one source.
    each: TopicChoice | None = None
    # For a bounded run whose caller reads the gaps from the progress: see `WindowedBatch.uncut`.
    may_leave_uncut: bool = False
    # Milliseconds. With this, a bounded run leaves a partition that far beyond `timing.until`.
    max_disorder: int | None = None

    def __post_init__(self) -> None:
        if self.max_disorder is None:
            return
        setting = Setting("max_disorder")
        if self.timing.until == AFTER_ALL:
            template = "{} says how far to read beyond {}, which must then be a time or an age"
            raise SettingsError(Message(template, setting, Setting("end")))
        if self.live:
            template = "{} is for a read with {}; one that follows its topics waits for {}"
            raise SettingsError(
                Message(template, setting, Setting("follow", False), Setting("grace"))
            )

    def of_source(self, name: str) -> "ReadSpec":
        """A topic that is a source of its own also has a decoder of its own."""
        if self.each is None:
            return self
        return replace(self, topics=(name,), decode=copy.deepcopy(self.decode))

    @property
    def stops(self) -> bool:
        """Whether the run ends at offsets that are fixed when it starts."""
        return self.live is None or self.to_latest

    @property
    def disorder(self) -> int:
        """By how much a record that was not read may be out of order with its neighbours."""
        return self.live.grace if self.live else 0

    @property
    def latest_time(self) -> int:
        """The latest valid event time. Later ones count as bad times."""
        return self.clock.now() + self.live.max_future if self.live else LAST_TIME

    @property
    def fetched_columns(self) -> tuple[str, ...]:
        stamped = self.timing.needs_time and not self.decodes_time
        return tuple(dict.fromkeys((*self.columns, "timestamp"))) if stamped else self.columns

    def decoded(self, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Rows]:
        """Also returns the fetched row of each decoded one, since a record may hold several."""
        batch = self.decode(batch) if self.decode else batch
        if "parent" not in batch.schema.names:
            return batch, ALL_ROWS
        return batch.drop_columns("parent"), batch.column("parent").to_numpy()
