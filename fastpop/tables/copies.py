"""A table of copied rows that has not been written out. A file can be made from it without ever doing so."""

from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, plain
from fastpop.tables.output import dense_table, in_output_form, take_rows


class Copies:
    """Attributes
    ----------
    new : the leading columns, which are not copies, such as identifiers and zones.
    originals : the other columns, with each row that is copied once.
    positions : (rows) the row of the originals that each is a copy of.
    """

    def __init__(
        self,
        new: Mapping[str, Array | pa.Array],
        originals: Mapping[str, pa.Array],
        positions: Codes,
        gappy: Collection[str],
    ) -> None:
        """Only the ``gappy`` columns can have nulls, here or in another part of the table."""
        self.new = dense_table(new, ())
        self.originals = dense_table({name: in_output_form(values) for name, values in originals.items()}, gappy)
        self.positions = plain(positions, np.int32)
        self.schema = pa.schema([*self.new.schema, *self.originals.schema])

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def column_names(self) -> list[str]:
        return list(self.schema.names)

    def __getitem__(self, name: str) -> pa.Array | pa.ChunkedArray:
        if name in self.new.column_names:
            return self.new[name]
        return take_rows(self.originals[name].chunk(0), self.positions)

    def table(self) -> pa.Table:
        return pa.Table.from_arrays([self[name] for name in self.column_names], schema=self.schema)
