"""Builds the households of a run of zones: by a plan, matching and exchanges; or by the paper's attempts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Ints, Seeds, offsets, plain
from fastpop.kernels.families import kinship as s
from fastpop.kernels.families.attempts import FamilyChances, ZoneSeats, build_by_attempts
from fastpop.kernels.families.composing import Built, compose
from fastpop.kernels.families.kinship import Guides, Kinship
from fastpop.kernels.households.norms import Norms
from fastpop.methods.generate.assumptions import status_shares
from fastpop.methods.generate.by_age import HEADS, POSITIONS
from fastpop.methods.generate.kinship import Shape
from fastpop.methods.generate.planning import Planner, ZoneTables
from fastpop.tables.counting.counts import tabulate

PATIENCE = 1000  # attempts that fail in a row, after which households are drawn directly
TRACE = 1e-300  # keeps a sum that is divided by above 0


class ZoneRun(NamedTuple):
    """Consecutive zones of a run that have the same tables of gaps and births."""

    zones: slice
    kinship: Kinship
    built: Built  # their part of the run's


class FamilyBuilder:
    def __init__(self, planner: Planner, gaps: Shape, births: Shape, norms: Norms, refine: bool) -> None:
        self.census = planner.census
        self.planner = planner
        self.gaps = gaps
        self.births = births
        self.norms = norms
        self.refine = refine

    def describe(self, run: slice, pyramids: Ints, sizes: Ints) -> ZoneTables:
        zones = len(pyramids)
        is_present = np.bincount(sizes, minlength=2) > 0
        is_present[1] = True
        zone = np.repeat(np.arange(zones), self.census.household_totals[run])
        by_size = tabulate(zone, (np.cumsum(is_present) - 1)[sizes], zones, int(is_present.sum()))
        return ZoneTables(run, pyramids, np.flatnonzero(is_present), by_size)

    def build(self, run: slice, pyramids: Ints, sizes: Ints, seeds: Seeds) -> Built:
        """``sizes`` is put in the order of building."""
        built = Built(sizes, *np.empty((2, self.census.population[run].sum()), np.int32))
        if not self.refine:
            self._attempt(run, pyramids, built, seeds)
            return built
        makings = self.planner.plan(self.describe(run, pyramids, sizes), seeds)
        varies = any(shape.counts is not None and shape.counts.zonal for shape in (self.gaps, self.births))
        for zones, kinship, of_run in self._batches(run, built, 1 if varies else len(pyramids)):
            theirs = makings._replace(
                pyramids=pyramids[zones], persons=makings.persons[zones], households=makings.households[zones]
            )
            compose(theirs, self._guides(kinship), self.norms, seeds[zones], of_run)
        return built

    def _batches(self, run: slice, built: Built, step: int) -> Iterator[ZoneRun]:
        census = self.census
        couples = self.planner.couples
        households = offsets(census.household_totals[run]).tolist()
        seats = offsets(census.population[run]).tolist()
        gaps = self.gaps.tables(run)
        births = self.births.tables(run)
        male_heads = 0.5 if couples.male_heads is None else float(couples.male_heads)
        kinship = None
        for z in range(0, len(gaps), step):
            if kinship is None or (gaps[z] != gaps[z - 1]).any() or (births[z] != births[z - 1]).any():
                chances = self.gaps.chances(gaps[z])[0], self.births.chances(births[z])
                kinship = Kinship(*chances, census.sexes, male_heads, float(couples.opposite_sex))
            run_seats = slice(seats[z], seats[z + step])
            sizes = built.sizes[households[z] : households[z + step]]
            yield ZoneRun(slice(z, z + step), kinship, Built(sizes, built.codes[run_seats], built.roles[run_seats]))

    def _guides(self, kinship: Kinship) -> Guides:
        first_birth = self.gaps.size + 1  # the last cell of each table is for what it lacks
        gap_cells = self.gaps.cells[0] if self.gaps.counts else self.gaps.cells[0, :0]
        birth_cells = self.births.cells + first_birth if self.births.counts else self.births.cells[:0]
        return Guides(
            kinship=kinship,
            running_gaps=np.cumsum(kinship.gaps),
            running_births=np.cumsum(kinship.births, axis=1),
            gap_cells=plain(gap_cells, np.int32),
            birth_cells=plain(birth_cells, np.int32),
            cells=first_birth + self.births.size + 1,
        )

    def _attempt(self, run: slice, pyramids: Ints, built: Built, seeds: Seeds) -> None:
        for (zones, kinship, of_run), chances in zip(
            self._batches(run, built, 1), self._chances(run, pyramids), strict=True
        ):
            if len(of_run.codes):
                seats = ZoneSeats(pyramids[zones].flatten(), of_run.sizes, of_run.codes, of_run.roles, seeds[zones])
                build_by_attempts(seats, kinship, chances, PATIENCE)

    def _expected(self, key: str, statuses: list[int], run: slice, pyramids: Ints) -> Floats:
        """Return (zones, ages): how many have these statuses, by the table with this key or else as is typical."""
        census = self.census
        expected = pyramids * np.tile(status_shares(1, census.ages)[:, statuses].sum(axis=1), census.sexes)
        for table in self.planner.by_age:
            if table.name == key:
                spread = table.spread(statuses[0], run, pyramids)
                expected = np.where(np.isnan(spread), expected, spread)
        return np.asarray(expected.reshape(len(pyramids), census.sexes, -1).sum(axis=1))

    def _chances(self, run: slice, pyramids: Ints) -> Iterator[FamilyChances]:
        census = self.census
        alone = _shares(self._expected("singles", [s.ALONE], run, pyramids))
        others = self._expected("heads", HEADS[1:], run, pyramids)
        if census.alone is not None and any(table.name == "heads" for table in self.planner.by_age):
            others = np.maximum(others - alone * census.alone[run, None], 0)
        couple, parent, child = (
            self._expected("positions", POSITIONS[name], run, pyramids) for name in ("couple", "single_parent", "child")
        )
        couples = couple / 2  # the table counts both partners, and the paper's chance is that of a household
        persons = pyramids.reshape(len(pyramids), census.sexes, -1).sum(axis=1)
        arrays = (
            np.stack([alone, _shares(others)], axis=1),
            couples / np.maximum(couples + parent, TRACE),
            np.minimum(child / persons.clip(1), 1),
        )
        return map(FamilyChances, *(plain(array, np.float64) for array in arrays))


def _shares(values: Array) -> Floats:
    return np.asarray(values / np.maximum(values.sum(axis=1, keepdims=True), TRACE))
