"""Finding the user's names among a file's columns."""

import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.input_warnings import describe_unseen, list_fields
from beam_moments.transforms.decoding.paths import steps
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import UsageError

BATCH_RECORDS = 65_536
_KAFKA_FIELDS = ("@key", "@value", "@header", "@partition", "@topic", "@size")


def loosely(name: str) -> str:
    """A column's name without regard to case, spacing or Unicode form."""
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def find_column(name: str, columns: Sequence[str], file: str) -> int | None:
    """The position of the column with this name: exactly, or else loosely."""
    for spell in (str, loosely) if name.strip() else ():
        wanted = spell(name)
        found = [position for position, column in enumerate(columns) if spell(column) == wanted]
        if len(found) > 1:
            raise UsageError(
                f"{file} has more than one column {name!r}: columns {found[0] + 1} and "
                f"{found[1] + 1}. Rename one of them."
            )
        if found:
            return found[0]
    return None


def with_literal_names(selection: Selection, columns: Sequence[str]) -> Selection:
    """Makes `a+b` one name, and not a composite, if there is a column of that name."""
    known = {loosely(name) for column in columns for name, _ in steps(column)}

    def literal(expression: str) -> str:
        return expression.replace("+", r"\+") if loosely(expression) in known else expression

    by = selection.by and literal(selection.by)
    return replace(selection, fields=tuple(map(literal, selection.fields)), by=by)


def no_such_fields(
    file: str, unseen: Sequence[str], seen: Collection[str], remedy: str = ""
) -> UsageError:
    """Returns the error for fields that no record has. With no `unseen`, it asks for --field."""
    if not unseen:
        return UsageError(f"Say what to count in {file} with --field.\n{list_fields(seen)}{remedy}")
    message = describe_unseen(f"No record of {file} has", unseen, seen)
    if kafka := [name for name in unseen if name.partition(".")[0] in _KAFKA_FIELDS]:
        message += f" Only Kafka records have {kafka[0]}."
    return UsageError(message if "Did you mean" in message else message + remedy)


def line_places(file: str, line_numbers: Integers) -> Callable[[int], str]:
    return lambda row: f"{file}, line {line_numbers[row]}"


def row_places(file: str, noun: str, rows_before: int) -> Callable[[int], str]:
    return lambda row: f"{file}, {noun} {rows_before + row + 1}"
