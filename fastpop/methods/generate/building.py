"""Plans how many households of a run of zones have each make-up, and builds them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Ints, Seeds, offsets, plain, sum_runs
from fastpop.kernels.core.elementary import power
from fastpop.kernels.families import kinship as s
from fastpop.kernels.families.attempts import FamilyChances, ZoneSeats, build_by_attempts
from fastpop.kernels.families.composing import Built, FamilyShapes, Makings, compose
from fastpop.kernels.families.kinship import Guides, Kinship
from fastpop.kernels.families.menu import GUIDE, LIMIT, LINK, TABLE
from fastpop.kernels.households.norms import Norms
from fastpop.kernels.households.seats import CHILD, OTHER, PARTNER
from fastpop.methods.generate.assumptions import Shape, status_shares
from fastpop.methods.generate.by_age import HEADS, POSITIONS, AgeTable, TypeTable
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.make_ups import Apportionment, MakeUps, StatusPools, list_make_ups
from fastpop.tables.counting.counts import tabulate

GROUP_YEARS = 5  # persons within so many years have like chances of each status
COMING_OF_AGE = 18  # but not across this age
MIDDLE_AGE = 45  # partners' ages are counted from it, so that their mean says little of their number
UNDER_AGE = 1e-9  # the share of those too young for it who head a household, if nobody else can
LARGER_CLASS = 0.5  # each class of sizes is assumed to have this many times the heads of the one before


@dataclass(frozen=True)
class CoupleOptions:
    male_heads: float | None
    opposite_sex: float
    mean_gap: float  # in the whole region


class ZoneTables(NamedTuple):
    """A run of zones, and what has been drawn for it."""

    run: slice
    pyramids: Ints  # (zones, codes)
    sizes: Ints  # the sizes that any of them has, ascending
    by_size: Ints  # (zones, sizes) households


class Planner:
    """A *group* is a run of codes that no table tells apart. Each group has an option for each pool."""

    def __init__(
        self,
        census: Census,
        by_age: list[AgeTable],
        by_type: list[TypeTable],
        couples: CoupleOptions,
        min_head_age: int,
    ) -> None:
        self.census = census
        self.by_age = by_age
        self.by_type = by_type
        self.couples = couples
        self.pools = StatusPools(np.concatenate([[], *(table.size_cuts for table in by_age)]))
        male, age = np.divmod(np.arange(census.sexes * census.ages), census.ages)
        marks = [male, age // GROUP_YEARS, age >= COMING_OF_AGE, age >= min_head_age]
        marks += [table.column_of for table in by_age]
        is_first = np.append(True, np.diff(marks, axis=1).any(axis=0))
        self.group_starts = np.append(np.flatnonzero(is_first), len(age))
        widths = np.diff(self.group_starts)
        group, self.pool = np.indices((len(widths), len(self.pools))).reshape(2, -1)
        self.code = self.group_starts[group]
        self.status = self.pools.status[self.pool]
        self.is_male = male[self.code] == 1
        self.age = age[self.code] + (widths[group] - 1) / 2
        self.is_under_age = (age[self.code] < min_head_age) & (self.status <= s.SPOUSE)
        shares = sum_runs(status_shares(census.sexes, census.ages), self.group_starts)[group, self.status]
        by_class = power(LARGER_CLASS, np.unique(self.pools.size, return_inverse=True)[1])
        by_class /= np.bincount(self.pools.status, by_class)[self.pools.status]
        self.priors = np.where(self.is_under_age, UNDER_AGE, shares * by_class[self.pool])

    def plan(self, zones: ZoneTables, seeds: Seeds) -> Makings:
        make_ups = list_make_ups(zones.sizes)
        problem = self._problem(zones, make_ups, None)
        if self.couples.male_heads is not None:
            problem = self._problem(zones, make_ups, problem.fit())
        counts = problem.solve(seeds)
        persons = counts[:, : len(self.priors)].reshape(len(counts), -1, len(self.pools))
        columns = make_ups.size, make_ups.partners, make_ups.children, self.pools.of_heads(make_ups)
        shapes = FamilyShapes(*(plain(column, np.int64) for column in columns))
        households = counts[:, len(self.priors) :]
        return Makings(zones.pyramids, plain(persons, np.int64), shapes, plain(households, np.int64))

    def _problem(self, zones: ZoneTables, make_ups: MakeUps, free_fit: Floats | None) -> Apportionment:
        """``free_fit`` is the fit without a share of male heads, if this one is to have that."""
        persons = np.arange(len(self.priors))
        households = len(persons) + np.arange(len(make_ups.size))
        problem = Apportionment(
            np.append(persons[:: len(self.pools)], len(persons) + make_ups.starts),
            np.append(self.priors, make_ups.shares),
            np.hstack([sum_runs(zones.pyramids.T, self.group_starts).T, zones.by_size]),
        )
        self._guide_couples(problem)
        male_heads = np.rint((self.couples.male_heads or 0) * zones.by_size.sum(axis=1, keepdims=True))
        if free_fit is not None:
            self._let_couples_carry(problem, free_fit[:, : len(self.priors)], male_heads)
        for is_zonal, rank in ((False, GUIDE), (True, TABLE)):
            for by_age in (table for table in self.by_age if table.counts.zonal == is_zonal):
                first = problem.add_cells(by_age.targets(zones.run, zones.pyramids), rank)
                problem.count(persons, first, by_age.cells(self.code, self.status, self.pools.size[self.pool]))
            for by_type in (table for table in self.by_type if table.counts.zonal == is_zonal):
                first = problem.add_cells(by_type.targets(zones.run, zones.sizes, zones.by_size), rank)
                problem.count(households, first, by_type.cells(make_ups.types, make_ups.size))
        if free_fit is not None:
            problem.count(persons[self.is_male & np.isin(self.status, HEADS)], problem.add_cells(male_heads, TABLE))
        if self.census.sexes == 2 and self.couples.opposite_sex == 1:
            self._balance_sexes(problem, LIMIT)
        problem.count(persons[self.is_under_age], problem.add_cells(np.zeros(1), LIMIT))
        first = problem.add_cells(np.zeros(len(self.pools)), LINK)  # as many persons in each pool as seats for them
        problem.count(persons, first, self.pool)
        problem.count(households, first, self.pools.of_heads(make_ups), -1.0)
        for role, seats in ((PARTNER, make_ups.partners), (CHILD, make_ups.children), (OTHER, make_ups.others)):
            problem.count(households, first, role, -seats)
        return problem

    def _guide_couples(self, problem: Apportionment) -> None:
        """Unless a table has them, let couples have as many men as women, and the men be older by the mean gap."""
        if self.census.sexes == 1 or any(table.has_couples_by_sex for table in self.by_age):
            return
        in_couples = np.flatnonzero(np.isin(self.status, [s.COUPLE_HEAD, s.SPOUSE]))
        half_gap = self.couples.mean_gap / 2
        years = np.where(self.is_male, self.age - half_gap - MIDDLE_AGE, MIDDLE_AGE - self.age - half_gap)
        problem.count(in_couples, problem.add_cells(np.zeros(1), GUIDE), amounts=years[in_couples])
        if self.couples.opposite_sex < 1:
            self._balance_sexes(problem, TABLE)

    def _balance_sexes(self, problem: Apportionment, rank: int) -> None:
        """Ask for as many women who are partners as men who head couples, and the reverse."""
        first = problem.add_cells(np.zeros(2), rank)
        heads = np.flatnonzero(self.status == s.COUPLE_HEAD)
        partners = np.flatnonzero(self.status == s.SPOUSE)
        problem.count(heads, first, self.is_male[heads].astype(int))
        problem.count(partners, first, (~self.is_male[partners]).astype(int), -1.0)

    def _let_couples_carry(self, problem: Apportionment, free_fit: Floats, male_heads: Floats) -> None:
        """Let those who head no couple be men as often as without a share of male heads. Couples make up the rest."""
        for status in (status for status in HEADS if status != s.COUPLE_HEAD):
            heads = np.flatnonzero(self.status == status)
            share_of_men = free_fit[:, heads[self.is_male[heads]]].sum() / max(free_fit[:, heads].sum(), 1)
            problem.count(heads, problem.add_cells(np.zeros(1), GUIDE), amounts=self.is_male[heads] - share_of_men)
        of_couples = self.status == s.COUPLE_HEAD
        couples = free_fit[:, of_couples].sum(axis=1, keepdims=True)
        other_men = free_fit[:, np.isin(self.status, HEADS) & ~of_couples & self.is_male].sum(axis=1, keepdims=True)
        women = couples - np.clip(male_heads - other_men, 0, couples)
        problem.count(np.flatnonzero(of_couples & ~self.is_male), problem.add_cells(women, GUIDE))


# Builds the households of a run of zones: by a plan, matching and exchanges; or by the paper's attempts.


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
