"""Where the wanted fields stand under one header, and what a row under it must be like."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.files.columns import find_column, loosely
from beam_moments.pipelines.files.csv.header import Header
from beam_moments.pipelines.files.csv.scanner import CsvScanner
from beam_moments.pipelines.files.csv.syntax import MAX_COLUMNS
from beam_moments.transforms.decoding.arrow_paths import follow_column
from beam_moments.transforms.decoding.assembly import Column
from beam_moments.transforms.decoding.columns.buffers import keep_where, mask_of
from beam_moments.transforms.decoding.paths import FieldsSeen, steps


class CsvLayout:
    def __init__(self, file: str, header: Header, names: Sequence[str]) -> None:
        self.file = file
        self.header = header
        self._names = names
        self._spellings = [loosely(name) for name in header.names]
        # For each name that the table has: its column, and the rest of the path within the cell.
        self.routes: dict[str, tuple[int, str | None]] = {}
        for name in names:
            for column, rest in steps(name):
                if (position := find_column(column, header.names, file)) is not None:
                    self.routes[name] = position, rest
                    break
        self.positions = sorted({position for position, _ in self.routes.values()})
        self.scan = CsvScanner(header, self.positions)

    def under(self, names: Sequence[str]) -> "CsvLayout":
        """The layout below a later header."""
        # A log's rows go on ending as they did, perhaps with a space.
        spare = max(self.header.widths) - len(self.header.names) if self.header.is_w3c else 0
        widths = (len(names) + spare, len(names)) if spare else (len(names),)
        header = replace(self.header, names=list(names), widths=widths)
        return CsvLayout(self.file, header, self._names)

    def misfit(self, cells: Sequence[bytes | None]) -> str | None:
        named = len(self.header.names)
        extra = any(cell is None or cell.strip() for cell in cells[named:])
        if len(cells) in self.header.widths and not extra:
            return None
        count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        count = f"over {MAX_COLUMNS:,} cells" if len(cells) > MAX_COLUMNS else count
        return f"{count}, where the header has {named}"

    def is_repeated(self, cells: Sequence[str]) -> bool:
        names = self.header.names
        if len(names) < 2 or list(cells) == names:
            return len(names) > 1
        return self._is_telling and _named(list(map(loosely, cells))) == _named(self._spellings)

    def is_replaced(self, cells: Sequence[str]) -> bool:
        """Whether a row is a header with the same names in another order, or more, or fewer."""
        spellings = [name for name in map(loosely, cells) if name]
        old, new = set(filter(None, self._spellings)), set(spellings)
        wanted = {self._spellings[position] for position in self.positions}
        resized = (new > old or wanted <= new < old) and len(cells) not in self.header.widths
        related = new == old or resized
        return self._is_telling and related and len(spellings) == len(new) > 1

    def is_echoed(self, cells: Sequence[str]) -> bool:
        """Whether a row holds the name of a wanted column, or any name in a wanted cell."""
        names = self.header.names
        wanted = {cell for at, cell in enumerate(cells) if cell and at in self.positions}
        moved = self._is_telling and not wanted.isdisjoint(names)
        return moved or any(names[position] in cells for position in self.positions)

    def columns(
        self,
        cells: Sequence[pa.Array],
        rows: int,
        faults: Mapping[int, str],
        seen: FieldsSeen,
        line: Callable[[int], bytes] | None = None,
    ) -> dict[str, Column]:
        """Returns a column for each wanted name, from the cells at `positions`."""
        by_position = dict(zip(self.positions, map(self._clean, cells), strict=True))
        columns = dict.fromkeys(self._names, Column(pa.nulls(rows, pa.binary()), faults))
        unset = self.header.unset
        read_as = {} if unset is None else {unset.decode(errors="replace"): ""}
        for name, (position, rest) in self.routes.items():
            if rest is None:
                seen.note_values(name, [None])
                is_utc = self._spellings[position] in self.header.utc_names
                columns[name] = Column(
                    by_position[position], faults, is_utc=is_utc, read_as=read_as, line=line
                )
            else:
                inner = follow_column(by_position[position], rest, name, seen)
                columns[name] = replace(inner, faults={**inner.faults, **faults})
        return columns

    @property
    def _is_telling(self) -> bool:
        """Whether a row of these names can hardly be data, as b,a could be under a,b."""
        return sum(map(bool, self._spellings)) > 1 and any(len(it) > 1 for it in self._spellings)

    def _clean(self, cells: pa.Array) -> pa.Array:
        if self.header.syntax.padded:
            cells = pc.ascii_trim(cells.view(pa.string()), " ").view(pa.binary())
            cells = keep_where(cells, mask_of(pc.not_equal(cells, b"")))
        if self.header.unset is not None:
            cells = keep_where(cells, mask_of(pc.not_equal(cells, self.header.unset)))
        return cells


def _named(names: list[str]) -> list[str]:
    """Returns the names without the empty ones at the end."""
    return names[: max((count for count, name in enumerate(names, 1) if name), default=0)]
