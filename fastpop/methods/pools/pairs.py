"""Tables that count members by their own attributes and their head's, used as proportions."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats
from fastpop.errors import Findings, InputError
from fastpop.kernels.households.norms import Norms
from fastpop.methods.pools.profiles import Profiles
from fastpop.methods.pools.recipes import Recipes
from fastpop.methods.zoned import ROLES
from fastpop.tables.arguments import require_distinct
from fastpop.tables.counting.counts import CountGrid, scaled
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.codes import code_of_women
from fastpop.tables.labels.encoding import recode
from fastpop.tables.shaping.totals import counts_without_totals
from fastpop.tables.table import Table, fold

RESERVED = ("couples", "children", "households", "unplaced", "wrong_size")


def pair_columns(table: Table, zones: Level, role: str | None) -> tuple[str, list[str], list[str]]:
    """Return the member's role, and the attributes that the table gives for the head and for the member."""
    sides: dict[str, list[str]] = {}
    for header in sorted(table.others(["count", zones.name]), key=fold):
        side, _, name = fold(header).partition("_")
        sides.setdefault(side, []).append(name)
    role = role or next((side for side in sides if side in ROLES[1:]), "partner")
    if set(sides) != {"head", role}:
        raise InputError(
            f"Beside count and the zone, {table.name} must have columns for a head and for one other role, "
            f"such as head_age and {role}_age. It has {', '.join(map(str, table.frame.columns))}."
        )
    return role, sides["head"], sides[role]


def _widen_bands(table: Table, column: str, profiles: Profiles) -> Table:
    """Merge a column's bands until none splits a band of the persons."""
    codes, bands = table.bands(column)
    starts = np.union1d(profiles.youngest, 0)
    splitting = ((bands.lows[:, None] < starts) & (starts <= bands.highs[:, None])).any(axis=0)
    starts = np.union1d(starts[~splitting], 0)
    names = np.array([*(f"{a}-{b - 1}" for a, b in zip(starts, starts[1:], strict=False)), f"{starts[-1]}+"])
    merged = names[np.searchsorted(starts, bands.lows.clip(0), "right") - 1][codes]
    frame = table.frame.assign(**{table.header(column): merged})
    return replace(table, held=frame, stated=table.stated._replace(adds_repeats=True))


class PairTable:
    """Cells are (the head's categories, the member's), each with a last one for persons whom the table lacks.

    ``keys`` (profiles, 2) are a person's category as a head and as a member.
    """

    def __init__(
        self, name: str, table: Table, role: str | None, zones: Level, profiles: Profiles, findings: Findings
    ) -> None:
        role, *attributes = pair_columns(table, zones, role)
        sides = [
            {f"{side}_{a}": a for a in attribute} for side, attribute in zip(("head", role), attributes, strict=True)
        ]
        columns = sides[0] | sides[1]
        ages = [column for column, attribute in columns.items() if attribute == "age"]
        if profiles.banded:
            for column in ages:
                table = _widen_bands(table, column, profiles)
        self.name = name
        self.role = ROLES.index(role)
        self.counts = CountGrid(table, zones, list(columns), ages)
        sizes = [math.prod(len(self.counts.labels[column]) for column in side) for side in sides]
        self.shape = (sizes[0] + 1, sizes[1] + 1)
        self.size = (sizes[0] + 1) * (sizes[1] + 1)
        self.keys = np.column_stack([self._keys(side, size, profiles) for side, size in zip(sides, sizes, strict=True)])
        self.overall = self._padded(self.counts.overall()[None])[0]
        if not self.overall.any():
            raise InputError(f"{table.name} has no positive count.")
        if self.counts.zonal:
            problem = f"{table.name} has no counts for some zones, which follow all the others together"
            findings.warn_each(problem, "", self.counts.totals == 0, zones.describe)

    def _keys(self, side: dict[str, str], size: int, profiles: Profiles) -> Array:
        key = np.zeros(len(profiles), np.int64)
        known = np.True_
        for column, attribute in side.items():
            codes, labels = profiles.column(attribute)
            found = self.counts.code(column, labels)
            if (found < 0).all():
                raise InputError(
                    f"No {column} of {self.counts.name} (such as {self.counts.labels[column][0]!r}) is a {attribute} "
                    f"in {profiles.table.name}. Spell them alike."
                )
            matched = recode(codes, found)
            key = key * len(self.counts.labels[column]) + matched
            known = known & (matched >= 0)  # type: ignore[assignment]
        return np.where(known, key, size)

    def _padded(self, counts: Array) -> Floats:
        padded = np.zeros((len(counts), *self.shape))
        padded[:, :-1, :-1] = np.nan_to_num(counts).reshape(padded[:, :-1, :-1].shape)
        return padded

    def stated(self, run: slice) -> Floats:
        """Return (zones, *shape)."""
        given = self._padded(self.counts.dense(run))
        return np.where(given.any(axis=(1, 2), keepdims=True), given, self.overall)

    def given_head(self, stated: Floats) -> Floats:
        """Return the chances of each member. A head whom the zone's table lacks follows all zones', or has any."""
        rows = np.where(stated.any(axis=-1, keepdims=True), stated, self.overall)
        rows = np.where(rows.any(axis=-1, keepdims=True), rows, 1.0)
        return np.asarray(rows / rows.sum(axis=-1, keepdims=True))

    def targets(self, stated: Floats, results: Array) -> Floats:
        """Scale zones' tables to their pairs. A national table says only who lives with each head."""
        if self.counts.zonal:
            return scaled(stated, results.sum(axis=(1, 2)))
        return np.asarray(self.given_head(stated) * results.sum(axis=2, keepdims=True))

    def cells(self, heads: Array, members: Array) -> Array:
        """Return the cell of each pair of profiles."""
        return np.asarray(self.keys[heads, 0] * self.shape[1] + self.keys[members, 1])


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
