"""The survey's line for one topic, and the order of the lines."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from beam_moments.pipelines.survey.counting import as_lower_bounds, count_rows
from beam_moments.pipelines.survey.findings.finding import Finding
from beam_moments.pipelines.survey.findings.shares import Shares
from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.pipelines.survey.findings.verdict import idle, open_transaction, traffic_findings
from beam_moments.pipelines.survey.reading.extents import Unreadable
from beam_moments.pipelines.survey.reading.sample import Floats, Sample
from beam_moments.transforms.decoding.decoded import FILTERED_COLUMN, key_column
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.row import SCHEMA, RowEstimate, RowTopKey, to_datetime
from beam_moments.transforms.sketches.hashing.key_text import key_text
from beam_moments.transforms.text.durations import rough_duration
from beam_moments.transforms.text.numbers import counted

# The classes of topic, the worst first.
TROUBLED, UNREADABLE, HEALTHY, UNJUDGED, IDLE = range(5)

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
    rate: float | None = None
    keyless: float = 0.0
    estimates: dict[str, RowEstimate] = {}
    top: list[RowTopKey] = []
    busiest_partition: Busiest | None = None
    heaviest_partition: Busiest | None = None
    last_written: datetime | None = None
    owner: str | None = None
    findings: list[Finding] = []
    notes: list[str] = []

    @property
    def standing(self) -> int:
        if not self.findings:
            return UNJUDGED if self.owner else HEALTHY
        return {"idle": IDLE, "unreadable": UNREADABLE}.get(self.findings[0].kind, TROUBLED)

    @property
    def rank(self) -> tuple[int, bool, float, float, str]:
        """Among those with findings, what is held up or has just begun comes first."""
        urgent = any(each.since or each.kind == "open_transaction" for each in self.findings)
        loads = [each.load for each in (self.busiest_partition, self.heaviest_partition) if each]
        load = max(loads, default=0) if self.standing == TROUBLED else 0
        return self.standing, not urgent, -load, -(self.rate or 0), self.topic


class _TopicWarnings(InputWarnings):
    """Collects warnings about formats, which would otherwise be logged for topic after topic."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []
        # The warning that a key spells null, which is no reason for a record to be unreadable.
        self.notes: list[str] = []

    def warn(self, kind: str, message: str) -> None:
        if kind.startswith("null "):
            self.notes = [message]
        else:
            self.messages.append(message)


@dataclass(frozen=True)
class TopicJudge:
    # It picks the records, and their keys.
    selection: Selection
    formats: RecordFormats
    top: int
    zone: tzinfo
    # By topic, the tool whose state it holds.
    owners: Mapping[str, str]

    def line(self, sample: Sample | Unreadable) -> TopicLine:
        if isinstance(sample, Unreadable):
            findings = [Finding("unreadable", sample.reason)]
            return TopicLine(topic=sample.topic, partitions=sample.partitions, findings=findings)
        extent, owner = sample.extent, self.owners.get(sample.extent.topic)
        line = TopicLine(
            topic=extent.topic,
            partitions=len(extent.ends),
            since=to_datetime(min(max(sample.since, 0), extent.until)),
            to=to_datetime(extent.until),
            partial=sample.sliced
            or sample.trimmed
            or bool(extent.arrived)
            or extent.is_partly_held,
            last_written=None if extent.newest is None else to_datetime(extent.newest),
            owner=owner,
            findings=open_transaction(extent),
            notes=[f"it belongs to {owner}, so it is not judged as traffic"] if owner else [],
        )
        if sample.records is not None:
            return self._with_records(line, sample)
        return line if line.findings else replace(line, findings=[idle(extent, self.zone)])

    def _with_records(self, line: TopicLine, sample: Sample) -> TopicLine:
        warnings, selection = _TopicWarnings(), self.selection
        try:
            decoder = KafkaDecoder(selection, self.formats, warnings)
            decoded = pa.concat_batches(list(map(decoder, sample.to_decode())))
        except RunError as error:
            return replace(line, findings=[Finding("unreadable", str(error))])
        if selection.where:
            if unseen := decoder.unseen():
                _log.warning("topic %r: %s", line.topic, unseen)
            wanted = pc.invert(decoded[FILTERED_COLUMN])
            if not wanted.true_count:
                text = ". ".join(
                    [f"no record of {len(decoded):,} meets --where", *warnings.messages]
                )
                return replace(line, findings=line.findings or [Finding("idle", text)])
            sample, decoded = sample.where(wanted), decoded.filter(wanted)
        [row] = count_rows([decoded], selection.fields, self.top)
        keys, text_of = decoded[key_column(0)], key_text if self.top else None
        traffic = SampledTraffic(sample, keys, text_of, self.zone)
        findings = line.findings + ([] if line.owner else traffic_findings(traffic))
        if bad := row.skipped.undecodable:
            what = "records" if selection.where else "keys"
            reason = f"{bad:,} of {row.records:,} {what} cannot be decoded. {warnings.messages[-1]}"
            findings = [Finding("unreadable", reason), *line.findings]
        line = replace(
            line,
            records=row.records,
            bytes=int(traffic.sizes.sum()),
            keyless=row.skipped.missing / row.records,
            estimates=row.estimates,
            top=row.top,
            findings=findings,
            notes=line.notes + _notes(traffic, row.records) + warnings.notes,
        )
        if not sample.extent.blocked:
            line = _with_loads(line, traffic)
        return _from_slices(line, traffic, self.top) if sample.sliced else line


def _with_loads(line: TopicLine, traffic: SampledTraffic) -> TopicLine:
    sample, written = traffic.sample, traffic.written
    extent = sample.extent
    seconds = (extent.until - sample.since) / 1000
    if extent.arrived:
        seconds *= extent.size / extent.arrived
    elif sample.timed:
        seconds *= extent.size / (extent.size + int(extent.held.sum()))
    else:
        seconds = 0
    return replace(
        line,
        rate=float(written.sum() / seconds) if seconds > 0 else None,
        busiest_partition=_busiest(traffic.loads(traffic.weights)),
        heaviest_partition=_busiest(traffic.loads(traffic.amounts["bytes"])),
    )


def _busiest(loads: Floats) -> Busiest | None:
    return Busiest(int(loads.argmax()), float(loads.max())) if loads.any() else None


def _from_slices(line: TopicLine, traffic: SampledTraffic, count: int) -> TopicLine:
    """Makes the figures those of the span. Counts become shares of the records that were read."""
    shares, records = Shares(traffic, traffic.weights), line.records
    keys = shares.leaders(count)
    seen = np.bincount(traffic.keys + 1)[1:]
    keys = keys[seen[keys] > 1]
    top = [
        RowTopKey(traffic.key_text(key) or "", *(round(records * each, 1) for each in own))
        for key, bounds in zip(keys.tolist(), shares.intervals(keys), strict=True)
        for own in [(float(shares.totals[key]) / shares.total, *bounds)]
    ]
    keyless = float(traffic.weights[~traffic.keyed].sum()) / shares.total
    return replace(line, top=top, estimates=as_lower_bounds(line.estimates), keyless=keyless)


def _notes(traffic: SampledTraffic, records: int) -> list[str]:
    sample, extent, notes = traffic.sample, traffic.sample.extent, []
    # A silence that fills most of the span has too little before it to be judged as a drop.
    quiet = extent.until - int(traffic.times.max())
    if extent.arrived:
        notes.append(
            "it is being written to with old timestamps: judged by its newest "
            + counted(extent.size, "offset")
        )
    elif not sample.timed:
        notes.append("many timestamps are absent or in the future, so the rate is not known")
    elif extent.live and not extent.held.any() and 2 * quiet > extent.until - extent.since:
        notes.append(
            f"no records for {rough_duration(quiet / 1000)}: to judge that, give an earlier --from"
        )
    if extent.is_partly_held and not extent.blocked:
        notes.append(f"{counted(int(extent.held.sum()), 'offset')} wait for a transaction to end")
    if sample.trimmed:
        kept = rough_duration((extent.until - sample.since) / 1000)
        notes.append(f"older records have been deleted: judged by the last {kept}")
    if sample.sliced and sample.sections is not None:
        slices = counted(len(sample.sections.widths), "slice")
        notes.append(f"busy: judged by {counted(records, 'record')}, in {slices} over the span")
    return notes
