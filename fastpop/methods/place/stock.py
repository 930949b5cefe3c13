"""The buildings, the room that they have left, and what makes one suit a household."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Codes, Floats, Ints, sum_by_code
from fastpop.errors import Findings, InputError, number, refuse_each
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.extending import NewColumns, take_or_null
from fastpop.tables.columns import for_output
from fastpop.tables.counting.matching import match_keys
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.band_labels import read_bands
from fastpop.tables.labels.bands import has_ranges
from fastpop.tables.labels.encoding import Labels, find_rows
from fastpop.tables.table import Table, row_name

UNPLACED = -1  # as UrbanSim writes it
MOST_UNITS = 2**31  # in one building: no limit in effect, and a zone's sum stays exact


class StockColumns(NamedTuple):
    location: str
    units: str | None
    weight: str | None
    carry: list[str]


class Stock:
    """Attributes
    ----------
    settled : each household's building, or -1.
    free : each building's free dwellings; None without ``units``.
    weights : each building's share. It is 0 where there is no room.
    """

    def __init__(
        self, buildings: Table, households: Table, zones: Level, columns: StockColumns, findings: Findings
    ) -> None:
        buildings.require_unique(columns.location)
        self.location = str(households.find(columns.location) or buildings.header(columns.location))
        self.ids = _identifiers(buildings, columns.location)
        self.carried = {str(buildings.header(name)): for_output(buildings.column(name)) for name in columns.carry}
        zone_of = zones.locate(buildings)
        self.settled = _settled(households, buildings, columns.location)
        if (self.settled >= 0).any():
            findings.warn_each(
                f"{households.name} has households in a building of another {zones.name}, which stay there",
                "",
                (self.settled >= 0) & (zone_of[self.settled] != zones.locate(households)),
                row_name,
            )
        self.free: Ints | None = None
        self.weights = np.ones(len(buildings))
        if columns.units is not None:
            self.free = self._free(buildings, columns.units, findings)
            self.weights = self.free.astype(np.float64)
        elif columns.weight is not None:
            self.weights = buildings.capacities(columns.weight)
            self.weights = self.weights / max(self.weights.max(initial=0), 1)  # so that no sum overflows
        usable = np.flatnonzero(self.weights > 0).astype(np.int32)
        order, self.starts = group_rows(zone_of[usable], len(zones))
        self.order = usable[order]

    def _free(self, buildings: Table, units: str, findings: Findings) -> Ints:
        dwellings = buildings.whole_capacities(units, MOST_UNITS, findings).astype(np.int64)
        occupied = sum_by_code(self.settled, len(buildings))
        findings.warn_each(
            f"{buildings.name} has buildings that hold more households than units already, and get no more",
            "",
            np.maximum(occupied - dwellings, 0),
            lambda row: f"{self.ids[row]} has {occupied[row]:,} in {number(dwellings[row])}",
        )
        return np.maximum(dwellings - occupied, 0)

    def rows(self, run: slice) -> Codes:
        """Return the buildings of some zones that have room."""
        return self.order[self.starts[run.start] : self.starts[run.stop]]

    def address(self, homes: Codes) -> NewColumns:
        address = take_or_null(self.carried | {self.location: self.ids}, homes)
        kind = address[self.location].type
        if pa.types.is_signed_integer(kind) or pa.types.is_floating(kind):
            address[self.location] = address[self.location].fill_null(UNPLACED)
        return address


def _identifiers(buildings: Table, location: str) -> pa.Array:
    column = buildings.column(location)
    if (column == (UNPLACED if pd.api.types.is_numeric_dtype(column) else str(UNPLACED))).any():
        raise InputError(f"{buildings.name} has a {location} of {UNPLACED}, which means unplaced. Give it another.")
    return for_output(column)


def _settled(households: Table, buildings: Table, location: str) -> Codes:
    """A household is unplaced if its location is missing, or is a number up to 0 that no building has."""
    if households.find(location) is None:
        return np.full(len(households), -1, np.int32)
    column = households.column(location)
    homes = find_rows(buildings.column(location), column)
    codes, values = Labels.encode(column[homes < 0])
    refuse_each(
        f"{households.name} has households in a {location} that is not in {buildings.name}",
        f"Add the buildings, or write {UNPLACED} to have those households placed.",
        sum_by_code(codes, len(values)) * ~(values.numbers <= 0),
        values.__getitem__,
    )
    return homes


class Preferences(NamedTuple):
    keys: tuple[Codes, Codes]  # (pairs dropped, rows) of the households and of the buildings
    ranks: tuple[Floats, Floats] | None

    @classmethod
    def read(
        cls, households: Table, buildings: Table, pairs: list[tuple[str, str]], rank: list[str], findings: Findings
    ) -> "Preferences":
        keys = match_keys(households, buildings, pairs, "buildings", findings)
        if not rank:
            return cls(keys, None)
        return cls(keys, (_rankable(households, rank[0], findings), _rankable(buildings, rank[1], findings)))


def _rankable(table: Table, name: str, findings: Findings) -> Floats:
    """Return numbers that order a column of numbers, of ordered categories or of bands."""
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        values = np.where(column.isna(), np.nan, column.cat.codes)
    elif not pd.api.types.is_numeric_dtype(column) and has_ranges((encoded := Labels.encode(column))[1]):
        ends = read_bands(encoded[1].text.to_pylist(), f"{table.name}, column {name!r}")
        values = np.append(ends[:, 0], np.nan)[encoded[0]]
    else:
        values = table.amounts(name)
    missing = np.isnan(values)
    if not missing.any():
        return values
    findings.warn_each(
        f"{table.name}, column {name!r}, has missing values, which rank in the middle", "", missing, row_name
    )
    return np.where(missing, 0 if missing.all() else np.nanquantile(values, 0.5, method="lower"), values)
