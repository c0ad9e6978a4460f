"""From the text of schemas to decoders. The libraries load only when a schema needs them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting


@dataclass(frozen=True)
class Schema:
    format: str
    # From the bytes after the framing to dictionaries, lists and values. JSON needs no schema.
    decode: Callable[[bytes], Any] | None


def compile_registered(kind: str, text: str, references: Mapping[str, str]) -> Schema:
    """A registry's schema. Each of `references` comes after those that it uses."""
    if kind == "json":
        return Schema(kind, None)
    if kind == "avro":
        from beam_moments.transforms.decoding.formats.avro import AvroDecoder

        decoder = AvroDecoder(text, references.values())
        # Confluent's serializers write top-level bytes as they are, without their length.
        return Schema(kind, bytes if decoder.is_bytes else decoder)
    if kind == "protobuf":
        from beam_moments.transforms.decoding.formats.protobuf import ProtobufDecoder

        return Schema(kind, ProtobufDecoder(text, references))
    raise ValueError(f"its type is {kind.upper()}")


def compile_given_avro(text: str, origin: str = "") -> Callable[[bytes], Any]:
    """Returns the decoder. `origin` is what an error calls the schema, by default its setting."""
    try:
        from beam_moments.transforms.decoding.formats.avro import AvroDecoder
    except ImportError as error:
        raise needs_extra("avro_schema", error) from None
    try:
        return AvroDecoder(text)
    except Exception as error:  # noqa: BLE001  The parser has failures of many kinds.
        origin = origin or str(Setting("avro_schema"))
        raise UsageError(f"{origin} is not an Avro schema: {describe_failure(error)}.") from None


def describe_failure(error: Exception) -> str:
    """Why a schema could not be parsed."""
    kind, text = type(error).__name__, str(error)[:200]
    name = str(getattr(error, "name", ""))[:200]
    return {
        "UnknownType": f"it uses the type {name}, which it does not define",
        "JSONDecodeError": f"it is not JSON ({text})",
        "KeyError": f"it lacks {text}",
    }.get(kind, text)


def needs_extra(keyword: str, error: ImportError) -> UsageError:
    return UsageError(
        f"{Setting(keyword)} needs {error.name or 'a package'}, which is not installed. "
        "Install beam-moments with its [registry] extra."
    )
