"""FrequencyMoments as it is exported: the transforms of keys, and `Of` for records."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms.window import IntervalWindow
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_moments.transforms.combiners import frequency_moments
from beam_moments.transforms.combiners.merge_partials import MergePartials
from beam_moments.transforms.combiners.partials import merges_again
from beam_moments.transforms.decoding.decode_fields import field_names
from beam_moments.transforms.decoding.input_warnings import describe_unseen
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.old_paths import formerly
from beam_moments.transforms.rows.beam.elements import top_names
from beam_moments.transforms.rows.beam.moments_row import MomentsRow, flattened
from beam_moments.transforms.rows.beam.sketch_elements import SketchElements
from beam_moments.transforms.rows.merging import MergeWindowSketches, WindowSketchesCoder
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import ProfileShape, SketchConfig, WindowSketches
from beam_moments.transforms.sketches import Profile
from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count
from beam_moments.transforms.sketches.intervals.estimate import check_confidence


class FrequencyMoments(frequency_moments.FrequencyMoments):
    """`Of` reports on fields of records, and `Globally` and `PerKey` on bare keys.

    All three work under any windowing and trigger.
    """

    @formerly(_counting="_sketch_config")
    class Of(beam.PTransform):
        """From records to one MomentsRow for each field, group and window.

        An element is a dict, a row with a Beam schema, an Arrow batch or table, or a pandas or
        polars frame. Fields are named as on the command line, and every key counts as its text.

        Args:
            names: The fields to count: names, paths such as `customer.id` or `tags[]`, or
                composites such as `user+page`.
            fields: The same as a list, for Beam YAML, which passes only keywords.
            by: The field whose values each get rows of their own.
            weight: The field that says how much each record counts.
            sample: Up to this many distinct keys, every answer is exact.
            heavy: How many heavy keys a sketch follows.
            top: How many of the busiest keys a row lists.
            seed: Sketches merge only with those of the same seed.
            confidence: The chance that a pair of bounds holds the truth.
            max_groups: This many of a window's groups get rows; the rest share `(other)`.
            keep_sketches: Put each row's stored Profile in its `sketch`.
        """

        def __init__(
            self,
            *names: str,
            fields: Sequence[str] = (),
            by: str | None = None,
            weight: str | None = None,
            sample: int = 8192,
            heavy: int = 4096,
            top: int = 10,
            seed: int = DEFAULT_SEED,
            confidence: float = 0.95,
            max_groups: int = 10_000,
            keep_sketches: bool = False,
        ) -> None:
            super().__init__()
            listed = [fields] if isinstance(fields, str) else fields
            chosen = field_names("FrequencyMoments.Of", [*names, *listed])
            for keyword, name in (("by", by), ("weight", weight)):
                if name is not None:
                    field_names(keyword, [name])
            check_confidence(confidence)
            empty = Profile(sample=sample, heavy=heavy, top=top, seed=seed)
            self._selection = Selection(chosen, by, weight)
            self._sketch_config = SketchConfig(
                fields=len(chosen),
                signed=False,
                estimators=(),
                max_groups=check_count("max_groups", max_groups),
                profile=ProfileShape(empty.sample, empty.heavy, empty.seed),
            )
            self._builder = RowBuilder(
                source="",
                fields=chosen,
                by=by,
                weight=weight,
                window_spec=None,
                confidence=confidence,
                top=empty.top,
                keep_sketches=keep_sketches,
            )

        def default_label(self) -> str:
            by = f", by={self._selection.by}" if self._selection.by else ""
            return f"FrequencyMoments.Of({', '.join(self._selection.fields)}{by})"

        def display_data(self) -> dict[str, Any]:
            selection, (sample, heavy, seed) = self._selection, self._sketch_config.profile
            shown = {
                "fields": ", ".join(selection.fields),
                "by": selection.by,
                "weight": selection.weight,
                "sample": sample,
                "heavy": heavy,
                "seed": str(seed),  # Beam shows signed 64-bit integers only.
                "confidence": self._builder.confidence,
                "max_groups": self._sketch_config.max_groups,
            }
            return {name: value for name, value in shown.items() if value is not None}

        def expand(self, records: beam.PCollection) -> beam.PCollection:
            _refuse_unknown_fields(self._selection.names, records.element_type)
            windowing = records.windowing
            sketch = beam.ParDo(SketchElements(self._selection, self._sketch_config, windowing))
            merge = MergeWindowSketches(shared=merges_again(windowing))
            return (
                records
                | "Sketch" >> sketch.with_output_types(tuple[int, WindowSketches])
                | "Merge" >> MergePartials(merge, WindowSketchesCoder())
                | "Rows" >> beam.ParDo(_Rows(self._builder)).with_output_types(MomentsRow)
            )


class _Rows(beam.DoFn):
    def __init__(self, builder: RowBuilder) -> None:
        self._builder = builder

    def process(
        self, merged: tuple[int, WindowSketches], window: Any = beam.DoFn.WindowParam
    ) -> Iterator[MomentsRow]:
        # A pane with no new records has no sketches.
        if merged[1] is None:
            return
        start = end = None
        if isinstance(window, IntervalWindow):
            start, end = _iso(window.start), _iso(window.end)
        for row in self._builder.rows_in(None, merged[1]):
            yield flattened(row, start, end)


def _iso(moment: Any) -> str | None:
    """None outside the years 1 to 9999, where Beam puts an element that was never given a time."""
    try:
        text: str = msgspec.to_builtins(moment.to_utc_datetime(has_tz=True))
    except OverflowError:
        return None
    return text


def _refuse_unknown_fields(paths: Sequence[str], element_type: Any) -> None:
    try:
        known = [name for name, _ in named_fields_from_element_type(element_type)]
    except TypeError:
        return
    if unknown := [path for path in paths if not set(top_names(path)) & set(known)]:
        raise ValueError(describe_unseen("The input's schema lacks", unknown, known))
