"""Reads the optional tables together with the persons whom they describe."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fastpop.errors import Findings
from fastpop.kernels.households.norms import Norms
from fastpop.methods.pools.pairs import PairTable, pair_columns
from fastpop.methods.pools.profiles import Profiles
from fastpop.methods.pools.recipes import Recipes
from fastpop.tables.arguments.keys import require_distinct
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.sexes import code_of_women
from fastpop.tables.shaping.totals import counts_without_totals
from fastpop.tables.table import Table

RESERVED = ("couples", "children", "households", "unplaced", "wrong_size")


class PairSource(NamedTuple):
    name: str
    table: TableSource
    role: str | None  # of the member beside the head; None where the table's columns tell


def pair_sources(
    couples: TableSource | None, children: TableSource | None, further: Mapping[str, TableSource] | None = None
) -> list[PairSource]:
    sources = []
    if couples is not None:
        sources.append(PairSource("couples", couples, "partner"))
    if children is not None:
        sources.append(PairSource("children", children, "child"))
    require_distinct(further or {}, RESERVED, "A further table")
    for name, table in (further or {}).items():
        sources.append(PairSource(name, table, None))
    return sources


def load_pairs(
    inputs: Inputs, persons: Table, columns: Iterable[str], zones: Level, max_age: int, sources: list[PairSource]
) -> tuple[Profiles, list[PairTable]]:
    """The profiles tell persons apart by ``columns``, and by whatever the tables count."""
    text = [zones.column] if zones.column else []
    tables = [inputs.load(source.table, source.name, Wanted(text)) for source in sources]
    tables = counts_without_totals(tables, zones.column)
    columns = list(columns)
    for source, table in zip(sources, tables, strict=True):
        _, of_head, of_member = pair_columns(table, zones, source.role)
        columns += of_head + of_member
    profiles = Profiles(persons, columns, max_age)
    pairs = []
    for source, table in zip(sources, tables, strict=True):
        with inputs.findings.catching():
            pairs.append(PairTable(source.name, table, source.role, zones, profiles, inputs.findings))
    return profiles, pairs


def norms_for(norms: Norms, male: str | int | None, recipes: Recipes, profiles: Profiles, findings: Findings) -> Norms:
    norms = norms._replace(age_bounds=recipes.age_bounds(profiles))
    table = profiles.table
    if table.find("sex"):
        return norms._replace(woman=code_of_women(profiles.column("sex")[1], male, table.name))
    if male is not None:
        findings.warn(f"male is not used, since {table.name} has no column 'sex'", "Remove it.")
    return norms
