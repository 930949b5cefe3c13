"""The buildings with the room that they have left, and how the households of a run of zones are put in them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds, offsets, stable_order, sum_by_code
from fastpop.errors import Findings, InputError, number, refuse_each
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.placing import (
    DWELLING_SQUARES,
    HOUSEHOLD_SQUARES,
    PRODUCTS,
    HousingMarkets,
    Ranking,
    pair_at_random,
    pair_by_rank,
    take_dwellings,
    take_shares,
)
from fastpop.methods.extending import NewColumns, take_or_null
from fastpop.methods.fit import Cause
from fastpop.methods.job import Part
from fastpop.methods.place.job import Placed, Placing, zones_of_rows
from fastpop.population.pieces import Piece
from fastpop.tables.columns import for_output
from fastpop.tables.counting.matching import match_keys
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.band_labels import read_bands
from fastpop.tables.labels.bands import has_ranges
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, find_rows, recode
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


# Puts the households of a run of zones in buildings: first every full match, and then with ever fewer pairs.


STAYS = -2  # in place of a building
FAR_OFF = 0.1  # from the correlation that was asked for
ENOUGH_MOVERS = 2000  # for which chance makes a fifth of that


class _Side(NamedTuple):
    """An area's unplaced households, or its buildings that have room. With ``rank``, in rising order."""

    rows: Codes
    zones: Ints
    values: Floats


@dataclass
class Housing(Placing):
    stock: Stock
    preferences: Preferences
    correlation: float
    outdated: NewColumns  # by building: the coordinates that a household takes only if it moves

    @property
    def column(self) -> str:
        return "place"

    def added(self, *by_row: Array) -> NewColumns:
        return self.stock.address(by_row[0])

    def pieces(self, area: int, *by_row: Array) -> dict[str, Piece]:
        pieces = super().pieces(area, *by_row)
        if not self.outdated:
            return pieces
        settled = self.stock.settled[slice(*self.roster.tables["households"].starts[area : area + 2])]
        moved_to = {"households": np.where(settled < 0, by_row[0], STAYS)}
        if self.roster.is_linked:
            moved_to["persons"] = np.append(moved_to["households"], STAYS)[self.roster.household_in_part(area)]
        for unit, homes in moved_to.items():
            new = take_or_null(self.outdated, np.maximum(homes, -1))
            names = {axis: name for axis in new if (name := self.roster.find(unit, axis))}
            old = {axis: pieces[unit][name].cast(pa.float64()) for axis, name in names.items()}
            taken = {names[axis]: pc.if_else(homes == STAYS, old[axis], new[axis].cast(pa.float64())) for axis in old}
            pieces[unit] = pieces[unit].with_columns(taken)
        return pieces

    def _side(self, rows: Codes, zones: Ints, side: int) -> tuple[_Side, Array]:
        """Also return where each stood among the ``rows``."""
        if self.preferences.ranks is None:
            return _Side(rows, zones, np.empty(0)), np.arange(len(rows))
        values = self.preferences.ranks[side][rows]
        order = stable_order(values)
        return _Side(rows[order], zones[order], values[order]), order

    def place(self, run: slice, seeds: Seeds) -> Placed:
        stock = self.stock
        rows = self.rows(run)
        zones = zones_of_rows(self.starts, run)
        homes = stock.settled[rows]
        moving = np.flatnonzero(homes < 0)
        movers, order = self._side(rows[moving], zones[moving], 0)
        offers, _ = self._side(stock.rows(run), zones_of_rows(stock.starts, run), 1)
        placed = self._place(movers, offers, seeds)
        homes[moving[order]] = placed.homes
        return Placed(homes, placed.by_zone | {"unplaced": np.bincount(zones[homes < 0], minlength=len(seeds))})

    def _place(self, movers: _Side, offers: _Side, seeds: Seeds) -> Placed:
        stock = self.stock
        free = np.ones(len(offers.rows), np.int64) if stock.free is None else stock.free[offers.rows]
        ranking = Ranking(movers.values, offers.values, self.correlation, np.zeros((len(seeds), 3)))
        homes = np.full(len(movers.rows), -1, np.int32)
        placed = []
        for wanted, offered in zip(*self.preferences.keys, strict=True):
            seeking = np.where(homes < 0, wanted[movers.rows], np.int32(-1))
            markets = _markets(movers.zones, seeking, offers.zones, np.where(free > 0, offered[offers.rows], -1))
            taken = np.zeros(len(free), np.int64)
            if stock.free is None:
                take_shares(markets, stock.weights[offers.rows], seeds, taken)
            else:
                take_dwellings(markets, free, seeds, taken)
                free -= taken
            if self.preferences.ranks is None:
                pair_at_random(markets, taken, seeds, homes)
            else:
                pair_by_rank(markets, taken, ranking, seeds, homes)
            placed.append(np.bincount(offers.zones, taken, len(seeds)))
        left = np.bincount(offers.zones, free, len(seeds)).astype(np.int64)
        by_zone = {"by_pairs_dropped": np.array(placed, np.int64).T, "free": left, "sums": ranking.sums}
        return Placed(recode(homes, offers.rows), by_zone)

    def summary(self, by_zone: dict[str, Array]) -> Part:
        by_pairs_dropped = by_zone["by_pairs_dropped"].T
        placed = by_pairs_dropped.sum(axis=0)
        figures = {"full_matches": by_pairs_dropped[0]} if len(by_pairs_dropped) > 1 else {}
        if self.stock.free is not None:
            figures["free_dwellings"] = by_zone["free"]
        if self.preferences.ranks is not None:
            figures["rank_correlation"] = _correlations(by_zone["sums"])
        part = self.outcome(placed, by_zone["unplaced"], figures, Cause.NO_DWELLING)
        if len(by_pairs_dropped) > 1:
            partly = placed - by_pairs_dropped[0]
            problem = "Households are in buildings that do not match in full, for want of any that do"
            part.findings.warn_each(
                problem, "", partly, lambda zone: f"{partly[zone]:,} in {self.zones.describe(zone)}"
            )
            labels = ["none", *map(str, range(1, len(by_pairs_dropped)))]
            counts = by_pairs_dropped.sum(axis=1).tolist()
            part.pictures["Households by pairs dropped"] = {"placed": dict(zip(labels, counts, strict=True))}
        if self.preferences.ranks is not None and placed.sum() >= ENOUGH_MOVERS:
            reached = float(np.nan_to_num(_correlations(by_zone["sums"].sum(axis=0, keepdims=True))[0]))
            if abs(reached - self.correlation) > FAR_OFF:
                part.findings.warn(
                    f"The ranks have a correlation of {reached:.2f}, not {self.correlation:g}",
                    "Too many like households, or dwellings, have the same value.",
                )
        return part

    def inspect(self, findings: Findings) -> None:
        stock = self.stock
        movers = np.bincount(self.zone_of[stock.settled < 0], minlength=len(self.zones))
        room = movers * (np.diff(stock.starts) > 0)
        if stock.free is not None:
            room = np.diff(offsets(stock.free[stock.order])[stock.starts])
        short = np.maximum(movers - room, 0)
        problem = "Households would stay unplaced, since no dwelling is free"
        findings.warn_each(problem, "", short, lambda zone: f"{short[zone]:,} in {self.zones.describe(zone)}")


def _correlations(sums: Floats) -> Floats:
    spread = np.sqrt(sums[:, HOUSEHOLD_SQUARES] * sums[:, DWELLING_SQUARES])
    return np.asarray(sums[:, PRODUCTS] / np.where(spread > 0, spread, np.nan))


def _markets(zones: Ints, keys: Codes, building_zones: Ints, building_keys: Codes) -> HousingMarkets:
    """Those whose key is -1 are in no market."""
    households = np.flatnonzero(keys >= 0).astype(np.int32)
    buildings = np.flatnonzero(building_keys >= 0).astype(np.int32)
    both_zones = np.concatenate([zones[households], building_zones[buildings]])
    both_keys = np.concatenate([keys[households], building_keys[buildings]])
    market_of, examples = number_alike([both_zones, both_keys], len(both_zones))
    household_order, household_starts = group_rows(market_of[: len(households)], len(examples))
    building_order, building_starts = group_rows(market_of[len(households) :], len(examples))
    return HousingMarkets(
        both_zones[examples], households[household_order], household_starts, buildings[building_order], building_starts
    )
