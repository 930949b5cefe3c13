"""The store of compiled kernels, and which installs use which, so that the others can be removed.

An install *claims* a kernel that it loads or saves, by an empty file of that name in a folder of its own. A claim
lapses when the install is gone, no longer has that kernel, or has compiled it from other code. A kernel is named
``FUNCTION-CODE-FORM``, where the form stands for its arguments' types, the compiler's settings and the processor.
"""

import hashlib
import os
import pickle
import platform
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

INSTALLS = "installs"
PLACES = "places"  # in the folder of an install: the paths of its kernels' source and of its Python, a line each
SOURCE = Path(__file__).parents[1]
UNCLAIMED_SECONDS = 30 * 24 * 3600  # for which a kernel stays that was copied there, or that an older release uses


def claim(kernel: Path) -> None:
    places = os.fsencode(f"{SOURCE}\n{sys.prefix}")
    own = kernel.parent / INSTALLS / hashlib.sha256(places).hexdigest()[:16]
    if not (own / kernel.stem).exists():
        if not (own / PLACES).exists():
            own.mkdir(parents=True, exist_ok=True)
            (own / PLACES).write_bytes(places)
        (own / kernel.stem).touch()


def remove_unused(saved: Path) -> None:
    """Call this with a kernel that has just been saved and claimed. Only compiling makes the folder grow."""
    kept: set[str] = set()
    lapsed: set[str] = set()
    for install in (saved.parent / INSTALLS).iterdir():
        places = [Path(os.fsdecode(line)) for line in (install / PLACES).read_bytes().splitlines()]
        claims = {path.name for path in install.iterdir()} - {PLACES}
        if not all(place.exists() for place in places):
            lapsed |= claims
            shutil.rmtree(install)
            continue
        ended = (
            {name for name in claims if _has_lapsed(name, saved.stem)}
            if places == [SOURCE, Path(sys.prefix)]
            else set()
        )
        for name in ended:
            (install / name).unlink(missing_ok=True)
        kept, lapsed = kept | (claims - ended), lapsed | ended
    for kernel in saved.parent.glob(f"*{saved.suffix}"):
        if kernel.stem not in kept and (kernel.stem in lapsed or _idle_seconds(kernel) > UNCLAIMED_SECONDS):
            kernel.unlink(missing_ok=True)


def _has_lapsed(claimed: str, saved: str) -> bool:
    (function, code), (saved_function, saved_code) = claimed.split("-")[:2], saved.split("-")[:2]
    if function == saved_function:
        return code != saved_code
    *module, name = function.split(".")
    source = SOURCE.joinpath(*module).with_suffix(".py")
    return not source.is_file() or f"def {name}(".encode() not in source.read_bytes()


def _idle_seconds(kernel: Path) -> float:
    status = kernel.stat()
    return time.time() - max(status.st_atime, status.st_mtime)


# The store of compiled kernels. Whatever goes wrong with it, the kernel is compiled again.
#
# Each compiled form of a kernel is one file, whose name covers all that the machine code depends on: the source, the
# arguments' types, numba, Python and the processor. So code that does not fit is never opened, and a folder can be
# shared, copied or read-only. This builds on numba's internals, so ``pyproject.toml`` allows only versions that are
# tested.


SUFFIX = ".kernel"
CHECKSUM_BYTES = 4  # a CRC-32 leads each file, since damaged machine code would still load and then crash the process
NAME_DIGITS = 16  # of each hash, in a file's name
SHIPPED = Path(__file__).parents[1] / "compiled"  # the portable kernels of a wheel
MUST_SAVE: list[bool] = []  # not empty in a process whose only job is to fill the cache
# Kernels that another process is compiling: how their names start, and a function that tells whether it still runs.
AWAITED: dict[str, Callable[[], bool]] = {}
POLL_SECONDS = 0.02  # between two looks for such a kernel


class Processor(NamedTuple):
    name: str  # as LLVM has it
    features: frozenset[str]  # that its code needs, beyond those of its whole family


def portable_processor() -> Processor:
    """x86-64-v3 is nearly every such processor since 2015, and is about as quick as the host's own."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return Processor("generic", frozenset())
    needed = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"
    return Processor("x86-64-v3", frozenset(f"+{feature}" for feature in needed.split()))


def _runnable(target: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Return the targets whose code can run on this one, best first. One that the user has named stands alone."""
    triple, _, features = target
    portable = portable_processor()
    if numba.config.CPU_NAME or not portable.features <= set(features.split(",")):
        return [target]
    return [target, (triple, portable.name, "")]


class KernelCache(NullCache):
    """``digest`` covers the kernel's source, and that of its callees."""

    def __init__(self, name: str, digest: str) -> None:
        self.name = name
        self.digest = digest

    def _file_name(self, signature: Any, target: tuple[str, ...]) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        form = str(signature), target, numba.config.BOUNDSCHECK, str(numba.config.OPT)
        hashes = (
            hashlib.sha256(repr(key).encode()).hexdigest()[:NAME_DIGITS] for key in ((self.digest, versions), form)
        )
        return "-".join([self.name, *hashes]) + SUFFIX

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would import all of its compiler first. Running a kernel needs only the runtime."""
        while True:
            is_awaited = any(self.name.startswith(start) and runs() for start, runs in list(AWAITED.items()))
            found = self._load(sig, target_context)
            if found is not None or not is_awaited:
                return found
            time.sleep(POLL_SECONDS)

    def _load(self, sig: Any, target_context: Any) -> Any:
        names = [self._file_name(sig, target) for target in _runnable(target_context.codegen().magic_tuple())]
        for path in (root / name for name in names for root in _readable_roots()):
            with suppress(Exception):  # it is absent, or is a damaged pickle, which can raise anything
                stored = path.read_bytes()
                content = stored[CHECKSUM_BYTES:]
                if stored[:CHECKSUM_BYTES] == _checksum(content):
                    rtsys.initialize(target_context)
                    signature, compiled = pickle.loads(content)
                    if signature == sig:
                        if path.parent == writable_root():
                            with suppress(OSError):
                                claim(path)
                        return CompileResult._rebuild(target_context, *compiled)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        root = writable_root()
        if root is None or cres.library.has_dynamic_globals:  # whose addresses hold only in this process
            return
        draft = root / f"draft-{uuid.uuid4().hex}"
        with suppress(*() if MUST_SAVE else [Exception]):
            try:
                content = dumps((sig, cres._reduce()))
                draft.write_bytes(_checksum(content) + content)
                saved = draft.replace(root / self._file_name(sig, cres.codegen.magic_tuple()))
            finally:
                draft.unlink(missing_ok=True)
            with suppress(OSError):  # another process is doing the same
                claim(saved)
                remove_unused(saved)


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(CHECKSUM_BYTES)


@cache
def writable_root() -> Path | None:
    """Return the first folder that can be written."""
    for root in _candidate_roots():
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            _probe(root)
            return root
    return None


def _readable_roots() -> Iterator[Path]:
    """Of the folders that can be written only the first is read, so that a new NUMBA_CACHE_DIR is a fresh start."""
    yield from (root for root in _candidate_roots() if root == writable_root() or not os.access(root, os.W_OK))
    yield SHIPPED


def _candidate_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "fastpop"
    yield Path(__file__).parents[1] / "__pycache__" / "compiled"
    from platformdirs import user_cache_path

    yield user_cache_path("fastpop")


def _probe(folder: Path) -> None:
    """Try once. In a protected folder on Windows, ``tempfile`` tries other names for hours."""
    path = folder / f"probe-{uuid.uuid4().hex}"
    path.touch(exist_ok=False)
    path.unlink()
