"""Samples each span, keeping records as they were read, and makes a Sample of them at the end."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.explain.reading.fields import without_undecodable
from beam_moments.pipelines.explain.reading.judging import Judged
from beam_moments.pipelines.explain.reading.priority import PrioritySample, priorities
from beam_moments.pipelines.explain.sample import Sample, Span
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.input_warnings import InputWarnings

# The limits of one span's sample. A list has a value for each element.
MOST_RECORDS = 100_000
MOST_VALUES = 4_000_000
# Shared among the spans.
MOST_BYTES = 128 * 2**20
# Decoded records take many times their size, so few are decoded at once.
_PIECE_BYTES = 2 * 2**20


class Sampler:
    """A record is known by its `part`, which is a file or a partition, and its `position` there."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self._spans = spans
        self._samples = [
            PrioritySample(MOST_RECORDS, MOST_BYTES // max(len(spans), 2)) for _ in spans
        ]

    def offer(
        self,
        judged: Judged,
        parts: Integers,
        positions: Integers,
        contents: Callable[[Integers], dict[str, pa.Array]],
    ) -> None:
        """`contents` gives what is to be kept of some rows. It is asked only for likely ones."""
        for sample, in_span in zip(self._samples, judged.in_spans, strict=True):
            rows = np.flatnonzero(in_span)
            ranks = priorities(judged.weights[rows], parts[rows], positions[rows])
            likely = ranks > sample.threshold
            if len(rows := rows[likely]):
                own = {"time": judged.times, "weight": judged.weights}
                own |= {"part": parts, "position": positions}
                columns = {name: pa.array(values[rows]) for name, values in own.items()}
                sample.add({**columns, "priority": pa.array(ranks[likely]), **contents(rows)})

    def rows(self, most: int | None = None) -> pa.Table:
        """Returns the rows of every span's sample, with their `chance`."""
        tables = [
            table.append_column("chance", pa.array(sample.chances(table["weight"].to_numpy())))
            for sample in self._samples
            if (table := sample.rows(most)) is not None
        ]
        return pa.concat_tables(tables, promote_options="default") if tables else _NO_ROWS

    def take(self, width: float) -> pa.Table:
        """Gives up the rows, with fewer of them if each will have `width` values."""
        rows = self.rows(max(int(MOST_VALUES / max(width, 1)), 1))
        self._samples.clear()
        pa.default_memory_pool().release_unused()
        return rows

    def finish(
        self,
        rows: pa.Table,
        texts: dict[str, pa.ChunkedArray],
        place: Callable[[int], str],
        warnings: InputWarnings,
    ) -> Sample:
        """Puts the rows and their texts in order of time. It leaves `first` and `last` unset."""
        order = np.lexsort([rows[name].to_numpy() for name in ("position", "part", "time")])
        times, weights, chances = (
            rows[it].to_numpy()[order] for it in ("time", "weight", "chance")
        )
        fields = {}
        for name in list(texts):
            # Arrow would keep what was freed for a while, and a field may be most of the sample.
            pa.default_memory_pool().release_unused()
            fields[name] = texts.pop(name).combine_chunks()
            pa.default_memory_pool().release_unused()
            fields[name] = fields[name].take(order)
        fields = without_undecodable(fields, [span.holds(times) for span in self._spans], warnings)
        pa.default_memory_pool().release_unused()
        return Sample(times, weights, chances, fields, lambda at: place(int(order[at])), None, None)


def without_contents(rows: pa.Table) -> pa.Table:
    """Keeps what `finish` needs, and the places, so that the memory of the rest can be freed."""
    small = (*_NO_ROWS.column_names, "number", "place")
    return rows.select([name for name in rows.column_names if name in small])


def pieces(rows: pa.Table) -> Iterator[pa.RecordBatch]:
    """Yields the rows in order, a few at a time."""
    for batch in filter(len, rows.to_batches()):
        labels = np.cumsum(batch["bytes"].to_numpy()) // _PIECE_BYTES
        _, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
        yield from map(batch.slice, starts.tolist(), sizes.tolist())


_NO_ROWS = pa.table(
    dict.fromkeys(("time", "part", "position", "bytes"), pa.array([], pa.int64()))
    | dict.fromkeys(("weight", "chance"), pa.array([], pa.float64()))
)
