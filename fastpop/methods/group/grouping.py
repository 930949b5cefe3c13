"""Persons grouped, zone by zone."""

from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Codes, Seeds, plain
from fastpop.errors import Findings
from fastpop.kernels.core.flow import FAR
from fastpop.kernels.households.seats import ROLE_COUNT, Seating
from fastpop.kernels.pools.in_turn import group_in_turn
from fastpop.kernels.pools.roles import fill_roles
from fastpop.kernels.pools.seating import NO_GAP
from fastpop.methods.group.planning import SizePlanner
from fastpop.methods.job import Ids, Part
from fastpop.methods.pools.building import PoolBuilder, PoolOptions, Pools, ZonePersons
from fastpop.methods.pools.job import PoolJob
from fastpop.methods.pools.pairs import PairTable
from fastpop.methods.pools.profiles import Profiles
from fastpop.methods.pools.recipes import Recipes
from fastpop.methods.zoned import KeptRows
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.bands import Bands

LARGEST_OPEN = 100  # where an open band of sizes ends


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
