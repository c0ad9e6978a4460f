"""The decorator that compiles a hot loop and keeps the machine code between runs."""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

# What a full disk or a file cut short gives.
_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)


def kernel(function: _Function) -> _Function:
    """Compiles `function` on its first call. It runs without the GIL and checks no bounds.

    The code is cached in NUMBA_CACHE_DIR, beside the source or in the user's cache folder,
    whichever is first found writable. Where none is, each process compiles for itself.
    Loading a kernel that allocates an array imports much of numba, so callers pass theirs in.
    """
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True)(function)
    compiled._cache = _KernelCache(function)
    return cast(_Function, compiled)


class _KernelCache(NullCache):
    """What `cache=True` installs, except that it never fails a run and never goes stale.

    numba watches only a kernel's own file, though it also compiles in the kernels and constants
    that come from other files.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _files(self) -> Any:
        try:
            files = FunctionCache(self._function)
        except RuntimeError:  # numba found no writable folder.
            return NullCache()
        own_key = files._index_key
        inputs = hashlib.sha256(repr(_compiled_in(self._function, set())).encode()).hexdigest()
        files._index_key = lambda signature, codegen: (own_key(signature, codegen), inputs)
        return files

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own method first imports its whole compiler, which takes longer than all else
        # at start-up. Finished machine code needs only the runtime.
        if isinstance(self._files, FunctionCache):
            rtsys.initialize(context)
            try:
                return self._files._load_overload(signature, context)
            except _UNUSABLE:
                with contextlib.suppress(OSError):
                    self._files.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(*_UNUSABLE):
            self._files.save_overload(signature, compiled)


def _compiled_in(function: Any, seen: set[Any]) -> list[str]:
    """Describes the source files and constants that the function's machine code is made from."""
    if function in seen:
        return []
    seen.add(function)
    names = function.__code__.co_names
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [value for value in values if inspect.ismodule(value)]:
        if module.__name__.startswith("beam_moments."):
            values += [vars(module)[name] for name in names if name in vars(module)]
    found = [_file_digest(function.__code__.co_filename)]
    for value in values:
        if isinstance(value, int | float | tuple | np.generic):
            found.append(repr(value))
        elif inspect.isfunction(source := getattr(value, "__wrapped__", None)):
            found += _compiled_in(source, seen)
    return found


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
