"""A CombineFn's running state: a sketch, and single keys that wait to be hashed together."""

from collections.abc import Sequence
from itertools import chain
from sys import getsizeof
from typing import Any

from apache_beam import coders
from apache_beam.metrics import Metrics

from beam_moments.transforms.combiners.coders import decode_sketch, encode_sketch
from beam_moments.transforms.sketches import Keys, Sketch
from beam_moments.transforms.sketches.hashing.keys import hashed_keys
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE

# Enough single keys to make the fixed cost of hashing a batch negligible.
_BATCH_KEYS = 8192
# The limit on waiting keys, over all the accumulators of one CombineFn.
_WAITING_BYTES = 8 * 2**20
# What a string takes beside its characters. Adding it is quicker than asking for the size.
_TEXT_BYTES = 56

_MISSING_KEYS = Metrics.counter(METRICS_NAMESPACE, "missing")


class Accumulator:
    """A sketch and its waiting keys. `numbers` has a tuple, such as a weight, for each key."""

    __slots__ = ("keys", "numbers", "room", "sketch")

    def __init__(self, sketch: Sketch[Any]) -> None:
        self.sketch = sketch
        self.keys: list[Any] = []
        self.numbers: list[Sequence[Any]] = []
        self.room: WaitingRoom | None = None

    @property
    def nbytes(self) -> int:
        return self.sketch.nbytes

    def count(self, batch: Any, *columns: Any) -> int:
        """Counts a batch at once, and returns how many keys it had."""
        hashed = batch if type(batch) is Keys else _hashed(batch, self.sketch)
        if hashed.present is not None:
            _MISSING_KEYS.inc(len(hashed.present) - len(hashed))
        # Given the unhashed batch, the sketch checks that missing keys have their numbers too.
        self.sketch.update(batch if columns and hashed.present is not None else hashed, *columns)
        return len(hashed)

    def flushed(self, hashed: Keys | None = None) -> Sketch[Any]:
        """Counts the waiting keys and returns the sketch. `hashed` may give their hashes."""
        if self.keys:
            columns = map(list, zip(*self.numbers, strict=True)) if self.numbers else ()
            self.count(self.keys if hashed is None else hashed, *columns)
            if self.room is not None:
                self.room.leave(self)
            self.keys, self.numbers, self.room = [], [], None
        return self.sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return Accumulator, (self.flushed(),)


class WaitingRoom:
    """Bounds the memory of the keys that wait in all of a CombineFn's accumulators."""

    def __init__(self) -> None:
        self._waiting: dict[Accumulator, None] = {}
        self._bytes = 0
        # A running total of the keys that have gone into sketches.
        self.counted = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return WaitingRoom, ()

    def admit(self, accumulator: Accumulator, key: Any) -> None:
        keys = accumulator.keys
        if not keys:
            self._waiting[accumulator] = None
            accumulator.room = self
        keys.append(key)
        self._bytes += len(key) + _TEXT_BYTES if type(key) is str else _size_of(key)
        if len(keys) >= _BATCH_KEYS:
            accumulator.flushed()
        elif self._bytes > _WAITING_BYTES:
            self.flush()

    def leave(self, accumulator: Accumulator) -> None:
        del self._waiting[accumulator]
        self.counted += len(accumulator.keys)
        if not self._waiting:
            self._bytes = 0

    def flush(self) -> None:
        """Hashes the keys of many small groups in one go."""
        together: list[Accumulator] = []
        keys = 0
        for accumulator in list(self._waiting):
            together.append(accumulator)
            keys += len(accumulator.keys)
            if keys >= _BATCH_KEYS or len(together) == len(self._waiting):
                _flush_together(together)
                together, keys = [], 0


def _flush_together(accumulators: list[Accumulator]) -> None:
    keys = [*chain.from_iterable(accumulator.keys for accumulator in accumulators)]
    hashed, start = _hashed(keys, accumulators[0].sketch), 0
    for accumulator in accumulators:
        end = start + len(accumulator.keys)
        accumulator.flushed(hashed[start:end] if hashed.present is None else None)
        start = end


def _hashed(batch: Any, sketch: Sketch[Any]) -> Keys:
    return hashed_keys(batch, labelled=sketch._lists_keys)


def _size_of(key: Any) -> int:
    return getsizeof(key) + (sum(map(_size_of, key)) if isinstance(key, tuple) else 0)


class AccumulatorCoder(coders.Coder):
    def encode(self, value: Accumulator) -> bytes:
        return encode_sketch(value.flushed())

    def decode(self, encoded: bytes) -> Accumulator:
        return Accumulator(decode_sketch(encoded))

    def to_type_hint(self) -> type:
        return Accumulator
