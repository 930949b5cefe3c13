"""The households and persons that a method adds columns to. They come out in their own order."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, pack_runs, sum_by_code
from fastpop.errors import Findings, InputError
from fastpop.methods.carrying import Columns, columns_of, household_rows, project_of
from fastpop.methods.job import AREA_ROWS
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.files.options import Wanted
from fastpop.tables.inputs import CRS, KEY_COLUMNS, Inputs, TableSource
from fastpop.tables.output import unshared
from fastpop.tables.table import Table, fold

Unit = Literal["households", "persons"]
HOUSEHOLD_ID = "household_id"
AREA_FACTOR = 4  # nothing is solved within an area, so they can be larger than usual


class Records:
    """``unit`` names the table whose rows choose. Persons can read their household's columns."""

    def __init__(self, tables: dict[str, Table], unit: Unit, household_id: str) -> None:
        self.tables = tables
        self.unit = unit
        self.table = tables[unit]
        if not len(self.table):
            raise InputError(f"There are no rows in {self.table.name}.")
        self.household_of: Codes | None = None
        if len(tables) == 2:
            tables["households"].require_unique(household_id)
            self.household_of = household_rows(tables["households"], tables["persons"], household_id)

    @classmethod
    def load(
        cls,
        sources: dict[Unit, TableSource | None],
        unit: Unit,
        household_id: str | None,
        labels: Sequence[str],
        inputs: Inputs,
    ) -> "Records":
        """A project brings its other table, its key columns and its reference system."""
        given: dict[str, TableSource] = {name: source for name, source in sources.items() if source is not None}
        notes = inputs.origin.notes
        if project := project_of(given[unit]):
            given = {name: beside for name in sources if (beside := project.beside(name))} | given
            earlier = project.result().origin.notes
            notes |= {key: earlier[key] for key in (CRS, KEY_COLUMNS) if key in earlier}
        keys = notes[KEY_COLUMNS] = dict(notes.get(KEY_COLUMNS, {}))
        keys[HOUSEHOLD_ID] = household_id = household_id or keys.get(HOUSEHOLD_ID, HOUSEHOLD_ID)
        wanted = Wanted(labels=[household_id, "person_id", *labels])
        if len(given) == 1:
            return cls({unit: inputs.load_records(given[unit], unit, wanted)}, unit, household_id)
        linked = inputs.load_linked(given["households"], given["persons"], household_id, wanted)
        return cls(dict(zip(("households", "persons"), linked, strict=True)), unit, household_id)

    def has(self, name: str) -> bool:
        return self._holder(name).find(name) is not None

    def _holder(self, name: str) -> Table:
        households = self.tables.get("households", self.table)
        return households if self.table.find(name) is None and households.find(name) is not None else self.table

    def view(self, names: Iterable[str], rows: Array | None = None) -> Table:
        """Return some columns, of all rows or of some."""
        columns = {}
        for name in names:
            holder = self._holder(name)
            values = holder.column(name).array
            if holder is not self.table:
                assert self.household_of is not None
                values = values.take(self.household_of, allow_fill=True)
            columns[holder.header(name)] = values if rows is None else values.take(rows)
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self.table) if rows is None else len(rows)), copy=False)
        return replace(self.table, frame=frame, name=self.table.name + " (those who meet who)" * (rows is not None))

    def meeting(self, who: str | None, findings: Findings) -> Flags:
        if who is None:
            return np.ones(len(self.table), bool)
        evaluators = {name: Evaluator(table, findings) for name, table in self.tables.items()}
        if self.household_of is not None:
            evaluators["households"].link(evaluators["persons"], self.household_of.view)
        return evaluators[self.unit].selects(who, "who")

    def outgoing(self) -> "Outgoing":
        return Outgoing(self)


def require_new(names: Sequence[str], table: Table, advice: str) -> None:
    """No column is replaced, since its values would be lost."""
    for position, name in enumerate(names):
        if table.find(name) is not None or fold(name) in map(fold, names[:position]):
            raise InputError(f"{table.name} would get a second column {name!r}. {advice}")


def _cuts(household_of: Codes, households: int, most: int) -> dict[str, Array]:
    """Cut both tables in their own order, and so only where no household has persons on either side."""
    firsts = pack_runs(sum_by_code(household_of, households) + 1, most)[1:-1]
    persons = np.searchsorted(np.maximum.accumulate(household_of), firsts)
    housed = np.append(np.where(household_of < 0, households, household_of), households)
    is_clean = np.minimum.accumulate(housed[::-1])[::-1][persons] >= firsts
    return {
        "households": np.array([0, *firsts[is_clean], households]),
        "persons": np.array([0, *persons[is_clean], len(household_of)]),
    }


class Outgoing:
    """The records, cut into areas. An area is a run of households with their persons, or else of the one table."""

    def __init__(self, records: Records) -> None:
        self.unit = records.unit
        self.columns = {name: columns_of(table) for name, table in records.tables.items()}
        most = AREA_FACTOR * AREA_ROWS
        if records.household_of is None:
            self.starts = {str(self.unit): np.append(np.arange(0, len(records.table), most), len(records.table))}
        else:
            self.starts = _cuts(records.household_of, len(records.tables["households"]), most)
        self.areas = len(self.starts[self.unit]) - 1

    def _rows(self, name: str, area: int) -> slice:
        return slice(*self.starts[name][area : area + 2].tolist())

    def rows(self, area: int) -> slice:
        return self._rows(self.unit, area)

    def tables(self, area: int, added: Columns) -> dict[str, pa.Table]:
        tables = {}
        for name, columns in sorted(self.columns.items()):
            kept = {header: unshared(values[self._rows(name, area)]) for header, values in columns.items()}
            tables[name] = pa.table(kept | (added if name == self.unit else {}))
        return tables
