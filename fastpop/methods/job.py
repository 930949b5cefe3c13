"""What a method hands to the runner and to the report."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Floats
from fastpop.errors import Findings
from fastpop.methods.fit import FitBlock
from fastpop.methods.ranges import Apartness
from fastpop.population.pieces import Piece
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import TableSource
from fastpop.tables.output import Copies

Rows = list[list[str]]  # the first has the headers

NAMED_ZONES = 20  # of each kind, in the report

AREA_ROWS = 50_000  # small zones are solved and written in runs of about this many rows

Pictures = dict[str, dict[str, dict[str, float]]]  # title, series, label: a count that adds up over areas
USAGE = "sample_use"  # the table of each zone's effective sample size
THINNEST_ZONES = 20  # of which the report shows those with the least
COUPLES = "Couples by age of head (up) and partner (across)"


class FlowMap(msgspec.Struct):
    """In whole steps from the north-west corner."""

    width: int
    height: int
    places: list[tuple[int, int]]
    lines: list[tuple[int, int, int, int, int]]  # from, to, and persons; the largest first


class Section(msgspec.Struct):
    title: str
    note: str = ""
    pictures: dict[str, dict[str, dict[str, float]]] = {}  # by title, series and label
    flows: FlowMap | None = None
    table: Rows = []
    folded: dict[str, Rows] = {}  # further tables, which open on a click


def count_in_bands(values: Floats, starts: Mapping[str, float]) -> dict[str, float]:
    """Return a series of a picture. ``starts`` has each band's label and lower end, in ascending order."""
    counts = np.bincount(np.searchsorted(list(starts.values()), values, "right") - 1, minlength=len(starts))
    return dict(zip(starts, map(float, counts), strict=True))


class Borrower(NamedTuple):
    share: float  # of its households, or of its weight
    zone: str
    native_rows: int
    borrowed_rows: int  # on offer


class ThinZone(NamedTuple):
    top_share: float  # of the zone, that its most used row makes up
    zone: str
    size: float
    used: int  # distinct sample rows
    effective: float  # sample size
    most_used: str


class Reliance(msgspec.Struct):
    total: float = 0.0  # households, or weight
    borrowed: float = 0.0
    borrowers: list[Borrower] = []  # those that borrow most
    zones: int = 0  # of the finest level, that have anybody
    thin_zones: int = 0
    thinnest: list[ThinZone] = []
    remedy: str = ""

    def __add__(self, other: "Reliance") -> "Reliance":
        return Reliance(
            total=self.total + other.total,
            borrowed=self.borrowed + other.borrowed,
            borrowers=sorted(self.borrowers + other.borrowers, reverse=True)[:NAMED_ZONES],
            zones=self.zones + other.zones,
            thin_zones=self.thin_zones + other.thin_zones,
            thinnest=sorted(self.thinnest + other.thinnest, reverse=True)[:NAMED_ZONES],
            remedy=self.remedy or other.remedy,
        )


class Ids(NamedTuple):
    """Counts of new identifiers, or the first of each."""

    households: int = 0
    persons: int = 0


class ExampleHousehold(NamedTuple):
    rank: int  # the report shows the first few of all areas
    household_id: int
    members: str


class ZoneUsage(NamedTuple):
    """How much of its sample a zone rests on."""

    effective: float  # sample size
    area: str  # the zone's name, under the key that run.json has for it
    offered: int  # sample rows
    used: int
    most_used: str


class Comparison(NamedTuple):
    """One column of a year's first households and of its new ones: their numbers by band, and their sums."""

    bands: list[str]
    base: list[float]
    base_sum: float
    new: list[float]
    new_sum: float


class Solved(NamedTuple):
    new: Ids
    arrays: Any


class Assignment(NamedTuple):
    """Areas that are solved in one go, and then decoded one by one."""

    areas: range
    brief: Any = None  # what was settled for them beforehand


# Calls function(job, assignment) for each, on the run's threads or cluster, and returns the results in order.
Mapper = Callable[[Callable[[Any, Assignment], Any], Sequence[Assignment]], list[Any]]


@dataclass
class Part:
    """One area's share of the output."""

    tables: dict[str, pa.Table | pd.DataFrame | Copies | Piece] = field(default_factory=dict)
    fit: list[FitBlock] = field(default_factory=list)
    step: str = ""  # its name in the fit table of a chain
    earlier_fit: Piece | None = None  # some rows of the steps before
    findings: Findings = field(default_factory=Findings)
    pictures: Pictures = field(default_factory=dict)
    oddities: dict[str, tuple[int, int]] = field(default_factory=dict)  # how many there are, and among how many
    examples: list[ExampleHousehold] = field(default_factory=list)
    comparisons: dict[str, Comparison] = field(default_factory=dict)  # by column
    usage: list[ZoneUsage] = field(default_factory=list)
    reliance: Reliance = field(default_factory=Reliance)
    sections: list[Section] = field(default_factory=list)
    by_zone: dict[str, dict[str, float]] = field(default_factory=dict)  # for maps: by measure and zone
    by_further_zone: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)  # by a crosswalk's level
    distinct: dict[str, tuple[pa.Table, Array]] = field(default_factory=dict)  # rows and their copies: quicker to count
    floor: float | None = None  # of the miss: how much of it is proven to be unavoidable
    apartness: list[Apartness] = field(default_factory=list)  # by level, in a bootstrap
    sample_rows: int = 0
    group_quarters: int = 0  # among the rows of the households
    carry: Any = None  # plain lists and numbers, for Job.finish


class FinishedYear(NamedTuple):
    """A population that an interrupted run has finished."""

    carry: Any
    read: Callable[[str], pd.DataFrame | None]  # a table, if it was kept as Parquet


class Stages(ABC):
    """What a method prepares: one population, or several in turn."""

    @abstractmethod
    def stages(self, seed: int) -> Iterator[tuple[str, "Job"]]:
        """Yield the job of each population, with the name of its folder."""

    def resumed(self, seed: int, finished: Callable[[str], FinishedYear | None]) -> Iterator[tuple[str, "Job"]]:
        """As ``stages``. Where each population builds on the last, those that are ``finished`` need not be made."""
        return self.stages(seed)

    def bootstrapped(self, seed: int) -> "Stages":
        """Return the work as it might be with another sample. One that has none stays as it is."""
        return self

    def levels(self, columns: Sequence[str]) -> list[Level]:
        """Return the zones, from coarse to fine. A method that has none may take those of one of these columns."""
        return []

    def inspect(self, findings: Findings) -> None:  # noqa: B027
        """For a check: add what a run would find in the inputs as it goes."""


class Job(Stages):
    """Validated, encoded inputs, cut into areas that can be solved in any order, on any thread or machine."""

    areas: int
    reloads: tuple[str, ...] = ()  # the tables that a resumed run reads back

    @abstractmethod
    def assign(self, seed: int, in_parallel: Mapper) -> list[Assignment]:
        """Settle what spans areas, and list all areas in order. Workers do not see changes made to the job here."""

    @abstractmethod
    def solve_assignment(self, assignment: Assignment, seed: int) -> list[Solved]:
        """Solve some areas, in kernels."""

    @abstractmethod
    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        """Turn an area's solution into rows, numbering new households and persons from ``first``."""

    def finish(self, carries: list[Any]) -> Part:
        """Report what spans areas, from each area's ``carry``."""
        return Part()

    def common_part(self) -> "Job":
        """Return what each worker of a cluster is sent once: the job, less what the excerpts bring."""
        return self

    def excerpt(self, area: int) -> Any:
        """Return what a worker needs beside the common part, for an area and the others of its assignment."""
        return None

    def with_excerpt(self, excerpt: Any) -> "Job":
        return self

    def stages(self, seed: int) -> Iterator[tuple[str, "Job"]]:
        yield "", self


class AreaByArea(Job):
    """A job whose areas have nothing to do with each other."""

    @abstractmethod
    def solve(self, area: int, seed: int) -> Solved:
        """Solve one area, in kernels."""

    def assign(self, seed: int, in_parallel: Mapper) -> list[Assignment]:
        return [Assignment(range(area, area + 1)) for area in range(self.areas)]

    def solve_assignment(self, assignment: Assignment, seed: int) -> list[Solved]:
        return [self.solve(area, seed) for area in assignment.areas]


@dataclass(frozen=True, kw_only=True)
class CommonArguments:
    """The arguments of every method. Those of a method are also the keys of its project file."""

    boundaries: TableSource | None = None
    seed: int | None = None
    workers: int | None = None
