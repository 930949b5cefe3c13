"""numba's compiler, less the work that a kernel has no use for.

numba optimises each function and makes machine code of it, and then does both again within every caller. It also
compiles a function anew for each set of options that its callers have. A helper is never called from Python, so here it
is only linked, and becomes machine code within its kernel. This overrides private steps of numba's, so
``pyproject.toml`` allows only versions that are tested.
"""

import gc
from copy import copy
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_COMPILED: dict[Any, Any] = {}  # by function and the types of its arguments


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
