"""The cache of compiled kernels. Whatever goes wrong with it, the kernel is compiled again.

This builds on numba's internals, so ``pyproject.toml`` allows only the versions of numba that are tested.
"""

import os
import pickle
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class _CheckedFiles(IndexDataCacheFile):
    """Damaged machine code would still load, and then crash the process."""

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (zlib.crc32(content), key, content))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        if stored is None:
            return None
        checksum, own_key, content = stored  # two processes that save at once may have taken one file name
        return pickle.loads(content) if own_key == key and zlib.crc32(content) == checksum else None


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = users_folder
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would import all of its compiler first. Running a kernel needs only the runtime."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            self._save_overload(sig, data)


@cache
def cache_folder(name: str) -> Path | None:
    """Return the first folder of this name that can be written, with all that is in it."""
    for root in _candidate_roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            for folder in (root / name, *filter(Path.is_dir, (root / name).iterdir())):
                _probe(folder)
            return root / name
    return None


def _candidate_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parents[1] / "__pycache__"
    from platformdirs import user_cache_path

    yield user_cache_path("fastpop")


def _probe(folder: Path) -> None:
    """Try once. In a protected folder on Windows, ``tempfile`` tries other names for hours."""
    path = folder / f"probe-{uuid.uuid4().hex}"
    path.touch(exist_ok=False)
    path.unlink()
