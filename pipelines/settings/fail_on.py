"""--fail-on: exit status 3 for the findings that a script must notice."""

import sys
from collections.abc import Iterable, Sequence

from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms.errors import UsageError


class FailOn:
    """Refuses at once any wanted kind that is not among the command's `kinds`."""

    def __init__(self, wanted: Sequence[str], kinds: Sequence[str]) -> None:
        self._wanted = [kind.lower() for kind in wanted]
        for kind in self._wanted:
            if kind not in (*kinds, "any"):
                raise UsageError(f"--fail-on {kind!r} must be one of {', '.join(kinds)}, or any")

    def exit_if_among(self, found: Iterable[str]) -> None:
        if failing := sorted({k for k in found if k in self._wanted or "any" in self._wanted}):
            say(f"--fail-on: found {', '.join(failing)}")
            sys.exit(3)
