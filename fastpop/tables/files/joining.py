"""Makes one table of the files whose rows follow each other: in memory, or on a shelf."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Codes, first_of
from fastpop.errors import InputError
from fastpop.tables.files.grid import TextColumn, typed_values
from fastpop.tables.files.options import File, Wanted
from fastpop.tables.files.restating import restated, without_marks
from fastpop.tables.output import to_frame
from fastpop.tables.readings import Reading
from fastpop.tables.shelved import Shelf, ShelvedColumn, ShelvedTable
from fastpop.tables.table import Table


class UntypedTable(NamedTuple):
    """A file of text, or a sheet. Its columns get their types once all files are read."""

    values: dict[str, pa.Array]  # each column's distinct ones
    codes: dict[str, Callable[[], Codes]]
    rows: int
    separator: str

    @classmethod
    def of(cls, columns: dict[str, TextColumn], separator: str, shelf: Shelf | None) -> "UntypedTable":
        def held(column: TextColumn) -> Callable[[], Codes]:
            if shelf is None:
                return column.codes.view
            return shelf.put(column.codes.astype(np.min_scalar_type(len(column.values))))

        rows = max((len(column.codes) for column in columns.values()), default=0)
        values = {name: column.values for name, column in columns.items()}
        return cls(values, {name: held(column) for name, column in columns.items()}, rows, separator)

    @property
    def headers(self) -> list[str]:
        return list(self.values)


def as_part(frames: Iterable[pd.DataFrame], name: str, shelf: Shelf | None) -> Table:
    """Take one file's columns. They may come a few at a time if they go on a shelf."""
    if shelf is None:
        (frame,) = frames
        return Table(frame, name)
    columns: dict[str, ShelvedColumn] = {}
    for frame in frames:
        columns |= {header: ShelvedColumn.of(frame[header], shelf) for header in frame.columns}
    return _on_shelf(len(frame), name, shelf, columns)


def joined(
    parts: Sequence[UntypedTable | Table], file: File, wanted: Wanted, reading: Reading, shelf: Shelf | None
) -> Table:
    """The table that is returned is restated, but not yet shaped."""
    for named, part in zip(file.parts()[1:], parts[1:], strict=True):
        if odd := first_of(sorted(set(map(str, part.headers)) ^ set(map(str, parts[0].headers)))):
            raise InputError(f"{named.name} and {file.parts()[0].name} cannot be joined: only one has {odd!r}.")
    grids = [part for part in parts if isinstance(part, UntypedTable)]
    tables = [part for part in parts if isinstance(part, Table)]
    if grids and tables:
        raise InputError(f"{file.name} cannot be joined, since only some are text or workbooks.")
    if grids:
        return without_marks(_typed(grids, file, wanted, reading, shelf), file, wanted)
    return restated(_stacked(tables, reading, shelf), file, wanted)


def _on_shelf(rows: int, name: str, shelf: Shelf, columns: dict[str, ShelvedColumn], **more: object) -> ShelvedTable:
    return ShelvedTable(pd.DataFrame(index=pd.RangeIndex(rows)), name, shelf=shelf, columns=columns, **more)  # type: ignore[arg-type]


def _stacked(tables: list[Table], reading: Reading, shelf: Shelf | None) -> Table:
    headers = tables[0].headers
    if shelf is not None:
        shelved = [table.columns for table in tables if isinstance(table, ShelvedTable)]
        columns = {header: ShelvedColumn.joined([part[header] for part in shelved]) for header in headers}
        return _on_shelf(sum(map(len, tables)), reading.table, shelf, columns, reading=reading)
    if len(tables) == 1:
        return Table(tables[0].frame, reading.table, reading)
    # The frames are taken apart column by column, so that a large table is never held twice.
    stacks = {header: pd.concat([table.frame.pop(header) for table in tables], ignore_index=True) for header in headers}
    return Table(pd.DataFrame(stacks, copy=False), reading.table, reading)


def _typed(grids: list[UntypedTable], file: File, wanted: Wanted, reading: Reading, shelf: Shelf | None) -> Table:
    distinct = {name: pa.concat_arrays([grid.values[name] for grid in grids]) for name in grids[0].headers}
    values, marks = typed_values(distinct, grids[0].separator, file, wanted, reading)

    def as_frame(names: Iterable[str]) -> pd.DataFrame:
        return to_frame(pa.table({name: values[name].take(_stacked_codes(grids, name)) for name in names}))

    if shelf is None:
        return Table(as_frame(values), file.name, reading, marks=marks)
    columns = {name: ShelvedColumn.of(as_frame([name])[name], shelf) for name in values}
    rows = sum(grid.rows for grid in grids)
    return _on_shelf(rows, file.name, shelf, columns, reading=reading, marks=marks)


def _stacked_codes(grids: list[UntypedTable], name: str) -> Codes:
    """Number the rows of a column by the distinct values of one file after those of another."""
    codes = []
    before = 0
    for grid in grids:
        codes.append(grid.codes[name]().astype(np.int32) + before)
        before += len(grid.values[name])
    return np.concatenate(codes)
