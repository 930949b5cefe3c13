"""The arguments of group, and their preparation."""

from collections.abc import Mapping
from dataclasses import dataclass

from fastpop.errors import InputError, require_between
from fastpop.methods.group.grouping import Grouping
from fastpop.methods.plausibility import FamilyArguments
from fastpop.methods.pools.building import PoolOptions
from fastpop.methods.pools.loading import load_pairs, norms_for, pair_sources
from fastpop.methods.pools.recipes import RecipeBook, Recipes
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource

STATED = ["household_type", "household_size", "relationship"]
MOST_SWEEPS = 100_000
ANNEALING_SWEEPS = 40  # enough for a further table to be met as closely as the age tables are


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
