"""One level of zones, gathered from the tables that mention them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels import Labels
from fastpop.tables.output import repeat_zones
from fastpop.tables.table import Table


class Zones:
    """Sorted, and spelt as the first table spells them. Without a zone column, all rows are in one zone."""

    def __init__(self, column: str | None, tables: Sequence[Table]) -> None:
        self.column = column
        self.source = " or ".join(table.name for table in tables)
        self.level = column or "zone"
        labels = tables[0].labels(column)[1] if column else Labels.of(["all"])
        for table in tables[1:] if column else ():
            own = table.labels(self.level)[1]
            extra = own.take(np.flatnonzero(labels.find(own) < 0))
            if len(extra) == len(own) > 0 and len(labels):
                raise InputError(
                    f"No {column} of {table.name} (such as {own[0]}) is in {tables[0].name} (which has {labels[0]}). "
                    "Spell them alike."
                )
            if len(extra):
                alike = labels.values.type == extra.values.type
                labels = Labels(pa.concat_arrays([side.values if alike else side.text for side in (labels, extra)]))
        if not len(labels):
            raise InputError(f"There are no rows in {self.source}.")
        self.labels = labels.take(labels.order())
        self.hashes = self.labels.hashes()

    def __len__(self) -> int:
        return len(self.labels)

    def in_table(self, table: Table) -> bool:
        return self.column is not None and table.find(self.column) is not None

    def locate(self, table: Table) -> Codes:
        if self.column is None:
            return np.zeros(len(table), np.int32)
        codes, own = table.labels(self.column)
        found = self.labels.find(own)
        problem = f"{table.name} has a {self.column} that is not in {self.source}"
        refuse_each(problem, "Add the zone there, or remove its rows.", found < 0, own.__getitem__)
        return found[codes]

    def describe(self, zone: int) -> str:
        return f"{self.level} {self.labels[zone]}"

    def repeat(self, run: slice, counts: Array) -> dict[str, pa.Array]:
        """Return the zone column, by name, of a table with these numbers of rows for a run of zones."""
        return (
            {self.column: repeat_zones(self.labels.values[run], np.arange(len(counts)), counts)} if self.column else {}
        )
