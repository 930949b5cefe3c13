"""Reads the optional tables together with the persons whom they describe."""

from collections.abc import Iterable, Mapping

from fastpop.errors import InputError
from fastpop.methods.pools.pairs import PairTable, pair_columns
from fastpop.methods.pools.profiles import Profiles
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.table import Table
from fastpop.tables.zones import Zones

RESERVED = ("couples", "children", "households", "unplaced", "wrong_size")


def load_pairs(
    inputs: Inputs,
    persons: Table,
    columns: Iterable[str],
    zones: Zones,
    max_age: int,
    couples: TableSource | None,
    children: TableSource | None,
    further: Mapping[str, TableSource] | None = None,
) -> tuple[Profiles, list[PairTable]]:
    """The profiles tell persons apart by ``columns``, and by whatever the tables count."""
    sources: list[tuple[str, TableSource | None, str | None]]
    sources = [("couples", couples, "partner"), ("children", children, "child")]
    for name, source in (further or {}).items():
        if name in RESERVED:
            raise InputError(f"A further table cannot be called {name!r}, which the fit uses. Rename it.")
        sources.append((name, source, None))
    text, columns, loaded = [zones.column] if zones.column else [], list(columns), []
    for name, given, role in sources:
        if given is not None:
            loaded.append((name, table := inputs.load(given, name, text=text), role))
            _, of_head, of_member = pair_columns(table, zones, role)
            columns += of_head + of_member
    profiles, tables = Profiles(persons, columns, max_age), []
    for name, table, role in loaded:
        with inputs.findings.catching():
            tables.append(PairTable(name, table, role, zones, profiles, inputs.findings))
    return profiles, tables
