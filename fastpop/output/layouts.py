"""A project's ``files``: CSV files with the names and columns that another program expects."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

import pyarrow as pa

from fastpop.errors import InputError, require_choice
from fastpop.methods.fit import MISSES
from fastpop.methods.job import USAGE
from fastpop.methods.plausibility import ODDITIES
from fastpop.output.folder import RECORD
from fastpop.output.formats import as_arrow
from fastpop.report.page import REPORT
from fastpop.report.replicates import SPREAD
from fastpop.tables.arguments import build, conform, require_distinct
from fastpop.tables.output import Copies

RESERVED = (RECORD, REPORT, "fit.csv", f"{SPREAD}.csv")
OWN_TABLES = MISSES, USAGE, ODDITIES  # which a project does not ask for, and so may not expect


@dataclass(frozen=True)
class Layout:
    name: str
    table: str
    columns: dict[str, str]  # each column of the file, with the table's
    sum: str | None = None  # a column to add up over the rows that are otherwise alike

    def arrange(self, table: pa.Table | Copies) -> pa.Table | Copies:
        for column in self.columns.values():
            require_choice(f"A column of {self.name}", column, table.column_names)
        if isinstance(table, Copies) and self.sum is None:
            return table.renamed(self.columns)
        table = pa.table({name: table[column] for name, column in self.columns.items()})
        return table if self.sum is None else self.add_up(table)

    def add_up(self, table: pa.Table) -> pa.Table:
        summed = table.group_by([name for name in self.columns if name != self.sum], use_threads=False)
        return (
            summed.aggregate([(self.sum, "sum")]).rename_columns({f"{self.sum}_sum": self.sum}).select([*self.columns])
        )


class WholeTable(Layout):
    def arrange(self, table: pa.Table | Copies) -> pa.Table | Copies:
        return table


def require_plain(name: str, where: str) -> None:
    if name[:1] in ("", ".") or PureWindowsPath(name).name != name or not name.isprintable():
        raise InputError(f"{where}: an output file cannot be called {name!r}. Give it a plain name of its own.")


def read_layouts(files: Any, where: str) -> dict[str, Layout]:
    """Return each layout by the table that it stands for. Further files of one table get names of their own."""
    layouts: dict[str, Layout] = {}
    for number, values in enumerate(conform(files, list, f"{where}, files"), 1):
        layout = build(Layout, values, f"{where}, files {number}")
        require_plain(layout.name, where)
        require_choice(f"{where}, files {number}, sum", layout.sum, [*layout.columns, None])
        layouts[f"file {number}" if layout.table in layouts or layout.table == "fit" else layout.table] = layout
    names = [layout.name for layout in layouts.values()]
    reserved = [*RESERVED, *(f"{table}.csv" for table in OWN_TABLES if table not in layouts)]
    require_distinct(names, reserved, f"{where}: an output file")
    return layouts


def arranged(tables: Mapping[str, Any], layouts: Mapping[str, Layout]) -> dict[str, pa.Table | Copies]:
    return {
        name: layout.arrange(table if isinstance(table, Copies) else as_arrow(table))
        for name, layout in layouts.items()
        if (table := tables.get(layout.table)) is not None
    }
