"""The arguments of transition, and their preparation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError, require_choice
from fastpop.methods.job import CommonArguments, Ids
from fastpop.methods.transition.newcomers import NewcomerRules, compared_bands
from fastpop.methods.transition.stepping import State, Stepper, Years
from fastpop.methods.transition.totals import Totals, ValueGroups, read_groups
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.coordinates import home_coordinates, system_of_file
from fastpop.tables.inputs import CRS, KEY_COLUMNS, Inputs, TableSource
from fastpop.tables.labels.band_labels import band
from fastpop.tables.output import highest_id, new_ids
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.shaping.totals import CountTable, without_totals
from fastpop.tables.table import Table, fold

# The defaults of the UrbanSim manual.
LOWEST = {"age_of_head": 15}
ROUND_TO = {"income": 10}
AT_MOST = {"workers": "persons", "children": "persons"}
PLACES = ("grid_id", "unit_id", "building_id", "parcel_id", "block_id")  # locations in UrbanSim's models
MOST_YEARS = 1000  # a longer band is a typing error


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.transition`."""

    households: TableSource
    control_totals: TableSource
    year: int | str | list[int]
    characteristics: TableSource | None = None
    persons: TableSource | None = None
    household_id: str = "household_id"
    person_id: str = "person_id"
    location: str | None = None
    total: str = "total_number_of_households"
    accounting: str | None = None
    weight: str | None = None
    max_included: bool | None = None
    new_households: Literal["draw", "copy"] | None = None
    lowest: Mapping[str, int] | None = None
    round_to: Mapping[str, int] | None = None
    at_most: Mapping[str, str] | None = None


def prepare(given: Arguments, inputs: Inputs) -> Years:
    require_choice("new_households", given.new_households, ["draw", "copy", None])
    if given.new_households == "draw" and given.persons is not None:
        raise InputError('Drawn households have no persons to go with them. Use new_households = "copy".')
    years = _years(given.year)
    state = _start(inputs, given.households, given.persons, given.household_id, given.person_id)
    households = state.households
    groups = {}
    if given.characteristics is not None:
        groups = read_groups(inputs.load(given.characteristics, "characteristics"), households)
    control_totals = inputs.load(given.control_totals, "control_totals")
    (control_totals,), _ = without_totals([CountTable(control_totals, [given.total])])
    totals = Totals(control_totals, given.total, households, groups, given.max_included)
    _warn_of_unused(given, control_totals, inputs.findings)
    rules = _rules(given, state, groups, totals)
    stepper = Stepper(
        total=given.total,
        accounting=given.accounting,
        weight=given.weight,
        rules=rules,
        household_id=households.header(given.household_id),
        person_id=None if state.persons is None else state.persons.find(given.person_id),
        location=_location(households, given.location, totals),
        compared=compared_bands(households, rules, list(totals.marginals)),
        further_locations=[] if given.location == "" else _uncounted(households, PLACES, totals),
        position=[] if given.location == "" else _uncounted(households, _position(households), totals),
    )
    inputs.origin.notes[KEY_COLUMNS] = {"household_id": stepper.household_id, "person_id": stepper.person_id}
    if crs := system_of_file(households):
        inputs.origin.notes[CRS] = crs
    households.weights(given.weight)  # so that a doubt stops the run before the first year
    amounts = stepper.amounts(households)
    per_household = amounts.mean() if amounts is not None and amounts.any() else 1
    bins = {}
    for year in years:
        bins[year] = totals.bins(year)
        totals.require_size(year, per_household, len(state.persons or ()) / max(len(households), 1))
    return Years(stepper, state, bins, labelled=not isinstance(given.year, Integral))


def _warn_of_unused(given: Arguments, totals: Table, findings: Findings) -> None:
    if given.persons is None and given.person_id != Arguments.person_id:
        findings.warn("person_id is not used, since there are no persons", "Give persons, or remove it.")
    if given.max_included and not any(fold(name).endswith("_max") for name in totals.frame):
        findings.warn(f"max_included is not used, since {totals.name} has no _max column", "Remove it.")


def _rules(given: Arguments, state: State, groups: Mapping[str, ValueGroups], totals: Totals) -> NewcomerRules:
    households = state.households
    fixed = [households.header(given.accounting)] if given.accounting else []
    at_most = {
        part: households.header(whole)
        for part, whole in _by_column(households, AT_MOST, given.at_most).items()
        if whole and (households.find(whole) or given.at_most)
    }
    if not given.at_most:  # a default applies only to counts
        at_most = {part: whole for part, whole in at_most.items() if _are_numbers(households, part, whole)}
    if state.household_of is not None:  # a column that counts the members must go on doing so
        sizes = np.bincount(state.household_of, minlength=len(households))
        counts = [*totals.marginals, *at_most.values()]
        fixed += [name for name in counts if np.array_equal(households.frame[name], sizes)]
    draws_by_default = bool(groups) and given.persons is None
    rules = NewcomerRules(
        draw=draws_by_default if given.new_households is None else given.new_households == "draw",
        groups=groups,
        lowest=_by_column(households, LOWEST, given.lowest),
        round_to=_by_column(households, ROUND_TO, given.round_to),
        at_most=at_most,
        fixed=tuple(fixed),
    )
    for name, value in (*rules.lowest.items(), *rules.round_to.items()):
        if not isinstance(value, Integral):
            raise InputError(f"lowest and round_to take whole numbers, not {value!r} for {name!r}.")
    return rules


def _are_numbers(households: Table, *names: str) -> bool:
    return all(pd.api.types.is_numeric_dtype(households.column(name)) for name in names)


def _years(year: Any) -> list[int]:
    if isinstance(year, str):
        first, last = band(year, "year")
        year = range(int(first), int(last) + 1) if last < first + MOST_YEARS else []
    years = list(year) if isinstance(year, Sequence | np.ndarray) else [year]
    if not years or not all(isinstance(one, Integral) for one in years) or years != sorted(set(years)):
        raise InputError(f'year must be a year, years in rising order, or a band such as "1981-1994", not {year!r}.')
    return list(map(int, years))


def _start(
    inputs: Inputs, households: TableSource, persons: TableSource | None, household_id: str, person_id: str
) -> State:
    if persons is None:
        table = inputs.load_records(households, "households", Wanted(labels=[household_id]))
    else:
        table, members = inputs.load_linked(households, persons, household_id, Wanted(labels=[household_id, person_id]))
    if table.find(household_id) is None and persons is None and household_id == "household_id":
        inputs.findings.warn(f"{table.name} has no column 'household_id', so its rows are numbered from 1")
        table = table.with_column(household_id, pd.Series(new_ids(1, len(table)), table.index))
    table.require_unique(household_id)
    highest = highest_id(table.column(household_id))
    if persons is None:
        return State(table, None, None, Ids(highest))
    if members.find(person_id) is None and person_id == "person_id":
        members = members.with_column(person_id, pd.Series(new_ids(1, len(members)), members.index))
    members.require_unique(person_id)
    return State(
        table, members, link_persons(table, members, household_id), Ids(highest, highest_id(members.column(person_id)))
    )


def _by_column(table: Table, defaults: Mapping[str, Any], given: Mapping[str, Any] | None) -> dict[str, Any]:
    present = {table.header(name): value for name, value in defaults.items() if table.find(name)}
    return present | {table.header(name): value for name, value in (given or {}).items()}


def _location(table: Table, location: str | None, totals: Totals) -> str | None:
    """A column that the totals count by is a zone, which new households keep."""
    if location is not None:
        return table.header(location) if location else None
    return first_of(_uncounted(table, PLACES, totals))


def _uncounted(table: Table, names: Iterable[str], totals: Totals) -> list[str]:
    return [header for name in names if (header := table.find(name)) and header not in totals.marginals]


def _position(table: Table) -> list[str]:
    return [*home_coordinates(table), *filter(None, [table.geometry and table.geometry.column])]
