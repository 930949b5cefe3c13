"""A *piece* is the rows of one table in one part of a population. They are read only when they are asked for.

It is made of *layers* that lie side by side. A step that adds columns lays one more over those that it was given.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from fastpop.arrays import Flags
from fastpop.errors import InputError
from fastpop.tables.columns import joined
from fastpop.tables.inputs import frame_checksum
from fastpop.tables.output import has_large_dictionary, to_frame
from fastpop.threads import in_threads


class Layer(Protocol):
    @property
    def column_names(self) -> list[str]: ...

    def __len__(self) -> int: ...

    def select(self, names: list[str], /) -> pa.Table:
        """Read one column or more."""


class StoredRows:
    """Rows in a file, which must stay as it was when this was made."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._state = self._present_state()

    def _present_state(self) -> tuple[int, int] | None:
        status = self.path.stat() if self.path.is_file() else None
        return status and (status.st_size, status.st_mtime_ns)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
            if self._present_state() != self._state:
                raise OSError("it has changed since the run began")
        except (OSError, pa.ArrowException) as error:
            fault = "has been removed" if isinstance(error, FileNotFoundError) else f"is damaged ({error})"
            raise InputError(
                f"{self.path} {fault}. Run the project again. On a cluster, every worker needs that file."
            ) from None


class ParquetRows(StoredRows):
    """Some row groups of a file, or else all. One that ``is_own`` is a whole part, just as fastpop wrote it."""

    def __init__(self, path: Path, row_groups: Sequence[int] | None = None, *, is_own: bool = False) -> None:
        super().__init__(path)
        self.row_groups = row_groups
        self.is_own = is_own

    def _groups_in(self, file: pyarrow.parquet.ParquetFile) -> Sequence[int]:
        return range(file.num_row_groups) if self.row_groups is None else self.row_groups

    @cached_property
    def _footer(self) -> tuple[list[str], int]:
        with self.reading(), open_parquet(self.path) as file:
            return file.schema_arrow.names, sum(file.metadata.row_group(i).num_rows for i in self._groups_in(file))

    @property
    def column_names(self) -> list[str]:
        return self._footer[0]

    def __len__(self) -> int:
        return self._footer[1]

    def select(self, names: list[str], /) -> pa.Table:
        with self.reading(), open_parquet(self.path) as file:
            return file.read_row_groups(self._groups_in(file), names, use_threads=False).select(names)


def open_parquet(path: Path) -> pyarrow.parquet.ParquetFile:
    """Reading ahead on other threads is made for distant stores, and doubles the time of a small local file."""
    return pyarrow.parquet.ParquetFile(path, pre_buffer=False)


@dataclass(frozen=True)
class _Selection:
    piece: "Piece"
    sources: Mapping[str, str]  # each column, with its name in the piece
    rows: Flags | slice

    @property
    def column_names(self) -> list[str]:
        return list(self.sources)

    def __len__(self) -> int:
        return (
            len(range(len(self.piece))[self.rows]) if isinstance(self.rows, slice) else int(np.count_nonzero(self.rows))
        )

    def select(self, names: list[str], /) -> pa.Table:
        table = self.piece.select([self.sources[name] for name in names]).rename_columns(names)
        return table[self.rows] if isinstance(self.rows, slice) else table.filter(self.rows)


class Piece:
    """A column of a later layer takes the place of one that has its name."""

    def __init__(self, *layers: Layer) -> None:
        self.layers = layers

    @cached_property
    def holders(self) -> dict[str, int]:
        """The layer of each column."""
        return {name: number for number, layer in enumerate(self.layers) for name in layer.column_names}

    @property
    def column_names(self) -> list[str]:
        return list(self.holders)

    @property
    def paths(self) -> list[Path]:
        return [layer.path for layer in self.layers if isinstance(layer, StoredRows)]

    @cached_property
    def _rows(self) -> int:
        return len(self.layers[-1])

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.select([name])[name]

    def select(self, names: list[str], /) -> pa.Table:
        if len(self.layers) == 1:
            return self.layers[0].select(names)
        tables = {
            number: self.layers[number].select([name for name in names if self.holders[name] == number])
            for number in {self.holders[name] for name in names}
        }
        schema = pa.schema([tables[self.holders[name]].schema.field(name) for name in names])
        return pa.Table.from_arrays([tables[self.holders[name]][name] for name in names], schema=schema)

    def table(self) -> pa.Table:
        return with_own_labels(self.select(self.column_names))

    def with_columns(self, columns: Mapping[str, pa.Array | pa.ChunkedArray]) -> "Piece":
        return Piece(*self.layers, pa.table(columns)) if columns else self

    def renamed(self, sources: Mapping[str, str]) -> "Piece":
        """Keep only these columns. Each is given with the name that it has now."""
        return Piece(_Selection(self, sources, slice(None)))

    def only(self, rows: Flags | slice) -> "Piece":
        return Piece(_Selection(self, {name: name for name in self.holders}, rows))


def with_own_labels(table: pa.Table) -> pa.Table:
    """Rows that were cut from a table share its dictionaries, which each of their files would store whole."""
    for position, column in enumerate(table.columns):
        if column.num_chunks and has_large_dictionary(column.chunk(0)):
            values = joined(column)
            used = pc.dictionary_encode(values.indices)
            own = pa.DictionaryArray.from_arrays(used.indices, values.dictionary.take(used.dictionary), safe=False)
            table = table.set_column(position, table.schema.field(position).with_type(own.type), own)
    return table


def joined_pieces(pieces: Sequence[Piece]) -> pa.Table:
    tables = in_threads(lambda piece: piece.select(piece.column_names), pieces)
    return pa.concat_tables(tables, promote_options="permissive")


def checksum_of(pieces: Sequence[Piece]) -> str:
    digest = hashlib.sha256()
    for layer in (layer for piece in pieces for layer in piece.layers):
        digest.update(frame_checksum(to_frame(layer.select(layer.column_names))).encode())
    return digest.hexdigest()
