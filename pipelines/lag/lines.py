"""The line for one group on one partition, with its findings."""

from collections.abc import Iterator
from datetime import datetime

import msgspec

from beam_moments.pipelines.lag.backlog import Backlog
from beam_moments.pipelines.lag.positions import Log, Position
from beam_moments.pipelines.lag.watching import WATCH_SECONDS, Watched
from beam_moments.pipelines.survey.findings.finding import Finding
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.row import SCHEMA, RowEstimate, RowTopKey, Skipped, to_datetime
from beam_moments.transforms.text.names import shown
from beam_moments.transforms.text.numbers import counted

KINDS = (
    *("stuck", "no_consumer", "hot_key", "surge", "open_transaction"),
    *("expired", "past_end", "no_offset", "unreadable"),
)
CAUGHT_UP, MOVING, STILL = "caught_up", "moving", "still"
# Kafka Streams commits every 30 s by default, and Connect every 60 s.
_SELDOM_MILLIS = 90_000
# The year 9999. A producer can stamp a record with any number.
_LAST_MILLIS = 253_370_764_800_000
_NAME = 60


class LagLine(msgspec.Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    group: str
    topic: str
    partition: int
    offset: int | None
    behind: int | None = None
    oldest: datetime | None = None
    progress: str | None = None
    member: dict[str, str] | None = None
    partial: bool = True
    compared: bool = False
    field: str
    where: list[str]
    records: int = 0
    skipped: Skipped = Skipped()
    estimates: dict[str, RowEstimate] = {}
    top: list[RowTopKey] = []
    findings: list[Finding] = []

    @property
    def rank(self) -> tuple[bool, bool, int, str, str, int]:
        place = self.group, self.topic, self.partition
        return not self.findings, self.progress == CAUGHT_UP, -(self.behind or 0), *place


def due_offset(position: Position, backlog: Backlog | None) -> int | None:
    """The offset at which the group would have caught up. None if there is nothing to watch."""
    offset, log = position.offset, position.log
    if isinstance(log, str) or (offset is not None and offset >= log.end):
        return None
    if offset is None:
        return 0 if log.first < log.end else None
    if backlog:
        return backlog.due
    if offset > log.stable:
        return log.end
    return max(offset, log.first) if offset < log.first or log.stable < log.end else None


def lag_line(
    position: Position, backlog: Backlog | None, seen: Watched, now: int, selection: Selection
) -> LagLine | None:
    """Returns None if the group is not behind there. `backlog` is None if no record is waiting."""
    group, partition, offset, log = position
    member, due = seen.last.owners.get(partition), due_offset(position, backlog)
    line = LagLine(
        group=group,
        topic=partition[0],
        partition=partition[1],
        offset=offset,
        member=member._asdict() if member else None,
        field=selection.fields[0],
        where=list(map(str, selection.where)),
    )
    if isinstance(log, str):
        return msgspec.structs.replace(line, findings=[Finding("unreadable", log)])
    if offset is not None and offset > log.end:
        text = (
            f"its offset, {offset}, is past the end of the log, {log.end}: the log lost records, "
            "or the offset was set wrongly"
        )
        findings = [Finding("past_end", text)]
        return msgspec.structs.replace(line, behind=0, partial=False, findings=findings)
    if due is None:
        return None
    if offset is None:
        if seen.moved(partition):
            # It has only just begun.
            return msgspec.structs.replace(line, progress=MOVING)
        text = (
            "it has committed nothing here, so its lag is unknown: the log has "
            f"{counted(log.end - log.first, 'offset')}.{_member_text(position, seen)}"
        )
        return msgspec.structs.replace(line, findings=[Finding("no_offset", text)])
    if offset > log.stable:
        backlog = Backlog(f"it lies past a transaction that is open from offset {log.stable}")
    findings = list(_findings(position, log, backlog, seen, due, now))
    if not backlog and not findings:
        return None
    progress = STILL if seen.seconds >= WATCH_SECONDS else None
    if seen.moved(partition):
        progress = CAUGHT_UP if seen.reached(partition, due) else MOVING
    backlog = backlog or Backlog()
    oldest = backlog.oldest
    line = msgspec.structs.replace(
        line,
        behind=log.end - offset,
        oldest=to_datetime(oldest) if oldest and 0 < oldest < _LAST_MILLIS else None,
        progress=progress,
        partial=backlog.sliced or bool(backlog.failure) or log.stable < log.end,
        compared=backlog.compared,
        findings=findings,
    )
    if row := backlog.row:
        counts = ("records", "skipped", "estimates", "top")
        line = msgspec.structs.replace(line, **{name: getattr(row, name) for name in counts})
    return line


def _findings(
    position: Position, log: Log, backlog: Backlog | None, seen: Watched, due: int, now: int
) -> Iterator[Finding]:
    partition, offset = position.partition, position.offset or 0
    if seen.reached(partition, due):
        if partition in seen.held and not seen.reached(partition, log.stable + 1):
            text = (
                f"it waits for a transaction that is open from offset {log.stable}, "
                f"and stayed so for {WATCH_SECONDS} s. Look at the topic's producers"
            )
            yield Finding("open_transaction", text)
        return
    if not seen.reached(partition, log.first):
        lost = log.first - seen.last.offsets.get(partition, offset)
        text = f"its offset is older than the log, by {counted(lost, 'offset')}"
        yield Finding("expired", text + ", which may be a transaction's marker" * (lost == 1))
    if backlog is None:
        return
    if seen.moved(partition):
        pass
    elif seen.seconds < WATCH_SECONDS:
        yield Finding("unreadable", "the brokers stopped answering about this group")
    # One offset that could not be read is often a transaction's marker.
    elif backlog.head or log.end - offset > 1:
        yield _standstill(position, log, backlog, seen, now)
    if backlog.failure:
        yield Finding("unreadable", f"the backlog was not read: {backlog.failure}")
    yield from backlog.findings


def _standstill(position: Position, log: Log, backlog: Backlog, seen: Watched, now: int) -> Finding:
    partition, last = position.partition, seen.last
    member, kind = last.owners.get(partition), "stuck"
    text = f"not moving for {seen.seconds:.0f} s"
    # Where the offset has expired, the first record is not the one at it.
    head = backlog.head if position.start == position.offset else None
    record = f", at offset {head[0]}: {head[1]}" if head else ""
    if last.members is None:
        text += f", at offset {position.offset}. Its members cannot be seen"
    elif not member and last.members and last.rebalancing:
        text += ": the group is rebalancing"
    elif not member:
        kind = "no_consumer"
        text = (
            f"no {'member has this partition' if last.members else 'members'}, and {text}{record}"
        )
    else:
        text += f"{record}.{_member_text(position, seen)}"
        if any(seen.moved(other) for other, owner in last.owners.items() if owner == member):
            text += ", which moves on other partitions, so this one may be waiting its turn"
    if member != seen.first.owners.get(partition):
        text += f". A member {'joined' if member else 'left'} meanwhile"
    if backlog.oldest and 0 <= now - backlog.oldest < _SELDOM_MILLIS:
        text += ". The backlog is young, so a consumer may just be between commits"
    return Finding(kind, text)


def _member_text(position: Position, seen: Watched) -> str:
    member = seen.last.owners.get(position.partition)
    return f" Member {shown(member.client, _NAME)} on {shown(member.host, _NAME)}" if member else ""
