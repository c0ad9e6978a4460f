"""Reads the text of settings files and schemas."""

import json
from pathlib import Path

from beam_moments.transforms.decoding.formats.schemas import compile_given_avro
from beam_moments.transforms.errors import UsageError

_MAX_SCHEMA_BYTES = 16 * 2**20


def read_text(path: str, what: str) -> str:
    """A small settings file, as UTF-8 or with any byte-order mark."""
    try:
        data = Path(path).read_bytes()
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise UsageError(f"cannot read the {what} {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UsageError(f"the {what} {path} is not UTF-8: save it as UTF-8") from None


def read_avro_schema(path: str) -> str:
    """The text of a schema file, such as `order.avsc`, once it has proved usable."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_SCHEMA_BYTES + 1)
        if len(data) > _MAX_SCHEMA_BYTES:
            raise ValueError("it is over 16 MiB")
        if data.startswith(b"Obj\x01"):
            raise ValueError("it is an Avro container file, not a schema's JSON")
        text = data.decode(json.detect_encoding(data))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"--avro-schema {path} cannot be read: {cause}.") from None
    compile_given_avro(text, f"--avro-schema {path}")
    return text
