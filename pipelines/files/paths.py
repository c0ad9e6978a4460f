"""From what the user typed to the files to read."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

from beam_moments.pipelines.files.table_formats import refuse_tables
from beam_moments.transforms.errors import UsageError

STANDARD_INPUT = "-"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# What Spark and Hadoop keep beside their output. A glob skips it, unless the glob names it.
_BOOKKEEPING = re.compile(
    r"(?:^|/)_(?:SUCCESS|(?:common_|spark_)?metadata|temporary|(?:started|committed)_\w+)(?:/|$)"
)


def expand_paths(patterns: Iterable[str]) -> list[str]:
    """The files, each once: in the order given, and by name within a glob or a folder."""
    files: dict[object, str] = {}
    paths = [path for pattern in patterns for path in _matches(pattern)]
    refuse_tables(path for path in paths if path != STANDARD_INPUT)
    for path in paths:
        files.setdefault(_identity(path), path)
    return list(files.values())


def partition_values(path: str) -> dict[str, str | None]:
    """The fields that Hive's folders, such as region=eu, give to every record of a file."""
    folders = () if path == STANDARD_INPUT else Path(os.path.abspath(path)).parent.parts  # noqa: PTH100  Links keep their names.
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(name): None if value in ("", _NULL_PARTITION) else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


def _matches(pattern: str) -> list[str]:
    if pattern == STANDARD_INPUT:
        return [pattern]
    path = os.path.expanduser(pattern)  # noqa: PTH111  Path would respell the rest.
    if os.path.isdir(path):  # noqa: PTH112  Path raises if the name is too long.
        # A large table is refused before its files are listed.
        refuse_tables([f"{path.rstrip('/')}/"])
        if files := list(_files_under(Path(path))):
            return files
        raise UsageError(f"The folder {pattern} has no files, other than hidden ones.")
    if os.path.lexists(path):
        return [path]
    found = sorted(glob.glob(path, recursive=True))  # noqa: PTH207  Path takes no absolute pattern.
    if not _BOOKKEEPING.search(path):
        found = [each for each in found if not _BOOKKEEPING.search(each)]
    files = [each for each in found if not Path(each).is_dir()]
    if files := files or [file for folder in found for file in _files_under(Path(folder))]:
        return files
    raise UsageError(f"No file matches {pattern}. Check the path; to read a topic, add -b BROKERS.")


def _files_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[str]:
    """Leaves out names that start with . or _, as Spark and pyarrow do."""
    if folder.resolve() in above:
        return
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise UsageError(f"Cannot read {folder}: {error.strerror}.") from None
    for entry in entries:
        if entry.name.startswith(".") or (entry.name.startswith("_") and "=" not in entry.name):
            continue
        if entry.is_dir():
            yield from _files_under(entry, (*above, folder.resolve()))
        else:
            yield str(entry)


def _identity(path: str) -> object:
    if path == STANDARD_INPUT:
        return path
    try:
        status = Path(path).stat()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    # Some network file systems give every file the inode 0.
    return (status.st_dev, status.st_ino) if status.st_ino else Path(path).resolve()
