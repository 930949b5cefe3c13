"""The arguments of place, and their preparation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.errors import InputError, refuse_each, require_between
from fastpop.methods.extending import require_rows
from fastpop.methods.job import CommonArguments
from fastpop.methods.place.housing import Housing, Preferences, Stock, StockColumns
from fastpop.methods.place.scattering import Scattering, settled_points
from fastpop.population.loading import load_roster
from fastpop.population.pieces import PartedTable
from fastpop.population.roster import HOUSEHOLD_ID, Roster
from fastpop.tables.columns import for_output
from fastpop.tables.counting.matching import read_pairs
from fastpop.tables.files.options import Wanted, listed
from fastpop.tables.geography.boundaries import Boundaries
from fastpop.tables.geography.coordinates import (
    BUILDING_ID,
    USUAL_AXES,
    XY,
    are_angles,
    find_axes,
    read_points,
    system_of_file,
    with_axes_in,
)
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.inputs import COPIED, CRS, KEY_COLUMNS, Inputs, TableSource
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import new_ids, source_names
from fastpop.tables.systems import DEGREES, is_in_degrees, is_on_earth, stated_system
from fastpop.tables.table import Table, fold, row_name

SEPARATOR = " and "

OF_BUILDINGS = "location", "units", "weight", "match", "rank", "correlation", "carry"


def part_column(columns: Sequence[str]) -> str:
    return columns[0] if len(columns) == 1 else "_and_".join(map(str, columns))


def with_parts(tables: Sequence[Table], columns: Sequence[str]) -> list[Table]:
    """Give each table a column that names its rows' parts, with each zone spelt as the first table spells it."""
    name = part_column(columns)
    if any(table.find(name) is not None for table in tables[1:]):
        raise InputError(
            f"The column {name!r} is needed for the parts of the zones. Rename the one that has that name."
        )
    levels = [Level.gather(column, tables[:1]) for column in columns]
    joined = []
    for table in tables:
        texts = [_spelt(level, table) for level in levels]
        frame = table.frame.copy(deep=False)
        frame[name] = pc.binary_join_element_wise(*texts, pa.scalar(SEPARATOR)).to_pandas().array
        joined.append(replace(table, held=frame))
    return joined


def _spelt(level: Level, table: Table) -> pa.Array:
    codes, labels = Labels.encode(table.column(level.name))
    found = find_zones(level, labels)
    texts = pc.coalesce(level.text.take(pa.array(found, mask=found < 0)), labels.text)
    return texts.take(pa.array(codes, mask=codes < 0))


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.place`."""

    households: TableSource
    persons: TableSource | None = None
    buildings: TableSource | None = None
    zone: str | Sequence[str] | None = None
    household_id: str = "household_id"
    location: str = BUILDING_ID
    units: str | None = None
    weight: str | None = None
    match: Sequence[Sequence[str]] = ()
    rank: Sequence[str] = ()
    correlation: float | None = None
    carry: Sequence[str] = ()
    crs: str | None = None


def prepare(given: Arguments, inputs: Inputs) -> Housing | Scattering:
    _check(given)
    zone_columns = _zone_columns(given)
    labels = [given.household_id, given.location, *zone_columns]
    roster = _without_copied_address(_load(given, inputs, labels), given.location, inputs.origin.notes.pop(COPIED, []))
    pairs = read_pairs(given.match, "match", "household", "building")
    optional = filter(roster.tables["households"].find, [given.location, *XY])
    households = roster.view("households", [*zone_columns, *(name for name, _ in pairs), *given.rank[:1], *optional])
    buildings = (
        None if given.buildings is None else inputs.load_records(given.buildings, "buildings", Wanted(labels=labels))
    )
    inputs.release()
    boundaries = None if given.boundaries is None else inputs.boundaries(given.boundaries)
    if len(zone_columns) > 1:
        if buildings is not None:
            buildings = with_parts([households, buildings], zone_columns)[1]
        if boundaries is not None and (buildings is None or all(map(boundaries.properties.find, zone_columns))):
            boundaries = replace(
                boundaries, properties=with_parts([households, boundaries.properties], zone_columns)[1]
            )
            inputs.replace_boundaries(boundaries)
        (households,) = with_parts([households], zone_columns)
        joined = roster.tables["households"].with_column(name := part_column(zone_columns), households.column(name))
        roster = replace(roster, tables=roster.tables | {"households": joined})
    zone = households.header(part_column(zone_columns)) if zone_columns else None
    zones = Level.gather(zone, [households] if buildings is None else [households, buildings])
    common = roster, "households", None, zones, zones.locate(households)
    notes = inputs.origin.notes
    stated = stated_system(given.crs)
    crs = (notes.get(CRS) or stated) if all(map(households.find, XY)) else None
    if buildings is None:
        assert boundaries is not None
        boundaries = boundaries.to(crs)
        _note_crs(notes, crs or boundaries.crs or stated)
        polygons = boundaries.of(boundaries.choose([zones]))
        points = settled_points(households, polygons, common[-1], inputs.findings)
        return Scattering(*common, is_in_degrees(notes.get(CRS)), polygons, points)
    crs = crs or system_of_file(buildings) or stated
    buildings = with_axes_in(buildings, crs, stated)
    outdated = _outdated(roster, buildings, given.carry)
    axes = find_axes(lambda axis: buildings.find(axis) and buildings.column(axis).dtype.kind in "iuf")
    if axes and axes[0] in (*outdated, *map(fold, given.carry)):
        read_points(buildings, axes, crs)  # for its guards, since households get them as they are
    if axes and boundaries and _are_within_zones(buildings, given.location, axes, zones, boundaries, crs, inputs):
        crs = crs or boundaries.crs
    _note_crs(notes, crs)
    columns = StockColumns(given.location, given.units, given.weight, list(given.carry))
    stock = Stock(buildings, households, zones, columns, inputs.findings)
    preferences = Preferences.read(households, buildings, pairs, list(given.rank), inputs.findings)
    return Housing(*common, stock, preferences, float(given.correlation or 0), outdated)


def _zone_columns(given: Arguments) -> list[str]:
    return list(filter(None, listed(given.zone)))


def _note_crs(notes: dict[str, Any], crs: str | None) -> None:
    notes.pop(CRS, None)
    notes |= {CRS: crs} if crs else {}


def _without_copied_address(roster: Roster, location: str, copied: list[str]) -> Roster:
    """The building of the respondent whom a household copies is not its own."""
    if fold(location) not in map(fold, copied):
        return roster
    tables = {}
    for unit, table in roster.items():
        names = source_names(table.headers, filter(None, [table.find(location)]))
        tables[unit] = table.with_headers(list(names.values()))
    return replace(roster, tables=tables)


def _outdated(roster: Roster, buildings: Table, carry: Sequence[str]) -> dict[str, pa.Array]:
    """Return the coordinates that households have and do not carry. One that moves gets its building's, or none."""
    pairs = [pair for pair in USUAL_AXES if any(_has_numbers(table, pair) for _, table in roster.items())]
    return {
        axis: for_output(buildings.column(axis)) if all(map(buildings.find, pair)) else pa.nulls(len(buildings))
        for pair in pairs
        for axis in pair
        if axis not in map(fold, carry)
    }


def _has_numbers(table: PartedTable, names: Sequence[str]) -> bool:
    return all(table.find(name) and table.with_run(slice(0, 1)).column(name).dtype.kind in "iuf" for name in names)


def _are_within_zones(
    buildings: Table,
    location: str,
    axes: list[str],
    zones: Level,
    boundaries: Boundaries,
    crs: str | None,
    inputs: Inputs,
) -> bool:
    """Report buildings outside their zones. If most are inside, their x and y share the boundaries' system."""
    if zones.column is not None and boundaries.properties.find(zones.column) is None:
        return False
    system = DEGREES if are_angles(axes) else crs
    zone_of = zones.locate(buildings)
    x, y = read_points(replace(buildings, geometry=None), axes).xy.T
    is_outside = boundaries.to(system).of(zones).lie_outside(x, y, zone_of)
    is_most = bool(is_outside.mean() > 1 / 2)
    are_comparable = is_on_earth(system) and is_on_earth(boundaries.crs)
    report = refuse_each if is_most and are_comparable else inputs.findings.warn_each
    report(
        f"{buildings.name} has buildings that lie outside their zone's boundary in {boundaries.name}",
        "The two may be in different reference systems."
        if is_most and not are_comparable
        else f"Check their zones, and their {' and '.join(axes)}.",
        is_outside,
        lambda row: f"{buildings.column(location).iloc[row]} of {zones[int(zone_of[row])]}",
    )
    return not is_most and not are_angles(axes)


def _check(given: Arguments) -> None:
    if given.buildings is None and given.boundaries is None:
        raise InputError("There is nowhere to place households. Give buildings, or boundaries for random points.")
    stated = [key for key in OF_BUILDINGS if getattr(given, key) not in (getattr(Arguments, key), [])]
    if given.buildings is None and stated:
        raise InputError(f"{stated[0]} needs buildings. Give them, or remove it.")
    if given.units is not None and given.weight is not None:
        raise InputError("With units every free dwelling is as likely, so weight has no part. Remove one of the two.")
    if len(given.rank) != (0 if given.correlation is None else 2):
        raise InputError('rank and correlation go together, as in rank = ["income", "value"] and correlation = 0.3.')
    require_between(-1.0, 1.0, correlation=given.correlation)
    keys = [fold(name) for name in (*_zone_columns(given), given.household_id)]
    if taken := [name for name in (given.location, *given.carry) if fold(name) in keys]:
        raise InputError(f"location and carry cannot name {taken[0]!r}, which households keep as it is.")


def _load(given: Arguments, inputs: Inputs, labels: list[str]) -> Roster:
    """Households that come alone, and have no identifier, are numbered from 1."""
    stated = None if given.household_id == HOUSEHOLD_ID else given.household_id
    roster = load_roster({"households": given.households, "persons": given.persons}, stated, labels, inputs)
    require_rows(roster, "households")
    if roster.trips:
        raise InputError(f"The trips of {roster.name} start from the homes that it has. Run place before schedule.")
    households = roster.tables["households"]
    key = inputs.origin.notes[KEY_COLUMNS][HOUSEHOLD_ID]
    if roster.is_linked:
        lacks = np.concatenate(
            [np.asarray(ids.is_null()) for ids in roster.column("persons", roster.household_ids["persons"])]
            or [np.zeros(0, bool)]
        )
        problem = f"{roster.tables['persons'].name} has persons without a household, who get no address"
        inputs.findings.warn_each(problem, "", lacks, row_name)
    elif key == HOUSEHOLD_ID and households.find(key) is None:
        numbered = households.with_column(key, pd.Series(new_ids(1, len(households))))
        return replace(roster, tables={"households": numbered.with_only([key, *households.headers])})
    else:
        households.require_unique(key)
    return roster
