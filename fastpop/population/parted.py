"""A table that stays in its pieces. Only the columns that are asked for are gathered, in as few bytes as they need."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Flags, Ints, offsets
from fastpop.population.pieces import Piece, joined_pieces
from fastpop.tables.columns import Narrow, for_output, is_compound, is_text, narrow_type
from fastpop.tables.output import to_frame
from fastpop.tables.table import Table
from fastpop.threads import in_threads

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
