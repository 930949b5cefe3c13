"""Households from independent counts of household types and of persons (Barthélemy and Dumont 2016)."""

from typing import get_args

from fastpop.errors import InputError, require_between, require_choice
from fastpop.kernels.selection import Distance
from fastpop.methods.assemble.assembly import Assembly
from fastpop.methods.assemble.wanted import Wanted
from fastpop.methods.job import Plan
from fastpop.methods.pools.forming import Former, Options
from fastpop.methods.pools.loading import load_pairs
from fastpop.methods.pools.recipes import RecipeBook, Recipes
from fastpop.tables.classes import classify
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.zones import Zones


def assemble(
    *,
    households: TableSource,
    persons: TableSource,
    types: RecipeBook,
    couples: TableSource | None = None,
    children: TableSource | None = None,
    zone: str | None = None,
    distance: Distance = "relative",
    min_head_age: int = 15,
    min_parent_gap: int = 14,
    max_age: int = 100,
    refine: bool = True,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Build households of wanted types from a pool of persons. Counts may be fractional.

    Parameters
    ----------
    households : DataFrame or file name
        ``count`` by ``type``, ``size`` and any other columns.
    persons : DataFrame or file name
        ``count`` by any columns, among which ``relationship``, ``sex`` and ``age`` have a meaning.
    types : mapping
        Each type's recipe, such as ``{"man_alone": {"head": {"from": ["single"], "sex": "male"}}}``.
    couples, children : DataFrame or file name
        Proportions, as for :func:`group`.
    distance : {"relative", "pearson"}
        For choosing types and members, as in :func:`select_types`.
    min_head_age, min_parent_gap : int
        The least age of a head or partner, and the least years between a child and the older parent.
    max_age : int
        Where an open band of ages ends.
    refine : bool
        False gives the chapter's plain method, without the tabu search and the exchanges.
    """
    options = Options(refine, min_head_age, min_parent_gap)
    require_between(0, 150, max_age=max_age)
    require_choice("distance", distance, get_args(Distance))
    inputs, recipes, text = Inputs(), Recipes(types), [zone] if zone else []
    pool, counts = inputs.load(persons, "persons", text=text), inputs.load(households, "households", text=text)
    zones, findings = Zones(zone, [pool, counts]), inputs.findings
    if not len(pool):
        raise InputError(f"{pool.name} has no rows.")
    with findings.catching():
        wanted = Wanted(counts, zones, recipes)
    with findings.catching():
        columns = pool.others(["count", zones.level]) + recipes.columns
        profiles, pairs = load_pairs(inputs, pool, columns, zones, max_age, couples, children)
        may, persons_counts = recipes.allow(profiles), pool.counts("count")
    findings.raise_errors()
    may[:, :2] &= profiles.oldest >= min_head_age
    former = Former(recipes, profiles, may, classify(may.reshape(-1, len(profiles)))[0], pairs, options, apart=True)
    return Plan(
        "assemble",
        Assembly(zones, former, wanted, persons_counts, distance == "pearson", findings),
        inputs,
        seed,
        workers,
    )
