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

    All three work under any windowing, trigger, accumulation mode and allowed lateness. On Flink
    they also set options for the whole job: see docs/guide/beam.md.

    What is shuffled, and what a streaming Flink or Prism keeps, depend on the windows:

    - With fixed, sliding or global windows and the default trigger, each bundle sends a sketch for
      each group and window. The state is one such sketch, however long the window is.
    - With a time trigger, or a timestamp combiner other than end of window, the runner may hold
      every partial sketch until a pane fires. So may Prism when it is reached through
      `DirectRunner`, and Flink for short windows without checkpoints.
    - With sessions or `AfterCount`, up to a sketch for each element is shuffled and held.
      `AfterCount` counts a table or an array once. Adding it to a trigger renames the stateful step
      of `Globally` and `PerKey`, so that an earlier savepoint will not restore.

    A bundle sends its sketches on early once it holds about 96 MiB of them, or 50,000 windows or
    `PerKey` groups.

    One worker merges all the partial sketches of a window, or in `PerKey` of a window and group. In
    a streaming job it keeps up with about a dozen others. With `fanout=N` they are first merged in
    N parts, on different workers, and the state is up to N times as large.

    - `fanout` is refused with sessions, with any trigger but the default, with a timestamp combiner
      other than end of window, and with allowed lateness in accumulating mode.
    - A Flink savepoint restores with another N, but not with `fanout` added or removed. Do not get
      past that with `--allow_non_restored_state`, which drops the open windows.
    - Do not use Beam's `with_hot_key_fanout` instead. It resets the allowed lateness to zero, and
      shifts session windows.
    """

    class Of(RowArguments, beam.PTransform):
        """From records to one `MomentsRow` for each field, group and window.

        An element is one record: a dict, a `beam.Row`, a named tuple or a dataclass. Or it is a
        table of records that share its timestamp: an Arrow batch or table, or a pandas or polars
        frame. Tables are much faster. The rows are those that `scan` gives for the same records,
        and their sketches merge with those of `scan`.

        - Records without the `by` field are in the group `(missing)`. Those that fail `where` are
          counted in the Beam counter `filtered`.
        - A field that the input's Beam schema lacks is refused. Without a schema, its records count
          as `missing`, with a warning.
        - With sessions each group has its own, and `max_groups` does not apply. In other windows a
          trigger sees all of a window's groups together.
        - NaN is the key `NaN`, but is missing in a pandas column that numpy holds. There, integers
          beside a null become floats and are rounded beyond 2^53, so use the dtype `Int64`.
        - `estimators` refuses `ProfileFn`, `LiveKeysFn` and `AmsSamplerFn`, and their sketches are
          not kept in the row. With one that takes only whole weights, a record with a fractional
          weight is `bad_weight` for the whole row.
        """

        _NAME = "FrequencyMoments.Of"

        def expand(self, records: beam.PCollection) -> beam.PCollection:
            if not self._formats.value_options:
                _refuse_unknown_fields(self._selection.names, records.element_type)
            windowing = records.windowing
            sketch = beam.ParDo(
                SketchElements(self._selection, self._sketch_config, windowing, self._formats)
            )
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
