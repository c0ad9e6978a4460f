"""Finds each record's time and weight, and accounts for the records that do not count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.explain.sample import Span
from beam_moments.transforms.decoding import decoded
from beam_moments.transforms.decoding.assembly import Assembler, Column, Records
from beam_moments.transforms.decoding.columns.buffers import Floats, Integers, Mask, mask_of
from beam_moments.transforms.decoding.columns.weights import PlainNumbers
from beam_moments.transforms.decoding.conditions import Condition
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.windows.slicing import LAST_TIME, readable_times

Causes = Sequence[Sequence[Condition]]

# A field that every record has. Its outcome is that of the weight and the filter alone.
_ALWAYS = "\0"
_BAD_TIME = decoded.FILTERED + 1
_OUTCOMES = {
    decoded.COUNTED: "counted",
    decoded.FILTERED: "filtered",
    decoded.UNDECODABLE: "undecodable",
    decoded.BAD_WEIGHT: "bad weight",
    _BAD_TIME: "bad time",
}


@dataclass(frozen=True)
class Judged:
    times: Integers
    weights: Floats
    # For each span, its records that count and do not weigh 0.
    in_spans: list[Mask]


class Pass:
    """One reading of a source. It adds up the weight that meets each cause in each span."""

    def __init__(
        self, selection: Selection, warnings: InputWarnings, spans: Sequence[Span], causes: Causes
    ) -> None:
        self._selection, self._warnings = replace(selection, fields=()), warnings
        self._spans, self._causes = spans, causes
        self.cause_fields = list(dict.fromkeys(each.field for cause in causes for each in cause))
        self.sums = np.zeros((len(causes), len(spans)))
        self.read = 0
        self.first: int | None = None
        self.last: int | None = None
        # By outcome: the records of the spans, and those that have no time.
        self._timed, self._untimed = np.zeros((2, _BAD_TIME + 1), np.int64)

    def assembler(self, *, one_writer: bool, numbers: PlainNumbers | None = None) -> Assembler:
        selection = replace(self._selection, fields=(_ALWAYS,))
        return Assembler(selection, self._warnings, one_writer, numbers, offers_settings=False)

    def judge(self, assemble: Assembler, records: Records, stamps: pa.Array = None) -> Judged:
        """`stamps` are the times, unless the selection has a time field."""
        count = len(stamps if stamps is not None else next(iter(records.columns.values())).values)
        always = {_ALWAYS: Column(pa.repeat(b"x", count))}
        own = {name: records.columns[name] for name in self._selection.names}
        batch = assemble(replace(records, columns=own | always))
        stamps = batch.get(decoded.TIMESTAMP_COLUMN, stamps)
        times, timed = readable_times(pa.record_batch({"timestamp": stamps}), None, LAST_TIME)
        outcomes = batch[decoded.outcome_column(0)].to_numpy().copy()
        weights = np.ones(count)
        if decoded.WEIGHT_COLUMN in batch:
            weights = batch[decoded.WEIGHT_COLUMN].to_numpy().astype(np.float64)
        outcomes[~timed & (outcomes != decoded.FILTERED)] = _BAD_TIME
        if decoded.UNDECODABLE_COLUMN in batch:
            outcomes[mask_of(batch[decoded.UNDECODABLE_COLUMN])] = decoded.UNDECODABLE
        in_spans = [timed & span.holds(times) for span in self._spans]
        self._note(times[timed], outcomes[~timed], [outcomes[each] for each in in_spans])
        counts = (outcomes == decoded.COUNTED) & (weights != 0)
        judged = Judged(times, weights, [each & counts for each in in_spans])
        if any(each.any() for each in judged.in_spans):
            records = replace(records, columns={**records.columns, **always})
            for sums, cause in zip(self.sums, self._causes, strict=True):
                meets = assemble.meeting(records, cause)
                sums += [weights[meets & each].sum() for each in judged.in_spans]
        return judged

    def report(self, source: str) -> None:
        """Warns, once for all passes, of the records that were left out. Raises if all were."""
        tally = self._timed + self._untimed
        parts = (f"{tally[at]:,} {name}" for at, name in _OUTCOMES.items() if tally[at])
        line = f"{tally.sum():,} read = {' + '.join(parts)}"
        if self.read and self.first is None:
            raise RunError(f"no record of {source} {self._why_no_times()}\n{line}")
        faults = [decoded.UNDECODABLE, decoded.BAD_WEIGHT, _BAD_TIME]
        if self._timed[faults].any() and not self._timed[decoded.COUNTED]:
            remedy = "Check --weight." if tally[decoded.BAD_WEIGHT] else "Check their format."
            raise RunError(f"no record of {source} could be counted. {remedy}\n{line}")
        if tally[faults].any():
            self._warnings.warn("tally", f"some records are left out: {line}")

    def _why_no_times(self) -> str:
        if (name := self._selection.time_field) is None:
            return "has a timestamp. Name the field that holds the time with --time-field."
        if self._untimed[decoded.UNDECODABLE] == self.read:
            return "can be decoded. Check --format for a file, or --value-format for a topic."
        return f"has a readable time in {name!r}. Check --time-field."

    def _note(self, times: Integers, untimed: Integers, in_spans: list[Integers]) -> None:
        self.read += len(times) + len(untimed)
        self._untimed += np.bincount(untimed, minlength=_BAD_TIME + 1)
        for outcomes in in_spans:
            self._timed += np.bincount(outcomes, minlength=_BAD_TIME + 1)
        if len(times):
            known = [] if self.first is None or self.last is None else [self.first, self.last]
            self.first = min([int(times.min()), *known])
            self.last = max([int(times.max()), *known])
