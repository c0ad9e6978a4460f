"""The CombineFn behind every named one, and the CombineFn that merges finished sketches."""

import base64
import copy
import logging
from abc import ABCMeta
from collections.abc import Iterable
from functools import cache
from types import NoneType
from typing import Any, ClassVar, Self

import apache_beam as beam

from beam_moments.transforms.combiners.accumulator import Accumulator, AccumulatorCoder, WaitingRoom
from beam_moments.transforms.combiners.coders import NoSketch, SketchCoder
from beam_moments.transforms.sketches import Estimate, Sketch, from_bytes
from beam_moments.transforms.sketches.hashing.keys import is_batch
from beam_moments.transforms.sketches.intervals.estimate import check_confidence
from beam_moments.transforms.text.messages import Message, Setting

_PLAIN_KEYS = frozenset({str, int, bytes, float, tuple, NoneType})
_BUFFERS = (bytearray, memoryview)
# How the stored bytes start in a JSON row.
_BASE64_START = "Qk1TS"

_Merged = Sketch[Any] | NoSketch | None
_ABOUT_NONE = Message(
    "A row has a sketch only if it was made with {}. If the inputs come from merges that may be "
    "empty, call without_defaults() on those.",
    Setting("keep_sketches", True),
)


class SketchFn(beam.CombineFn):
    """What the named CombineFns share. Each counts its inputs in a sketch, and outputs its answer.

    An input is one key, or a batch of them: a list, a numpy or Arrow array, or a pandas or polars
    Series. A tuple is one composite key. Keys keep their types, as `hash_keys` describes, so `7`
    and `"7"` are two keys. Missing keys are skipped, and counted in the Beam counter `missing` of
    the namespace `beam_moments`. A CombineFn takes the arguments of its sketch, and those below.

    - Single keys wait to be hashed together, in at most 8 MiB for each CombineFn. So a bad key or
      weight may raise some elements later, within the same bundle.
    - Under `CombinePerKey`, Beam itself keeps up to 100,000 sketches in a bundle, whatever their
      size. `FrequencyMoments.PerKey` bounds that memory.
    - At a shuffle, Beam turns a tuple in a schema field typed `Sequence[str]` into a list, which
      then counts as a batch. Call `tuple()` on it just before the CombineFn.

    Args:
        weighted: An input is a `(key, weight)` pair, or a pair of batches.
        confidence: The chance that the output's bounds hold the truth.

    >>> changes = [("a", 5), ("b", 2), ("a", -2)]
    >>> [f2] = changes | beam.CombineGlobally(CountSketchFn.for_error(0.1, 0.05, weighted=True))
    >>> round(f2)
    13
    """

    sketch_type: ClassVar[type[Sketch[Any]]]
    answer_type: ClassVar[type] = Estimate

    numbers: ClassVar[tuple[str, ...]] = ()
    """The names of the numbers that follow the key in an input, as `update` takes them."""

    def __init__(
        self, *, weighted: bool = False, confidence: float = 0.95, **parameters: Any
    ) -> None:
        self._configure(self.sketch_type(**parameters), weighted, confidence)

    @classmethod
    def for_error(
        cls,
        epsilon: float,
        delta: float,
        *,
        weighted: bool = False,
        confidence: float = 0.95,
        **parameters: Any,
    ) -> Self:
        """Returns a CombineFn whose estimate is within 1 ± `epsilon` with chance 1 − `delta`.

        Further `parameters`, such as `p` or `seed`, go to the `for_error` of its sketch.
        """
        build = getattr(cls.sketch_type, "for_error", None)
        if build is None:
            raise TypeError(f"no size of {cls.sketch_type.__name__} can promise a given error")
        fn = cls.__new__(cls)
        fn._configure(build(epsilon, delta, **parameters), weighted, confidence)
        return fn

    def _configure(self, empty: Sketch[Any], weighted: bool, confidence: float) -> None:
        super().__init__()
        check_confidence(confidence)
        self._empty = empty
        self._outputs_sketch = False
        self.weighted = weighted
        self._numbers = ("weight",) if weighted else self.numbers
        self._plain_keys = frozenset() if self._numbers else _PLAIN_KEYS
        self.waiting = WaitingRoom()
        self.confidence = confidence
        self.with_output_types(self.answer_type)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fills in `_numbers` and `waiting`, which older pickles lack."""
        numbers = ("weight",) if state["weighted"] else self.numbers
        self.__dict__.update({"_numbers": numbers, "waiting": WaitingRoom()} | state)

    def partial(self) -> Self:
        """Returns a copy of this CombineFn that outputs the sketch itself, to store or merge."""
        fn = copy.copy(self)
        fn._outputs_sketch = True
        fn.waiting = WaitingRoom()
        fn.with_output_types(self.sketch_type)
        return fn

    def create_accumulator(self) -> Accumulator:
        return Accumulator(self._empty.copy())

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        if type(element) in self._plain_keys:
            self.waiting.admit(accumulator, element)
        elif self._numbers:
            self._add_with_numbers(accumulator, element)
        elif is_batch(element):
            self.waiting.counted += accumulator.count(element)
        else:
            self.waiting.admit(accumulator, _unchanging(element))
        return accumulator

    def _add_with_numbers(self, accumulator: Accumulator, element: Any) -> None:
        if not isinstance(element, tuple | list) or len(element) != 1 + len(self._numbers):
            raise self._misshapen(f"this {type(element).__name__}")
        key, numbers = element[0], element[1:]
        if type(key) in _PLAIN_KEYS or not is_batch(key):
            accumulator.numbers.append(numbers)
            self.waiting.admit(accumulator, _unchanging(key))
        elif any(column is None for column in numbers):
            raise self._misshapen("an array of keys with None")
        else:
            self.waiting.counted += accumulator.count(key, *numbers)

    def _misshapen(self, found: str) -> TypeError:
        return TypeError(
            f"{'with weighted=True ' * self.weighted}an input must be "
            f"(key, {', '.join(self._numbers)}), or arrays of these, not {found}"
        )

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        # Beam lets a merge change its first input, but runners share it between sliding windows.
        merged = self.create_accumulator()
        for accumulator in accumulators:
            merged.sketch.merge(accumulator.flushed())
        return merged

    def compact(self, accumulator: Accumulator) -> Accumulator:
        accumulator.flushed()
        return accumulator

    def extract_output(self, accumulator: Accumulator) -> Any:
        sketch = accumulator.flushed()
        return sketch.copy() if self._outputs_sketch else sketch.estimate(self.confidence)

    def get_accumulator_coder(self) -> AccumulatorCoder:
        return AccumulatorCoder()

    def display_data(self) -> dict[str, Any]:
        parameters = {name: v for name, v in self._empty.parameters.items() if v is not None}
        return {
            "sketch": self._empty.kind,
            **parameters,
            "seed": str(self._empty.seed),  # Beam shows signed 64-bit integers only.
            "weighted": self.weighted,
            "confidence": self.confidence,
        }


def _unchanging(key: Any) -> Any:
    """Copies a mutable buffer, so that later writes cannot change a waiting key."""
    return bytes(key) if isinstance(key, _BUFFERS) else key


@cache
def _warn_of_none() -> None:
    logging.getLogger(__name__).warning("MergeFn leaves out inputs that are None. %s", _ABOUT_NONE)


class _AlsoNone(ABCMeta):
    def __instancecheck__(cls, value: object) -> bool:
        return value is None or isinstance(value, Sketch)


class _SketchOrNone(Sketch[Any], metaclass=_AlsoNone):
    """A hint that allows None. `Sketch | None` would change the coder and fail type checks."""


beam.coders.registry.register_coder(_SketchOrNone, SketchCoder)


@beam.typehints.with_output_types(_SketchOrNone)
class MergeFn(beam.CombineFn):
    """Merges sketches, or their stored bytes, which may be in base64 as in JSON rows.

    The output is a sketch, or None for no input. It raises if every input is None, as with rows
    that were made without `keep_sketches`. Beside a sketch None is skipped with a warning, since an
    earlier MergeFn gives it for no input.

    >>> visits = [("monday", "ann"), ("monday", "bob"), ("tuesday", "ann")]
    >>> days = visits | beam.CombinePerKey(ProfileFn().partial())
    >>> [week] = [sketch.to_bytes() for _, sketch in days] | beam.CombineGlobally(MergeFn())
    >>> week.estimate().f0.value
    2
    """

    def create_accumulator(self) -> _Merged:
        return None

    def add_input(
        self, accumulator: _Merged, element: _Merged | bytes | bytearray | memoryview | str
    ) -> _Merged:
        if element is None or element is NoSketch.ONLY_NONE:
            _warn_of_none()
            return accumulator or NoSketch.ONLY_NONE
        if isinstance(element, str) and element.startswith(_BASE64_START):
            element = base64.b64decode(element)
        sketch = from_bytes(element) if isinstance(element, (bytes, *_BUFFERS)) else element
        if not isinstance(sketch, Sketch):
            raise TypeError(
                f"MergeFn takes sketches, such as the output of fn.partial(), or their bytes, "
                f"not {type(element).__name__}"
            )
        if accumulator is None or accumulator is NoSketch.ONLY_NONE:
            return self._own(sketch)
        accumulator.merge(sketch)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[_Merged]) -> _Merged:
        merged = None
        for accumulator in accumulators:
            if accumulator is not None:
                merged = self.add_input(merged, accumulator)
        return merged

    def extract_output(self, accumulator: _Merged) -> Sketch[Any] | None:
        if accumulator is NoSketch.ONLY_NONE:
            raise ValueError(Message("every input of MergeFn is None. {}", _ABOUT_NONE))
        return None if accumulator is None else self._own(accumulator)

    def get_accumulator_coder(self) -> SketchCoder:
        return SketchCoder()

    def _own(self, sketch: Sketch[Any]) -> Sketch[Any]:
        return sketch.copy()


class MergeOnceFn(MergeFn):
    """Merges without copying. It changes its inputs, so nothing else may use them."""

    def _own(self, sketch: Sketch[Any]) -> Sketch[Any]:
        return sketch
