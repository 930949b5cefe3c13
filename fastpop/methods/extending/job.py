"""A job in which all rows choose at once, and are then written area by area."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from fastpop.arrays import Array
from fastpop.methods.carrying import Columns
from fastpop.methods.job import Assignment, Ids, Job, Mapper, Part, Solved
from fastpop.tables.labels.encoding import derive_seed


class Areas(Protocol):
    areas: int

    def rows(self, area: int) -> slice:
        """Return the rows that choose."""

    def tables(self, area: int, added: Columns) -> dict[str, pa.Table]:
        """Return the rows as they came, with more columns for those that choose."""


class Choices(NamedTuple):
    by_row: tuple[Array, ...]
    summary: Part  # of the whole run. It goes with the last area


@dataclass
class Extending(Job):
    outgoing: Areas

    def __post_init__(self) -> None:
        self.areas = self.outgoing.areas

    @property
    @abstractmethod
    def column(self) -> str:
        """The first of the new columns. It keys the draws, since several steps of a chain may have one seed."""

    @abstractmethod
    def choose(self, seed: int, in_parallel: Mapper) -> Choices: ...

    @abstractmethod
    def added(self, *by_row: Array) -> Columns:
        """Return the new columns of some rows, from their choices."""

    def assign(self, seed: int, in_parallel: Mapper) -> list[Assignment]:
        by_row, summary = self.choose(derive_seed(seed, self.column), in_parallel)
        return [
            Assignment(range(area, area + 1), Choices(tuple(values[rows] for values in by_row), part))
            for area in range(self.areas)
            for rows, part in [(self.outgoing.rows(area), summary if area == self.areas - 1 else Part())]
        ]

    def solve_assignment(self, assignment: Assignment, seed: int) -> list[Solved]:
        return [Solved(Ids(), assignment.brief)]

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        by_row, part = arrays
        assert isinstance(part, Part)
        part.tables = self.outgoing.tables(area, self.added(*by_row)) | part.tables
        return part
