"""Expected failures. The command line prints their message, which gives cause and remedy."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

_FULL = (errno.ENOSPC, errno.EDQUOT, "SQLITE_FULL")
# These have other causes too. SQLite reports an exceeded quota as a plain failure to write.
_PERHAPS_FULL = (
    errno.EFBIG,
    "SQLITE_CANTOPEN",
    "SQLITE_IOERR_WRITE",
    "SQLITE_IOERR_FSYNC",
    "SQLITE_IOERR_TRUNCATE",
)
_OTHER_TMPDIR = ", or point TMPDIR at a folder with more room"


class UsageError(Exception):
    """Bad usage or settings: exit status 2."""


class SettingsError(UsageError, ValueError):
    """Arguments of a transform that are wrong, alone or together."""


class RunError(Exception):
    """A run that cannot go on: exit status 1."""


@contextmanager
def needing_room(place: object = None, alternative: str = "") -> Iterator[None]:
    """Turns a full disk or quota into a RunError that says to free some space. Other errors pass.

    `place` is what is being written: by default, the file that the error names.
    """
    try:
        yield
    except Exception as error:
        code = getattr(error, "sqlite_errorname", None) or getattr(error, "errno", None)
        if code not in _FULL + _PERHAPS_FULL:
            raise
        place = place or getattr(error, "filename", None) or "a file"
        doubt = "" if code in _FULL else " if it or your quota is full"
        raise RunError(
            f"cannot write to {place}: {getattr(error, 'strerror', error)}. "
            f"Free some space on that disk{doubt}{alternative}."
        ) from None


@contextmanager
def writing_to(place: object, alternative: str = "") -> Iterator[None]:
    """As `needing_room`, but any other OSError becomes a RunError too."""
    try:
        with needing_room(place, alternative):
            yield
    except BrokenPipeError:
        # As after `| head`. The command line ends quietly.
        raise
    except OSError as error:
        raise RunError(f"cannot write to {place}: {error.strerror or error}") from None


@contextmanager
def writing_temporary_files() -> Iterator[None]:
    with writing_to(f"a temporary file in {temporary_folder()}", _OTHER_TMPDIR):
        yield


def temporary_folder() -> str:
    """Returns the folder for temporary files. Python passes over any that cannot take a byte."""
    try:
        return tempfile.gettempdir()
    except FileNotFoundError:
        raise RunError(
            f"cannot write to {os.environ.get('TMPDIR') or '/tmp'} or any other folder for "
            f"temporary files. Free some space there if it is full{_OTHER_TMPDIR}."
        ) from None
