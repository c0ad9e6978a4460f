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
from beam_moments.transforms.decoding.input_warnings import describe_unseen
from beam_moments.transforms.rows.beam.arguments import RowArguments
from beam_moments.transforms.rows.beam.elements import top_names
from beam_moments.transforms.rows.beam.moments_row import MomentsRow, flattened
from beam_moments.transforms.rows.beam.sketch_elements import SketchElements
from beam_moments.transforms.rows.merging import MergeWindowSketches, WindowSketchesCoder
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import WindowSketches


class FrequencyMoments(frequency_moments.FrequencyMoments):
    """`Of` reports on fields of records, and `Globally` and `PerKey` on bare keys.

    All three work under any windowing and trigger.
    """

    class Of(RowArguments, beam.PTransform):
        """From records to one MomentsRow for each field, group and window.

        An element is a dict, a row with a Beam schema, an Arrow batch or table, or a pandas or
        polars frame. This is MomentsFn, but faster under a runner, and its rows name their window.
        """

        _NAME = "FrequencyMoments.Of"

        def expand(self, records: beam.PCollection) -> beam.PCollection:
            _refuse_unknown_fields(self._selection.names, records.element_type)
            windowing = records.windowing
            sketch = beam.ParDo(SketchElements(self._selection, self._sketch_config, windowing))
            merge = MergeWindowSketches(shared=merges_again(windowing))
            return (
                records
                | "Sketch" >> sketch.with_output_types(tuple[int, WindowSketches])
                | "Merge" >> MergePartials(merge, WindowSketchesCoder(), fanout=self._fanout)
                | "Rows" >> beam.ParDo(_Rows(self._builder)).with_output_types(self._row_type)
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
    """Returns None outside the years 1 to 9999, where Beam puts elements that have no time."""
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
