"""Every frequency moment, the entropy and the top keys, from one mergeable sketch.

Up to `sample` keys it is a table of counts, and every answer is exact. Beyond that F1 stays exact,
F0 has a standard error of 1/sqrt(sample), the top keys have bounds that always hold, and the other
answers have intervals that widen where no small sketch can be precise. F1 and whether the
answers are exact do not depend on how the stream was split and merged. Nor does F0, unless nearly
all keys have the same count. The rest may, within its bounds.

Beyond `sample` keys it keeps a summary, which `digest.py` describes and `estimated_report.py`
reads. Answers are worked out when they are asked for, so stored sketches get today's method.

Stored: `top` as a u32, a u8 that says whether a summary follows, the exact table, and the summary.
`to_bytes` writes either up to `sample` keys in order of hash, or an empty table and a summary.
`snapshot` writes the table as it stands, in order of arrival, beside any summary.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, Protocol, Self, overload

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import (
    DEFAULT_SEED,
    Sketch,
    Skipped,
    check_count,
    check_size,
)
from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import UNIT_WEIGHTS, ExactTable
from beam_moments.transforms.sketches.counting.packed_table import (
    EMPTY,
    MOST_KEYS,
    PackedTable,
    with_keys_each,
)
from beam_moments.transforms.sketches.hashing.key_text import MAX_KEPT_BYTES
from beam_moments.transforms.sketches.hashing.keys import Keys, hashed_key, hashed_keys, is_batch
from beam_moments.transforms.sketches.hashing.weights import Weights, float_weights
from beam_moments.transforms.sketches.intervals.estimate import (
    Estimate,
    check_confidence,
    check_zero_at_zero,
)
from beam_moments.transforms.sketches.intervals.median_of_means import (
    second_moment_estimate,
    smallest_size,
)
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, sample_size
from beam_moments.transforms.sketches.profile.comparison import Comparison, compare
from beam_moments.transforms.sketches.profile.digest import (
    COUNT_SKETCH_GROUPS,
    Digest,
    Shape,
    level_bounds,
)
from beam_moments.transforms.sketches.profile.estimated_report import EstimatedAnswers
from beam_moments.transforms.sketches.profile.exact_report import (
    MOST_LISTED,
    ExactAnswers,
    PackedAnswers,
    PlainReport,
    full_report,
    plain_report,
)
from beam_moments.transforms.sketches.profile.key_counts import CountIndex, KeyCount
from beam_moments.transforms.sketches.profile.key_sample import HASH_RANGE
from beam_moments.transforms.sketches.profile.report import Report
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

# Each time the table is emptied into the summary, the summary's bounds loosen. So the table
# gathers more keys than a finished sketch would keep.
_BUFFER_KEYS = 65_536
# Bytes for a key in the table, with the longest label, and for a heavy key at every level.
_TABLE_ENTRY_BYTES = 256
_HEAVY_ENTRY_BYTES = 640
# A PackedTable is built anew at each change. In a merge, or with other tables in one call, that
# pays for this many keys and some more for each that is added. On its own it pays for a handful.
_PACKED_KEYS, _PACKED_PER_KEY, _PACKED_ALONE = 1024, 4, 16
# The Python objects of an empty Profile.
_OWN_BYTES = 180
# All that is stored beside the keys and counters.
_FRAME_BYTES = 400


class _Column(Protocol):
    def __array__(self) -> Any: ...
    def __len__(self) -> int: ...


@lru_cache(maxsize=64)
def _table_limit(sample: int, heavy: int) -> int:
    limit = max(2 * sample, min(8 * sample, _BUFFER_KEYS))
    size = _TABLE_ENTRY_BYTES * limit + _HEAVY_ENTRY_BYTES * heavy
    check_size(f"a Profile of {sample} sampled and {heavy} heavy keys", size)
    return limit


class Profile(Sketch[Report]):
    """Every frequency moment, the entropy and the top keys, from one sketch. It makes every row.

    It takes up to about 5 MB of memory at the default sizes, with short keys. See
    docs/evidence/accuracy.md for its errors.

    Args:
        sample: Up to this many distinct keys, every answer is exact. Beyond that, F0 has a standard
            error of 1/sqrt(sample).
        heavy: How many busy keys it follows. The bounds on a key's count are at most F1/heavy
            apart.
        top: How many of the busiest keys a `Report` lists.

    >>> profile = Profile()
    >>> profile.update(np.arange(200_000))
    >>> profile.update(["hot"] * 5000)
    >>> report = profile.estimate()
    >>> report.top[0].key, report.top[0].lower, report.f0.exact
    ('hot', 5000, False)
    """

    kind = "profile"
    _lists_keys = True

    def __init__(
        self, *, sample: int = 8192, heavy: int = 4096, top: int = 10, seed: int = DEFAULT_SEED
    ) -> None:
        super().__init__(seed)
        self.sample = check_count("sample", sample, least=16)
        self.heavy = check_count("heavy", heavy, least=16)
        self.top = top
        self._limit = _table_limit(self.sample, self.heavy)
        self._table: PackedTable | ExactTable = EMPTY
        self._summary: Digest | None = None
        # None if unknown. Pickles and Beam's coders carry it beside the stored bytes.
        self._skipped: Skipped | None = 0, False
        # Built by `count`, and dropped whenever the counts change.
        self._index: CountIndex | None = None

    @classmethod
    def sizes_for_error(cls, epsilon: float, delta: float) -> Sizes:
        check_error(epsilon, delta)

        def suffices(width: int) -> bool:
            rows = [1.0] * COUNT_SKETCH_GROUPS
            f2 = second_moment_estimate(rows, width, 1 - delta, collisions=True)
            return max(1 / f2.lower - 1, 1 - 1 / f2.upper) <= epsilon

        sample = max(sample_size(epsilon, delta), 16)
        return {"sample": sample, "heavy": smallest_size(suffices, least=16)}

    @classmethod
    def for_error(
        cls, epsilon: float, delta: float, *, top: int = 10, seed: int = DEFAULT_SEED
    ) -> Self:
        """Returns a Profile that is sized so that F0 and F2 each meet `epsilon` and `delta`."""
        sizes: dict[str, Any] = cls.sizes_for_error(epsilon, delta)
        return cls(**sizes, top=top, seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"sample": self.sample, "heavy": self.heavy}

    @property
    def top(self) -> int:
        """How many keys a report lists at most. It may be changed, and may differ in a merge."""
        return self._top

    @top.setter
    def top(self, top: int) -> None:
        self._top = check_count("top", top, least=0, most=2**32 - 1)

    @property
    def nbytes(self) -> int:
        """Roughly the memory held now. A summary that copies share is counted for each."""
        size = _OWN_BYTES + self._table.nbytes + (self._summary.nbytes if self._summary else 0)
        return size + 4 * self._index.edges.nbytes if self._index else size

    def stored_bytes(self, keys: int, key_bytes: int = 13) -> int:
        """Returns roughly the largest size of `to_bytes` for so many `keys` of `key_bytes` each."""
        label = 2 + min(key_bytes, MAX_KEPT_BYTES)
        if keys <= self.sample:
            return _FRAME_BYTES + keys * (24 + label)
        levels = len(level_bounds(HASH_RANGE * self.sample // keys))
        per_heavy_key = 24 + label + 16 * levels + 4 * COUNT_SKETCH_GROUPS
        return _FRAME_BYTES + 16 * self.sample + per_heavy_key * self.heavy

    def moment(self, k: float, confidence: float = 0.95) -> Estimate:
        """Estimates Fk = Σ count^k, for any real `k` ≥ 0. `math.inf` gives the largest count."""
        check_confidence(confidence)
        if not k >= 0:
            raise ValueError(f"the order of a moment must be at least 0, not {k!r}")
        return self._answers().moment(k, confidence)

    def sum_over_keys(self, g: Callable[[float], float], confidence: float = 0.95) -> Estimate:
        """Estimates Σ g(count), where `g` takes one number, never decreases, and has g(0) = 0."""
        check_confidence(confidence)
        check_zero_at_zero(g)
        return self._answers().sum_over_keys(lambda count: g(count) if count else 0, confidence)

    def repeats(self, confidence: float = 0.95) -> Estimate:
        """Estimates the records whose key had come before. With ids as keys, those are duplicates.

        That is F1 − F0, but F0's error would hide a few duplicates. This sums count − 1 over the
        heavy and the sampled keys instead. A few can still escape the sample, so an estimate of 0
        proves nothing: read the upper bound.

        A whole weight stands for that many records. Fractional counts raise a `ValueError`.
        """
        check_confidence(confidence)
        return self._answers().repeats(confidence)

    @overload
    def count(self, key: list[Any] | Keys | _Column) -> Any: ...
    @overload
    def count(self, key: object) -> Estimate: ...
    def count(self, key: Any) -> Any:
        """Returns one `key`'s count, as an `Estimate` whose bounds always hold. A tuple is one key.

        A rare key, or one that never occurred, may get the typical count of the rare keys, with a
        lower bound of 0. A value of 0 means that the key surely did not occur, and only then is the
        count false in an `if`. The sketch in a row holds every key as text, so ask it for `"7"` and
        not for `7`.

        For a list, array or column it returns one Estimate whose fields are numpy arrays, with an
        entry for each row. The count of None is the report's `missing`. If that is unknown, or
        those records had weights, asking for it raises a `ValueError`.

        The first call after a change builds an index, in milliseconds. Later calls take
        microseconds, so a pipeline can look up each record in a side input, as
        examples/skewed_join.py does.

        >>> visits = Profile()
        >>> visits.update([7, 7, 7, ("fr", 1), None, None])
        >>> visits.count(7).value, visits.count([("fr", 1), 8, None]).value.tolist()
        (3, [1, 0, 2])
        """
        index = self._index = self._index or self._answers_of_many().count_index()
        if not is_batch(key):
            if (one := hashed_key(key)) is None:
                return KeyCount.exactly(self._count_of_none())
            row = index.rows(self._seeded(one).hashes).item()
            value, lower, upper = [part.item(row) for part in index.counts]
            return KeyCount(value, lower, upper, lower == upper)
        keys = key if type(key) is Keys else hashed_keys(key, labelled=False)
        parts: Any = index.counts.take(index.rows(self._seeded(keys).hashes))
        if keys.present is not None:
            found, shape = parts, (3, len(keys.present))
            parts = np.full(shape, self._count_of_none(), found.value.dtype)
            parts[:, keys.present] = found
        return KeyCount(parts[0], parts[1], parts[2], parts[1] == parts[2])

    def _count_of_none(self) -> int:
        if self._skipped is None or self._skipped[1]:
            cause = "its weights are not added up" if self._skipped else "stored bytes lack it"
            raise ValueError(
                f"the count of None is unknown, since {cause}: ask for other keys only"
            )
        return self._skipped[0]

    def compare(self, other: "Profile", confidence: float = 0.95, *, top: int = 10) -> Comparison:
        """Returns a `Comparison`: the size of the join, and how the keys of `other` differ.

        It lists the `top` keys that moved most.

        >>> orders, clicks = Profile(), Profile()
        >>> orders.update(["ann", "ann", "bob"])
        >>> clicks.update(["ann", "ann", "ann", "cy"])
        >>> found = orders.compare(clicks)
        >>> found.join_size.value, found.new.value
        (6, 1)
        """
        self._check_alike(other, "compare")
        check_confidence(confidence)
        check_count("top", top, least=0)
        return compare(self._finished(), other._finished(), self._shape, confidence, top)

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        # Going through vars() would give each one a dict for the garbage collector to walk.
        twin.seed, twin.sample, twin.heavy, twin._top = (
            self.seed,
            self.sample,
            self.heavy,
            self._top,
        )
        twin._limit, twin._table, twin._summary = self._limit, self._table.copy(), self._summary
        twin._skipped, twin._index = self._skipped, None
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"_skipped": self._skipped}

    def _skip(self, skipped: Skipped | None) -> None:
        ours = self._skipped
        self._skipped = ours and skipped and (ours[0] + skipped[0], ours[1] or skipped[1])

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        self._index = None
        size, coming = self._table.size, len(keys.hashes)
        small = size + coming <= (_PACKED_ALONE if size else _PACKED_KEYS)
        ours = self._packed(coming) if small else None
        if ours and (packed := ours.with_keys(keys, weights)):
            self._table = packed
            return
        table = self._table = self._full_table()
        amounts: Floats = UNIT_WEIGHTS if weights is None else weights
        position = table.add(keys, amounts)
        while position < len(keys.hashes):
            self._summary = self._summarised()
            table.clear()
            position = table.add(keys, amounts, position)

    def _packed(self, coming: int) -> PackedTable | None:
        """Returns the table if it is packed, and should stay so when this many keys are added."""
        table = self._table
        fits = table.size + coming <= min(self._limit, MOST_KEYS)
        pays = table.size <= _PACKED_KEYS + _PACKED_PER_KEY * coming
        return table if fits and pays and isinstance(table, PackedTable) else None

    def _settle(self, *, finished: bool) -> None:
        """Moves a large table into the summary, which frees memory and saves copies that work.

        The first summary loosens the bounds on later records, so it is made only once `finished`.
        A smaller table is then packed, if it can be.
        """
        table = self._table
        if (finished or self._summary is not None) and table.size > 2 * self.sample:
            self._summary, self._table = self._summarised(), EMPTY
        elif finished and isinstance(table, ExactTable) and 0 < table.size <= MOST_KEYS:
            self._table = EMPTY.with_keys(*table.records()) or table

    def _merge(self, other: Self) -> None:
        self._index = None
        if other._skipped != (0, False):
            self._skip(other._skipped)
        if other._summary is not None:
            ours = self._summary
            self._summary = other._summary if ours is None else ours.merged(other._summary)
        theirs = other._table
        if not self._table.size:
            self._table = theirs.copy()
        elif theirs.size:
            table = self._packed(theirs.size)
            if table and isinstance(theirs, PackedTable) and (both := table.merged(theirs)):
                self._table = both
            else:
                self._add(*theirs.records())

    def _estimate(self, confidence: float) -> Report:
        missing = self._skipped[0] if self._skipped else None
        if plain := self._plain_report():
            return full_report(plain, missing)
        return self._answers_of_many().report(confidence, self._top, missing)

    def _plain_report(self) -> PlainReport | None:
        """Returns a small Profile's exact answers as bare numbers, which are quicker to make."""
        if isinstance(self._table, PackedTable) and self._is_exact and self._top <= MOST_LISTED:
            return plain_report(self._table, self._top)
        return None

    def _answers(self) -> PackedAnswers | ExactAnswers | EstimatedAnswers:
        if isinstance(self._table, PackedTable) and self._is_exact:
            return PackedAnswers(self._table.counts().tolist())
        return self._answers_of_many()

    def _answers_of_many(self) -> ExactAnswers | EstimatedAnswers:
        finished = self._finished()
        return (
            EstimatedAnswers(finished) if isinstance(finished, Digest) else ExactAnswers(finished)
        )

    def _full_table(self) -> ExactTable:
        if isinstance(self._table, ExactTable):
            return self._table
        table = ExactTable(self._limit)
        if self._table.size:
            table.reserve(self._table.size, len(self._table.data))
            table.add(*self._table.records())
        return table

    @property
    def _shape(self) -> Shape:
        return Shape(self.sample, self.heavy, self.seed)

    @property
    def _is_exact(self) -> bool:
        return self._summary is None and self._table.size <= self.sample

    def _finished(self) -> ExactTable | Digest:
        """Returns what is reported and stored: the table while exact, and otherwise a summary."""
        return self._full_table() if self._is_exact else self._summarised().for_storage()

    def _summarised(self) -> Digest:
        shape = self._shape
        summary = Digest.empty(shape) if self._summary is None else self._summary
        if not self._table.size:
            return summary
        return summary.merged(Digest.viewing(self._full_table(), shape))

    def _write(self, body: Writer) -> None:
        body.numbers("I?", self._top, not self._is_exact)
        if self._is_exact:
            self._write_table(body, ordered=True)
        else:
            ExactTable(0).write(body, ordered=True)
            self._summarised().for_storage().write(body)

    def _write_snapshot(self, body: Writer) -> None:
        body.numbers("I?", self._top, self._summary is not None)
        self._write_table(body, ordered=False)
        if self._summary is not None:
            self._summary.write(body)

    def _write_table(self, body: Writer, *, ordered: bool) -> None:
        if isinstance(self._table, PackedTable):
            body.parts.append(self._table.in_hash_order() if ordered else self._table.data)
        else:
            self._table.write(body, ordered=ordered)

    def _read(self, body: Reader) -> None:
        self._top, summarised = body.numbers("I?")
        self._skipped = None
        table = PackedTable.read(body, self._limit) or ExactTable.read(body, self._limit)
        if table.size:
            self._table = table
        if summarised:
            self._summary = Digest.read(body, self._shape)


def update_each(
    profiles: Sequence[Profile], edges: NDArray[np.int64], keys: Keys, weights: NDArray[Any] | None
) -> None:
    """Updates each of several different Profiles with the keys between its edge and the next.

    The result is that of `update` on each, but one compiled call serves all the small ones.
    """
    first = profiles[0]
    if len({id(each) for each in profiles if each.seed == first.seed}) < len(profiles):
        raise ValueError("Profiles that are updated together must be different, and share a seed")
    if len(keys) != edges[-1] or (weights is not None and len(weights) != len(keys)):
        raise ValueError(f"expected {edges[-1]} keys, and as many weights if any")
    if weights is not None:
        rows, weights = float_weights(weights)
        first._check_weights(weights)
        if rows is not None:
            keys, edges = keys.take(rows), np.searchsorted(rows, edges)
    keys = first._seeded(keys)
    small, tables, spans, others = [], [], [], []
    for profile, span in zip(profiles, pairwise(edges.tolist()), strict=True):
        if not (coming := span[1] - span[0]):
            continue
        if table := profile._packed(coming):
            small.append(profile)
            tables.append(table)
            spans.append(span)
        else:
            others.append((profile, span))
    packed = with_keys_each(tables, spans, keys, weights)
    for profile, span, table in zip(small, spans, packed, strict=True):
        if table:
            profile._table, profile._index = table, None
        else:
            others.append((profile, span))
    for profile, (begin, end) in others:
        profile._add(keys[begin:end], None if weights is None else weights[begin:end])
