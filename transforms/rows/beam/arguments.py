"""The arguments that MomentsFn and FrequencyMoments.Of share."""

from collections.abc import Sequence
from typing import Any, ClassVar

import apache_beam as beam

from beam_moments.transforms.decoding.decode_fields import field_names
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.kafka.arguments import as_tuple
from beam_moments.transforms.old_paths import formerly
from beam_moments.transforms.rows.beam.elements import ElementDecoder
from beam_moments.transforms.rows.beam.estimators import Estimators, checked_estimators
from beam_moments.transforms.rows.beam.moments_row import MomentsRow, MomentsRowWithEstimates
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.window_sketches import ProfileShape
from beam_moments.transforms.sketches.base import DEFAULT_SEED


@formerly(_counting="_sketch_config")
class RowArguments:
    _NAME: ClassVar[str]
    # The pickles of earlier releases lack these.
    _fanout: int | None = None
    _formats = RecordFormats()

    def __init__(
        self,
        *names: str,
        fields: Sequence[str] = (),
        where: str | Sequence[str] = (),
        by: str | None = None,
        weight: str | None = None,
        repeats: bool = False,
        estimators: Estimators | None = None,
        sample: int = 8192,
        heavy: int = 4096,
        top: int = 10,
        seed: int = DEFAULT_SEED,
        confidence: float = 0.95,
        max_groups: int = 10_000,
        keep_sketches: bool = False,
        fanout: int | None = None,
        pattern: str | None = None,
        records: str | None = None,
    ) -> None:
        """Fields are named as on the command line, and every key counts as its text.

        So `7` and `"7"` are one key. See docs/reference/inputs.md for fields and conditions.

        Args:
            names: The fields to count: names, paths such as `customer.id` or `tags[]`, or
                composites such as `user+page`.
            fields: The same as a list, for Beam YAML, which passes only keywords.
            where: Conditions that a record must all meet to count, such as `type=purchase`,
                `path!~css$` or `amount>100`.
            by: The field whose values each get rows of their own.
            weight: The field that says how much each record counts.
            repeats: Add `repeats` to `estimates`: the records whose key had come before.
                It cannot be used with `weight`.
            estimators: More estimators for each row's `estimates`, by name, as in
                `{"half": StableFn(p=0.5)}`. They use the row's `weight` and `confidence`.
            sample: Up to this many distinct keys, every answer is exact.
            heavy: How many heavy keys a sketch follows.
            top: How many of the busiest keys a row lists.
            seed: Sketches merge only with those of the same seed.
            confidence: The chance that a pair of bounds holds the truth.
            max_groups: This many of a window's groups get rows; the rest share `(other)`.
            keep_sketches: Put each row's stored Profile in its `sketch`.
            fanout: Merge a window's partial sketches in this many parts first, for jobs with
                many workers. Not for MomentsFn, whose merges are Beam's to arrange.
            pattern: Elements are lines of text, or rows or tables with a `line`. Their fields are
                the named groups of this RE2 expression; or `"access"` for a web server's log.
            records: The path of a list, each element of which is a record; or `"[]"` if the
                element is the list. An element may then also be JSON text. The records keep
                their element's timestamp and windows.
        """
        super().__init__()
        if fanout is not None and isinstance(self, beam.CombineFn):
            raise TypeError("a CombineFn cannot add a stage: give fanout to FrequencyMoments.Of")
        job = Job.of(
            checked_fields(self._NAME, [*names, *as_tuple(fields)], by=by, weight=weight),
            by=by,
            weight=weight,
            estimators=checked_estimators(estimators, weight, confidence),
            profile=ProfileShape(sample, heavy, seed),
            top=top,
            confidence=confidence,
            max_groups=max_groups,
            keep_sketches=keep_sketches,
            where=where,
            repeats=repeats,
            fanout=fanout,
        )
        self._selection, self._sketch_config = job.selection, job.sketch_config
        self._builder, self._fanout = job.row_builder, job.fanout
        if pattern is not None or records is not None:
            self._formats = RecordFormats(pattern=pattern, records=records)
            # Built only to validate the settings now, rather than on a worker.
            ElementDecoder(self._selection, self._formats)

    @property
    def _row_type(self) -> type[MomentsRow]:
        has_more = self._sketch_config.estimators or self._builder.repeats
        return MomentsRowWithEstimates if has_more else MomentsRow

    def default_label(self) -> str:
        by = f", by={self._selection.by}" if self._selection.by else ""
        where = f", where={self._selection.where_text}" if self._selection.where else ""
        return f"{self._NAME}({', '.join(self._selection.fields)}{by}{where})"

    def display_data(self) -> dict[str, Any]:
        selection, (sample, heavy, seed) = self._selection, self._sketch_config.profile
        shown = {
            "fields": ", ".join(selection.fields),
            "where": selection.where_text or None,
            **self._formats.value_options,
            "by": selection.by,
            "weight": selection.weight,
            "estimators": ", ".join(dict(self._sketch_config.estimators)) or None,
            "sample": sample,
            "heavy": heavy,
            "seed": str(seed),  # Beam shows signed 64-bit integers only.
            "confidence": self._builder.confidence,
            "max_groups": self._sketch_config.max_groups,
        }
        return {name: value for name, value in shown.items() if value is not None}


def checked_fields(taker: str, fields: Sequence[str], **others: str | None) -> tuple[str, ...]:
    """Returns the fields once each. Raises an error if they, or the others, are not names."""
    for keyword, name in others.items():
        if name is not None:
            field_names(keyword, [name])
    return field_names(taker, fields)
