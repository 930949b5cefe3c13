"""The arguments of group, and its persons grouped, zone by zone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Ints, Seeds, plain
from fastpop.errors import Findings, InputError, require_between
from fastpop.kernels.core.flow import FAR
from fastpop.kernels.households.seats import ROLE_COUNT, Seating
from fastpop.kernels.pools.in_turn import Types, group_in_turn
from fastpop.kernels.pools.roles import fill_roles
from fastpop.kernels.pools.seating import NO_GAP
from fastpop.kernels.pools.tabu import ShapeGoal, Shapes, search_counts
from fastpop.methods.job import Ids, Part
from fastpop.methods.plausibility import FamilyArguments
from fastpop.methods.pools.building import PoolBuilder, PoolOptions, Pools, ZonePersons
from fastpop.methods.pools.job import PoolJob
from fastpop.methods.pools.pairs import PairTable, load_pairs, norms_for, pair_sources
from fastpop.methods.pools.profiles import Profiles
from fastpop.methods.pools.recipes import (
    ROLE_SETS,
    RecipeBook,
    Recipes,
    even_out,
    for_search,
    list_shapes,
    seats_needed,
)
from fastpop.methods.zoned import KeptRows
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.bands import Bands

PATIENCE = 100, 2000  # local optima: one for each person, within these limits

LARGEST_OPEN = 100  # where an open band of sizes ends

STATED = ["household_type", "household_size", "relationship"]
MOST_SWEEPS = 100_000
ANNEALING_SWEEPS = 40  # enough for a further table to be met as closely as the age tables are


class SizePlanner:
    """For one recipe. A cut is a set of its roles, and holds the persons who may take any of them."""

    def __init__(self, builder: PoolBuilder, recipe: int, types: Types, type_of_pool: Array) -> None:
        of_recipe = np.flatnonzero(types.recipe == recipe)
        limits = builder.recipes.limits[recipe]
        self.recipe = recipe
        self.first_type = of_recipe[0]
        self.types = Types(*(column[of_recipe] for column in types))
        self.kind, self.size = list_shapes(self.types)
        roles = ROLE_SETS[~(ROLE_SETS & (limits[:, 1] == 0)).any(axis=1)]  # the last has them all
        self.needs = seats_needed(roles[:, None], limits[None], self.size)
        self.least, self.most = (roles @ limits).T
        self.pools = np.flatnonzero(np.isin(type_of_pool, of_recipe))
        self.in_type = (type_of_pool[self.pools] == of_recipe[:, None]).astype(float)
        self.in_cut = (roles @ builder.may[recipe][:, self.pools]).T.astype(float)
        self.firsts = np.searchsorted(self.kind, np.arange(len(of_recipe)))
        self._shapes: dict[int, Shapes] = {}

    def plan(self, supply: Ints, rng: Seeds) -> tuple[Ints, Ints, Ints]:
        """Return the type, size and number of households of each shape that is used."""
        supplied = (self.in_type * supply[self.pools]) @ self.in_cut
        total = supplied.sum(axis=0)
        needs = self.needs[:, self.firsts].T
        start = np.where(needs > 0, supplied // np.maximum(needs, 1), np.inf).min(axis=1)
        stated = np.clip(np.ceil(supplied[:, -1] / np.maximum(start, 1)), self.types.smallest, self.types.largest)
        largest = (stated * (supplied[:, -1] > 0)).max()
        households = (total[self.least > 0] // self.least[self.least > 0]).min()
        if not households:
            return self.kind[:0], self.size[:0], self.size[:0]
        # The sets of roles are in binary order, so the other roles of each are found by reading backwards.
        persons = min((households * self.most + np.append(total[-2::-1], 0)).min(), total[-1])
        count = int(np.searchsorted(self.size, np.clip(np.ceil(persons / households), largest, 2 * largest), "right"))
        if count not in self._shapes:
            self._shapes[count] = for_search(self.kind[:count], self.size[:count], self.needs[:, :count])
        shapes = self._shapes[count]
        counts = np.zeros(count + 1, np.int64)
        counts[self.firsts[start > 0]] = start[start > 0]
        goal = ShapeGoal(
            int(min(persons, households * self.size[count - 1])), total, np.empty(0), plain(supplied, np.float64)
        )
        search_counts(shapes, goal, int(np.clip(persons, *PATIENCE)), rng, counts)
        counts = even_out(shapes, counts)
        used = np.flatnonzero(counts)
        return self.first_type + self.kind[used], self.size[used], counts[used]


class Grouping(PoolJob):
    def __init__(
        self, zones: Level, recipes: Recipes, profiles: Profiles, pairs: list[PairTable], options: PoolOptions,
        findings: Findings,
    ) -> None:  # fmt: skip
        table = profiles.table
        with findings.catching():
            may = recipes.allow(profiles)
        with findings.catching():
            self.type_of = self._read_types(recipes, profiles)
        with findings.catching():
            taken = ["household_id", "role", *["age"] * profiles.banded]
            self.rows = KeptRows(table, zones, "person_id", taken)
        findings.raise_errors()
        may &= (self.types.recipe[self.type_of] == np.arange(len(may))[:, None])[:, None]
        roles = (1 << np.arange(ROLE_COUNT)) @ may.any(axis=0)  # a bit for each
        homeless = np.bincount(profiles.of) * (roles == 0)
        findings.warn_each(
            f"{table.name} has persons for whom the recipe of their type has no role, so they stay unplaced",
            "Correct them, or widen the recipe.",
            homeless,
            lambda p: f"{homeless[p]:,} like the one in row {profiles.rows[p] + 1}",
        )
        pools = Pools(self.type_of << ROLE_COUNT | roles, may, apart=False)
        builder = PoolBuilder(recipes, profiles, pools, pairs, options)
        super().__init__(zones, self.rows.counts, builder)
        self.type_of_pool = self.type_of[builder.pool_rows]
        self.planners = [SizePlanner(builder, r, self.types, self.type_of_pool) for r in range(len(may))]

    def _read_types(self, recipes: Recipes, profiles: Profiles) -> Codes:
        table = profiles.table
        for name in ("household_type", "household_size", "relationship"):
            if (profiles.column(name)[0] < 0).any():
                table.labels(name)  # which names the rows
        (kinds, names) = profiles.column("household_type")
        (sizes, labels) = profiles.column("household_size")
        bands = Bands.parse(labels.text.to_pylist(), f"{table.name}, column 'household_size'").at_least(1)
        recipe = recipes.find(names, table.name)[kinds]
        size = bands.ranks[sizes]
        self.types, type_of = recipes.list_types(
            bands, int(2 * max(min(bands.highs[-1], LARGEST_OPEN // 2), bands.lows[-1]))
        )
        stated = np.bincount(recipe * type_of.shape[1] + size, minlength=type_of.size).reshape(type_of.shape)
        recipes.require_possible(stated * (type_of < 0), bands, table.name)
        return plain(type_of[recipe, size], np.int32)

    def persons(self, run: slice, seeds: Seeds) -> Codes:
        return self.builder.profiles.of[self.rows.rows(run)]

    def form(self, zone: ZonePersons, number: int) -> Seating:
        builder = self.builder
        if not builder.options.refine:
            progress = builder.open(zone, NO_GAP, borrows=False)
            group_in_turn(
                progress, self.types, np.searchsorted(self.type_of_pool, np.arange(len(self.types.recipe) + 1))
            )
            return builder.close(zone, progress)
        supply = builder.supply(zone)
        kind, size, counts = map(np.concatenate, zip(*(p.plan(supply, zone.rng) for p in self.planners), strict=True))
        demand = builder.demand(self.types.recipe[kind], size, counts)
        seats = np.zeros(demand.may.shape, np.int64)
        free = FAR * (demand.may & (kind[:, None, None] == self.type_of_pool))
        fill_roles(demand, supply, free, seats, np.empty(len(supply), np.bool_))
        return builder.seat(zone, self.types.recipe[kind], demand, seats)

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        run = self.run(area)
        seat_of = np.empty(len(arrays.person), np.int32)
        seat_of[arrays.person] = np.arange(len(seat_of))
        households = self.households(area, arrays, first.households)
        persons = {"person_id": self.rows.ids.take(self.rows.rows(run))}
        persons |= self.links(area, arrays.household[seat_of], arrays.role[seat_of], first.households)
        if self.builder.profiles.banded:
            known = self.builder.profiles.column("age")[0][arrays.profile[seat_of]] >= 0
            persons["age"] = pa.array(arrays.age[seat_of].astype(np.int16), mask=~known)
        part = Part({"households": pa.table(households), "persons": pa.table(persons | self.rows.take(run))})
        size = np.append(households["size"], 0)[arrays.household]
        stated = self.type_of[arrays.profile]
        wrong = (size > 0) & ((size < self.types.smallest[stated]) | (size > self.types.largest[stated]))
        zone = np.repeat(np.arange(len(arrays.counts)), self.population[run])
        self.score(area, arrays, np.bincount(zone[wrong], minlength=len(arrays.counts)), first.households, part)
        return part


@dataclass(frozen=True, kw_only=True)
class Arguments(FamilyArguments):
    """See :func:`fastpop.group`."""

    persons: TableSource
    types: RecipeBook
    couples: TableSource | None = None
    children: TableSource | None = None
    tables: Mapping[str, TableSource] | None = None
    anneal: int | None = None


def prepare(given: Arguments, inputs: Inputs) -> Grouping:
    anneal = given.anneal
    if anneal is None:
        anneal = ANNEALING_SWEEPS if given.tables else 0
    norms = given.norms()
    require_between(0, MOST_SWEEPS, anneal=anneal)
    if given.anneal and not given.refine:
        raise InputError("anneal needs refine = true. Remove one of the two.")
    recipes = Recipes(given.types)
    persons = inputs.load_records(
        given.persons, "persons", Wanted([given.zone] if given.zone else [], labels=["person_id"])
    )
    zones = Level.gather(given.zone, [persons])
    if not len(persons):
        raise InputError(f"{persons.name} has no rows.")
    sources = pair_sources(given.couples, given.children, given.tables)
    profiles, pairs = load_pairs(inputs, persons, STATED + recipes.columns, zones, given.max_age, sources)
    options = PoolOptions(given.refine, norms_for(norms, given.male, recipes, profiles, inputs.findings), int(anneal))
    return Grouping(zones, recipes, profiles, pairs, options, inputs.findings)
