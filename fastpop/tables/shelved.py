"""Keeps a table's columns on disk until they are needed, so that a large sample need not be in memory."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import pandas as pd

from fastpop.arrays import Array, Flags
from fastpop.errors import InputError
from fastpop.tables.columns import Narrow, narrowed, stacked
from fastpop.tables.table import Table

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


class ShelvedColumn(NamedTuple):
    parts: list[Callable[[], Narrow]]  # whose rows follow each other
    kept: tuple[Flags, ...] = ()  # each marks some of the rows that the one before has left

    @classmethod
    def of(cls, column: pd.Series, shelf: Shelf) -> "ShelvedColumn":
        return cls([shelf.put(narrowed(column.reset_index(drop=True)))])

    @classmethod
    def joined(cls, columns: Sequence["ShelvedColumn"]) -> "ShelvedColumn":
        return cls([part for column in columns for part in column.parts])

    def fetch(self) -> Narrow:
        column = stacked([part() for part in self.parts])
        for kept in self.kept:
            column = column._replace(values=column.values[kept].reset_index(drop=True))
        return column


@dataclass(frozen=True, kw_only=True)
class ShelvedTable(Table):
    """A column is fetched from the shelf each time that it is asked for."""

    shelf: Shelf
    columns: Mapping[str, ShelvedColumn] = field(default_factory=dict)

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({header: self.column(header) for header in self.columns}, self.index)

    @property
    def headers(self) -> list[str]:
        return list(self.columns)

    def narrow(self, header: str) -> Narrow:
        column = self.columns[header].fetch()
        return column._replace(values=column.values.rename(header))

    def with_column(self, header: str, column: pd.Series) -> Self:
        return replace(self, columns={**self.columns, header: ShelvedColumn.of(column, self.shelf)})

    def without(self, headers: Iterable[str]) -> Self:
        dropped = set(headers)
        return replace(self, columns={name: column for name, column in self.columns.items() if name not in dropped})

    def with_headers(self, headers: Sequence[str]) -> Self:
        return replace(self, columns=dict(zip(headers, self.columns.values(), strict=True)))

    def with_rows(self, kept: Array) -> Self:
        columns = {name: column._replace(kept=(*column.kept, kept)) for name, column in self.columns.items()}
        return replace(super().with_rows(kept), columns=columns)
