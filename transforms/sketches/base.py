"""What every sketch does, and the checks that all of them share.

A subclass of Sketch supplies `kind`, `parameters` and the private steps.
"""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from beam_moments.transforms.sketches.hashing.keys import Keys, hashed_keys
from beam_moments.transforms.sketches.hashing.murmur import DEFAULT_SEED
from beam_moments.transforms.sketches.hashing.weights import Weights, align_weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate, check_confidence
from beam_moments.transforms.sketches.serde.stored import (
    DamagedSketchError,
    Parameter,
    Reader,
    Writer,
    read_frame,
    write_frame,
)

__all__ = [
    "DEFAULT_SEED",
    "MAX_SKETCH_BYTES",
    "Sketch",
    "Skipped",
    "check_count",
    "check_size",
    "from_bytes",
    "those_that_delete",
]

MAX_SKETCH_BYTES = 256 * 2**20
# A sketch's Python objects.
_OWN_BYTES = 700

Answer = TypeVar("Answer", covariant=True)

# How many records had no key, and whether any of those came with a weight.
Skipped = tuple[int, bool]

# Filled as the sketches are defined, which importing the package does for all of them.
_KINDS: dict[str, type["Sketch[Any]"]] = {}


class Sketch(ABC, Generic[Answer]):
    """A mergeable summary of a stream of keys, and the base class of every sketch.

    Sketches need no Beam. See docs/reference/estimators.md to choose one. Parameters that would let
    a sketch grow past 256 MiB are refused. A sketch must not be used from two threads at once. Its
    `repr` shows its parameters and its answer.

    The hot loops are compiled on first use, which takes a few seconds. They are cached in
    `NUMBA_CACHE_DIR` if that is set, or else beside the package, or else in the user's cache
    folder. If none can be written, each process compiles them again.

    These arguments mean the same in every sketch and method that takes them.

    Args:
        seed: From 0 to 2^64 − 1. Different seeds give independent errors, and do not merge.
        confidence: The chance that an answer's bounds hold the truth.
        epsilon, delta: `for_error` picks a size whose estimate is within a factor 1 ± epsilon of
            the truth, with a chance of at least 1 − delta.
        other: A sketch of the same kind and seed. Its parameters must be the same too, unless the
            class says that different sizes merge. It is left as it was.

    Attributes:
        kind: The sketch's name in stored bytes.

    >>> morning, evening = Profile(), Profile()
    >>> morning.update(["a", "a", "a", None])
    >>> evening.update(["b", "c"], weights=[2, 1])
    >>> morning.merge(from_bytes(evening.to_bytes()))
    >>> morning.estimate().f2.value
    14
    """

    kind: ClassVar[str]

    deletions: bool = False
    """Whether weights may be negative."""

    _deletes_only: ClassVar[str] = ""
    """Where `deletions` depends on the parameters, the condition in words."""

    fractions: ClassVar[bool] = True
    """Whether weights may be other than whole numbers."""

    _lists_keys: ClassVar[bool] = False
    """Whether `_add` reads the keys' labels."""

    _merges_any_size: ClassVar[bool] = False
    """Whether `_merge` takes other parameters, and shrinks the larger side to the smaller."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            _KINDS.setdefault(cls.kind, cls)

    def __init__(self, seed: int = DEFAULT_SEED) -> None:
        self.seed = check_count("seed", seed, least=0, most=2**64 - 1)

    @property
    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """The constructor's arguments, but for the seed, on which merged sketches must agree."""

    @property
    def nbytes(self) -> int:
        """Roughly the memory held now, in bytes."""
        return _OWN_BYTES + _array_bytes(self)

    def update(self, keys: Any, weights: Any = None) -> None:
        """Counts a batch of keys. On an error nothing is counted.

        A missing key is skipped with its weight, and so is a key whose weight is zero. `Profile`,
        `TugOfWar` and `CountSketch` add integers exactly while totals stay below 2^104, and
        fractions to about 30 digits.

        Args:
            keys: A list, a numpy or Arrow array, a pandas or polars column, or the result of
                `hash_keys`, which says what a key may be. A lone string is refused.
            weights: How much each key counts, in the same containers. A weight is a finite number
                within ±10^100, and any other raises `ValueError`. Only a sketch that has `subtract`
                takes negative ones.
        """
        hashed = keys if type(keys) is Keys else hashed_keys(keys, labelled=self._lists_keys)
        present = hashed.present
        if weights is not None:
            hashed, weights = align_weights(hashed, weights, per_row=hashed is not keys)
            self._check_weights(weights)
        if len(hashed.hashes):
            self._add(self._seeded(hashed), weights)
        if present is not None:
            self._skip((len(present) - int(np.count_nonzero(present)), weights is not None))

    def merge(self, other: Self) -> None:
        """Adds what `other` has seen to this sketch, or raises a `ValueError` that names both.

        `a |= b` does the same, and `a | b` returns a new sketch.
        """
        self._check_alike(other, "merge", any_size=self._merges_any_size)
        self._merge(other.copy() if other is self else other)

    def __or__(self, other: Self) -> Self:
        """A new sketch of what both have seen."""
        return self.copy().__ior__(other)

    def __ior__(self, other: Self) -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self.merge(other)
        return self

    def estimate(self, confidence: float = 0.95) -> Answer:
        """Returns the answer. The sketch can go on counting.

        It is a `Report` from a `Profile`, a `LiveReport` from `LiveKeys`, and otherwise an
        `Estimate`.
        """
        check_confidence(confidence)
        return self._estimate(confidence)

    def to_bytes(self) -> bytes:
        """Returns the form to store, which `from_bytes` reads.

        See docs/reference/stored-formats.md.
        """
        return self._framed(self._write)

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """Reads a sketch of this class from `data`. Any other kind raises `ValueError`."""
        sketch = from_bytes(data)
        if not isinstance(sketch, cls):
            raise ValueError(f"expected the bytes of {cls.__name__}, found {sketch._call()}")
        return sketch

    def snapshot(self) -> bytes:
        """Returns the form for a sketch that will go on counting, as pickle and Beam's coders do.

        Only a Profile's differs from `to_bytes`, and may be larger.
        """
        return self._framed(self._write_snapshot)

    def copy(self) -> Self:
        """Returns an independent sketch with the same contents."""
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self)))
        return twin

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self.snapshot(),)

    def __repr__(self) -> str:
        return f"{self._call()} <{self._contents()}>"

    def _contents(self) -> str:
        """The first few numbers of the answer."""
        answer = self.estimate()
        parts = getattr(answer, "__dict__", {}) | {"estimate": answer}
        shown = [(name, part) for name, part in parts.items() if isinstance(part, Estimate)][:3]
        if not shown:
            return repr(answer)
        if not any(part.upper for _, part in shown):
            return "empty"
        return ", ".join(
            f"{name} = {part.value:,}" if part.exact else f"{name} ≈ {_rounded(part.value)}"
            for name, part in shown
        )

    def _call(self) -> str:
        """The call that makes an empty sketch like this one."""
        arguments = {**self.parameters, "seed": self.seed}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in arguments.items())})"

    @abstractmethod
    def _add(self, keys: Keys, weights: Weights | None) -> None:
        """Counts one key or more, already remixed by the seed. Weights are valid and not zero."""

    @abstractmethod
    def _merge(self, other: Self) -> None:
        """Merges another sketch that `_check_alike` passed, sharing no array with it."""

    @abstractmethod
    def _estimate(self, confidence: float) -> Answer: ...

    @abstractmethod
    def _write(self, body: Writer) -> None: ...

    @abstractmethod
    def _read(self, body: Reader) -> None:
        """Fills a new sketch, calling `body.require` for all that the other steps rely on."""

    def _skip(self, skipped: Skipped) -> None:
        """Notes a batch's missing keys. Most sketches ignore them."""

    def _write_snapshot(self, body: Writer) -> None:
        self._write(body)

    def _seeded(self, keys: Keys) -> Keys:
        return keys if self.seed == DEFAULT_SEED else keys.remixed(self.seed)

    def _framed(self, write: Callable[[Writer], None]) -> bytes:
        body = Writer()
        write(body)
        return write_frame(self.kind, self.parameters, self.seed, body)

    def _check_alike(self, other: object, verb: str, *, any_size: bool = False) -> None:
        if not (
            isinstance(other, Sketch)
            and (other.kind, other.seed) == (self.kind, self.seed)
            and (any_size or other.parameters == self.parameters)
        ):
            theirs = repr(other) if isinstance(other, Sketch) else f"a {type(other).__name__}"
            alike = "kind and seed" if any_size else "kind, parameters and seed"
            raise ValueError(f"cannot {verb} {self!r} and {theirs}: {alike} must be the same")

    def _check_weights(self, weights: Weights) -> None:
        if not self.deletions and len(weights) and weights.min() < 0:
            raise ValueError(
                f"{self._call()} cannot take the negative weight {weights.min():g}; the sketches "
                f"that can delete are {those_that_delete(lambda sketch: sketch.__name__)}"
            )
        if not self.fractions and (broken := weights != np.floor(weights)).any():
            raise ValueError(f"{self._call()} takes whole weights only, not {weights[broken][0]}")


def _array_bytes(state: object) -> int:
    if isinstance(state, np.ndarray):
        return state.nbytes
    if isinstance(state, tuple | list):
        return sum(map(_array_bytes, state))
    if hasattr(state, "__dict__") and not callable(state):
        return sum(map(_array_bytes, vars(state).values()))
    return 0


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e15 else f"{value:.3g}"


def those_that_delete(name: Callable[[type[Sketch[Any]]], str]) -> str:
    """The sketches that take negative weights, as a list for a message."""
    able = [sketch for sketch in _KINDS.values() if sketch.deletions or sketch._deletes_only]
    able.sort(key=lambda sketch: (sketch._deletes_only, sketch.kind))
    *others, last = (f"{name(sketch)} {sketch._deletes_only}".strip() for sketch in able)
    return f"{', '.join(others)} and {last}"


def from_bytes(data: bytes | bytearray | memoryview) -> Sketch[Any]:
    """Reads a sketch of any kind, or raises `DamagedSketchError`.

    Args:
        data: The result of a sketch's `to_bytes` or `snapshot`.
    """
    (kind, parameters, seed), body = read_frame(data)
    if kind not in _KINDS:
        raise DamagedSketchError(
            f"the sketch is of kind {kind!r}, and this release knows {', '.join(_KINDS)}"
        )
    try:
        sketch = _KINDS[kind](**parameters, seed=seed)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise DamagedSketchError(f"damaged sketch: bad parameters for {kind}: {error}") from None
    if sketch.parameters != parameters:
        raise DamagedSketchError(f"damaged sketch: {parameters} does not describe a {kind}")
    sketch._read(body)
    if body.remaining:
        raise DamagedSketchError(f"damaged sketch: {body.remaining} bytes follow its end")
    return sketch


def check_count(name: str, value: int, least: int = 1, most: int | None = None) -> int:
    """The value as a plain int, if it is a whole number in range."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if count < least or (most is not None and count > most):
        limits = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {limits}, not {count}")
    return count


def check_size(what: str, size: float) -> None:
    """Refuses a sketch that could grow to more bytes than the limit. Call it before allocating."""
    if size > MAX_SKETCH_BYTES:
        raise ValueError(
            f"{what} would take {min(size, 1e300) / 2**20:,.0f} MiB, and a sketch is limited to "
            f"{MAX_SKETCH_BYTES // 2**20} MiB"
        )
