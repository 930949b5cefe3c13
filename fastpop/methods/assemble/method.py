"""The arguments of assemble, and their preparation."""

from dataclasses import dataclass
from typing import get_args

from fastpop.errors import InputError, require_choice
from fastpop.kernels.households.seats import HEAD, PARTNER
from fastpop.kernels.pools.selection import Distance
from fastpop.methods.assemble.assembly import Assembly
from fastpop.methods.assemble.wanted import Wanted
from fastpop.methods.plausibility import FamilyArguments
from fastpop.methods.pools.building import PoolBuilder, PoolOptions, Pools
from fastpop.methods.pools.loading import load_pairs, norms_for, pair_sources
from fastpop.methods.pools.recipes import RecipeBook, Recipes
from fastpop.tables.files.options import Wanted as WantedColumns
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.classes import classify
from fastpop.tables.shaping.totals import counts_without_totals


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
    persons = inputs.load(given.persons, "persons", WantedColumns(text))
    households = inputs.load(given.households, "households", WantedColumns(text))
    persons, households = counts_without_totals([persons, households], given.zone)
    zones = Level.gather(given.zone, [persons, households])
    if not len(persons):
        raise InputError(f"{persons.name} has no rows.")
    with findings.catching():
        wanted = Wanted(households, zones, recipes)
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
