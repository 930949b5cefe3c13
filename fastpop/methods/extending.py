"""What the methods share that add columns to a population. All rows choose at once, and are written part by part."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, offsets
from fastpop.errors import InputError
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Assignment, Ids, Job, Mapper, Part, Solved
from fastpop.population.pieces import Piece
from fastpop.population.roster import TRIPS, Roster
from fastpop.tables.columns import is_text
from fastpop.tables.labels.encoding import derive_seed
from fastpop.tables.output import gather
from fastpop.tables.table import Table, fold

NewColumns = dict[str, pa.Array]


class Choices(NamedTuple):
    by_row: tuple[Array, ...]  # of the rows that choose
    summary: Part  # of the whole run. It goes with the first area
    results: Array = np.empty(0)  # of further targets, which are too many for one area, and are shared out


@dataclass
class Extending(Job):
    """An area is a part of the population. Its rows come out as they are, and in their own order."""

    roster: Roster
    unit: str  # whose rows choose
    meets: Flags | None  # which of them do, unless all

    def __post_init__(self) -> None:
        self.areas = self.roster.parts

    @property
    @abstractmethod
    def column(self) -> str:
        """The first of the new columns. It keys the draws, since several steps of a chain may have one seed."""

    @abstractmethod
    def choose(self, seed: int, in_parallel: Mapper) -> Choices: ...

    @abstractmethod
    def added(self, *by_row: Array) -> NewColumns:
        """Return the new columns of some rows, from their choices. A row that makes none has -1, or NaN."""

    def further_fit(self, targets: slice, results: Array) -> list[FitBlock]:
        return []

    def pieces(self, area: int, *by_row: Array) -> dict[str, Piece]:
        pieces = {unit: table.pieces[area] for unit, table in self.roster.items()}
        if self.roster.trips:
            pieces[TRIPS] = self.roster.trips[area]
        return pieces | {self.unit: pieces[self.unit].with_columns(self.added(*by_row))}

    def draws_with(self, seed: int) -> int:
        return derive_seed(seed, self.column)

    def assign(self, seed: int, in_parallel: Mapper) -> list[Assignment]:
        by_row, summary, results = self.choose(self.draws_with(seed), in_parallel)
        table = self.roster.tables[self.unit]
        meets = self.meets
        rows = table.starts if meets is None else offsets([np.count_nonzero(meets[run]) for run in table.runs])
        targets = np.arange(self.areas + 1) * len(results) // self.areas
        assignments = []
        for area in range(self.areas):
            its_rows, its_targets = (slice(*starts[area : area + 2].tolist()) for starts in (rows, targets))
            its_choices = tuple(values[its_rows] for values in by_row)
            choices = Choices(its_choices, Part() if area else summary, results[its_targets])
            assignments.append(Assignment(range(area, area + 1), (choices, its_targets)))
        return assignments

    def solve_assignment(self, assignment: Assignment, seed: int) -> list[Solved]:
        return [Solved(Ids(), assignment.brief)]

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        (by_row, summary, results), targets = arrays
        assert isinstance(summary, Part)
        if self.meets is not None:
            meets = self.meets[slice(*self.roster.tables[self.unit].starts[area : area + 2])]
            by_row = [_for_all(values, meets) for values in by_row]
        fit = [*summary.fit, *(self.further_fit(targets, results) if len(results) else [])]
        return replace(summary, tables={**self.pieces(area, *by_row), **summary.tables}, fit=fit)


def _for_all(by_chooser: Array, meets: Flags) -> Array:
    values = np.full(len(meets), np.nan if by_chooser.dtype.kind == "f" else -1, by_chooser.dtype)
    values[meets] = by_chooser
    return values


def require_rows(roster: Roster, unit: str) -> None:
    if unit not in roster.tables:
        raise InputError(f"unit is {unit!r}, but there are none. Give that table too.")
    if not len(roster.tables[unit]):
        raise InputError(f"There are no rows in {roster.tables[unit].name}.")


def require_new(names: Sequence[str], table: Table, advice: str) -> None:
    """No column is replaced, since its values would be lost."""
    for position, name in enumerate(names):
        if table.find(name) is not None or fold(name) in map(fold, names[:position]):
            raise InputError(f"{table.name} would get a second column {name!r}. {advice}")


def take_or_null(columns: NewColumns, rows: Codes) -> NewColumns:
    """A row of -1 has no values. Each is taken about once, so text gains nothing from a dictionary."""
    indices = pa.array(rows, mask=rows < 0)
    return {
        name: values.take(indices) if is_text(values) else gather(values, indices) for name, values in columns.items()
    }
