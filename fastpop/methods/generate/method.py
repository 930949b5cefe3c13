"""The arguments of generate, and their preparation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError, nearest, require_between
from fastpop.kernels.households.seats import AGES
from fastpop.methods.generate.assumptions import SAID
from fastpop.methods.generate.building import FamilyBuilder, FamilyOptions
from fastpop.methods.generate.by_age import AgeTable
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.described import HOUSEHOLD_COLUMNS, PERSON_COLUMNS, TYPES
from fastpop.methods.generate.generation import Generation, Generations
from fastpop.methods.generate.kinship import read_shapes
from fastpop.methods.job import CommonArguments
from fastpop.methods.zoned import ROLES
from fastpop.tables.counts import CountGrid
from fastpop.tables.geography import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.keys import require_distinct
from fastpop.tables.labels import Labels
from fastpop.tables.table import Table, fold
from fastpop.tables.totals import counts_without_totals

COLUMNS = {
    "ages": ["sex", "age"],
    "sizes": ["size"],
    "heads": ["age"],
    "singles": ["age"],
    "positions": ["position", "age"],
    "partner_gaps": ["gap"],
    "births": ["mother_age", "order"],
}
REQUIRED = ("ages", "sizes")
BY_AGE = ("heads", "singles", "positions")
OPTIONAL = ("sex", "order")  # columns
BANDED = ("age", "size", "gap", "mother_age", "order", "children")


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.generate`."""

    ages: TableSource
    sizes: TableSource
    heads: TableSource | None = None
    singles: TableSource | None = None
    positions: TableSource | None = None
    partner_gaps: TableSource | None = None
    births: TableSource | None = None
    attributes: Mapping[str, TableSource] | None = None
    validation: Mapping[str, TableSource] | None = None
    zone: str | None = None
    male: str | int | None = None
    male_heads: float | None = None
    opposite_sex: float = 0.99
    min_head_age: int = 15
    min_parent_gap: int = 14
    max_age: int = 100
    refine: bool = True


def prepare(given: Arguments, inputs: Inputs) -> Generations:
    options = FamilyOptions(
        given.refine, given.male_heads, given.opposite_sex, given.min_head_age, given.min_parent_gap
    )
    require_between(0.0, 1.0, male_heads=given.male_heads, opposite_sex=given.opposite_sex)
    require_between(
        0, AGES - 1, min_head_age=given.min_head_age, min_parent_gap=given.min_parent_gap, max_age=given.max_age
    )
    zones, counts = _read_counts(given, inputs)
    take_census = partial(Census, zones, counts["ages"], counts["sizes"], given.male, given.max_age)
    census = take_census(seed=0)  # each population rounds its own; this one is for the checks
    census.compare_totals(inputs.findings)
    if given.male is not None and census.sex_labels is None:
        inputs.findings.warn(f"male is not used, since {counts['ages'].name} has no column 'sex'", "Remove it.")
    if given.male_heads is not None and census.sexes < 2:
        raise InputError(f"male_heads needs two sexes in a sex column of {counts['ages'].name}.")
    attributes, checks = _read_attributes_and_checks(given, inputs, census)
    gaps, births = read_shapes(counts.get("partner_gaps"), counts.get("births"))

    def make_job(census: Census, findings: Findings) -> Generation:
        census.sharpen(attributes.values())
        by_age = {key: AgeTable(key, counts[key], census, findings) for key in BY_AGE if key in counts}
        return Generation(FamilyBuilder(census, by_age, gaps, births, options), attributes, checks)

    make_job(census, inputs.findings)
    return Generations(lambda seed: make_job(take_census(seed), Findings()))


def _load(given: Arguments, inputs: Inputs, source: TableSource, key: str) -> Table:
    return inputs.load(source, key, text=[given.zone] if given.zone else [])


def _read_counts(given: Arguments, inputs: Inputs) -> tuple[Level, dict[str, CountGrid]]:
    tables = {}
    for key in COLUMNS:
        if getattr(given, key) is not None:
            with inputs.findings.catching():
                tables[key] = _load(given, inputs, getattr(given, key), key)
    inputs.release()
    inputs.findings.raise_errors()
    tables = dict(zip(tables, counts_without_totals(tables.values(), given.zone, inputs.findings), strict=True))
    zones = Level.gather(given.zone, [tables[key] for key in REQUIRED])
    counts = {}
    for key in list(tables):
        with inputs.findings.catching():
            table = tables.pop(key)
            present = [name for name in COLUMNS[key] if name not in OPTIONAL or table.find(name)]
            counts[key] = CountGrid(table, zones, present, BANDED, complete=key in REQUIRED)
    inputs.findings.raise_errors()
    if assumed := [f"without {key}, {said}" for key, said in SAID.items() if key not in counts]:
        inputs.findings.warn(f"Assumed: {'; '.join(assumed)}", "Each such table sharpens the result.")
    return zones, counts


def _read_attributes_and_checks(
    given: Arguments, inputs: Inputs, census: Census
) -> tuple[dict[str, CountGrid], dict[str, CountGrid]]:
    known: dict[str, Labels | None] = {} if census.sex_labels is None else {"sex": census.sex_labels}
    known |= {"age": None, "role": Labels.of(ROLES), "type": Labels.of(TYPES), "size": None, "children": None}

    def load(source: TableSource, key: str) -> Table:
        return counts_without_totals([_load(given, inputs, source, key)], given.zone, inputs.findings)[0]

    reserved = [*PERSON_COLUMNS, *HOUSEHOLD_COLUMNS, *COLUMNS, "person_id", "household_id", *filter(None, [given.zone])]
    require_distinct(given.attributes or {}, reserved, "An attribute")
    require_distinct(given.validation or {}, [], "A validation table")
    attributes = {}
    for name, source in (given.attributes or {}).items():
        attributes[name] = _read_further(load(source, f"attributes.{name}"), census.zones, known, name)
        known[name] = attributes[name].labels[name]
    checks = {}
    for name, source in (given.validation or {}).items():
        control = f"{name} (validation)" if name in (*COLUMNS, *attributes) else name
        checks[control] = _read_further(load(source, f"validation.{name}"), census.zones, known)
    return attributes, checks


def _read_further(table: Table, zones: Level, known: Mapping[str, Labels | None], own: str | None = None) -> CountGrid:
    """Read a table whose columns are those of the output, and last its ``own``, if any."""
    last = [own] if own else []
    for name in last:
        table.column(name)
    if header := first_of(table.others([*known, *last, "count", zones.name])):
        raise InputError(
            f"{table.name} has the column {header!r}, which the result lacks. {nearest(fold(header), known)}"
        )
    counts = CountGrid(table, zones, [name for name in known if table.find(name)] + last, BANDED)
    for name, labels in known.items():
        if labels is None or name not in counts.labels:
            continue
        if (code := first_of(np.setdiff1d(np.arange(len(counts.labels[name])), counts.code(name, labels)))) is not None:
            label = counts.labels[name][code]
            hint = nearest(label, labels.text.to_pylist())
            raise InputError(f"{table.name} has the {name} {label!r}, which the result lacks. {hint}")
    return counts
