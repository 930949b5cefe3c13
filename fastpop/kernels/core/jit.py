"""Owns the compiler, its options, and the cache of compiled kernels."""

import gc
import hashlib
import re
from collections.abc import Callable
from copy import copy
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from fastpop.kernels.core.caching import KernelCache

_COMPILED: dict[Any, Any] = {}  # by function and the types of its arguments


# numba's compiler, less the work that a kernel has no use for.
#
# numba optimises each function and makes machine code of it, and then does both again within every caller. It also
# compiles a function anew for each set of options that its callers have. A helper is never called from Python, so here
# it is only linked, and becomes machine code within its kernel. This overrides private steps of numba's, so
# ``pyproject.toml`` allows only versions that are tested.


class _LinkedLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Each function has been tidied by itself. The rest waits until the kernel has them all."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """There is no machine code to point to."""
        self._ensure_finalized()
        return 0


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Python's collector would spend a sixth of the time on the compiler's objects, nearly all of them in use."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        key = function, tuple(self.state.args)
        if key not in _COMPILED:
            generator = copy(self.state.targetctx.codegen())
            generator.set_env = lambda *_: None  # which would write into the machine code
            self.state.library = _LinkedLibrary(generator, function.__qualname__)
            _COMPILED[key] = super().compile_extra(function)
        compiled = _COMPILED[key]
        return compiled._replace(metadata=compiled.metadata | {"timers": {}})  # which numba fills only once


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
    parts = [_digest(name.decode()) for name in imported]
    return hashlib.sha256(source + repr(parts).encode()).hexdigest()[:16]
