"""What the reader of each format is given, and what it offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.weights import PlainNumbers
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.paths import FieldsSeen


@dataclass(frozen=True)
class ReadSettings:
    file_format: FileFormat
    warnings: InputWarnings
    on_bytes: Callable[[int], None] | None = None
    threads: int = 1
    # As a Selection's.
    hides_values: bool = False
    # A name whose Column may hold a dictionary array, which is quicker to read and to group by.
    group: str | None = None


class Source(ABC):
    """An open file."""

    # The fields that a header or a schema lists. Without one, only the records show them.
    columns: Sequence[str] = ()
    numbers: PlainNumbers | None = None
    # What may help if the file lacks a field.
    remedy = ""
    # Ends a sentence that starts "No line of the file", for when no record can be decoded.
    expected = "is a JSON object that can be read. Check --format."

    def lacking(self, names: Sequence[str]) -> list[str]:
        """The names that are known, before reading, to be in no record."""
        return []

    def refusal(self) -> str:
        """Ends a sentence that starts "No record", if an option is why none so far had a field."""
        return ""

    @abstractmethod
    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        """Every record, with a column for each name. It is null where the file lacks the field."""
