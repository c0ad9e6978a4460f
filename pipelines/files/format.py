"""How a file is written, where the user has said."""

import codecs
import string
from dataclasses import dataclass

from beam_moments.transforms.decoding.record_formats import check_records_path
from beam_moments.transforms.errors import UsageError

FORMATS = ("auto", "csv", "tsv", "jsonl", "parquet", "avro")
_NAMED_MARKS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "pipe": "|",
    "semicolon": ";",
    "comma": ",",
    "point": ".",
    "dot": ".",
}


@dataclass(frozen=True)
class FileFormat:
    format: str = "auto"
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    # The names of the columns of a file with no header, joined by commas.
    columns: str | None = None
    # One character, or "" if quotes are ordinary text.
    quote: str | None = None
    # A regular expression whose named groups are each line's fields, or "access".
    pattern: str | None = None
    # The path of a list, each element of which is a record.
    records: str | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise UsageError(
                f"--format {self.format!r} is unknown. Choose from {', '.join(FORMATS)}."
            )
        check_records_path(self.records)
        if self.pattern is not None and (others := self.table_options):
            raise UsageError(
                f"--pattern reads each line as text, so it cannot go with {others[0]}. "
                "Leave out one of them."
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)
        for option in ("delimiter", "decimal"):
            given = getattr(self, option)
            object.__setattr__(self, option, _NAMED_MARKS.get(given, given))
        if self.delimiter is not None and not is_delimiter(self.delimiter):
            raise UsageError(
                f"--delimiter {self.delimiter!r} cannot separate cells. "
                "Give one ASCII character other than a quote or a line end, or the word tab."
            )
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"--decimal {self.decimal!r} is not a decimal mark. Give . or ,")
        if self.quote is not None:
            object.__setattr__(self, "quote", _checked_quote(self.quote, self.delimiter))
        if self.columns is not None and not any(self.column_names):
            raise UsageError("--columns names no column. Give names, as in --columns time,user")

    @property
    def table_options(self) -> list[str]:
        """The options given that say that the files are something other than plain lines."""
        names = ("delimiter", "decimal", "columns", "quote")
        given = [f"--{name}" for name in names if getattr(self, name) is not None]
        return given if self.format == "auto" else [f"--format {self.format}", *given]

    @property
    def column_names(self) -> list[str]:
        return [name.strip() for name in self.columns.split(",")] if self.columns else []


def is_delimiter(text: str) -> bool:
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def _checked_quote(text: str, delimiter: str | None) -> str:
    if text.lower() in ("none", ""):
        return ""
    if len(text) != 1 or text not in string.punctuation or text in ("\\", delimiter or ","):
        raise UsageError(
            f"--quote {text!r} cannot quote cells. "
            "Give one punctuation mark other than the delimiter or a backslash, or the word none."
        )
    return text


def _check_encoding(name: str) -> None:
    try:
        "a".encode(name)
        codecs.getincrementaldecoder(name)("replace").decode(b"")
    except (LookupError, ValueError):
        raise UsageError(
            f"--encoding {name!r} is unknown. Give a name such as utf-8, cp1252 or shift_jis."
        ) from None
