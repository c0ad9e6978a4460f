"""KafkaReader as a Beam source: a splittable DoFn for streaming, a plain one for batch."""

import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.pipeline import PipelineVisitor
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_moments.transforms import flink
from beam_moments.transforms.kafka.call_stack import refuse_engines_without_live_windows
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.windows.beam_elements import count_poll, stamped, to_timestamp
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL, PollResult, WindowedBatch

# Flink never interrupts a call, so these bound the delay of checkpoints and watermarks.
_CALL_SECONDS = 0.2
_BACKLOG_CALL_SECONDS = 1.0
_UNUSED_SECONDS = 120.0


class ReadWindowedBatches(beam.PTransform):
    """Outputs WindowedBatches in the global window, each with its `time` as its timestamp."""

    def __init__(self, spec: ReadSpec, shares: list[Progress]) -> None:
        super().__init__()
        self._spec, self._shares = spec, shares
        self._pipeline: Any = None

    def default_label(self) -> str:
        # A Flink savepoint finds its steps by their labels.
        return "ReadSlices"

    def display_data(self) -> dict[str, str]:
        # Beam asks for this as a pipeline is run, when all its sources are known.
        if self._pipeline is not None:
            self._pipeline.visit(inputs := _InputEnd())
            if inputs.end < AFTER_ALL:
                flink.end_with_input(self._pipeline, inputs.end - self._spec.clock.now())
        return {}

    def expand(self, begin: Any) -> Any:
        self._pipeline = begin.pipeline
        flink.protect(begin.pipeline, bounded=self._spec.live is None)
        if self._spec.live is not None:
            flink.make_streaming(begin.pipeline)
        # Flink spreads a splittable DoFn by element, so there is one for each reader.
        readers = begin | beam.Create(range(len(self._shares)))
        if not flink.is_streaming(begin.pipeline):
            read = beam.ParDo(_ReadAll(self._spec, self._shares))
        elif self._spec.live is None:
            read = beam.ParDo(_ReadInSteps(self._spec, self._shares))
        else:
            read = beam.ParDo(_Follow(self._spec, self._shares))
        return readers | "Read" >> read.with_output_types(WindowedBatch)


class _InputEnd(PipelineVisitor):
    """Finds the time at which the last of a pipeline's unbounded sources stops."""

    end = BEFORE_ALL

    def visit_transform(self, step: Any) -> None:
        def bounded(values: Any) -> bool:
            return all(getattr(value, "is_bounded", True) for value in values)

        if bounded(step.inputs) and not bounded(step.outputs.values()):
            read = getattr(step.transform, "fn", None)
            self.end = max(self.end, read.end if isinstance(read, _Follow) else AFTER_ALL)


class _ReadAll(beam.DoFn):
    def __init__(self, spec: ReadSpec, shares: list[Progress]) -> None:
        self._spec, self._shares = spec, shares

    def process(self, number: int) -> Iterator[Any]:
        reader = KafkaReader(self._spec, self._shares[number])
        try:
            while not reader.progress.done:
                polled = reader.poll()
                count_poll(polled)
                yield from map(stamped, polled.windowed_batches)
        finally:
            reader.close()


class _Tracker(RestrictionTracker):
    """The restriction is an encoded Progress, meaning all that follows it. Empty means done."""

    def __init__(self, restriction: bytes, bounded: bool) -> None:
        self._restriction, self._bounded = restriction, bounded

    def current_restriction(self) -> bytes:
        return self._restriction

    def current_progress(self) -> Any:
        return RestrictionProgress(completed=0, remaining=1)

    def try_claim(self, position: bytes) -> bool:
        if not self._restriction:
            return False
        self._restriction = position
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[bytes, bytes] | None:
        if fraction_of_remainder > 0 or not self._restriction:
            return None
        residual, self._restriction = self._restriction, b""
        return b"", residual

    def check_done(self) -> None:
        if self._restriction:
            raise RuntimeError("the reader returned with records left to read")

    def is_bounded(self) -> bool:
        return self._bounded


class _Watermarks(WatermarkEstimatorProvider):
    def initial_estimator_state(self, element: int, restriction: bytes) -> Any:
        return MIN_TIMESTAMP

    def create_watermark_estimator(self, estimator_state: Any) -> Any:
        return ManualWatermarkEstimator(estimator_state)


class _ReaderCache:
    """Keeps readers open between calls, since any thread of the worker may get the next call."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Each with its encoded position, and when it was parked.
        self._readers: dict[tuple[str, int], tuple[KafkaReader, bytes, float]] = {}

    def take(self, name: tuple[str, int], restriction: bytes) -> KafkaReader | None:
        with self._lock:
            reader, position, _ = self._readers.pop(name, (None, b"", 0.0))
        if reader is None or position == restriction:
            return reader
        # The runner went back to a checkpoint.
        reader.close()
        return None

    def park(self, name: tuple[str, int], reader: KafkaReader, position: bytes) -> None:
        now = time.monotonic()
        with self._lock:
            self._readers[name] = reader, position, now
            stale = [n for n, (_, _, at) in self._readers.items() if now - at > _UNUSED_SECONDS]
        for other in stale:
            self.take(other, b"")

    def close_job(self, job: str) -> None:
        with self._lock:
            names = [name for name in self._readers if name[0] == job]
        for name in names:
            self.take(name, b"")


_parked = _ReaderCache()


class _ReadInSteps(beam.DoFn, RestrictionProvider):
    def __init__(self, spec: ReadSpec, shares: list[Progress]) -> None:
        self._spec, self._shares, self._job = spec, shares, uuid.uuid4().hex

    def initial_restriction(self, number: int) -> bytes:
        return msgspec.msgpack.encode(self._shares[number])

    def create_tracker(self, restriction: bytes) -> _Tracker:
        return _Tracker(restriction, bounded=self._spec.live is None)

    def restriction_size(self, number: int, restriction: bytes) -> int:
        return 1

    def restriction_coder(self) -> Any:
        return beam.coders.BytesCoder()

    def process(
        self,
        number: int,
        tracker: Any = beam.DoFn.RestrictionParam(),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(_Watermarks()),  # noqa: B008
    ) -> Iterator[Any]:
        yield from self._step(number, tracker, watermark)

    def teardown(self) -> None:
        _parked.close_job(self._job)

    def _step(self, number: int, tracker: Any, watermark: Any) -> Iterator[Any]:
        restriction = tracker.current_restriction()
        if not restriction:
            return
        reader = _parked.take((self._job, number), restriction) or KafkaReader(
            self._spec, msgspec.msgpack.decode(restriction, type=Progress)
        )
        polled = self._read(reader)
        position = b"" if reader.progress.done else msgspec.msgpack.encode(reader.progress)
        if not tracker.try_claim(position):
            reader.close()
            return
        count_poll(polled)
        yield from map(stamped, polled.windowed_batches)
        if reader.progress.done:
            reader.close()
            return
        _parked.park((self._job, number), reader, position)
        if reader.progress.watermark > BEFORE_ALL:
            mark = to_timestamp(reader.progress.watermark)
            watermark.set_watermark(max(mark, watermark.current_watermark()))
        tracker.defer_remainder()

    def _read(self, reader: KafkaReader) -> PollResult:
        total, began = PollResult(), time.monotonic()
        while not reader.progress.done:
            polled = reader.poll()
            total.windowed_batches += polled.windowed_batches
            total.add_counts(polled)
            seconds = _BACKLOG_CALL_SECONDS if reader.backlog else _CALL_SECONDS
            size = sum(
                windowed.batch.nbytes
                for windowed in total.windowed_batches
                if windowed.batch is not None
            )
            if time.monotonic() - began >= seconds or size > 2**26:
                break
        reader.source.pass_last_window()
        return total


class _Follow(_ReadInSteps):
    @property
    def end(self) -> int:
        return BEFORE_ALL if self._spec.to_latest else self._spec.timing.until

    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator]
    def process(
        self,
        number: int,
        tracker: Any = beam.DoFn.RestrictionParam(),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(_Watermarks()),  # noqa: B008
    ) -> Iterator[Any]:
        refuse_engines_without_live_windows()
        yield from self._step(number, tracker, watermark)
