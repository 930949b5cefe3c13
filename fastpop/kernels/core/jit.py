"""Owns the compiler options and the cache of compiled kernels."""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from fastpop.kernels.core.caching import KernelCache
from fastpop.kernels.core.compilers import HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
KERNELS = Path(__file__).parents[1]
# Makes a code as wide as other positions, so that a helper which takes either is compiled once.
wide = cast(Callable[[Any], int], np.int64)
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
HELPER_OPTIONS = OPTIONS | {"_nrt": False, "pipeline_class": HelperCompiler}


def kernel(function: Function) -> Function:
    """Compile on first call, without the GIL, and cache the result where a folder can be written."""
    compiled = numba.njit(nogil=True, pipeline_class=KernelCompiler, **OPTIONS)(function)
    module = function.__module__.removeprefix("fastpop.kernels.")
    if hasattr(compiled, "_cache"):  # which it lacks under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(f"{module}.{function.__name__}", _digest(module))
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. It counts no references, so may neither make nor return an array."""
    return cast(Function, register_jitable(**HELPER_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Mark a helper of an inner loop. A call would copy every field of every array in its tuples."""
    return cast(Function, register_jitable(forceinline=True, **HELPER_OPTIONS)(function))


@cache
def on_first_compile(announce: Callable[[], None]) -> Callable[[], None]:
    """Call ``announce`` once, if a kernel turns out not to be in the cache. Return a function that calls that off."""
    once = cache(announce)

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            pass

    listener = Listener()
    event.register("numba:compile", listener)
    return partial(event.unregister, "numba:compile", listener)


@cache
def _digest(module: str) -> str:
    source = KERNELS.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from fastpop\.kernels\.([\w.]+) import", source, re.MULTILINE)
    parts = [_digest(name.decode()) for name in imported], numba.config.BOUNDSCHECK, str(numba.config.OPT)
    return hashlib.sha256(source + repr(parts).encode()).hexdigest()[:16]
