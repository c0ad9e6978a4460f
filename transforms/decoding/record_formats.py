"""How the keys and values of a topic are written."""

from dataclasses import dataclass, field

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting

FORMATS = ("auto", "text", "bytes", "int", "json", "msgpack", "avro", "protobuf")


@dataclass(frozen=True)
class RecordFormats:
    key_format: str = "auto"
    value_format: str = "auto"
    # The URL may hold a password.
    schema_registry: str | None = field(default=None, repr=False)
    # The schema's JSON, for Avro that was written with no registry.
    avro_schema: str | None = field(default=None, repr=False)
    # A regular expression whose named groups are each value's fields, or "access".
    pattern: str | None = None
    # The path of a list in the value, each element of which is a record.
    records: str | None = None

    def __post_init__(self) -> None:
        self._check_value_options()
        for side in ("key", "value"):
            keyword, name = f"{side}_format", self.format_of(side)
            if name not in FORMATS:
                raise UsageError(
                    f"{Setting(keyword)} {name!r} is unknown. Choose from {', '.join(FORMATS)}."
                )
            has_schemas = self.schema_registry is not None or self.schema_of(side) is not None
            if name in ("avro", "protobuf") and not has_schemas:
                instead = f" or {Setting('avro_schema', ...)}" if name == "avro" else ""
                raise UsageError(
                    f"{Setting(keyword, name)} needs its schemas. "
                    f"Add {Setting('schema_registry', ...)}{instead}."
                )
        if (
            self.avro_schema is not None
            and self.schema_of("key") is self.schema_of("value") is None
        ):
            raise UsageError(
                f"{Setting('avro_schema')} reads Avro, and {Setting('value_format')} is "
                f"{self.value_format}. Leave one out, or add {Setting('key_format', 'avro')} "
                "if the schema is the keys'."
            )
        url = self.schema_registry
        if url is not None and not url.startswith(("http://", "https://", "${")):
            raise UsageError(
                f"{Setting('schema_registry')} must be a URL that starts with http:// or https://."
            )

    def _check_value_options(self) -> None:
        check_records_path(self.records)
        value_format = Setting("value_format", self.value_format)
        if not isinstance(self.pattern, str | None):
            raise TypeError(
                f"pattern takes text, not this {type(self.pattern).__name__}. RE2 reads the "
                "expression, so give a compiled one's .pattern, with flags written as in (?i)."
            )
        if self.pattern is None:
            if self.records is not None and self.value_format in ("text", "bytes", "int"):
                raise UsageError(
                    f"With {value_format} a value has no list for {Setting('records')}. "
                    "Leave out one of them."
                )
        elif self.value_format not in ("auto", "text") or self.schema_of("value"):
            other = Setting("avro_schema") if self.value_format == "auto" else value_format
            raise UsageError(
                f"{Setting('pattern')} reads each value as text, so it cannot go with {other}. "
                "Leave out one of them."
            )

    @property
    def value_options(self) -> dict[str, str]:
        """Those of `pattern` and `records` that are given."""
        options = {"pattern": self.pattern, "records": self.records}
        return {name: value for name, value in options.items() if value is not None}

    def format_of(self, side: str) -> str:
        """The format of the "key" or the "value"."""
        return self.key_format if side == "key" else self.value_format

    def schema_of(self, side: str) -> str | None:
        """`avro_schema`, if it is this side's. It is the values', unless the keys need it."""
        for_keys = self.key_format == "avro" and self.schema_registry is None
        for_values = self.value_format == "avro" or (self.value_format == "auto" and not for_keys)
        return self.avro_schema if (for_keys if side == "key" else for_values) else None


def check_records_path(records: str | None) -> None:
    if records is not None and not (isinstance(records, str) and records.strip(". ")):
        raise UsageError(
            f"{Setting('records')} needs the path of a list, such as Records. "
            f"If each record is itself a list, use {Setting('records', '[]')}."
        )
