"""Households from persons who know their household's type and size (Barthélemy and Dumont 2016)."""

from collections.abc import Mapping

from fastpop.errors import InputError, require_between
from fastpop.methods.group.grouping import Grouping
from fastpop.methods.job import Plan
from fastpop.methods.pools.forming import Options
from fastpop.methods.pools.loading import load_pairs
from fastpop.methods.pools.recipes import RecipeBook, Recipes
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.zones import Zones

STATED = ["household_type", "household_size", "relationship"]
SWEEPS = 40


def group(
    *,
    persons: TableSource,
    types: RecipeBook,
    couples: TableSource | None = None,
    children: TableSource | None = None,
    tables: Mapping[str, TableSource] | None = None,
    zone: str | None = None,
    anneal: int | None = None,
    min_head_age: int = 15,
    min_parent_gap: int = 14,
    max_age: int = 100,
    refine: bool = True,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Group persons into households of the type and size that they state.

    Parameters
    ----------
    persons : DataFrame or file name
        A row for each person, with ``household_type``, ``household_size``, ``relationship`` and optionally ``sex``
        and ``age``.
    types : mapping
        Each type's recipe, such as ``{"couple": {"partner": "1"}}``.
    couples, children : DataFrame or file name
        Proportions: ``count`` by ``head_age`` and ``partner_age``, optionally with ``head_sex`` and ``partner_sex``;
        and by ``head_age`` and ``child_age``.
    tables : mapping
        Further such tables, by name, over any columns of the persons: ``head_degree`` and ``partner_degree``, say.
    anneal : int
        Sweeps of simulated annealing. The default is 40 with ``tables``, and else 0.
    min_head_age, min_parent_gap : int
        The least age of a head or partner, and the least years between a child and the older parent.
    max_age : int
        Where an open band of ages ends.
    refine : bool
        False gives the chapter's plain method.
    """
    options = Options(refine, min_head_age, min_parent_gap, SWEEPS * bool(tables) if anneal is None else anneal)
    require_between(0, 150, max_age=max_age)
    if anneal and not refine:
        raise InputError("anneal needs refine = true. Remove one of the two.")
    inputs, recipes = Inputs(), Recipes(types)
    table = inputs.load(persons, "persons", text=filter(None, [zone]), labels=["person_id"])
    zones = Zones(zone, [table])
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    profiles, pairs = load_pairs(inputs, table, STATED + recipes.columns, zones, max_age, couples, children, tables)
    return Plan("group", Grouping(zones, recipes, profiles, pairs, options, inputs.findings), inputs, seed, workers)
