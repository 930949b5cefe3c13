"""Families from aggregate tables alone (Gargiulo et al. 2010)."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from fastpop.errors import Findings, InputError, nearest, require_between
from fastpop.methods.generate.assumptions import SAID
from fastpop.methods.generate.building import Builder, Options
from fastpop.methods.generate.by_age import AgeTable
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.described import HOUSEHOLD_COLUMNS, PERSON_COLUMNS, TYPES
from fastpop.methods.generate.generation import Generation, Generations
from fastpop.methods.generate.kinship import read_shapes
from fastpop.methods.job import Plan
from fastpop.methods.zoned import ROLES
from fastpop.tables.counts import Counts
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels import Labels
from fastpop.tables.table import Table, fold
from fastpop.tables.zones import Zones

COLUMNS = {
    "ages": ["sex", "age"],
    "sizes": ["size"],
    "heads": ["age"],
    "singles": ["age"],
    "positions": ["position", "age"],
    "partner_gaps": ["gap"],
    "births": ["mother_age", "order"],
}
OPTIONAL = ("sex", "order")
BANDED = ("age", "size", "gap", "mother_age", "order", "children")


def generate(
    *,
    ages: TableSource,
    sizes: TableSource,
    heads: TableSource | None = None,
    singles: TableSource | None = None,
    positions: TableSource | None = None,
    partner_gaps: TableSource | None = None,
    births: TableSource | None = None,
    attributes: Mapping[str, TableSource] | None = None,
    validation: Mapping[str, TableSource] | None = None,
    zone: str | None = None,
    male: str | int | None = None,
    male_heads: float | None = None,
    opposite_sex: float = 0.99,
    min_head_age: int = 15,
    min_parent_gap: int = 14,
    max_age: int = 100,
    refine: bool = True,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Make families from tables of counts. Each table has a ``count`` column and, unless national, the zone column.

    Parameters
    ----------
    ages, sizes : DataFrame or file name
        Persons by ``age`` band and optionally ``sex``; households by ``size``.
    heads, singles : DataFrame or file name
        Heads of households, and persons living alone, by ``age``.
    positions : DataFrame or file name
        Persons by ``age`` and ``position``: couple, single_parent, child and optionally other.
    partner_gaps, births : DataFrame or file name
        Proportions: couples by ``gap``, the man's age less the woman's; births by ``mother_age`` and optionally
        ``order``.
    attributes : mapping
        For each further column of the persons, a table by that column and any of the output's other columns.
    validation : mapping
        Tables, by name, that are only held against the result. Their columns are any of the output's.
    male : str
        The label for men, if fastpop cannot tell.
    male_heads, opposite_sex : float
        The share of all households with a male head, and of couples with a man and a woman.
    min_head_age, min_parent_gap : int
        The least age of a head or partner, and the least years between a child and the older parent.
    max_age : int
        Where an open band of the pyramid ends.
    refine : bool
        False gives the paper's algorithm 3, which heeds neither limit on ages.
    """
    options = Options(refine, male_heads, opposite_sex, min_head_age, min_parent_gap)
    require_between(0.0, 1.0, male_heads=male_heads, opposite_sex=opposite_sex)
    require_between(0, 150, min_head_age=min_head_age, min_parent_gap=min_parent_gap, max_age=max_age)
    inputs, text = Inputs(), [zone] if zone else []
    findings = inputs.findings
    first, second = inputs.load(ages, "ages", text=text), inputs.load(sizes, "sizes", text=text)
    zones, counts = Zones(zone, [first, second]), {}
    sources = ages, sizes, heads, singles, positions, partner_gaps, births
    for (key, columns), source in zip(COLUMNS.items(), sources, strict=True):
        with findings.catching():
            if source is not None:
                table = first if key == "ages" else second if key == "sizes" else inputs.load(source, key, text=text)
                present = [name for name in columns if name not in OPTIONAL or table.find(name)]
                counts[key] = Counts(table, zones, present, BANDED, complete=key in ("ages", "sizes"))
                inputs.release()
    findings.raise_errors()
    if assumed := [f"without {key}, {said}" for key, said in SAID.items() if key not in counts]:
        findings.warn(f"Assumed: {'; '.join(assumed)}", "Each such table sharpens the result.")
    take_census = partial(Census, zones, counts["ages"], counts["sizes"], male, max_age)
    census = take_census(0)  # each population rounds its own; this one is for the checks
    census.compare_totals(findings)
    if male_heads is not None and census.sexes < 2:
        raise InputError(f"male_heads needs two sexes in a sex column of {first.name}.")

    known = {
        "sex": census.sex_labels,
        "age": None,
        "role": Labels.of(ROLES),
        "type": Labels.of(TYPES),
        "size": None,
        "children": None,
    }
    if census.sex_labels is None:
        del known["sex"]
    further = {}
    for name, source in (attributes or {}).items():
        if name in (*PERSON_COLUMNS, *HOUSEHOLD_COLUMNS, *COLUMNS, "person_id", "household_id", zone):
            raise InputError(f"An attribute cannot be called {name!r}, which the output uses. Rename it.")
        further[name] = _read_further(inputs.load(source, f"attributes.{name}", text=text), zones, known, name)
        known[name] = further[name].labels[name]
    checks = {
        f"{name} (validation)" if name in (*COLUMNS, *further) else name: _read_further(
            inputs.load(source, f"validation.{name}", text=text), zones, known
        )
        for name, source in (validation or {}).items()
    }
    shapes = read_shapes(counts.get("partner_gaps"), counts.get("births"))

    def make_job(census: Census, findings: Findings) -> Generation:
        census.sharpen(further.values())
        keys: list[str] = [key for key in ("heads", "singles", "positions") if key in counts]
        by_age = {key: AgeTable(key, counts[key], census, findings) for key in keys}
        return Generation(Builder(census, by_age, *shapes, options), further, checks)

    make_job(census, findings)
    return Plan("generate", Generations(lambda seed: make_job(take_census(seed), Findings())), inputs, seed, workers)


def _read_further(table: Table, zones: Zones, known: Mapping[str, Labels | None], own: str | None = None) -> Counts:
    """Read a table whose columns are those of the output, and last its ``own``, if any."""
    last = [own] if own else []
    for name in last:
        table.column(name)
    for header in table.others([*known, *last, "count", zones.level]):
        raise InputError(
            f"{table.name} has the column {header!r}, which the result lacks. {nearest(fold(header), known)}"
        )
    counts = Counts(table, zones, [name for name in known if table.find(name)] + last, BANDED)
    for name, labels in known.items():
        if labels is not None and name in counts.labels:
            for code in np.setdiff1d(np.arange(len(counts.labels[name])), counts.code(name, labels))[:1]:
                label = counts.labels[name][code]
                raise InputError(
                    f"{table.name} has the {name} {label!r}, which the result lacks. "
                    f"{nearest(label, labels.text.to_pylist())}"
                )
    return counts
