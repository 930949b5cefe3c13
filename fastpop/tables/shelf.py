"""Keeps values on disk until they are needed, so that a large sample need not fit in memory."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

from fastpop.errors import InputError

Value = TypeVar("Value")
HELD_BYTES = 32_000_000  # a shelf with no more stays in memory, so that a small run needs no temporary folder


class Shelf(Protocol):
    def put(self, value: Value) -> Callable[[], Value]:
        """Return a function that fetches the value, on any thread. The shelf lasts as long as those do."""


class DiskShelf:
    """A temporary file that only this process can open. The system removes it however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(HELD_BYTES, prefix="fastpop-", buffering=0)  # noqa: SIM115
        self._end = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, value: Value) -> Callable[[], Value]:
        content = memoryview(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        with self._lock:
            start = self._end
            try:
                self._file.seek(start)
                while self._end < start + len(content):
                    self._end += self._file.write(content[self._end - start :])
            except OSError as error:
                raise InputError(
                    f"Cannot keep the sample in the temporary folder {tempfile.tempdir or ''} ({error.strerror}). "
                    "Make room there, or name another folder in the environment variable TMPDIR."
                ) from None
        return partial(self._fetch, start, len(content))

    def _fetch(self, start: int, size: int) -> Any:
        pieces = []
        with self._lock:
            self._file.seek(start)
            while piece := self._file.read(size):
                pieces.append(piece)
                size -= len(piece)
        return pickle.loads(b"".join(pieces))


class HeldShelf:
    """For a sample that is needed whole in any case, and so would gain nothing from the way to disk and back."""

    def put(self, value: Value) -> Callable[[], Value]:
        return lambda: value
