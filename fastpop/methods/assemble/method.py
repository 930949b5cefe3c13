"""The arguments of assemble, and its households, planned and filled zone by zone."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, Seeds, plain
from fastpop.errors import Findings, InputError, number, require_choice
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.random import draw_uniforms
from fastpop.kernels.core.rounding import round_systematic
from fastpop.kernels.households.norms import YOUNG_HEAD, YOUNG_PARENTS
from fastpop.kernels.households.seats import HEAD, PARTNER, ROLE_COUNT, Seating
from fastpop.kernels.integerize.spread import list_classes
from fastpop.kernels.pools.draws import Distance, select_in_turn
from fastpop.kernels.pools.in_turn import Types, assemble_in_turn
from fastpop.kernels.pools.roles import Demand, fill_roles, share_evenly
from fastpop.kernels.pools.tabu import ShapeGoal, Shapes, search_counts
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.fit import Cause
from fastpop.methods.job import Ids, Job, Part
from fastpop.methods.plausibility import FamilyArguments, oddities_in
from fastpop.methods.pools.building import PoolBuilder, PoolOptions, Pools, ZonePersons, make_seating
from fastpop.methods.pools.job import PoolJob
from fastpop.methods.pools.pairs import load_pairs, norms_for, pair_sources
from fastpop.methods.pools.recipes import (
    ROLE_SETS,
    RecipeBook,
    Recipes,
    even_out,
    for_search,
    list_shapes,
    seats_needed,
)
from fastpop.tables.counting.counts import CountGrid, round_in_order, round_to_totals, tabulate
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.classes import classify
from fastpop.tables.labels.encoding import draw_start, numbered_streams
from fastpop.tables.output import gather, new_ids, source_columns
from fastpop.tables.shaping.totals import counts_without_totals
from fastpop.tables.table import Table

PATIENCE = 1, 3  # local optima, for the smallest zones and for those of 300 persons or more
NO_SUPPLY = 1e-9  # keeps a pool without anybody from a division by 0


class TypePlanner:
    """Cuts are too many to list. The search starts with those of each recipe, and the flow finds others."""

    def __init__(self, builder: PoolBuilder, types: Types) -> None:
        self.builder = builder
        (self.kind, self.size) = list_shapes(types)
        self.recipe = types.recipe[self.kind]
        self.firsts = np.searchsorted(self.kind, np.arange(len(types.recipe)))
        self.cuts = np.unique((ROLE_SETS @ builder.may).reshape(-1, builder.may.shape[2]), axis=0)
        self.shapes = self._shapes(self.cuts)

    def _shapes(self, cuts: Flags) -> Shapes:
        within = np.asarray(~(self.builder.may[self.recipe] & ~cuts[:, None, None]).any(axis=3))
        return for_search(
            self.kind, self.size, seats_needed(within, self.builder.recipes.limits[self.recipe], self.size)
        )

    def plan(self, supply: Ints, wanted: Floats, selected: Ints, rng: Seeds) -> tuple[Ints, Demand, Ints]:
        """Start from the counts ``selected`` by type. Return each shape's recipe, the demand, and its seats."""
        cuts = self.cuts
        shapes = self.shapes
        persons = int(supply.sum())
        while True:
            counts = np.zeros(len(shapes.size), np.int64)
            counts[self.firsts] = selected
            goal = ShapeGoal(persons, 1.0 * (cuts @ supply), wanted, np.empty((0, 0)))
            search_counts(shapes, goal, int(np.clip(persons // 100, *PATIENCE)), rng, counts)
            counts = even_out(shapes, counts)
            used = np.flatnonzero(counts)
            demand = self.builder.demand(self.recipe[used], self.size[used], counts[used])
            shares = demand.may * (supply + NO_SUPPLY)
            seats = np.zeros(demand.may.shape, np.int64)
            share_evenly(demand, supply, shares)
            spent = np.empty(len(supply), np.bool_)
            fill_roles(demand, supply, np.ceil(shares).astype(np.int64), seats, spent)
            if seats.sum() == demand.counts @ demand.size:
                return self.recipe[used], demand, seats
            cuts = np.vstack([cuts, spent])
            shapes = self._shapes(cuts)


class WantedHouseholds:
    def __init__(self, table: Table, zones: Level, recipes: Recipes) -> None:
        self.further = table.others(["type", "size", "count", zones.name])
        self.counts = counts = CountGrid(table, zones, ["type", "size", *self.further], ["size"], complete=True)
        require_within(f"The total of {table.name}", counts.totals.sum(), MAX_RUN_ROWS)
        recipe = recipes.find(counts.labels["type"], table.name)
        sizes = counts.bands["size"]
        top = sizes.highs[-1] if sizes.highs[-1] < np.inf else max(2 * sizes.lows[-1], sizes.lows[-1] + 4)
        self.types, type_of = recipes.list_types(sizes, int(min(top, 2 * sizes.lows[-1] + 20)))
        stated = np.zeros(type_of.shape)
        stated[recipe] = counts.overall().reshape(*counts.shape[:2], -1).sum(axis=2)
        recipes.require_possible(stated * (type_of < 0), sizes, table.name)
        self.type_of_cell = type_of[recipe].ravel()
        self.names = [
            f"{recipes.names[r]}, {sizes.labels[b] if b >= 0 else size}"
            for r, size, b in zip(
                self.types.recipe, self.types.smallest, sizes.locate(self.types.smallest), strict=True
            )
        ]
        self.overall = self._by_type(counts.overall()[None])[0]

    def _by_type(self, counts: Array) -> Floats:
        cells = counts.reshape(len(counts), len(self.type_of_cell), -1)
        by_type = np.zeros((len(counts), len(self.names) + 1, cells.shape[2]))
        by_type[:, self.type_of_cell] = cells
        return by_type[:, :-1]

    def in_full(self, run: slice) -> Floats:
        """Return (zones, types, combinations of the other columns)."""
        return self._by_type(self.counts.dense(run))

    def locate(self, recipe: Array, size: Array) -> Array:
        span = self.types.largest.max() + 1
        return np.searchsorted(self.types.recipe * span + self.types.smallest, recipe * span + size, "right") - 1

    def deal(self, run: slice, cell: Array, seeds: Seeds) -> tuple[dict[str, pa.Array], Array]:
        """Give the other columns to households, by ``cell`` (zone and type), in the proportions wanted.

        Also return the counts, as ``in_full`` does. A type that nobody wanted follows the whole table.
        """
        shares = self.in_full(run)
        for wider in (self.overall, self.overall.sum(axis=0), 1.0):
            shares = np.where(shares.any(axis=2, keepdims=True), shares, wider)
        shares = plain(shares.reshape(-1, shares.shape[2]), np.float64)
        (order, starts) = group_rows(cell, len(shares))
        copies = np.empty(shares.shape, np.int64)
        seeds = (seeds[:, None] ^ numbered_streams(0, "types", len(self.names))).ravel()
        round_systematic(shares, np.diff(starts), seeds, copies)
        drawn, values = np.empty((2, len(cell)), np.int32)
        list_classes(copies, seeds, drawn)
        values[order] = drawn
        codes = np.unravel_index(values, self.counts.shape[2:])
        return {
            name: gather(self.counts.labels[name].values, code) for name, code in zip(self.further, codes, strict=True)
        }, copies


class Assembly(PoolJob):
    def __init__(
        self,
        zones: Level,
        builder: PoolBuilder,
        wanted: WantedHouseholds,
        counts: Floats,
        pearson: bool,
        findings: Findings,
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


@dataclass(frozen=True, kw_only=True)
class Arguments(FamilyArguments):
    """See :func:`fastpop.assemble`."""

    households: TableSource
    persons: TableSource
    types: RecipeBook
    couples: TableSource | None = None
    children: TableSource | None = None
    distance: Distance = "relative"


def prepare(given: Arguments, inputs: Inputs) -> Assembly:
    norms = given.norms()
    require_choice("distance", given.distance, get_args(Distance))
    findings = inputs.findings
    recipes = Recipes(given.types)
    text = [given.zone] if given.zone else []
    persons = inputs.load(given.persons, "persons", Wanted(text))
    households = inputs.load(given.households, "households", Wanted(text))
    persons, households = counts_without_totals([persons, households], given.zone)
    zones = Level.gather(given.zone, [persons, households])
    if not len(persons):
        raise InputError(f"{persons.name} has no rows.")
    with findings.catching():
        wanted = WantedHouseholds(households, zones, recipes)
    with findings.catching():
        columns = persons.others(["count", zones.name]) + recipes.columns
        sources = pair_sources(given.couples, given.children)
        profiles, pairs = load_pairs(inputs, persons, columns, zones, given.max_age, sources)
        may = recipes.allow(profiles)
        counts = persons.counts("count")
        persons.reading.total = float(counts.sum())
    findings.raise_errors()
    may[:, [HEAD, PARTNER]] &= profiles.oldest >= given.min_head_age
    pool_of, _ = classify(may.reshape(-1, len(profiles)))
    options = PoolOptions(given.refine, norms_for(norms, given.male, recipes, profiles, findings))
    builder = PoolBuilder(recipes, profiles, Pools(pool_of, may, apart=True), pairs, options)
    return Assembly(zones, builder, wanted, counts, given.distance == "pearson", findings)
