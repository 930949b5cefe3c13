"""The households and persons, which come out zone by zone, as they were but for their addresses."""

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, expand_runs, offsets
from fastpop.errors import Findings
from fastpop.kernels.core.grouping import group_rows
from fastpop.methods.carrying import Columns, columns_of, household_rows, take
from fastpop.tables.geography.zones import Level
from fastpop.tables.output import new_ids
from fastpop.tables.table import Table, fold, row_name


class Residents:
    def __init__(
        self, households: Table, persons: Table | None, household_id: str, zones: Level, findings: Findings
    ) -> None:
        self.zones = zones
        self.order, self.starts = group_rows(zones.locate(households), len(zones))
        self.households = columns_of(households)
        if households.find(household_id) is None and household_id == "household_id" and persons is None:
            self.household_id = household_id
            self.households = {household_id: pa.array(new_ids(1, len(households)))} | self.households
        else:
            self.household_id = str(households.header(household_id))
            households.require_unique(household_id)
        self.persons = None
        self.rows_by_zone = np.diff(self.starts)
        if persons is not None:
            self.persons = columns_of(persons)
            household_of = household_rows(households, persons, household_id)
            problem = f"{persons.name} has persons without a household, who get no address"
            findings.warn_each(problem, "", household_of < 0, row_name)
            self.members, member_starts = group_rows(household_of + 1, len(households) + 1)
            self.member_starts = member_starts[1:]  # before them stand the persons who have no household
            self.sizes = np.diff(self.member_starts)
            self.rows_by_zone += np.diff(offsets(self.sizes[self.order])[self.starts])

    def rows(self, run: slice) -> Codes:
        return self.order[self.starts[run.start] : self.starts[run.stop]]

    def tables(self, run: slice, address: Columns) -> dict[str, pa.Table]:
        """``address`` has a row for each household of the zones. Persons who have no household go with the last."""
        rows = self.rows(run)
        tables = {"households": _with_address(self.households, rows, address)}
        if self.persons is not None:
            sizes = self.sizes[rows]
            homeless = self.member_starts[0] if run.stop == len(self.zones) else 0
            members = self.members[np.append(expand_runs(self.member_starts[rows], sizes), np.arange(homeless))]
            homes = pa.concat_arrays([pa.array(np.repeat(np.arange(len(rows)), sizes)), pa.nulls(homeless, pa.int64())])
            theirs = {name: values.take(homes) for name, values in address.items()}
            tables["persons"] = _with_address(self.persons, members, theirs)
        return tables


def _with_address(columns: Columns, rows: Array, address: Columns) -> pa.Table:
    """The address takes the place of columns with its names, in any letter case."""
    spelling = {fold(name): name for name in columns}
    address = {name if name in columns else spelling.get(fold(name), name): values for name, values in address.items()}
    indices = pa.array(rows)
    taken = {name: address[name] if name in address else take(values, indices) for name, values in columns.items()}
    return pa.table(taken | address)
