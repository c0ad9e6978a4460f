"""JSON Lines, as every command writes them."""

import sys
from collections.abc import Iterable

import msgspec

from beam_moments.transforms.text.names import printable_json


def json_lines(values: Iterable[object]) -> bytes:
    return printable_json(msgspec.json.Encoder().encode_lines(values))


def print_json(values: Iterable[object]) -> None:
    """Prints in UTF-8, whatever the locale."""
    sys.stdout.buffer.write(json_lines(values))
