"""Refuses the files of Delta Lake, Iceberg and Hudi tables, which also hold deleted rows."""

# ruff: noqa: PTH100, PTH114, PTH120, PTH207  Path objects would be slow for many files.

import glob
import os
import re
from collections.abc import Iterable

from beam_moments.transforms.errors import UsageError

# For each kind, a glob, and what the name that it finds must be.
_MARKERS = {
    "a Delta Lake": ("_delta_log", ".*"),
    "an Iceberg": (
        "metadata/*.metadata.json*",
        r"metadata/(v?\d+|(\d+-)?[0-9a-f-]{32,36})(\.gz)?\.metadata\.json(\.gz)?",
    ),
    "a Hudi": (".hoodie", ".*"),
}


def refuse_tables(paths: Iterable[str]) -> None:
    """Looks once in each folder above these paths, both as they are written and as links lead."""
    folders: dict[str, str] = {}
    for path in paths:
        folders.setdefault(os.path.dirname(path), path)
        if os.path.islink(path):
            folders.setdefault(os.path.dirname(os.path.realpath(path)), path)
    cleared: set[str] = set()
    for start, path in folders.items():
        for folder in (os.path.abspath(start), os.path.realpath(start)):
            while folder not in cleared:
                _refuse_table(folder, path)
                cleared.add(folder)
                folder = os.path.dirname(folder)


def _refuse_table(folder: str, path: str) -> None:
    for kind, (marker, name) in _MARKERS.items():
        if any(re.fullmatch(name, found) for found in glob.iglob(marker, root_dir=folder)):
            raise UsageError(
                f"Cannot count {path}: {folder} is {kind} table, whose files also hold deleted "
                "and replaced rows. Export the table as Parquet, to a folder outside it."
            )
