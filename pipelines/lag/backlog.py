"""Turns what was read of a partition into a summary of each backlog on it."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.lag.next_record import describe_value
from beam_moments.pipelines.lag.reading import BacklogRead
from beam_moments.pipelines.lag.traffic import FieldKeys, Records, Traffic
from beam_moments.pipelines.survey.counting import count_rows
from beam_moments.pipelines.survey.findings.finding import Finding
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.columns.repeats import listed_keys, lists_in
from beam_moments.transforms.decoding.decoded import (
    FILTERED,
    PARENT_COLUMN,
    key_column,
    outcome_column,
)
from beam_moments.transforms.decoding.input_warnings import NoWarnings
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.sketches.hashing.key_text import key_text
from beam_moments.transforms.sketches.hashing.keys import hash_keys
from beam_moments.transforms.text.names import shown

_KEY, _NEIGHBOURS = 60, 20


@dataclass(frozen=True)
class Backlog:
    # Why it could not be read.
    failure: str | None = None
    # The first record: its offset and description, and its time.
    head: tuple[int, str] | None = None
    oldest: int | None = None
    # A group that has come this far has read it all.
    due: int = 0
    sliced: bool = False
    # Of the first field. If `sliced`, it counts an even sample.
    row: Row | None = None
    # Whether there were enough records, in it and before it, to look for `findings`.
    compared: bool = False
    findings: tuple[Finding, ...] = ()


class Summariser:
    """With a `top` of 0 no key's text is shown."""

    def __init__(self, selection: Selection, formats: RecordFormats, top: int) -> None:
        self._fields, self._top = selection.fields, top
        self.decoder = KafkaDecoder(replace(selection, hides_values=not top), formats)
        self._key_decoder = KafkaDecoder(
            Selection(("@key",)), replace(formats, records=None), NoWarnings()
        )
        self.uses_headers = "headers" in (*self.decoder.columns, *self._key_decoder.columns)

    def backlogs(self, read: BacklogRead) -> dict[int, Backlog]:
        """Returns the backlog from each start that has a record after it."""
        if read.failure:
            return dict.fromkeys(read.starts, Backlog(read.failure, due=read.log.stable))
        if not read.heads:
            return {}
        batch = pa.concat_batches(read.batches)
        decoded = self.decoder(batch)
        # Lag is in Kafka records, so each has all the keys of its list's elements.
        parents = np.arange(len(batch))
        if PARENT_COLUMN in decoded.schema.names:
            parents = decoded[PARENT_COLUMN].to_numpy()
        judged = decoded[outcome_column(0)].to_numpy() != FILTERED
        records = Records(
            read.log,
            read.slices,
            batch["offset"].to_numpy(),
            batch["timestamp"].cast(pa.int64()).fill_null(-1).to_numpy(),
            np.bincount(parents[judged], minlength=len(batch)) > 0,
        )
        keys = [self._keys(f, decoded[key_column(i)], parents) for i, f in enumerate(self._fields)]
        scale, backlogs = read.slices.lengths / read.slices.widths, {}
        for start, head in read.heads.items():
            row, traffic = int(records.offsets.searchsorted(start)), Traffic(records, start)
            most, first = scale[read.slices.section_of(start) :].max(), parents.searchsorted(row)
            counted = decoded[first:]
            if most > 1:
                # Sections that were read more densely, for another group, are thinned.
                steps = np.floor(np.cumsum(scale[records.sections[row:]] / most))
                counted = counted.filter((np.diff(steps, prepend=0) > 0)[parents[first:] - row])
            time = head["timestamp"].cast(pa.int64())[0].as_py()
            backlogs[start] = Backlog(
                head=(head["offset"][0].as_py(), self._describe(head, batch["value"], row)),
                oldest=time,
                due=read.log.stable if most > 1 else int(records.offsets[-1]) + 1,
                sliced=bool(most > 1),
                row=next(iter(count_rows([counted], self._fields[:1], self._top)), None),
                compared=traffic.comparable,
                findings=(*(f for own in keys for f in traffic.hot_keys(own)), *traffic.surge()),
            )
        return backlogs

    def _keys(self, field: str, column: pa.Array, parents: Integers) -> FieldKeys:
        rows, noun = np.arange(len(column)), "key" if field == "@key" else shown(field, _KEY)
        if len(column) and (lists := lists_in(column)) is not None:
            runs = list(listed_keys(column, lists))
            rows = np.concatenate([run.start + own for run, own, _ in runs])
            column = pa.concat_arrays([flat for _, _, flat in runs])
        keys = hash_keys(column)
        rows = parents[rows if keys.present is None else rows[keys.present]]
        _, firsts, codes = np.unique(keys.hashes, return_index=True, return_inverse=True)
        # A record counts once for a key that its list repeats.
        rows, codes = np.divmod(np.unique(rows * len(firsts) + codes), max(len(firsts), 1))

        def name(code: int) -> str:
            text = shown(keys.display(int(firsts[code])), _KEY)
            return f"{noun} {text}" if self._top else f"one {noun}"

        return FieldKeys(rows, codes, name)

    def _describe(self, head: pa.RecordBatch, values: pa.Array, row: int) -> str:
        """The neighbours are the records before it, which the group got past, or else after it."""
        near = values[max(row - _NEIGHBOURS, 0) : row] if row else values[1 : 1 + _NEIGHBOURS]
        text = describe_value(head["value"][0].as_py(), near.drop_null().to_pylist())
        if head["key"].null_count:
            return f"no key, {text}"
        if not self._top:
            return text
        key = self._key_decoder(head)[key_column(0)][0].as_py()
        key = head["key"][0].as_py() if key is None else key
        return f"key {shown(key_text(key), _KEY)}, {text}"
