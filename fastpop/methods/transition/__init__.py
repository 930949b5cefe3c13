"""The household transition model of UrbanSim (Waddell et al. 2003)."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np

from fastpop.errors import InputError, require_choice
from fastpop.methods.job import Ids, Plan
from fastpop.methods.transition.groups import read_groups
from fastpop.methods.transition.newcomers import Rules
from fastpop.methods.transition.rows import highest_id
from fastpop.methods.transition.stepping import State, Stepper, Years
from fastpop.methods.transition.totals import Totals
from fastpop.tables.bands import band
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.links import link_persons
from fastpop.tables.output import new_ids
from fastpop.tables.table import Table

LOWEST = {"age_of_head": 15}
ROUND_TO = {"income": 10}
AT_MOST = {"workers": "persons", "children": "persons"}
PLACES = ("building_id", "unit_id", "parcel_id", "block_id")


def transition(
    *,
    households: TableSource,
    control_totals: TableSource,
    year: int | str | list[int],
    characteristics: TableSource | None = None,
    persons: TableSource | None = None,
    household_id: str = "household_id",
    person_id: str = "person_id",
    location: str | None = None,
    total: str = "total_number_of_households",
    accounting: str | None = None,
    max_included: bool = False,
    new_households: Literal["draw", "copy"] | None = None,
    lowest: Mapping[str, int] | None = None,
    round_to: Mapping[str, int] | None = None,
    at_most: Mapping[str, str] | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Add and remove households until each bin meets a year's control total.

    Parameters
    ----------
    households, persons : DataFrame or file name
        ``persons`` is optional, and is kept in step through ``household_id``.
    control_totals : DataFrame or file name
        ``year``, the ``total`` column, and marginal columns: a group index, a plain value, or ``_min`` and ``_max``.
    year : int, list of int, or a band such as "1981-1994"
        Several years are taken in turn, and each is in the result's ``runs``.
    characteristics : DataFrame or file name
        ``characteristic``, ``min`` and ``max`` (included; -1 is no end) of each group.
    location : str
        A household is unplaced where this column is at most 0 or missing. The default is ``grid_id``, if present.
    accounting : str
        The column of the households that the totals count, such as ``persons``.
    max_included : bool
        Whether a ``_max`` column of the totals is included. The urbansim package excludes it.
    new_households : {"draw", "copy"}
        Draw values within the groups, or copy households whole. The default is to draw if there are
        ``characteristics`` and no ``persons``.
    lowest, round_to, at_most : mapping by column
        Rules for drawn values, laid over the defaults ``{"age_of_head": 15}``, ``{"income": 10}`` and
        ``{"workers": "persons", "children": "persons"}``. 0, 1 and "" turn one off.
    """
    require_choice("new_households", new_households, ["draw", "copy", None])
    if new_households == "draw" and persons is not None:
        raise InputError('Drawn households have no persons to go with them. Use new_households = "copy".')
    inputs, years = Inputs(), _years(year)
    state = _start(inputs, households, persons, household_id, person_id)
    table = state.households
    groups = {} if characteristics is None else read_groups(inputs.load(characteristics, "characteristics"), table)
    totals = Totals(inputs.load(control_totals, "control_totals"), total, table, groups, max_included, inputs.findings)

    fixed = [table.header(accounting)] if accounting else []
    if state.household_of is not None:  # a column that counts the members must go on doing so
        sizes = np.bincount(state.household_of, minlength=len(table))
        fixed += [name for name in totals.marginals if np.array_equal(table.frame[name], sizes)]
    limits = _by_column(table, AT_MOST, at_most)
    rules = Rules(
        new_households == "draw" or (new_households is None and bool(groups) and persons is None),
        groups,
        _by_column(table, LOWEST, lowest),
        _by_column(table, ROUND_TO, round_to),
        {part: table.header(whole) for part, whole in limits.items() if whole and (table.find(whole) or at_most)},
        tuple(fixed),
    )
    for name, value in (*rules.lowest.items(), *rules.round_to.items()):
        if not isinstance(value, Integral):
            raise InputError(f"lowest and round_to take whole numbers, not {value!r} for {name!r}.")
    own_id = state.persons.find(person_id) if state.persons is not None else None
    stepper = Stepper(total, accounting, table.header(household_id), own_id, _location(inputs, table, location), rules)
    amounts, bins = stepper.amounts(table), {}
    for one in years:
        bins[one] = totals.bins(one)
        totals.require_size(one, amounts.mean() if amounts is not None and amounts.any() else 1)
    return Plan("transition", Years(stepper, state, bins, not isinstance(year, Integral)), inputs, seed, workers)


def _years(year: Any) -> list[int]:
    if isinstance(year, str):
        first, last = band(year, "year")
        year = range(int(first), int(last) + 1) if last < first + 1000 else []
    years = list(year) if isinstance(year, Sequence | np.ndarray) else [year]
    if not years or not all(isinstance(one, Integral) for one in years) or years != sorted(set(years)):
        raise InputError(f'year must be a year, years in rising order, or a band such as "1981-1994", not {year!r}.')
    return list(map(int, years))


def _start(
    inputs: Inputs, households: TableSource, persons: TableSource | None, household_id: str, person_id: str
) -> State:
    table = inputs.load(households, "households", labels=[household_id])
    if table.find(household_id) is None and persons is None and household_id == "household_id":
        inputs.findings.warn(f"{table.name} has no column 'household_id', so its rows are numbered from 1")
        table = Table(table.frame.assign(household_id=new_ids(1, len(table))), table.name)
    table.require_unique(household_id)
    highest = highest_id(table.column(household_id))
    if persons is None:
        return State(table, None, None, Ids(highest))
    members = inputs.load(persons, "persons", labels=[household_id, person_id])
    if members.find(person_id) is None and person_id == "person_id":
        members = Table(members.frame.assign(person_id=new_ids(1, len(members))), members.name)
    members.require_unique(person_id)
    return State(
        table, members, link_persons(table, members, household_id), Ids(highest, highest_id(members.column(person_id)))
    )


def _by_column(table: Table, defaults: Mapping[str, Any], given: Mapping[str, Any] | None) -> dict[str, Any]:
    present = {table.header(name): value for name, value in defaults.items() if table.find(name)}
    return present | {table.header(name): value for name, value in (given or {}).items()}


def _location(inputs: Inputs, table: Table, location: str | None) -> str | None:
    if location is not None:
        return table.header(location) if location else None
    for name in filter(table.find, () if table.find("grid_id") else PLACES):
        inputs.findings.warn(
            f"{table.name} has no grid_id, so new households keep the {name} of their templates",
            f'Set location = "{name}" to leave them unplaced, or location = "" if this is meant.',
        )
    return table.find("grid_id")
