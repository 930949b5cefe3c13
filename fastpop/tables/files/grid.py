"""A file's cells as text, before it is known which rows are the table."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags, without_unused


class TextColumn(NamedTuple):
    """A column. Work on its distinct values is quicker than work on its rows."""

    codes: Codes
    values: pa.Array  # without padding; null for an empty cell

    @classmethod
    def of(cls, column: pa.Array) -> "TextColumn":
        coded = pc.dictionary_encode(column)
        values = pc.utf8_trim_whitespace(coded.dictionary)
        return cls(coded.indices.to_numpy(), pc.if_else(pc.equal(values, ""), None, values))

    def text(self, row: int) -> str:
        return str(self.values[self.codes[row]].as_py() or "")

    def filled(self) -> Flags:
        if not self.values.null_count:
            return np.ones(len(self.codes), bool)
        return np.asarray(self.values.is_valid().to_numpy(zero_copy_only=False)[self.codes])

    def rows(self, rows: Array | slice) -> "TextColumn":
        """Keep these rows, and only their values."""
        codes, is_used = without_unused(self.codes[rows], len(self.values))
        return TextColumn(codes, self.values.filter(pa.array(is_used)))


class Grid(NamedTuple):
    columns: list[TextColumn]
    separator: str
    lengths: Array | None = None  # the fields of each row, where they differ
    is_partial: bool = False  # some columns were not read, so a row that looks empty may not be

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], separator: str) -> "Grid":
        columns = [TextColumn.of(pa.array(column, pa.large_string())) for column in zip_longest(*rows, fillvalue="")]
        return cls(columns, separator, np.fromiter(map(len, rows), np.int64, len(rows)))

    def row(self, row: int) -> list[str]:
        return [column.text(row) for column in self.columns]
