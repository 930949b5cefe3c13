"""The arguments of generate, and the reading of its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, first_of
from fastpop.errors import Findings, InputError, nearest, require_choice
from fastpop.methods.generate.assumptions import SAID
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.make_ups import TYPES
from fastpop.methods.generate.scoring import HOUSEHOLD_COLUMNS, PERSON_COLUMNS
from fastpop.methods.plausibility import FamilyArguments
from fastpop.methods.zoned import ROLES
from fastpop.tables.arguments import require_distinct
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.shaping.totals import counts_without_totals
from fastpop.tables.table import Table, fold

COLUMNS = {
    "ages": ["sex", "age"],
    "sizes": ["size"],
    "types": ["type", "size"],
    "heads": ["size", "sex", "age"],
    "singles": ["sex", "age"],
    "positions": ["position", "sex", "age"],
    "partner_gaps": ["gap"],
    "births": ["mother_age", "order"],
}
OPTIONAL = {"types": ["size"], "heads": ["size"], "births": ["order"]}  # columns, beside sex
BANDED = ("age", "size", "gap", "mother_age", "order", "children")
BY_AGE = ("heads", "singles", "positions")
DETAILED = ("ages", "sizes", "types", *BY_AGE)  # the tables that a finer one may sharpen


@dataclass(frozen=True, kw_only=True)
class Arguments(FamilyArguments):
    """See :func:`fastpop.generate`."""

    ages: TableSource
    sizes: TableSource
    types: TableSource | None = None
    heads: TableSource | None = None
    singles: TableSource | None = None
    positions: TableSource | None = None
    partner_gaps: TableSource | None = None
    births: TableSource | None = None
    detail: Mapping[str, TableSource] | None = None
    attributes: Mapping[str, TableSource] | None = None
    validation: Mapping[str, TableSource] | None = None
    male_heads: float | None = None
    opposite_sex: float = 0.99


def ages_by_sex(ages: Table, sexes: Table, zones: Level) -> Table:
    """Every age gets its zone's shares of the sexes. Running sums are rounded, so both tables keep their totals."""
    if others := sexes.others(["sex", "count", zones.name]):
        raise InputError(f"{sexes.name} has the column {others[0]!r}. Give a table by sex and age as detail.ages.")
    by_age = CountGrid(ages, zones, ["age"], ["age"], complete=True)
    by_sex = CountGrid(sexes, zones, ["sex"], complete=True)
    every = slice(0, len(zones))
    persons, of_sexes = by_age.by_zone(every), by_sex.by_zone(every)
    of_sexes = np.where(of_sexes.any(axis=1, keepdims=True), of_sexes, by_sex.overall())
    shares = np.cumsum(of_sexes, axis=1) / np.maximum(of_sexes.sum(axis=1, keepdims=True), TINIEST)
    running = np.cumsum(persons, axis=1)[:, :, None] * shares[:, None, :]
    running[:, :, :-1] = np.rint(running[:, :, :-1]) if not by_age.has_decimals else running[:, :, :-1]
    counts = np.diff(np.diff(running, axis=1, prepend=0), axis=2, prepend=0).round(9)
    zone, age, sex = np.indices(counts.shape).reshape(3, -1)
    columns = {"age": by_age.labels["age"].text.take(age), "sex": by_sex.labels["sex"].values.take(sex)}
    columns |= {} if zones.column is None else {zones.column: zones.values.take(zone)}
    frame = pd.DataFrame({name: values.to_pandas() for name, values in columns.items()})
    return replace(ages, held=frame.assign(count=counts.ravel()), stated=ages.stated._replace(missing=None))


class GivenTables(NamedTuple):
    zones: Level
    given: dict[str, CountGrid]  # by key
    detail: dict[str, CountGrid]


def _load(given: Arguments, inputs: Inputs, source: TableSource, key: str) -> Table:
    return inputs.load(source, key, Wanted([given.zone] if given.zone else []))


def read_tables(given: Arguments, inputs: Inputs) -> GivenTables:
    findings = inputs.findings
    sources = {key: getattr(given, key) for key in COLUMNS if getattr(given, key) is not None}
    for key, source in (given.detail or {}).items():
        require_choice("A key of detail", key, [key for key in DETAILED if key in sources])
        sources[f"detail.{key}"] = source
    tables = {}
    for key, source in sources.items():
        with findings.catching():
            tables[key] = _load(given, inputs, source, key)
    inputs.release()
    findings.raise_errors()
    tables = dict(zip(tables, counts_without_totals(tables.values(), given.zone), strict=True))
    is_national = bool(given.zone and "types" in tables and not tables["sizes"].find(given.zone))
    complete = ["ages", "types" if is_national else "sizes"]  # those that say how many there are
    zones = Level.gather(given.zone, [tables[key] for key in complete])
    sexes = (given.attributes or {}).get("sex")
    if sexes is not None:
        if any(tables[key].find("sex") for key in ("ages", "detail.ages") if key in tables):
            raise InputError("The persons get their sex from the ages, so it cannot be an attribute too. Remove that.")
        (table,) = counts_without_totals([_load(given, inputs, sexes, "attributes.sex")], given.zone)
        tables["ages"] = ages_by_sex(tables["ages"], table, zones)
    has_sexes = any(tables[key].find("sex") for key in ("ages", "detail.ages") if key in tables)
    counts = {}
    for key in list(tables):
        with findings.catching():
            table = tables.pop(key)
            columns = _columns(key.removeprefix("detail."), table, has_sexes, findings)
            table_zones = Level.gather(None, [table]) if key.startswith("detail.") else zones
            counts[key] = CountGrid(table, table_zones, columns, BANDED, complete=key in complete)
    findings.raise_errors()
    if assumed := [f"without {key}, {said}" for key, said in SAID.items() if key not in counts]:
        findings.warn(f"Assumed: {'; '.join(assumed)}", "Each such table sharpens the result.")
    detail = {key: counts.pop(f"detail.{key}") for key in given.detail or {}}
    for detail_table in detail.values():
        detail_table.zonal = False
    return GivenTables(zones, counts, detail)


def _columns(key: str, table: Table, has_sexes: bool, findings: Findings) -> list[str]:
    optional = ["sex", *OPTIONAL.get(key, [])]
    if key in BY_AGE and has_sexes and table.find("sex"):
        optional.append("age")
    columns = [name for name in COLUMNS[key] if name not in optional or table.find(name)]
    if "sex" in columns and not has_sexes:
        findings.warn(f"The sexes in {table.name} are added together, since the ages have none", "Give ages by sex.")
        columns.remove("sex")
    return columns


def read_attributes_and_checks(
    given: Arguments, inputs: Inputs, census: Census
) -> tuple[dict[str, CountGrid], dict[str, CountGrid]]:
    known: dict[str, Labels | None] = {} if census.sex_labels is None else {"sex": census.sex_labels}
    known |= {"age": None, "role": Labels.of(ROLES), "type": Labels.of(TYPES), "size": None, "children": None}

    def load(source: TableSource, key: str) -> Table:
        return counts_without_totals([_load(given, inputs, source, key)], given.zone)[0]

    fitted_keys = [key for key in COLUMNS if key != "types" or given.types is not None]
    reserved = [
        *PERSON_COLUMNS,
        *HOUSEHOLD_COLUMNS,
        *fitted_keys,
        "person_id",
        "household_id",
        *filter(None, [given.zone]),
    ]
    further = {name: source for name, source in (given.attributes or {}).items() if name != "sex"}
    require_distinct(further, reserved, "An attribute")
    require_distinct(given.validation or {}, [], "A validation table")
    attributes = {}
    for name, source in further.items():
        attributes[name] = _read_further(load(source, f"attributes.{name}"), census.zones, known, name)
        known[name] = attributes[name].labels[name]
    checks = {}
    for name, source in (given.validation or {}).items():
        control = f"{name} (validation)" if name in (*fitted_keys, *attributes) else name
        checks[control] = _read_further(load(source, f"validation.{name}"), census.zones, known)
    return attributes, checks


def _read_further(
    table: Table, zones: Level, known: Mapping[str, Labels | None], count_column: str | None = None
) -> CountGrid:
    """Read a table whose columns are those of the output, and last its ``count_column``, if any."""
    last = [count_column] if count_column else []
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
