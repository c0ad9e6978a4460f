"""The survey's line for one topic, and the order of the lines."""

import logging
from dataclasses import replace
from datetime import datetime

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.survey.counting import count_rows
from beam_moments.pipelines.survey.findings import Finding, SampledTraffic
from beam_moments.pipelines.survey.sampling import Sample, Unreadable
from beam_moments.transforms.decoding.decoded import FILTERED_COLUMN, key_column
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.row import SCHEMA, RowEstimate, RowTopKey, to_datetime
from beam_moments.transforms.sketches.hashing.key_text import key_text

KINDS = ("hot_key", "few_keys", "uneven_partitions", "split_key", "unreadable", "idle")
# The classes of topic, the worst first.
TROUBLED, UNREADABLE, HEALTHY, IDLE = range(4)

_log = logging.getLogger(__name__)


class Busiest(msgspec.Struct, frozen=True):
    partition: int
    load: float


class TopicLine(msgspec.Struct, frozen=True, kw_only=True, rename={"since": "from"}):
    schema: int = SCHEMA
    topic: str
    partitions: int
    records: int = 0
    bytes: int = 0
    since: datetime | None = None
    to: datetime | None = None
    partial: bool = False
    keyless: float = 0.0
    estimates: dict[str, RowEstimate] = {}
    top: list[RowTopKey] = []
    busiest_partition: Busiest | None = None
    findings: list[Finding] = []

    @property
    def standing(self) -> int:
        if not self.findings:
            return HEALTHY
        return {"idle": IDLE, "unreadable": UNREADABLE}.get(self.findings[0].kind, TROUBLED)

    @property
    def seconds(self) -> float:
        return (self.to - self.since).total_seconds() if self.to and self.since else 0

    @property
    def rate(self) -> float:
        return self.records / self.seconds if self.seconds > 0 else 0

    @property
    def rank(self) -> tuple[int, float, float, str]:
        busiest = self.busiest_partition
        load = busiest.load if busiest and self.standing == TROUBLED else 0
        return self.standing, -load, -self.rate, self.topic


class _TopicWarnings(InputWarnings):
    """Collects warnings about formats, which would otherwise be logged for topic after topic."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def warn(self, kind: str, message: str) -> None:
        self.messages.append(message)


def topic_line(
    sample: Sample | Unreadable, selection: Selection, formats: RecordFormats, top: int
) -> TopicLine:
    """Returns the survey's line for a sampled topic. `selection` picks records and their keys."""
    line = TopicLine(topic=sample.topic, partitions=sample.partitions)
    if isinstance(sample, Unreadable):
        return _with_finding(line, "unreadable", sample.reason)
    records, since = sample.records, sample.read.since
    if records is not None and (since <= 0 or sample.ragged):
        since = min(max(pc.min(records["timestamp"]).as_py(), 0), sample.read.until)
    line = msgspec.structs.replace(
        line,
        since=to_datetime(max(since, 0)),
        to=to_datetime(sample.read.until),
        partial=sample.partial,
    )
    if records is None:
        written = any(sample.whole.ends.values())
        return _with_finding(
            line, "idle", "no records in this span" if written else "never written to"
        )
    warnings, batch = _TopicWarnings(), records.combine_chunks().to_batches()[0]
    try:
        named = batch.append_column("topic", pa.repeat(sample.topic, len(batch)))
        decoder = KafkaDecoder(selection, formats, warnings)
        decoded = decoder(named)
    except RunError as error:
        return _with_finding(line, "unreadable", str(error))
    if selection.where:
        if unseen := decoder.unseen():
            _log.warning("topic %r: %s", sample.topic, unseen)
        wanted = pc.invert(decoded[FILTERED_COLUMN])
        if not wanted.true_count:
            text = f"no record of {len(records):,} meets --where"
            return _with_finding(line, "idle", ". ".join([text, *warnings.messages]))
        records, decoded = records.filter(wanted), decoded.filter(wanted)
        sample = replace(sample, records=records)
    [row] = count_rows([decoded], selection.fields, top)
    traffic = SampledTraffic(sample, decoded[key_column(0)], key_text if top else None)
    loads, findings = traffic.loads, traffic.findings()
    if bad := row.skipped.undecodable:
        what = "records" if selection.where else "keys"
        reason = f"{bad:,} of {row.records:,} {what} cannot be decoded. {warnings.messages[-1]}"
        findings = [Finding("unreadable", reason)]
    return msgspec.structs.replace(
        line,
        records=row.records,
        bytes=pc.sum(records["size"]).as_py(),
        keyless=row.skipped.missing / row.records,
        estimates=row.estimates,
        top=row.top,
        busiest_partition=Busiest(int(loads.argmax()), float(loads.max() / loads.mean())),
        findings=findings,
    )


def _with_finding(line: TopicLine, kind: str, text: str) -> TopicLine:
    return msgspec.structs.replace(line, findings=[Finding(kind, text)])
