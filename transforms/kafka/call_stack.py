"""Detects Beam's in-process engines by the names of the modules in the call stack."""

import sys
from typing import Any

_IN_PROCESS_ENGINES = (
    "apache_beam.runners.portability.fn_api_runner",
    "apache_beam.runners.direct",
)


def refuse_engines_without_live_windows() -> None:
    """Raises RuntimeError on an in-process engine. DirectRunner picks one only at run time."""
    frame: Any = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_IN_PROCESS_ENGINES):
            raise RuntimeError(
                "a pipeline cannot follow a topic on Beam's in-process engines, where no "
                "window would ever close (DirectRunner falls back to them without Prism). "
                "Use Prism or Flink, or pass follow=False to read to the current end."
            )
        frame = frame.f_back
