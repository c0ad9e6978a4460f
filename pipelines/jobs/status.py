"""The status of a running job's sources."""

from dataclasses import dataclass, field

from beam_moments.transforms.monitor.tally import Tally


@dataclass(frozen=True)
class Status:
    """One source of a running job at one moment. Each replaces that source's previous status."""

    source: str
    # By field, since the process started.
    tallies: dict[str, Tally] = field(default_factory=dict)
    # Offsets not yet read, over all partitions; None until the brokers have said.
    lag: int | None = None
    # Offsets that retention removed before they were read.
    lost: int = 0
    # Epoch seconds: the event time up to which windows are closed.
    watermark: float | None = None
    # Epoch seconds on the wall clock: when any broker last answered; None until one has.
    heard_at: float | None = None
    # What holds the run up now, in sentences that name topic and partition. Empty when all is well.
    troubles: tuple[str, ...] = ()
    # Offsets not yet read, by topic and partition, where the brokers have said.
    partition_lags: dict[str, dict[int, int]] = field(default_factory=dict)
    # Epoch seconds on the wall clock: the brokers have confirmed that all written by then is read.
    read_to_end_at: float | None = None
    # The source's topics have been deleted, or it has left the run.
    gone: bool = False
    # Epoch seconds: when the earliest window ends that has records and no row yet.
    first_open_end: float | None = None
    # The number of partitions, if it is one topic. Otherwise 0.
    partitions: int = 0
    # Its only troubles are open transactions.
    in_transaction: bool = False
    # It stands for a choice of topics, of which none has been found yet.
    placeholder: bool = False
