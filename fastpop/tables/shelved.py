"""A table whose columns lie on a shelf, and are fetched one at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import pandas as pd

from fastpop.arrays import Array, Flags
from fastpop.tables.narrowing import Narrow, narrowed, stacked
from fastpop.tables.shelf import Shelf
from fastpop.tables.table import Table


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
    """Its ``frame`` has only the index."""

    shelf: Shelf
    columns: Mapping[str, ShelvedColumn] = field(default_factory=dict)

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
