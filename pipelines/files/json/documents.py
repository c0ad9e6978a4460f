"""Telling JSON Lines from text that is not JSON, and from JSON of other shapes."""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import msgspec

from beam_moments.pipelines.files.json.indented import RUN_TOGETHER
from beam_moments.pipelines.files.lines import TOO_LONG, TOO_LONG_REASON
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.paths import is_index
from beam_moments.transforms.errors import RunError

_SAMPLE_BYTES = 65_536
_PANDAS = 'Write it with to_json(orient="records", lines=True), or as Parquet.'


def looks_like_json(name: str, first: bytes, head: bytes) -> bool:
    """Whether a file starts as JSON does, or most of its first lines do."""
    sample = _start(first, head)
    lines = [line.lstrip() for line in sample.split(b"\n")[:50] if line.strip()]
    objects = sum(line.startswith(b'{"') and b":" in line for line in lines[1:])
    if re.match(rb'\s*(?:\[\s*)?\{\s*(?:"|\}|$)', sample) or 2 * objects >= max(len(lines), 1):
        return True
    named_so = {".jsonl", ".ndjson", ".json"} & set(PurePath(name.lower()).suffixes[-2:])
    # A file that is being written, or was cut from another, may hold half a line.
    if named_so and (b"{" in sample[:4096] or len(lines) == 1):
        return True
    return _is_array(first, sample)


def check_records_are_lines(name: str, first: bytes, head: bytes, paths: Sequence[str]) -> None:
    """Refuses a JSON document, whose lines would be counted wrongly or not at all."""
    sample, is_cut = _start(first, head), first.lstrip().startswith(TOO_LONG)
    if re.match(rb"\s*\[\s*\{", sample):
        is_array = not re.search(rb'\}[ \t]*\n\{"', sample)
    else:
        is_array = _is_array(first, sample) and b'\n{"' not in sample
    into_lists = any(it.startswith("[]") or is_index(it.partition(".")[0]) for it in paths)
    if is_array and not (into_lists and isinstance(_first_value(first), list)):
        size = f" on one line, which is {TOO_LONG_REASON}" if is_cut else ", not JSON Lines"
        each = "--records '[]' counts each element as a record."
        raise RunError(f"{name} is a JSON array{size}. {each} {_with_jq('.[]')}")
    if re.match(rb'\s*\{\s*"(?:[^"\\]|\\.)*"\s*:\s*\{\s*"\d+"\s*:', sample) and (
        is_cut or re.match(rb"\s*\{[ \t]*\n", sample)
    ):
        raise RunError(f"{name} is one JSON object that holds a whole table. {_PANDAS}")
    if re.match(rb'\s*\{[ \t]*\n\s*"', sample):
        each = "If it holds a list of records, name that with --records PATH."
        raise RunError(f"{name} is indented JSON, not JSON Lines. {each} {_with_jq('.')}")
    if all(map(RUN_TOGETHER.search, sample.strip().split(b"\n"))):
        raise RunError(f"{name} has JSON objects with no line end between them. {_with_jq('.')}")


def check_only_record(
    name: str, text: bytes, paths: Sequence[str], warnings: InputWarnings
) -> None:
    """Refuses, or warns of, a one-line file whose whole table would count as one record."""
    record = _first_value(text)
    if not isinstance(record, dict) or not record:
        return
    # Asking for a nested field shows that the user means it to be one record.
    whole = [path for path in paths if isinstance(record.get(path), dict | list)]
    within = any(re.split(r"[.\[]", path)[0] in record for path in paths if path not in whole)
    if not within and _is_pandas_table(record):
        raise RunError(f"{name} is one JSON object that holds a whole table. {_PANDAS}")
    if whole:
        each = (
            f"--field '{whole[0]}[]' counts its elements, and --records makes each a record. "
        ) * isinstance(record[whole[0]], list)
        warnings.warn(
            "one record",
            f"{name} is one record, so all of {whole[0]!r} is one key. "
            f"{each}If the file holds a table, put one object on each line.",
        )


def _is_pandas_table(record: dict[str, Any]) -> bool:
    """In the shapes that pandas calls columns, index, split and table."""
    if set(record) in ({"columns", "index", "data"}, {"columns", "data"}, {"schema", "data"}):
        return isinstance(record["data"], list)
    if not all(isinstance(value, dict) and value for value in record.values()):
        return False
    labels = [list(value) for value in record.values()]
    if any(each != labels[0] for each in labels):
        return False
    numbered = (all(name[:1].isdigit() for name in names) for names in (labels[0], record))
    return (len(labels) > 1 and len(labels[0]) > 1) or any(numbered)


def _is_array(first: bytes, sample: bytes) -> bool:
    if first.lstrip().startswith(TOO_LONG):
        return re.match(rb'\s*\[\s*[\[{"\d-]', sample) is not None
    if re.match(rb'\s*\[[ \t]*\n\s*[\[{"\d-]', sample):
        return True
    return sample.lstrip().startswith(b"[") and isinstance(_first_value(first), list)


def _start(first: bytes, head: bytes) -> bytes:
    """The file's start as text. If its first line was too long to keep, only `head` has it."""
    if first.lstrip().startswith(TOO_LONG):
        return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return first[:_SAMPLE_BYTES]


def _first_value(text: bytes) -> Any:
    try:
        return msgspec.json.decode(text.lstrip().partition(b"\n")[0])
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return None


def _with_jq(program: str) -> str:
    return f"Put one object on each line: jq -c '{program}' FILE | beam-moments scan - ..."
