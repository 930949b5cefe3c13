"""A table on a shelf, or in parts, answers as one in memory does."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from fastpop.population.pieces import PartedTable, Piece
from fastpop.tables.shelved import DiskShelf, ShelvedColumn, ShelvedTable
from fastpop.tables.table import Table

FRAME = pd.DataFrame({"id": [1, 2, 3], "weight": [0.5, 1.5, 2.5]})


def shelved():
    shelf = DiskShelf()
    columns = {name: ShelvedColumn.of(column, shelf) for name, column in FRAME.items()}
    return ShelvedTable(FRAME[[]], "the table", shelf=shelf, columns=columns)


def parted():
    rows = pa.table(FRAME)
    return PartedTable.of([Piece(rows[:1]), Piece(rows[1:])], Table(FRAME, "the table"))


@pytest.mark.parametrize("make", [shelved, parted])
def test_its_frame_has_every_column_after_any_change(make):
    def changed(table):
        table = table.with_rows(np.array([True, False, True])).with_column("size", pd.Series([4, 5]))
        return table.without(["id"]).with_headers(["w", "n"]).frame

    pd.testing.assert_frame_equal(changed(make()), changed(Table(FRAME, "the table")))
