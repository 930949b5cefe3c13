"""Households assembled, zone by zone."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats, Seeds
from fastpop.errors import Findings, number
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.core.random import draw_uniforms
from fastpop.kernels.households.norms import YOUNG_HEAD, YOUNG_PARENTS
from fastpop.kernels.households.seats import HEAD, ROLE_COUNT, Seating
from fastpop.kernels.pools.in_turn import assemble_in_turn
from fastpop.kernels.pools.selection import select_in_turn
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.assemble.planning import TypePlanner
from fastpop.methods.assemble.wanted import Wanted
from fastpop.methods.fit import Cause
from fastpop.methods.job import Ids, Job, Part
from fastpop.methods.plausibility import oddities_in
from fastpop.methods.pools.building import PoolBuilder, ZonePersons, make_seating
from fastpop.methods.pools.job import PoolJob
from fastpop.tables.counting.counts import tabulate
from fastpop.tables.counting.decimals import round_in_order, round_to_totals
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import draw_start
from fastpop.tables.output import gather, new_ids, source_columns


class Assembly(PoolJob):
    def __init__(
        self, zones: Level, builder: PoolBuilder, wanted: Wanted, counts: Floats, pearson: bool, findings: Findings
    ) -> None:
        profiles = builder.profiles
        table = builder.profiles.table
        require_within(f"The total of {table.name}", counts.sum(), MAX_RUN_ROWS)
        zone = zones.locate(table)
        super().__init__(zones, np.bincount(zone, counts, len(zones)), builder)
        order, self.row_starts = group_rows(zone, len(zones))
        self.row_profiles = profiles.of[order]
        self.row_counts = counts[order]
        self.wanted = wanted
        self.pearson = pearson
        self.planner = TypePlanner(builder, wanted.types)
        self.totals: Array = np.broadcast_to(wanted.counts.totals, len(zones))
        taken = ["person_id", "household_id", "role", *["age"] * profiles.banded]
        self.columns = source_columns(table.frame[table.others(["count", zones.name])].iloc[profiles.rows], taken)
        self._compare_totals(findings)

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        """The totals of persons and households are rounded by the seed."""
        job = copy(self)
        start = draw_start(seed, "totals")
        job.population = round_in_order(self.population, start)
        job.totals = round_in_order(self.totals, start)
        yield "", job

    def _compare_totals(self, findings: Findings) -> None:
        wanted = self.wanted.in_full(slice(0, len(self.zones))).sum(axis=2)
        types = self.wanted.types
        room = np.clip(self.population, wanted @ types.smallest, wanted @ types.largest)
        gaps = (self.population - room) * (np.abs(self.population - room) >= 1)
        findings.warn_each(
            f"{self.builder.profiles.table.name} has more or fewer persons than {self.wanted.counts.name} holds",
            "Every person is kept, and the households give way.",
            gaps,
            lambda z: f"{self.zones.describe(z)} has {number(self.population[z])} and room for {number(room[z])}",
        )

    def persons(self, run: slice, seeds: Seeds) -> Codes:
        starts = self.row_starts[run.start : run.stop + 1]
        width = len(self.builder.profiles)
        rows = slice(starts[0], starts[-1])
        cells = np.repeat(np.arange(len(seeds)) * width, np.diff(starts)) + self.row_profiles[rows]
        counts = np.bincount(cells, self.row_counts[rows], len(seeds) * width).reshape(-1, width).astype(float)
        start = np.empty(1)
        draw_uniforms(seeds, start)
        whole = round_to_totals(counts, self.population[run], start[0])
        return np.repeat(np.tile(np.arange(width, dtype=np.int32), len(seeds)), whole.ravel())

    def form(self, zone: ZonePersons, number: int) -> Seating:
        wanted = self.wanted.in_full(slice(number, number + 1))[0].sum(axis=1)
        builder = self.builder
        order = np.empty(min(self.totals[number], 2 * len(zone.profiles)), np.int32)
        select_in_turn(wanted, self.pearson, order)
        if not builder.options.refine:
            return self._in_turn(zone, order, wanted, np.zeros(len(wanted)))
        selected = np.bincount(order, minlength=len(wanted))
        seating = builder.seat(zone, *self.planner.plan(builder.supply(zone), wanted, selected, zone.rng))
        return self._without_implausible(zone, seating, wanted)

    def _in_turn(self, zone: ZonePersons, order: Codes, wanted: Floats, made: Floats) -> Seating:
        progress = self.builder.open(zone, self.builder.norms.min_parent_gap, borrows=True, pearson=self.pearson)
        assemble_in_turn(progress, self.wanted.types, order, wanted, made)
        return self.builder.close(zone, progress)

    def _without_implausible(self, zone: ZonePersons, seating: Seating, wanted: Floats) -> Seating:
        """Unseat children for whom no parent old enough was found, and build again with whoever that leaves."""
        builder = self.builder
        odd = oddities_in(seating, builder.people(zone), builder.norms) & (YOUNG_HEAD | YOUNG_PARENTS) > 0
        if not odd.any():
            return seating
        stays = ~odd & (seating.role >= HEAD)
        members = tabulate(seating.household[stays], seating.role[stays], len(seating.recipe), ROLE_COUNT)
        whole = np.asarray((members >= builder.recipes.limits[seating.recipe, :, 0]).all(axis=1))
        stays &= whole[seating.household]
        sizes = members[whole].sum(axis=1)
        recipes = seating.recipe[whole]
        left = seating.person[~stays]
        made = np.bincount(self.wanted.locate(recipes, sizes), minlength=len(wanted)).astype(np.float64)
        more = self._in_turn(zone._replace(profiles=zone.profiles[left]), np.empty(0, np.int32), wanted, made)
        count = np.count_nonzero(more.role == HEAD)
        return make_seating(
            np.append(sizes, np.diff(more.starts)[:count]),
            np.append(seating.role[stays], more.role[more.role >= HEAD]),
            np.append(seating.person[stays], left[more.person]),
            np.append(recipes, more.recipe[:count]),
        )

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        run = self.run(area)
        wanted = self.wanted
        part = Part()
        households = self.households(area, arrays, first.households)
        in_full = wanted.in_full(run)
        kind = wanted.locate(arrays.recipe, households["size"])
        zones = len(arrays.counts)
        cell = np.repeat(np.arange(zones) * len(wanted.names), arrays.counts) + kind
        targets = in_full.sum(axis=2)
        made, seats = (np.bincount(cell, n, targets.size).reshape(targets.shape) for n in (None, households["size"]))
        names = wanted.names
        results = made
        if wanted.further:
            columns, results = wanted.deal(run, cell, self.streams(area, arrays.seed, "columns"))
            households |= {f"source_{name}" if name in households else name: v for name, v in columns.items()}
            others = [text.split(", ", 2)[-1] for text in wanted.counts.categories[: in_full.shape[2]]]
            names = [f"{name}, {other}" for name in names for other in others]
        stated: Array = np.where((in_full > 0) | (results.reshape(in_full.shape) > 0), in_full, np.nan)
        cause = Cause.PERSONS if self.builder.options.refine else Cause.UNREFINED
        part.fit.append(self.block(area, "households", names, stated, results, cause))

        persons = {"person_id": new_ids(first.persons, len(arrays.household))}
        persons |= self.links(area, arrays.household, arrays.role, first.households)
        if self.builder.profiles.banded:
            persons["age"] = arrays.age.astype(np.int16)
        rows = pa.array(arrays.profile)
        persons |= {name: gather(values, rows) for name, values in self.columns.items()}
        part.tables |= {"households": pa.table(households), "persons": pa.table(persons)}
        beyond = np.maximum(made - np.ceil(targets), 0) * seats / np.maximum(made, 1)
        self.score(area, arrays, np.rint(beyond.sum(axis=1)).astype(np.int64), first.households, part)
        by_recipe = np.bincount(wanted.types.recipe, targets.sum(axis=0)).tolist()
        picture = part.pictures["Households by type"]
        picture["target"] = dict(zip(picture["result"], by_recipe, strict=True))
        return part
