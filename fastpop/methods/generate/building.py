"""Builds one zone's households: by the paper's attempts, or by statuses, steered draws and exchanges."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastpop.arrays import Array, Floats, Seeds, offsets, plain
from fastpop.kernels.core.rounding import round_systematic
from fastpop.kernels.families import statuses as s
from fastpop.kernels.families.attempts import Chances, ZoneSeats, build_by_attempts
from fastpop.kernels.families.composing import compose, release_children
from fastpop.kernels.families.kinship import Kinship
from fastpop.kernels.households.exchange import Trades, exchange, make_sets
from fastpop.kernels.households.seats import CHILD, HEAD, ORDERS, OTHER, PARTNER, Aims, People, Seating
from fastpop.methods.generate import assumptions
from fastpop.methods.generate.by_age import HEADS, POSITIONS, AgeTable, expected_by_age
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.kinship import YEARS, Shape

PATIENCE = 1000  # attempts that fail in a row, after which households are drawn directly
ENOUGH = 0.12  # see Trades
MANY = 1 << 30
# The least and most of each role, by the status of the head.
LIMITS = np.array([
    [[1, 1], [0, 0], [0, 0], [0, 0]],
    [[1, 1], [1, 1], [0, ORDERS], [0, MANY]],
    [[1, 1], [0, 0], [1, ORDERS], [0, MANY]],
    [[1, 1], [0, 0], [0, 0], [1, MANY]],
])  # fmt: skip


@dataclass(frozen=True)
class FamilyOptions:
    refine: bool
    male_heads: float | None
    opposite_sex: float
    min_head_age: int
    min_parent_gap: int


class FamilyBuilder:
    def __init__(
        self, census: Census, tables: dict[str, AgeTable], gaps: Shape, births: Shape, options: FamilyOptions
    ) -> None:
        self.census = census
        self.tables = tables
        self.gaps = gaps
        self.births = births
        self.options = options
        ages = census.ages
        sexes = census.sexes
        self.priors = np.tile(assumptions.status_shares(ages), (sexes, 1))
        if sexes == 2:
            self.priors[:, s.LONE_PARENT] *= (
                np.repeat([assumptions.LONE_MOTHERS, 1 - assumptions.LONE_MOTHERS], ages) * 2
            )
        self.age_of = np.tile(np.arange(ages, dtype=np.int32), sexes)
        self.male_of = np.repeat(np.arange(sexes, dtype=np.int32), ages)

        kinds = np.array([s.ALL_ALONE, *[s.ALL_OTHER_HEADS] * 3, *[s.FREE] * 3])
        cells = [np.broadcast_to(kinds, self.priors.shape)]
        first = s.FIRST_SOFT
        for table in tables.values():
            cells.append(np.where(table.cells < 0, s.FREE, first + table.cells)[self.age_of])
            first += table.counts.size
        self.by_sex = options.male_heads is not None and sexes == 2
        if self.by_sex:
            cells.append(np.where(kinds == s.FREE, s.FREE, first + self.male_of[:, None]))
        self.cells = plain(np.stack(cells, axis=2), np.int32)

        # Persons may trade places if no table, given or assumed, tells them apart.
        marks = [self.age_of >= options.min_head_age, self.male_of * self.by_sex]
        marks += [table.band[self.age_of] for table in tables.values()] + [self.age_of // 5] * (len(tables) < 3)
        self.peer_of = np.unique(np.column_stack(marks), axis=0, return_inverse=True)[1].ravel().astype(np.int32)

    def build(self, run: slice, pyramids: Array, zones: list[ZoneSeats]) -> None:
        steps: Iterator[Any] = self._refined(run, pyramids) if self.options.refine else self._chances(run, pyramids)
        gaps = self.gaps.tables(run)
        births = self.births.tables(run)
        kinship = None
        varies = any(shape.counts is not None and shape.counts.zonal for shape in (self.gaps, self.births))
        for z, (zone, given) in enumerate(zip(zones, steps, strict=True)):
            if kinship is None or varies:
                male = 0.5 if self.options.male_heads is None else float(self.options.male_heads)
                chances = self.gaps.chances(gaps[z])[0], self.births.chances(births[z])
                kinship = Kinship(*chances, self.census.sexes, male, float(self.options.opposite_sex))
            if len(zone.codes) and isinstance(given, Chances):
                build_by_attempts(zone, kinship, given, PATIENCE)
            elif len(zone.codes):
                self._build_refined(zone, kinship, given, gaps[z], births[z])

    def _chances(self, run: slice, pyramids: Array) -> Iterator[Chances]:
        def expected(key: str, statuses: list[int]) -> Floats:
            return expected_by_age(self.tables.get(key), statuses, run, pyramids)

        def shares(values: Floats) -> Floats:
            return np.asarray(values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300))

        alone = shares(expected("singles", [s.ALONE]))
        others = expected("heads", HEADS[1:])
        if "heads" in self.tables:
            others = np.maximum(others - alone * self.census.households[run, :1] * (self.census.largest[0] == 1), 0)
        couple, parent, child = (
            expected("positions", POSITIONS[name]) for name in ("couple", "single_parent", "child")
        )
        couples = couple / 2  # the table counts both partners, and the paper's chance is that of a household
        heads = np.stack([alone, shares(others)], axis=1)
        arrays = (
            heads,
            couples / np.maximum(couples + parent, 1e-300),
            np.minimum(child / pyramids.sum(axis=1).clip(1), 1),
        )
        return map(Chances, *(plain(array, np.float64) for array in arrays))

    def _refined(self, run: slice, pyramids: Array) -> Iterator[Floats]:
        """Yield each zone's targets for its statuses. The first few are filled in once its sizes are known."""
        columns = [
            np.full((len(pyramids), s.FIRST_SOFT), np.nan),
            *(table.targets(run, pyramids) for table in self.tables.values()),
        ]
        if self.by_sex and self.options.male_heads is not None:
            columns.append(
                np.outer(self.census.household_totals[run], [1 - self.options.male_heads, self.options.male_heads])
            )
        return iter(plain(np.hstack(columns), np.float64))

    def _build_refined(self, zone: ZoneSeats, kinship: Kinship, targets: Floats, gaps: Floats, births: Floats) -> None:
        options = self.options
        households = len(zone.sizes)
        alone = np.count_nonzero(zone.sizes == 1)
        targets[s.ALL_ALONE : s.FIRST_SOFT] = alone, households - alone, 0
        at_least = np.cumsum(zone.available.reshape(self.census.sexes, -1).sum(axis=0)[::-1])[::-1]
        youngest_head = min(options.min_head_age, np.flatnonzero(at_least >= households)[-1])
        priors = self.priors.copy()
        priors[self.age_of < youngest_head, : s.SPOUSE] = 0
        priors[self.age_of < options.min_head_age, s.SPOUSE] = 0
        mean_gap = float((kinship.gaps * YEARS).sum()) if kinship.sexes == 2 else np.nan
        counts = np.empty(priors.shape, np.int64)
        statuses = np.empty(households, np.int32)
        s.choose_statuses(
            zone.available, priors, s.Demands(self.cells, targets, mean_gap, kinship.opposite_sex), zone.rng, counts
        )
        compose(plain(counts.T, np.int64), zone.sizes, kinship, zone.rng, statuses, zone.codes, zone.roles)

        codes = zone.codes
        roles = zone.roles
        household = np.repeat(np.arange(households, dtype=np.int32), zone.sizes)
        seating = Seating(
            offsets(zone.sizes), household, np.arange(len(codes), dtype=np.int32), roles, statuses, LIMITS
        )
        ages = self.age_of[codes]
        people = People(ages, ages, self.male_of[codes], np.empty((len(codes), 0, 2), np.int32))
        kin = np.where(roles == HEAD, OTHER + statuses[household], np.minimum(roles, CHILD))
        aims = self._aims(seating, gaps, births, zone.rng)
        exchange(seating, people, aims, Trades(make_sets(self.peer_of[codes]), make_sets(kin), ENOUGH, 0), zone.rng)
        codes[:] = codes[seating.person]
        release_children(seating.starts, self.age_of[codes], options.min_parent_gap, roles)

    def _aims(self, seating: Seating, gaps: Floats, births: Floats, rng: Seeds) -> Aims:
        """Proportions are rounded at random to whole targets, so that small zones together follow them too."""
        couples = np.count_nonzero(seating.role == PARTNER)
        children = np.bincount(seating.household[seating.role == CHILD])
        by_order = np.cumsum(np.bincount(children, minlength=ORDERS + 1)[::-1])[::-1][1 : ORDERS + 1]
        order_of = self.births.order_of()
        first_cells = self.births.cells.min(axis=1)
        of_order = np.bincount(np.append(order_of, 0)[first_cells], by_order, order_of.max() + 1)
        births = births * (of_order / np.maximum(np.bincount(order_of, births), 1e-300))[order_of]
        by_sex = np.array([self.options.opposite_sex, 1 - self.options.opposite_sex]) * (self.census.sexes - 1)
        parts = []
        for shares, total in ((gaps, couples), (births, children.sum()), (by_sex, couples)):
            parts.append(np.zeros((1, len(shares) + 1), np.int64))  # the last cell is for what the table lacks
            if shares.any():
                round_systematic(np.append(shares, 0.0)[None], np.array([total], np.int64), rng, parts[-1])
        targets = np.hstack(parts)[0]
        first_birth = self.gaps.size + 1
        weights = 1 / (targets + 2.0)
        weights[-3:] = 2
        return Aims(
            np.empty(0, np.int32),
            self.gaps.cells[0],
            plain(self.births.cells.T + first_birth, np.int32),
            len(targets) - 3 if self.census.sexes == 2 else -1,
            False,
            False,
            self.options.min_head_age,
            self.options.min_parent_gap,
            -1.0 * targets,
            weights,
        )
