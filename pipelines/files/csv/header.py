"""Finding a table's delimiter and its header, which may have a title above it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from beam_moments.pipelines.files.columns import loosely
from beam_moments.pipelines.files.csv.syntax import Syntax
from beam_moments.pipelines.files.format import FileFormat, is_delimiter
from beam_moments.transforms.decoding.paths import steps

# Zeek's lines, and those of the W3C's extended log format.
DIRECTIVE = re.compile(
    rb"#(?:(?:(?:set_)?separator|(?:empty|unset)_field|path|open|close|fields|types)[\t,;| ]"
    rb"|[a-z][a-z -]{0,30}:)",
    re.IGNORECASE,
)

_DELIMITERS = ",\t;|"
_MAX_TITLE_ROWS = 50
# Above a blank row, this many rows may be a title whatever they look like.
_MAX_SET_OFF_ROWS = 10
_SAMPLE_ROWS = 100
_ESCAPE_SAMPLE_ROWS = 1000
_SAMPLE_BYTES = 2**20
_MAX_BLANK_ROWS = 10_000
_MAX_SAMPLED_WIDTH = 1000


@dataclass(frozen=True)
class Header:
    syntax: Syntax
    names: list[str]
    # How many cells a row may have; the first is the commonest. Those past `names` are empty.
    widths: tuple[int, ...]
    # Where its line starts and ends in the first block.
    start: int
    end: int
    has_title: bool = False
    is_quoted: bool = False
    # Whether the first rows have as many cells as were given or declared.
    fits: bool = True
    # Whether it is a log in which lines such as #close are not rows, and `unset` is no value.
    has_directives: bool = False
    unset: bytes | None = None
    is_w3c: bool = False
    # The columns whose times are in UTC, though they name no zone.
    utc_names: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    start: int
    end: int
    after_blank: bool

    @cached_property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @cached_property
    def used(self) -> int:
        """The cells up to the last that is filled."""
        return max(position for position, cell in enumerate(self.cells, 1) if cell.strip())

    def fits_under(self, header: "_Row") -> bool:
        """Empty cells at the end of either row do not matter."""
        return self.used <= len(header.cells) and header.used <= len(self.cells)


def find_header(block: bytes, file_format: FileFormat, wanted: Sequence[str]) -> Header | None:
    """The names that the user gave, or that a log declares, or else those in the likeliest row."""
    start = 0
    delimiter = file_format.delimiter or ("\t" if file_format.format == "tsv" else None)
    # Excel's way to declare the delimiter.
    if declared := re.match(rb'"?sep=(.)"?[,;\t]*\n', block, re.IGNORECASE):
        start, character = declared.end(), declared[1].decode("latin-1")
        delimiter = delimiter or (character if is_delimiter(character) else None)
    quote = '"' if file_format.quote is None else file_format.quote
    syntaxes = [Syntax(each, quote) for each in delimiter or _DELIMITERS if each != quote]
    if file_format.columns:
        header = _given_header(block, start, syntaxes, file_format.column_names)
    else:
        header = _declared_header(block, delimiter, file_format.quote)
        header = header or _likeliest_header(block, start, syntaxes, wanted)
    if header is not None and _has_backslash_escapes(block, header):
        return replace(header, syntax=header.syntax.other_escapes)
    return header


def declared_names(line: bytes) -> tuple[list[str], str] | None:
    """The names and their separator, if this is the `#fields` line of a Zeek or a W3C log."""
    if match := re.match(r"#fields(?::[ \t]*|([\t,;| ]))(.*)", line.decode(errors="replace"), re.I):
        # Exchange has commas between its names.
        separator = match[1] or ("," if re.fullmatch(r"[^\s,]+(?:,[^\s,]+)+", match[2]) else None)
        return match[2].split(separator), separator or " "
    return None


def _declared_header(block: bytes, delimiter: str | None, quote: str | None) -> Header | None:
    directives = re.match(rb"(?:#.*\n|\n)*+", block)
    assert directives is not None
    declarations = list(filter(None, map(declared_names, directives[0].split(b"\n"))))
    if not declarations:
        return None
    names, separator = declarations[-1]
    above, start = directives[0].lower(), directives.end()
    is_w3c = b"#fields:" in above
    if quote is None:
        # Zeek and IIS quote nothing.
        is_iis = b"#software: microsoft internet information" in above
        quote = '"' if (is_w3c or separator == " ") and not is_iis else ""
    # CloudFront has spaces between its names, and tabs in its rows.
    syntaxes = [Syntax(each, quote) for each in delimiter or (separator, "\t")]
    later = re.compile(rb"(?mi)^#fields[:\t,;| ]").search(block, start, start + _SAMPLE_BYTES)
    header = _given_header(block[: later.start() if later else None], start, syntaxes, names)
    # With no version, the line may be a comment above an ordinary table.
    if header is not None and not header.fits and b"#version:" not in above:
        return None
    unset = re.search(rb"(?m)^#unset_field.(.+)", directives[0])
    header = header or Header(syntaxes[0], names, (len(names),), start, start)
    # The format prescribes UTC. The Windows firewall declares that it departs from that.
    is_utc = is_w3c and b"#time format: local" not in above
    return replace(
        header,
        fits=True,
        has_directives=True,
        unset=unset[1] if unset else b"-",
        is_w3c=is_w3c,
        utc_names=("date", "time") if is_utc else (),
    )


def _given_header(
    block: bytes, start: int, syntaxes: list[Syntax], names: list[str]
) -> Header | None:
    """Takes the delimiter that gives most rows as many cells as there are names."""
    best, best_fit = None, -1.0
    for syntax in syntaxes:
        rows = [it for it in _sample(block, start, syntax) if not DIRECTIVE.match(block, it.start)]
        if not rows:
            continue
        fitting = Counter(len(it.cells) for it in rows if it.used <= len(names) <= len(it.cells))
        if (fit := fitting.total() / len(rows)) > best_fit:
            usual = [width for width, _ in fitting.most_common(1)]
            is_named = list(map(loosely, rows[0].cells)) == list(map(loosely, names))
            best_fit = fit
            best = Header(
                replace(syntax, padded=all(map(_is_padded, rows))),
                names,
                tuple(dict.fromkeys([*usual, len(names)])),
                start,
                rows[0].end if is_named and len(names) > 1 else start,
                fits=fit >= 0.5,
            )
    return best


def _likeliest_header(
    block: bytes, start: int, syntaxes: list[Syntax], wanted: Sequence[str]
) -> Header | None:
    """Prefers the row with most of the wanted names, then one that the rows below it fit."""
    spellings = [{loosely(name) for name, _ in steps(path)} for path in wanted]
    best: Header | None = None
    best_score: tuple[float, ...] = ()
    perfect = (len(wanted), len(wanted), True, True)
    for syntax in syntaxes:
        # A perfect first row can lose only to another way of splitting that row.
        rival = best is None or best.has_title or syntax.delimiter.encode() in block[: best.end]
        if best_score[:4] == perfect and not rival:
            continue
        rows = list(_sample(block, start, syntax))
        for position in _candidates(rows):
            row, below = rows[position], rows[position + 1 :]
            fitting = Counter(len(other.cells) for other in below if other.fits_under(row))
            fit = fitting.total() / len(below) if below else 1
            cells = {loosely(cell) for cell in row.cells}
            whole = sum(loosely(path) in cells for path in wanted)
            found = sum(bool(names & cells) for names in spellings)
            score = (whole, found, fit > 0.5, row.used > 1, -row.start, fit, row.used)
            if score > best_score:
                usual = [width for width, _ in fitting.most_common(1)]
                best_score = score
                best = Header(
                    replace(syntax, padded=_is_padded(row)),
                    row.cells,
                    tuple(dict.fromkeys([*usual, len(row.cells), row.used])),
                    row.start,
                    row.end,
                    has_title=position > 0,
                    is_quoted=b'"' in block[row.start : row.end],
                )
    return best


def _has_backslash_escapes(block: bytes, header: Header) -> bool:
    """Whether some of the first rows fit only if \\" is a quote, and none only if it is not."""
    syntaxes, quote = (header.syntax, header.syntax.other_escapes), header.syntax.quote.encode()
    sample = block[header.end : header.end + _SAMPLE_BYTES]
    if not quote or b"\\" + quote not in sample:
        return False
    verdicts, start, sample = set(), 0, sample[: sample.rfind(b"\n") + 1]
    for _ in range(_ESCAPE_SAMPLE_ROWS):
        if start == len(sample):
            break
        splits = [each.split(sample, start, max(header.widths)) for each in syntaxes]
        fits = tuple(len(cells or ()) in header.widths for cells, _ in splits)
        verdicts.add(fits)
        start = splits[fits.index(True)][1] if any(fits) else sample.index(b"\n", start) + 1
    return (False, True) in verdicts and (True, False) not in verdicts


def _sample(block: bytes, start: int, syntax: Syntax) -> Iterator[_Row]:
    """The first rows that are not blank."""
    first = start = len(block) - len(block[start:].lstrip(b"\n"))
    count, after_blank = 0, False
    for _ in range(_SAMPLE_ROWS + _MAX_BLANK_ROWS):
        if start >= min(len(block), first + _SAMPLE_BYTES) or count == _SAMPLE_ROWS:
            return
        cells, end = syntax.split(block, start, _MAX_SAMPLED_WIDTH)
        if cells is None:
            cells, end = syntax.other_escapes.split(block, start, _MAX_SAMPLED_WIDTH)
        if cells is None:
            end = block.index(b"\n", start) + 1
            cells = [block[start : end - 1]]
        row = _Row([cell.decode(errors="replace") for cell in cells], start, end, after_blank)
        start, after_blank = end, not row.filled
        if row.filled:
            count += 1
            yield row


def _candidates(rows: list[_Row]) -> Iterator[int]:
    """The rows that could be the header, since what is above them is not a table like theirs.

    Without that test, a mistyped --field that equals some value would make its row the header.
    """
    for position, row in enumerate(rows[: _MAX_TITLE_ROWS + 1]):
        unlike = (it.cells[0].startswith("#") or it.filled < row.filled for it in rows[:position])
        if all(unlike) or (row.after_blank and position <= _MAX_SET_OFF_ROWS):
            yield position


def _is_padded(row: _Row) -> bool:
    """Whether the header is spaced out throughout, as in `time, user, bytes`."""
    gaps = list(zip(row.cells, row.cells[1 : row.used], strict=False))
    return bool(gaps) and all(left.endswith(" ") or right.startswith(" ") for left, right in gaps)
