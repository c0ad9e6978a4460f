"""Finds the files of rows that an argument names, among them the shards that Beam's sinks write."""

import glob
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from beam_moments.pipelines.files.paths import expand_paths
from beam_moments.transforms.errors import UsageError

# A streaming sink puts the window first: as [start, end), or with WriteToFiles as start-end-pane.
_WINDOW = r"-\[[^/]*\)|(?:-\d{4}-\d\d-\d\dT[\d:.]+){2}(?:-\d+)?"
_SHARD = re.compile(rf"({_WINDOW})?-\d{{5,}}-of-(\d{{5,}})(?=[^/]*$)")
_UNFINISHED = re.compile(r"(?:^|/)beam-temp-[^/]*[0-9a-f]{32}(?:/|$)")

_log = logging.getLogger(__name__)


def files_by_source(arguments: Sequence[str]) -> dict[str, str]:
    """Returns each file once, with the source of any MomentsRows in it: the argument as typed.

    Shards that are named one by one, as when the shell expands a glob, share a source.
    """
    globs = {argument: _SHARD.sub("-*", argument) for argument in arguments}
    named = Counter(globs.values())
    sources: dict[str, str] = {}
    for argument, pattern in globs.items():
        source = pattern if named[pattern] > 1 else argument
        if not _UNFINISHED.search(argument):
            for path in expand_paths(_shards_of(argument) or [argument]):
                sources.setdefault(path, source)
    finished = expand_paths(path for path in sources if not _UNFINISHED.search(path))
    if arguments and not finished:
        raise UsageError(f"{arguments[0]} has only Beam's temporary files. Has the job finished?")
    return {path: sources[path] for path in finished}


def warn_of_missing_shards(paths: Iterable[str]) -> None:
    found = Counter(
        (_SHARD.sub(r"\1-*-of-\2", path), int(shard[2]))
        for path in paths
        if (shard := _SHARD.search(path))
    )
    for (pattern, total), count in found.items():
        if count < total:
            _log.warning("reading only %d of the %d shards of %s", count, total, pattern)


def _shards_of(prefix: str) -> list[str]:
    """Returns the files that a sink wrote under this prefix, unless it is itself a file's name."""
    path = os.path.expanduser(prefix)  # noqa: PTH111  Path would respell the rest.
    found = [] if os.path.lexists(path) else glob.glob(f"{glob.escape(path)}-*")  # noqa: PTH207
    return sorted(each for each in found if _SHARD.match(each, len(path)))
