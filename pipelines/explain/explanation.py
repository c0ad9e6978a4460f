"""Explains a change: reads the spans, finds the causes, and counts their records."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beam_moments.pipelines.explain.candidates import Candidates
from beam_moments.pipelines.explain.causes import find_causes
from beam_moments.pipelines.explain.sample import Reader, Span
from beam_moments.pipelines.explain.spans import Question, read_spans
from beam_moments.pipelines.explain.timeline import IS_USUAL, Timeline
from beam_moments.transforms.decoding.conditions import Condition

_EXAMPLES = 3


@dataclass(frozen=True)
class Rates:
    """Records a second, or their weight."""

    usual: float
    now: float

    @property
    def rise(self) -> float:
        return self.now - self.usual


@dataclass(frozen=True)
class NamedCause:
    where: Sequence[Condition]
    rates: Rates
    examples: list[str]


@dataclass(frozen=True)
class Explanation:
    usual: Span
    span: Span
    # The span is a step that was found. If not, it was asked for, or there is no step.
    is_step: bool
    rates: Rates
    causes: list[NamedCause]
    # The number of records that the causes were found among, if that is not all of them.
    sampled: int | None
    fields: list[str]
    # Those of the fields that follow the time.
    clocks: list[str]
    # Something differed, but by no more than parts of the usual span do.
    is_within_usual: bool

    def share(self, cause: NamedCause) -> float:
        """Its part of the change: that of the total or, if greater, of the causes together."""
        alike = [each.rates.rise for each in self.causes if each.rates.rise * cause.rates.rise > 0]
        change = max(abs(self.rates.rise), abs(sum(alike)))
        return abs(cause.rates.rise) / change if change else 0

    def follows_total(self, cause: NamedCause) -> bool:
        """Whether the total moved the same way, by at least half as much."""
        return self.rates.rise * cause.rates.rise >= cause.rates.rise**2 / 2


def explain(reader: Reader, question: Question) -> Explanation:
    usual, span, sample, is_step = read_spans(reader, question)
    seconds, held = [usual.seconds, span.seconds], [it.holds(sample.times) for it in (usual, span)]
    if not all(each.any() for each in held):
        # All records came or went, so none stand out.
        sums = np.array([sample.weights[each].sum() for each in held])
        if (sample.chances < 1).any():
            [sums] = reader.count([usual, span], [[]])
        total = Rates(*(sums / seconds).tolist())
        return Explanation(usual, span, is_step, total, [], None, [], [], False)
    timeline = Timeline.of(sample, usual, span)
    candidates = Candidates(sample, timeline)
    found = find_causes(candidates, timeline)
    causes, rows = [(), *found.causes], np.arange(len(timeline.rows))
    conditions = [[candidates.conditions[at] for at in cause] for cause in causes]
    members = [candidates.meets(rows, cause) for cause in causes]
    sides = IS_USUAL[timeline.slices], ~IS_USUAL[timeline.slices]
    if is_sampled := bool((sample.chances[timeline.rows] < 1).any()):
        weights = reader.count([usual, span], conditions)
    else:
        weights = np.array(
            [[timeline.weights[own & side].sum() for side in sides] for own in members]
        )
    total, *rates = (Rates(*each) for each in (weights / seconds).tolist())
    named = []
    for where, own, member in zip(conditions[1:], rates, members[1:], strict=True):
        # What fell is best seen as it usually was.
        shown = np.flatnonzero(member & sides[own.rise > 0])
        places = timeline.rows[shown[len(shown) // (2 * _EXAMPLES) :: len(shown) // _EXAMPLES + 1]]
        named.append(NamedCause(where, own, list(map(sample.place, places.tolist()))))
    sampled = len(rows) if is_sampled else None
    fields = list(sample.fields)
    return Explanation(
        usual,
        span,
        is_step,
        total,
        named,
        sampled,
        fields,
        candidates.clocks,
        found.is_within_usual,
    )
