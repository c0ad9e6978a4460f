"""Profile, the default sketch: its parts, its report, and the comparison of two."""

from importlib import import_module


def __getattr__(name: str) -> object:
    """Returns Profile, which older pickles import from this module."""
    if name != "Profile":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.sketch").Profile
