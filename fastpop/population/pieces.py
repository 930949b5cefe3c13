"""A *piece* is the rows of one table in one part of a population. They are read only when they are asked for.

It is made of *layers* that lie side by side. A step that adds columns lays one more over those that it was given.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from fastpop.arrays import Array, Flags, Ints, offsets
from fastpop.errors import InputError
from fastpop.tables.columns import Narrow, for_output, is_compound, is_text, joined, narrow_type
from fastpop.tables.inputs import frame_checksum
from fastpop.tables.output import has_large_dictionary, to_frame
from fastpop.tables.table import Table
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


# A table that stays in its pieces. Only the columns that are asked for are gathered, in as few bytes as they need.


WITH_GAPS = {pa.int8(): pd.Int8Dtype(), pa.int16(): pd.Int16Dtype(), pa.int32(): pd.Int32Dtype()}


@dataclass(frozen=True, kw_only=True)
class PartedTable(Table):
    """A column is read from the pieces each time that it is asked for. There is one piece at least."""

    pieces: Sequence[Piece]

    @classmethod
    def of(cls, pieces: Sequence[Piece], like: Table) -> "PartedTable":
        """The name, and all that is known of the rows, are those of ``like``."""
        return cls(_index_of(pieces), **_known_of(like), pieces=pieces)

    @cached_property
    def starts(self) -> Ints:
        return offsets(list(map(len, self.pieces)))

    @property
    def runs(self) -> list[slice]:
        """The rows of each piece."""
        return [slice(first, end) for first, end in pairwise(self.starts.tolist())]

    def _with_pieces(self, pieces: Iterable[Piece]) -> Self:
        pieces = list(pieces)
        return replace(self, held=_index_of(pieces), pieces=pieces)

    @property
    def frame(self) -> pd.DataFrame:
        return to_frame(joined_pieces(self.pieces))

    @property
    def headers(self) -> list[str]:
        return self.pieces[0].column_names

    def narrow(self, header: str) -> Narrow:
        def read(piece: Piece) -> tuple[pa.Table, bool]:
            column = piece[header]
            return pa.table({header: _narrowed(_coded(column))}), column.type == pa.int64()

        tables, were_wide = zip(*in_threads(read, self.pieces), strict=True)
        table = pa.concat_tables(tables, promote_options="permissive")
        if table[0].null_count and table[0].type in WITH_GAPS:
            return Narrow(table[0].to_pandas(types_mapper=WITH_GAPS.get).rename(header), all(were_wide))
        return Narrow(to_frame(table)[header], all(were_wide))

    def gathered(self, headers: Sequence[str]) -> pd.DataFrame:
        """Read some columns in one pass. Text is categorical."""

        def read(piece: Piece) -> pa.Table:
            return pa.table(list(map(_coded, piece.select(list(headers)).columns)), names=list(headers))

        if not headers:
            return _index_of(self.pieces)
        return to_frame(pa.concat_tables(in_threads(read, self.pieces), promote_options="permissive"))

    def distinct(self, header: str) -> pd.Series:
        """Return a column with each value once in a piece, which is quicker to encode than all of it."""

        def read(piece: Piece) -> pa.Table:
            column = _coded(piece[header])
            return pa.table({header: column if is_compound(column.type) else pc.unique(column)})

        return to_frame(pa.concat_tables(in_threads(read, self.pieces), promote_options="permissive"))[header]

    def last_value(self, header: str) -> object:
        return self.with_run(slice(len(self) - 1, len(self))).column(header).iloc[0]

    def with_column(self, header: str, column: pd.Series) -> Self:
        values = for_output(column)
        return self._with_pieces(
            piece.with_columns({header: values[run]}) for piece, run in zip(self.pieces, self.runs, strict=True)
        )

    def with_only(self, headers: Sequence[str]) -> Self:
        return self._with_pieces(piece.renamed({header: header for header in headers}) for piece in self.pieces)

    def without(self, headers: Iterable[str]) -> Self:
        dropped = set(headers)
        return self.with_only([header for header in self.headers if header not in dropped]) if dropped else self

    def with_headers(self, headers: Sequence[str]) -> Self:
        sources = dict(zip(headers, self.headers, strict=True))
        return self._with_pieces(piece.renamed(sources) for piece in self.pieces)

    def with_rows(self, kept: Array) -> Self:
        """There are as many pieces as before."""
        marks: Flags = np.asarray(kept, bool)
        return self._with_pieces(piece.only(marks[run]) for piece, run in zip(self.pieces, self.runs, strict=True))

    def with_run(self, rows: slice) -> Self:
        """Only the pieces that have some of the rows are kept."""
        first = min(int(self.starts.searchsorted(rows.start, "right")), len(self.pieces)) - 1
        end = max(int(self.starts.searchsorted(rows.stop)), first + 1)
        return self._with_pieces(
            piece.only(slice(max(rows.start - start, 0), rows.stop - start))
            for piece, start in zip(self.pieces[first:end], self.starts[first:end].tolist(), strict=True)
        )

    def whole(self) -> Table:
        """Return all of it in memory, with the types that it was made with."""
        return Table(self.frame, **_known_of(self))


def _known_of(table: Table) -> dict[str, Any]:
    return {field.name: getattr(table, field.name) for field in fields(Table) if field.name != "held"}


def _index_of(pieces: Sequence[Piece]) -> pd.DataFrame:
    return pd.DataFrame(index=pd.RangeIndex(sum(map(len, pieces))))


def _coded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text gets a dictionary. All dictionaries have one type of code, so that they can be joined."""
    if is_text(column):
        return pc.dictionary_encode(column.cast(pa.string()))
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered))
    return column


def _narrowed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type != pa.int64():
        return column
    ends = [end or 0 for end in pc.min_max(column).as_py().values()]
    return column.cast(pa.from_numpy_dtype(narrow_type(np.array(ends))), safe=False)
