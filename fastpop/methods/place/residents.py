"""The households and persons, which come out zone by zone, as they were but for their addresses."""

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, expand_runs, offsets
from fastpop.errors import Findings, refuse_each
from fastpop.kernels.core.grouping import group_rows
from fastpop.tables.columns import for_output, is_text
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import find_rows
from fastpop.tables.output import gather, new_ids
from fastpop.tables.table import Table, fold, row_name

Columns = dict[str, pa.Array]


class Residents:
    def __init__(
        self, households: Table, persons: Table | None, household_id: str, zones: Level, findings: Findings
    ) -> None:
        self.zones = zones
        self.order, self.starts = group_rows(zones.locate(households), len(zones))
        self.households = _columns(households)
        if households.find(household_id) is None and household_id == "household_id" and persons is None:
            self.household_id = household_id
            self.households = {household_id: pa.array(new_ids(1, len(households)))} | self.households
        else:
            self.household_id = str(households.header(household_id))
            households.require_unique(household_id)
        self.persons = None
        self.rows_by_zone = np.diff(self.starts)
        if persons is not None:
            self.persons = _columns(persons)
            household_of = _link(households, persons, household_id, findings)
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


def _columns(table: Table) -> Columns:
    return {str(header): for_output(table.frame[header]) for header in table.frame.columns}


def take(values: pa.Array, rows: Array | pa.Array) -> pa.Array:
    """Each row is taken about once, so text gains nothing from a dictionary."""
    return values.take(rows) if is_text(values) else gather(values, rows)


def _with_address(columns: Columns, rows: Array, address: Columns) -> pa.Table:
    """The address takes the place of columns with its names, in any letter case."""
    spelling = {fold(name): name for name in columns}
    address = {name if name in columns else spelling.get(fold(name), name): values for name, values in address.items()}
    indices = pa.array(rows)
    taken = {name: address[name] if name in address else take(values, indices) for name, values in columns.items()}
    return pa.table(taken | address)


def _link(households: Table, persons: Table, household_id: str, findings: Findings) -> Codes:
    """Return the row of each person's household; -1 for one who has none, as other methods may leave them."""
    column = persons.column(household_id)
    household_of = find_rows(households.column(household_id), column)
    has_none = column.isna().to_numpy()
    refuse_each(
        f"{persons.name} has persons whose {household_id} is not in {households.name}",
        "Add the households, or remove the persons.",
        (household_of < 0) & ~has_none,
        lambda row: f"{column.iloc[row]} in {row_name(row)}",
    )
    findings.warn_each(f"{persons.name} has persons without a household, who get no address", "", has_none, row_name)
    return household_of
