"""Merges partial windows into windows. Sliding windows that overlap share that work."""

from collections.abc import Iterable, Iterator
from typing import Protocol, Self, TypeVar

from beam_moments.transforms.rows.window_sketches import WindowSketches
from beam_moments.transforms.windows.slicing import Windows, WindowSpec

Window = tuple[int, WindowSketches]


class Mergeable(Protocol):
    """What this module needs of WindowSketches. A roll-up's stored sketches have it too."""

    def copy(self) -> Self: ...
    def merge(self, other: Self, *, keep: bool = False) -> None: ...
    def settle(self, *, finished: bool) -> None: ...


_Sketches = TypeVar("_Sketches", bound=Mergeable)
_Key = TypeVar("_Key")


def merge_into(held: dict[_Key, _Sketches], key: _Key, sketches: _Sketches) -> None:
    """`held` takes over the sketches."""
    if (ours := held.setdefault(key, sketches)) is not sketches:
        ours.merge(sketches)


def windows_of(
    parts: Iterable[tuple[range, _Sketches]], window_spec: Windows | None
) -> Iterator[tuple[int, _Sketches]]:
    """Yields each window's end and sketches, in order. `parts` are sorted by their first end."""
    if isinstance(window_spec, WindowSpec) and window_spec.size > window_spec.period:
        return _sliding(iter(parts), window_spec)
    return _adjoining(parts)


def _adjoining(parts: Iterable[tuple[range, _Sketches]]) -> Iterator[tuple[int, _Sketches]]:
    window: tuple[int, _Sketches] | None = None
    for ends, sketches in parts:
        if window and window[0] == ends.start:
            window[1].merge(sketches)
            continue
        if window:
            yield window
        window = ends.start, sketches
    if window:
        yield window


def _sliding(
    parts: Iterator[tuple[range, _Sketches]], window_spec: WindowSpec
) -> Iterator[tuple[int, _Sketches]]:
    """Takes half a window's slides at a time, and so holds little more than one window needs."""
    length = max(window_spec.size // window_spec.period // 2, 1)
    reaching: dict[range, _Sketches] = {}
    part, first = next(parts, None), 0
    while part or reaching:
        first = first if reaching or part is None else part[0].start
        block = range(first, first + length * window_spec.period, window_spec.period)
        while part and part[0].start <= block[-1]:
            merge_into(reaching, *part)
            part = next(parts, None)
        yield from _halving(block, reaching.items(), None)
        first = block.stop
        reaching = {ends: sketches for ends, sketches in reaching.items() if ends[-1] >= first}


def _halving(
    block: range, parts: Iterable[tuple[range, _Sketches]], common: _Sketches | None
) -> Iterator[tuple[int, _Sketches]]:
    """Merges what all of the block's windows have into `common`, and goes on with each half.

    A window of n slides costs one copy and about log2(n) merges, each of one partial window.
    """
    others = []
    for ends, sketches in parts:
        if ends.start <= block.start and ends[-1] >= block[-1]:
            if common is None:
                common = sketches.copy()
            else:
                common.merge(sketches, keep=True)
        elif ends.start <= block[-1] and ends[-1] >= block.start:
            others.append((ends, sketches))
    if len(block) == 1:
        if common is not None:
            yield block.start, common
    elif others or common is not None:
        if common is not None:
            common.settle(finished=False)
        half = len(block) // 2
        yield from _halving(block[:half], others, common and common.copy())
        yield from _halving(block[half:], others, common)
