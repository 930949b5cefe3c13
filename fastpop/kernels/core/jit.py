"""Owns the compiler options and the cache of compiled kernels."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
KERNELS = Path(__file__).parents[1]


class _QuickCache(FunctionCache):
    """numba imports all of its compiler before it loads a cached kernel. Running one needs only the runtime."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, OSError):  # should numba's internals change, take its own way
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def kernel(function: Function) -> Function:
    """Compile on first call, without the GIL, and cache the result where a folder can be written."""
    folder = _cache_folder()
    users_folder = numba.config.CACHE_DIR
    if folder:
        # numba looks only at the kernel's own file. The folder's name covers its callees and the settings.
        numba.config.CACHE_DIR = str(folder / _digest(function.__module__.removeprefix("fastpop.kernels.")))
    try:
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        compiled = numba.njit(cache=folder is not None, **options)(function)
        if folder and isinstance(getattr(compiled, "_cache", None), FunctionCache):
            compiled._cache = _QuickCache(function)
        return cast(Function, compiled)
    finally:
        numba.config.CACHE_DIR = users_folder


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. It counts no references, so may neither make nor return an array."""
    return cast(Function, register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True)(function))


def inlined(function: Function) -> Function:
    """Mark a helper of an inner loop. A call would copy every field of every array in its tuples."""
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, register_jitable(_nrt=False, **options)(function))


@cache
def on_first_compile(announce: Callable[[], None]) -> None:
    """Call ``announce`` once, if a kernel turns out not to be in the cache."""
    once = cache(announce)

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


@cache
def _digest(module: str) -> str:
    source = KERNELS.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from fastpop\.kernels\.([\w.]+) import", source, re.MULTILINE)
    parts = [_digest(name.decode()) for name in imported], numba.config.BOUNDSCHECK, str(numba.config.OPT)
    return hashlib.sha256(source + repr(parts).encode()).hexdigest()[:16]


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield KERNELS / "__pycache__"
    from platformdirs import user_cache_path

    yield user_cache_path("fastpop")


@cache
def _cache_folder() -> Path | None:
    for folder in _candidate_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None
