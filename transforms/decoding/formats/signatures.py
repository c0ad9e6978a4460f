"""Guesses the format of keys and values from their bytes, where they were read as another."""

import re
from collections.abc import Sequence

import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.values import is_utf8
from beam_moments.transforms.decoding.formats.framing import id_header
from beam_moments.transforms.decoding.formats.msgpack import MAPS, decode_msgpack
from beam_moments.transforms.decoding.lines import access_log
from beam_moments.transforms.decoding.paths import opened
from beam_moments.transforms.text.messages import Setting

_UNPACK = "Only Kafka's own compression is read: have the producer use compression.type"
_CONVERT = "Copy the topic to JSON, or count @{side} whole"
_APICURIO = (
    "Give the producer all of apicurio.registry.use-id=contentId, "
    "apicurio.registry.as-confluent=true and apicurio.registry.headers.enabled=false. "
    "Without the first, a record can be read with another's schema"
)
_SIGNATURES = {
    rb"\x1f\x8b\x08": f"is compressed with gzip. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"is compressed with Zstandard. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"is compressed with LZ4. {_UNPACK}",
    rb"\x82SNAPPY\x00|\xff\x06\x00\x00sNaPpY": f"is compressed with Snappy. {_UNPACK}",
    rb"\x78[\x01\x9c\xda]": f"is compressed with zlib. {_UNPACK}",
    rb"\x03[\x00\x05].{16}": f"has AWS Glue's prefix, which is not read. {_CONVERT}",
    rb"\x00{5}(?!\x00{4}).{4}": (
        f"has Apicurio's prefix, with an id of eight bytes, which is not read. {_APICURIO}"
    ),
    rb"\xc3\x01.{8}": f"is in Avro's single-object encoding, which is not read. {_CONVERT}",
    rb"Obj\x01": f"is a whole Avro container file, which is not read from Kafka. {_CONVERT}",
    rb"\xac\xed\x00\x05": f"is a serialized Java object, which is not read. {_CONVERT}",
    rb"\xff\xfe[\[{]\x00|\xfe\xff\x00[\[{]|\{\x00[\s\"]\x00|\x00\{\x00[\s\"]": (
        f"is JSON in UTF-16, and only UTF-8 is read. {_CONVERT}"
    ),
    rb"\s*<[?\w].*>\s*$": f"is XML, which is not read. {_CONVERT}",
}
_FRAMED = re.compile(rb"\x00[\x00-\x7f].{3}", re.DOTALL)


def format_setting(side: str, name: str) -> Setting:
    """Returns the setting that reads the "key" or the "value" in this format."""
    return Setting(f"{side}_format", name)


def name_format(payload: bytes, side: str) -> str | None:
    """What a key or value that could not be read is, if it has the marks of a known format."""
    for signature, description in _SIGNATURES.items():
        if re.match(signature, payload, re.DOTALL):
            return description.format(side=side)
    if payload and payload[0] in MAPS:
        try:
            decode_msgpack(payload)
        except Exception:  # noqa: BLE001  Whatever the failure, it is something else.
            return None
        return f"is MessagePack; {format_setting(side, 'msgpack')} reads it"
    return None


def name_headers(names: Sequence[str], side: str) -> str | None:
    """What a key or value that could not be read is, if its record has Apicurio's headers."""
    for name in (f"apicurio.{side}.globalId", f"apicurio.{side}.contentId"):
        if name in names:
            return f"names its schema in Apicurio's header {name}, which is not read. {_APICURIO}"
    return None


def name_unmarked(payload: bytes, side: str, *, has_registry: bool) -> str | None:
    """What a key or value may be that has no known marks, and does not even start as JSON does."""
    if not payload or re.match(rb'\s*(?:\{\s*"|\[\s*[\[{"\d])', payload):
        return None
    as_text = ""
    if side == "value" and is_utf8(payload) and not re.search(rb"[\x00-\x08]", payload):
        if pc.match_substring_regex(payload.decode().rstrip(), access_log.EXPRESSION).as_py():
            return f"is a line of an access log, which {Setting('pattern', access_log.NAME)} reads"
        as_text = f"If it is text, {Setting('pattern', ...)} names its fields. "
    also = f" with {format_setting(side, 'avro')}" if side == "key" else ""
    registry = Setting("schema_registry", ...)
    header = (
        "" if has_registry else f"If the header {id_header(side)} has one, {registry} reads it. "
    )
    return (
        f"is not JSON with fields, and does not start with a schema's id. {as_text}{header}"
        f"If it is Avro with no id, {Setting('avro_schema', ...)}{also} reads it. "
        f"@{side} counts any {side} whole"
    )


def other_reading(payloads: Sequence[bytes], side: str) -> str | None:
    """Advice, if keys or values that are counted as their bytes all look like something else."""
    if all(map(_is_connect_envelope, payloads)):
        return (
            f"The {side}s are in Kafka Connect's JSON envelope, and each is counted with its "
            f"schema. To count them without it, use {Setting('fields', [f'@{side}.payload'])}."
        )
    readings = {}
    if are_integers(payloads):
        readings["big-endian integers"] = str(format_setting(side, "int"))
    if all(_FRAMED.match(each) and any(each[1:5]) and len(each) > 5 for each in payloads):
        readings["Schema Registry's records"] = (
            f"{format_setting(side, 'avro')}, protobuf or json, "
            f"with {Setting('schema_registry', ...)}"
        )
    if not readings:
        return None
    return (
        f"The {side}s are counted as their bytes, and look like {' or '.join(readings)}. "
        f"To decode them, use {', or '.join(readings.values())}."
    )


def are_integers(payloads: Sequence[bytes]) -> bool:
    """Whether these look as Java's serializers write integers that are not huge."""
    same_size = {len(each) for each in payloads} in ({2}, {4}, {8})
    return same_size and all(each[0] in (0x00, 0xFF) for each in payloads)


def _is_connect_envelope(payload: bytes) -> bool:
    record = opened(payload) if b'"payload"' in payload else None
    return isinstance(record, dict) and record.keys() == {"schema", "payload"}
