"""The sketches of one window: a RowSketch for each group and field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.buffers import mask_of
from beam_moments.transforms.decoding.columns.repeats import listed_keys, lists_in
from beam_moments.transforms.decoding.decoded import (
    COUNTED,
    FILTERED_COLUMN,
    GROUP_COLUMN,
    LOG_KEY_COLUMN,
    OFFSET_COLUMN,
    SIZE_COLUMN,
    WEIGHT_COLUMN,
    key_column,
    outcome_column,
)
from beam_moments.transforms.old_paths import formerly
from beam_moments.transforms.rows import overflow
from beam_moments.transforms.rows.cells import Cells, Codes, in_order, tally
from beam_moments.transforms.rows.collector import collector_paused
from beam_moments.transforms.rows.row import MISSING_GROUP, OVERFLOW_GROUP, ProfileSizes
from beam_moments.transforms.rows.row_sketch import RowSketch, Stored, count_each
from beam_moments.transforms.sketches import CountSketch, LiveKeys, Profile, Sketch
from beam_moments.transforms.sketches.base import DEFAULT_SEED
from beam_moments.transforms.sketches.catalogue import ESTIMATORS
from beam_moments.transforms.sketches.hashing.keys import Keys, hash_keys, hashed_keys

if TYPE_CHECKING:
    from beam_moments.transforms.combiners.combine_fn import SketchFn

# Groups are known by rank: their hash, with the two lowest values set aside.
_MISSING, _OVERFLOW, _NO_CUTOFF = 0, 1, 2**63
_NO_RANKS = np.empty(0, np.int64)
_NAME_BYTES = 200


class ProfileShape(NamedTuple):
    sample: int = ProfileSizes().sample
    heavy: int = ProfileSizes().heavy
    seed: int = DEFAULT_SEED


@formerly("Counting")
@dataclass(frozen=True)
class SketchConfig:
    """Which sketches each row has, and how many fields and groups have rows."""

    fields: int
    signed: bool
    # Each with its name in the row.
    estimators: tuple[tuple[str, "SketchFn"], ...]
    max_groups: int
    profile: ProfileShape = ProfileShape()  # noqa: RUF009 (it is a tuple)
    live_keys: bool = False

    @property
    def one_pass(self) -> list[str]:
        """The estimators of which one sketch must see all of a window, since they cannot merge."""
        return [name for name, fn in self.estimators if ESTIMATORS[fn.sketch_type.kind].one_pass]

    def empty(self) -> list[RowSketch]:
        return [
            RowSketch(self._empty_sketch.copy(), self._estimators()) for _ in range(self.fields)
        ]

    @cached_property
    def _empty_sketch(self) -> CountSketch | Profile:
        sample, heavy, seed = self.profile
        if self.signed:
            return CountSketch(seed=seed)
        return Profile(sample=sample, heavy=heavy, seed=seed)

    def _estimators(self) -> dict[str, Sketch[Any]]:
        built: dict[str, Sketch[Any]] = {LiveKeys.kind: LiveKeys()} if self.live_keys else {}
        return {name: new() for name, new in self._makers} | built if self.estimators else built

    @cached_property
    def _makers(self) -> list[tuple[str, Callable[[], Sketch[Any]]]]:
        """Building a sketch is quicker than copying an empty one."""
        return [
            (name, partial(fn.sketch_type, **fn._empty.parameters, seed=fn._empty.seed))
            for name, fn in self.estimators
        ]


@dataclass(slots=True)
class Group:
    name: str
    sketches: list[RowSketch]

    def copy(self) -> "Group":
        return Group(self.name, [sketch.copy() for sketch in self.sketches])


class _Stored(msgspec.Struct, omit_defaults=True):
    max_groups: int
    cutoff: int
    partial: bool
    groups: list[tuple[int, str, list[Stored]]]
    busiest_other: overflow.GroupCounts = {}


class WindowSketches:
    """The accumulator of a window: the sketches of each of its groups.

    Past `max_groups`, the groups of lowest rank keep their own rows and the rest share one. A group
    that is among the lowest overall is among the lowest in every part of the input. So however the
    work was split, a group's row has all its records, or the group has no row.
    """

    def __init__(self, max_groups: int, *, partial: bool = False) -> None:
        self.groups: dict[int, Group] = {}
        # A reader found the window partial, which whoever makes the rows may not know.
        self.partial = partial
        self._max_groups = max_groups
        self._cutoff = _NO_CUTOFF
        self._busiest_other: overflow.GroupCounts = {}
        # The last measure of its size, and the records and groups that have come since.
        self._nbytes, self._unmeasured = 0, 0

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it holds. Many groups are measured only now and then."""
        if not self._nbytes or self._unmeasured >= len(self.groups):
            sizes = (each.nbytes for group in self.groups.values() for each in group.sketches)
            self._nbytes, self._unmeasured = 500 + sum(sizes) + 200 * len(self._busiest_other), 0
        return self._nbytes

    def add(self, batch: pa.RecordBatch, sketch_config: SketchConfig) -> None:
        """Counts a decoded batch."""
        count_apart([self], [batch.num_rows], batch, sketch_config)

    def merge(self, other: "WindowSketches", *, keep: bool = False) -> None:
        """Adds `other`. Unless `keep`, this takes over its sketches, so it cannot be used again."""
        self.partial |= other.partial
        self._nbytes += other._nbytes if self._nbytes else 0
        self._unmeasured += len(other.groups)
        for rank, group in other.groups.items():
            self._absorb(rank, group.copy() if keep and rank not in self.groups else group)
        self._cutoff = min(self._cutoff, other._cutoff)
        self._note_other(other._busiest_other)
        self._evict(_NO_RANKS)

    def settle(self, *, finished: bool) -> None:
        """Summarises the Profiles' tables now, or each copy or row would have to."""
        self._nbytes = 0
        for group in self.groups.values():
            for each in group.sketches:
                each.settle(finished=finished)

    def warn_of_overflow(self, warned: set[str]) -> None:
        if _OVERFLOW in self.groups:
            records = sum(group.sketches[0].records for group in self.groups.values())
            overflow.warn_of_overflow(self._busiest_other, records, self._max_groups, warned)

    def copy(self) -> "WindowSketches":
        twin = WindowSketches(self._max_groups, partial=self.partial)
        twin._cutoff, twin._busiest_other = self._cutoff, self._busiest_other
        twin.groups = {rank: group.copy() for rank, group in self.groups.items()}
        return twin

    @collector_paused()
    def to_bytes(self) -> bytes:
        groups = [
            (rank, group.name, [sketch.stored() for sketch in group.sketches])
            for rank, group in self.groups.items()
        ]
        stored = _Stored(self._max_groups, self._cutoff, self.partial, groups, self._busiest_other)
        return msgspec.msgpack.encode(stored)

    @classmethod
    @collector_paused()
    def from_bytes(cls, data: bytes) -> "WindowSketches":
        stored = msgspec.msgpack.decode(data, type=_Stored)
        window = cls(stored.max_groups, partial=stored.partial)
        window._cutoff, window._busiest_other = stored.cutoff, stored.busiest_other
        stored.groups.reverse()
        while stored.groups:  # Each is freed as soon as it has been read.
            rank, name, sketches = stored.groups.pop()
            window.groups[rank] = Group(name, list(map(RowSketch.from_stored, sketches)))
        return window

    def _group(self, rank: int, name: str, sketch_config: SketchConfig) -> Group:
        if rank not in self.groups:
            self.groups[rank] = Group(name, sketch_config.empty())
        return self.groups[rank]

    def _admit(
        self, ranks: NDArray[np.int64], values: pa.Array, sketch_config: SketchConfig
    ) -> tuple[list[Group], NDArray[np.int64]]:
        """The groups of these different ranks, and the index of each rank among them."""
        self._evict(ranks)
        kept = np.flatnonzero(ranks <= self._cutoff - 1)
        wanted = ranks[kept].tolist()
        if not all(map(self.groups.__contains__, wanted)):
            own = values if len(kept) == len(ranks) else values.take(kept)
            for rank, value in zip(wanted, own.to_pylist(), strict=True):
                if rank not in self.groups:
                    self.groups[rank] = Group(_name(value, rank), sketch_config.empty())
        groups = list(map(self.groups.__getitem__, wanted))
        if len(kept) == len(ranks):
            return groups, kept
        places = np.full(len(ranks), len(groups))
        places[kept] = np.arange(len(groups))
        return [*groups, self._group(_OVERFLOW, OVERFLOW_GROUP, sketch_config)], places

    def _evict(self, arriving: NDArray[np.int64]) -> None:
        """Lowers the cutoff to fit these ranks too, and moves groups past it to the overflow."""
        if len(self.groups) + len(arriving) <= self._max_groups and self._cutoff == _NO_CUTOFF:
            return
        held = np.fromiter(self.groups, np.int64, len(self.groups))
        ranks = np.union1d(held, arriving[arriving <= self._cutoff - 1])
        ranks = ranks[ranks > _OVERFLOW]
        if len(ranks) > self._max_groups:
            self._cutoff = min(self._cutoff, int(ranks[self._max_groups]))
        evicted = {}
        for rank in held[held > self._cutoff - 1].tolist():
            group = self.groups.pop(rank)
            sketches = group.sketches
            evicted[rank] = group.name, sketches[0].records
            for sketch in sketches:
                sketch.drop_samplers()
            self._absorb(_OVERFLOW, Group(OVERFLOW_GROUP, sketches))
        self._note_other(evicted)

    def _note_refused(
        self, ranks: NDArray[np.int64], values: pa.Array, records: NDArray[np.int64]
    ) -> None:
        refused = np.where(ranks <= self._cutoff - 1, 0, records)
        self._note_other(
            overflow.group_counts(
                ranks, refused, lambda at: _name(values[at].as_py(), ranks.item(at))
            )
        )

    def _note_other(self, counts: overflow.GroupCounts) -> None:
        self._busiest_other = overflow.merged_counts(self._busiest_other, counts)

    def _absorb(self, rank: int, group: Group) -> None:
        ours = self.groups.setdefault(rank, group)
        if ours is not group:
            for sketch, theirs in zip(ours.sketches, group.sketches, strict=True):
                sketch.merge(theirs)


@collector_paused()
def count_apart(
    windows: Sequence[WindowSketches],
    sizes: Sequence[int] | NDArray[np.int64],
    batch: pa.RecordBatch,
    sketch_config: SketchConfig,
) -> None:
    """Counts a decoded batch in several windows. Each takes as many records as its size says."""
    names = batch.schema.names
    if FILTERED_COLUMN in names:
        wanted = ~mask_of(batch.column(FILTERED_COLUMN))
        left = np.bincount(np.repeat(np.arange(len(windows)), sizes)[wanted])
        windows = [windows[at] for at in np.flatnonzero(left).tolist()]
        sizes, batch = left[left > 0].tolist(), batch.filter(wanted)
    for window, size in zip(windows, sizes, strict=True):
        window._unmeasured += size
    if not windows:
        return
    weights = batch.column(WEIGHT_COLUMN).to_numpy() if WEIGHT_COLUMN in names else None
    codes: Codes | None = None
    if GROUP_COLUMN in names:
        groups, codes = _groups_of(windows, sizes, batch.column(GROUP_COLUMN), sketch_config)
    else:
        groups = [window._group(_MISSING, MISSING_GROUP, sketch_config) for window in windows]
        if len(windows) > 1:
            codes = np.repeat(np.arange(len(windows), dtype=np.uint32), sizes)
    for field in range(sketch_config.fields):
        _count([group.sketches[field] for group in groups], codes, batch, field, weights)
    if sketch_config.live_keys:
        _note_last_records(groups, codes, batch)


def _groups_of(
    windows: Sequence[WindowSketches],
    sizes: Sequence[int] | NDArray[np.int64],
    column: pa.Array,
    sketch_config: SketchConfig,
) -> tuple[list[Group], Codes]:
    """Returns the groups of all the windows, each once, and each record's index among them."""
    record_ranks = _ranks(column)
    codes, firsts, edges = Cells.of(record_ranks, np.array(sizes, np.int64))
    ranks, values = record_ranks[firsts], column.take(firsts).cast(pa.binary())
    groups: list[Group] = []
    places, records = np.empty(len(firsts), np.uint32), None
    for window, (begin, end) in zip(windows, pairwise(edges.tolist()), strict=True):
        own = ranks[begin:end], values[begin:end]
        admitted, found = window._admit(*own, sketch_config)
        if _OVERFLOW in window.groups:
            records = tally(codes, len(firsts)) if records is None else records
            window._note_refused(*own, records[begin:end])
        places[begin:end] = found + len(groups)
        groups += admitted
    return groups, codes if records is None else places.take(codes)


def _ranks(column: pa.Array) -> NDArray[np.int64]:
    if pa.types.is_dictionary(column.type):
        entries = np.append(_ranks(column.dictionary), _MISSING)
        return np.asarray(entries.take(column.indices.fill_null(len(entries) - 1).to_numpy()))
    keys = hashed_keys(column, labelled=False)
    ranks = np.right_shift(keys.hashes, np.uint64(1), out=keys.hashes).view(np.int64)
    np.maximum(ranks, _OVERFLOW + 1, out=ranks)
    if keys.present is None:
        return ranks
    spread = np.full(len(column), _MISSING)
    spread[keys.present] = ranks
    return spread


def _count(
    sketches: list[RowSketch],
    codes: Codes | None,
    batch: pa.RecordBatch,
    field: int,
    weights: NDArray[Any] | None,
) -> None:
    """Hashes one field's keys once, and hands each group its share."""
    column = batch.column(key_column(field))
    counted: slice | NDArray[np.bool_] = slice(None)
    if column.null_count:
        outcomes = batch.column(outcome_column(field)).to_numpy()
        cells = outcomes if codes is None else codes.astype(np.int64) * 4 + outcomes
        skipped = np.bincount(cells, minlength=4 * len(sketches)).reshape(-1, 4)[:, 1:]
        for code in np.flatnonzero(skipped.any(axis=1)):
            sketches[code].skip(*skipped[code].tolist())
        counted = outcomes == COUNTED
    lists = lists_in(column)
    if lists is None:
        codes, weights = _at(codes, counted), _at(weights, counted)
        records = _tally(codes, len(column) - column.null_count, len(sketches))
        _hand_out(sketches, hash_keys(column), codes, weights, records, records)
        return
    for run, rows, keys in listed_keys(column, lists):
        own, present = _at(codes, run), mask_of(column[run].is_valid())
        records = _tally(_at(own, present), int(np.count_nonzero(present)), len(sketches))
        own = _at(own, rows)
        sizes = _tally(own, len(rows), len(sketches))
        _hand_out(sketches, hash_keys(keys), own, _at(_at(weights, run), rows), records, sizes)


def _at(values: NDArray[Any] | None, rows: slice | NDArray[Any]) -> NDArray[Any] | None:
    return None if values is None else values[rows]


def _tally(codes: Codes | None, total: int, groups: int) -> list[int]:
    """Returns how many of the total each group has."""
    return [total] if codes is None else tally(codes, groups).tolist()


def _hand_out(
    sketches: list[RowSketch],
    keys: Keys,
    codes: Codes | None,
    weights: NDArray[Any] | None,
    records: list[int],
    sizes: list[int],
) -> None:
    """Counts each key in the group that `codes` gives. `sizes` are the groups' numbers of keys."""
    edges = np.array([*accumulate(sizes, initial=0)])
    if codes is not None and (codes[1:] < codes[:-1]).any():
        ordered = partial(in_order, codes=codes, edges=edges)
        keys = Keys(ordered(keys.hashes), ordered(keys.labels), keys.data)
        weights = None if weights is None else ordered(weights)
    count_each(sketches, edges, keys, weights, records)


def _note_last_records(groups: list[Group], codes: Codes | None, batch: pa.RecordBatch) -> None:
    records = batch.select([LOG_KEY_COLUMN, OFFSET_COLUMN, SIZE_COLUMN])
    sizes = [batch.num_rows]
    if codes is not None:
        records = records.take(np.argsort(codes, kind="stable"))
        sizes = np.bincount(codes, minlength=len(groups)).tolist()
    for group, (begin, end) in zip(groups, pairwise(accumulate(sizes, initial=0)), strict=True):
        for sketch in group.sketches:
            sketch.estimators[LiveKeys.kind].update(*records[begin:end].columns)


def _name(value: bytes | None, rank: int) -> str:
    """Returns a name that no other group has, since names identify rows."""
    if value is None:
        return MISSING_GROUP
    if len(value) > _NAME_BYTES:
        return f"{value[:_NAME_BYTES].decode(errors='ignore')}… #{rank:016x}"
    name = value.replace(b"\\x", b"\\x5cx").decode(errors="backslashreplace")
    return "\\x28" + name[1:] if name in (MISSING_GROUP, OVERFLOW_GROUP) else name
