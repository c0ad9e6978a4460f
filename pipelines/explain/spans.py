"""Settles the two spans that are compared, from what was asked and what the records cover."""

import logging
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np

from beam_moments.pipelines.explain.sample import Reader, Sample, Span
from beam_moments.pipelines.explain.step import Step, largest_step, stop
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.text.times import local_time
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL

_SEARCHED = 3_600_000
# With fewer sampled records than this in a span, it is read again by itself.
_ENOUGH = 15_000
# So many mean gaps without a record are no accident.
_QUIET_GAPS = 10
# Records' times may trail the clock by this much, so a shorter silence is no step.
_TRAILING = 60_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Question:
    """The times that the user gave, in epoch milliseconds."""

    source: str
    start: int | None = None
    end: int | None = None
    usual_start: int | None = None
    usual_end: int | None = None
    # The present, for a topic. A file ends with its records.
    now: int | None = None
    is_filtered: bool = False
    zone: tzinfo = UTC

    @property
    def which(self) -> str:
        return " that meet --where" if self.is_filtered else ""

    def when(self, time: int) -> str:
        return local_time(time, self.zone)

    def during(self, span: Span) -> str:
        if span.start == BEFORE_ALL:
            return "at all" if span.end == AFTER_ALL else f"before {self.when(span.end)}"
        end = "on" if span.end == AFTER_ALL else f"to {self.when(span.end)}"
        return f"from {self.when(span.start)} {end}"


def read_spans(reader: Reader, question: Question) -> tuple[Span, Span, Sample, bool]:
    """Returns the usual span, the span to explain, their sample, and whether a step was found.

    One of the spans may have no records.
    """
    end = min(each for each in (question.end, question.now, AFTER_ALL) if each is not None)
    if question.start is None:
        step, sample = _around_step(reader, question, end)
        usual, span, is_step = step.usual, step.span, step.gain > 0
    else:
        usual, span, sample = _as_asked(reader, question, Span(question.start, end))
        is_step = False
    was_wider = question.start is None or end == AFTER_ALL
    if was_wider and (_is_thin(sample, usual) or _is_thin(sample, span)):
        sample = reader.sample([usual, span])
    if not (usual.holds(sample.times) | span.holds(sample.times)).any():
        raise _no_records(question, sample, span, "change --from or --to")
    return usual, span, sample, is_step


def _is_thin(sample: Sample, span: Span) -> bool:
    chances = sample.chances[span.holds(sample.times)]
    return len(chances) < _ENOUGH and bool(
        ((chances if len(chances) else sample.chances) < 1).any()
    )


def _as_asked(reader: Reader, question: Question, span: Span) -> tuple[Span, Span, Sample]:
    if span.start >= span.end:
        limit = "--to" if span.end == question.end else "the present"
        raise UsageError(f"--from is not before {limit}, {question.when(span.end)}")
    usual = _usual_for(question, span)
    if span.end == AFTER_ALL and usual.start >= span.start:
        raise UsageError("the usual span is after --from, so say where the other ends: add --to")
    sample = reader.sample([usual, span])
    if (deleted := sample.deleted_before) is not None and deleted > min(span.start, usual.end - 1):
        raise RunError(
            f"the records of {question.source} from before {question.when(deleted)} have been "
            "deleted, as by retention. Choose later spans: the usual one may also come after the "
            "other, with --usual-from and --usual-to."
        )
    if not len(sample.times) or not _is_covered(question, sample, span):
        raise _no_records(question, sample, span, "change --from or --to")
    span = _to_last_record(question, sample, span)
    usual = _usual_for(question, span)
    if not _is_covered(question, sample, usual):
        remedy = "change --usual-from or --usual-to"
        if question.usual_start is None and question.usual_end is None:
            remedy = "give a later --from, or leave it out to find the largest step"
        raise _no_records(question, sample, usual, remedy, " to compare with")
    return _from_first_record(question, sample, usual, warn=True), span, sample


def _usual_for(question: Question, span: Span) -> Span:
    end = span.start if question.usual_end is None else question.usual_end
    if question.usual_start is None:
        usual = Span(BEFORE_ALL if span.end == AFTER_ALL else end - (span.end - span.start), end)
    else:
        usual = Span(question.usual_start, end)
    if usual.start >= usual.end:
        limit = "--usual-to" if question.usual_end is not None else "--from: add --usual-to"
        raise UsageError(f"--usual-from is not before {limit}")
    if usual.start < span.end and span.start < usual.end:
        raise UsageError(
            f"the usual span, {question.during(usual)}, overlaps the one to explain, "
            f"{question.during(span)}. Change --usual-from, --usual-to or --to."
        )
    return usual if question.now is None else Span(usual.start, min(usual.end, question.now))


def _around_step(reader: Reader, question: Question, end: int) -> tuple[Step, Sample]:
    if question.usual_start is not None or question.usual_end is not None:
        raise UsageError("--usual-from and --usual-to need the span to explain: add --from")
    whole = Span(BEFORE_ALL if question.now is None else end - _SEARCHED, end)
    sample = reader.sample([whole])
    if sample.last is not None and sample.last < whole.start:
        whole = Span(sample.last - _SEARCHED, end)
        sample = reader.sample([whole])
    if not len(sample.times):
        raise _no_records(question, sample, whole, "choose a time with --from and --to")
    whole = _from_first_record(question, sample, whole)
    if sample.times[-1] <= whole.start:
        raise RunError(
            f"the records of {question.source} all have one time, {question.when(whole.start)}, "
            "so there is no step to find. Check --time-field."
        )
    if question.now is None:
        return largest_step(sample, _to_last_record(question, sample, whole)), sample
    return _step_or_stop(reader, question, sample, whole), sample


def _step_or_stop(reader: Reader, question: Question, sample: Sample, whole: Span) -> Step:
    """A topic's closing silence is a step of its own, and no part of an earlier one."""
    gaps = np.sort(np.diff(np.unique(sample.times), prepend=whole.start))
    last, gap = int(sample.times[-1]), max(int(gaps.mean()), 1)
    step = largest_step(sample, Span(whole.start, min(last + gap, whole.end)))
    # A pause that came twice before is a habit, as between batches.
    if whole.end - last <= max(_TRAILING, _QUIET_GAPS * gap, 2 * gaps[-2:][0]):
        return step
    if (sample.chances < 1).any():
        last = int(reader.sample([Span(last, whole.end)]).times.max(initial=last))
    if (stopped := stop(sample, whole, last + 1)).gain > step.gain:
        return stopped
    _log.warning(
        "%s has no records%s after %s", question.source, question.which, question.when(last)
    )
    return step


def _to_last_record(question: Question, sample: Sample, span: Span) -> Span:
    """A file's span ends with its records. A topic's silence is part of its traffic."""
    gap = _mean_gap(sample, span)
    if sample.last is None or span.end - sample.last <= _QUIET_GAPS * gap:
        return span
    last = question.when(sample.last)
    if question.now is not None:
        times = sample.times[span.holds(sample.times)]
        if len(times) and span.end - sample.last > (sample.last - times[0]) / 10:
            _log.warning(
                "%s has no record after %s. To leave the silence out, add --to.",
                question.source,
                last,
            )
        return span
    if span.end != AFTER_ALL:
        _log.warning("the records end at %s, so the span ends there", last)
    return Span(span.start, sample.last + gap)


def _from_first_record(question: Question, sample: Sample, span: Span, warn: bool = False) -> Span:
    """Time that the records do not cover would lower the usual rate."""
    first, reason = sample.deleted_before, "older ones have been deleted"
    if first is None or first <= span.start:
        first, reason = sample.first, "there are no older ones"
        if first is None or first - span.start <= _QUIET_GAPS * _mean_gap(sample, span):
            return span
    if warn and first - span.start > (span.end - span.start) / 10:
        _log.warning("the usual records start only at %s: %s", question.when(first), reason)
    return Span(first, span.end)


def _mean_gap(sample: Sample, span: Span) -> int:
    """Between the distinct times of the span, or of the sample if the span has just one."""
    times = np.unique(sample.times[span.holds(sample.times)])
    times = times if len(times) > 1 else np.unique(sample.times)
    return max(int(times[-1] - times[0]) // max(len(times) - 1, 1), 1)


def _is_covered(question: Question, sample: Sample, span: Span) -> bool:
    """Whether the source existed in the span, so that no records there mean a rate of 0."""
    assert sample.first is not None and sample.last is not None
    return sample.first < span.end and (question.now is not None or span.start <= sample.last)


def _no_records(
    question: Question, sample: Sample, span: Span, remedy: str, purpose: str = ""
) -> RunError:
    if sample.first is None or sample.last is None:
        return RunError(f"{question.source} has no records")
    check = "check --where, or " if question.is_filtered and not purpose else ""
    return RunError(
        f"{question.source} has no records{question.which} {question.during(span)}{purpose}. Its "
        f"records run from {question.when(sample.first)} to {question.when(sample.last)} "
        f"({question.zone}): {check}{remedy}."
    )
