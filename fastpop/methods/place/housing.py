"""Puts the households of a run of zones in buildings: first every full match, and then with ever fewer pairs."""

from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds, offsets, stable_order
from fastpop.errors import Findings
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.place.dwellings import Markets, take_dwellings, take_shares
from fastpop.kernels.place.pairing import (
    DWELLING_SQUARES,
    HOUSEHOLD_SQUARES,
    PRODUCTS,
    Ranking,
    pair_at_random,
    pair_by_rank,
)
from fastpop.methods.fit import Cause
from fastpop.methods.job import Ids, Part, Solved
from fastpop.methods.place.outcome import Outcome, report_placed, zones_of_rows
from fastpop.methods.place.residents import Residents
from fastpop.methods.place.stock import Preferences, Stock
from fastpop.methods.zoned import Zoned
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import recode

FAR_OFF = 0.1  # from the correlation that was asked for
ENOUGH_MOVERS = 2000  # for which chance makes a fifth of that


class _Side(NamedTuple):
    """An area's unplaced households, or its buildings that have room. With ``rank``, in rising order."""

    rows: Codes
    zones: Ints
    values: Floats


class Placed(NamedTuple):
    homes: Codes  # (households) each one's building, or -1
    by_pairs_dropped: Ints  # (pairs + 1, zones) the households that were placed
    free: Ints  # (zones) the dwellings that are left
    sums: Floats  # (zones, 3) of the ranks


class Housing(Zoned):
    def __init__(self, residents: Residents, stock: Stock, preferences: Preferences, correlation: float) -> None:
        super().__init__(residents.zones, residents.rows_by_zone + np.diff(stock.starts))
        self.residents = residents
        self.stock = stock
        self.preferences = preferences
        self.correlation = float(correlation)

    def _side(self, rows: Codes, zones: Ints, side: int) -> tuple[_Side, Array]:
        """Also return where each stood among the ``rows``."""
        if self.preferences.ranks is None:
            return _Side(rows, zones, np.empty(0)), np.arange(len(rows))
        values = self.preferences.ranks[side][rows]
        order = stable_order(values)
        return _Side(rows[order], zones[order], values[order]), order

    def solve(self, area: int, seed: int) -> Solved:
        run = self.run(area)
        seeds = self.streams(area, seed, "place")
        stock = self.stock
        rows = self.residents.rows(run)
        homes = stock.settled[rows]
        moving = np.flatnonzero(homes < 0)
        movers, order = self._side(rows[moving], zones_of_rows(self.residents.starts, run)[moving], 0)
        offers, _ = self._side(stock.rows(run), zones_of_rows(stock.starts, run), 1)
        placed = self._place(movers, offers, seeds)
        homes[moving[order]] = placed.homes
        return Solved(Ids(), placed._replace(homes=homes))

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
        return Placed(recode(homes, offers.rows), np.array(placed, np.int64), left, ranking.sums)

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        run = self.run(area)
        homes, by_pairs_dropped, free, sums = arrays
        part = Part(dict(self.residents.tables(run, self.stock.address(homes))))
        zones = zones_of_rows(self.residents.starts, run)
        households = np.bincount(zones, minlength=len(free))
        unplaced = np.bincount(zones[homes < 0], minlength=len(free))
        placed = by_pairs_dropped.sum(axis=0)
        figures = {}
        if len(by_pairs_dropped) > 1:
            figures["full_matches"] = by_pairs_dropped[0]
            partly = placed - by_pairs_dropped[0]
            part.findings.warn_each(
                "Households are in buildings that do not match in full, for want of any that do",
                "",
                partly,
                lambda zone: f"{partly[zone]:,} in {self.zones.describe(run.start + zone)}",
            )
            labels = ["none", *map(str, range(1, len(by_pairs_dropped)))]
            counts = by_pairs_dropped.sum(axis=1).tolist()
            part.pictures["Households by pairs dropped"] = {"placed": dict(zip(labels, counts, strict=True))}
        if self.stock.free is not None:
            figures["free_dwellings"] = free
        if self.preferences.ranks is not None:
            figures["rank_correlation"] = _correlations(sums)
            part.carry = [*sums.sum(axis=0).tolist(), int(placed.sum())]
        report_placed(self, area, Outcome(households, placed, unplaced, figures), Cause.NO_DWELLING, part)
        return part

    def finish(self, carries: list[Any]) -> Part:
        part = Part()
        if self.preferences.ranks is not None:
            *sums, movers = np.sum(carries, axis=0)
            reached = float(np.nan_to_num(_correlations(np.array([sums]))[0]))
            if movers >= ENOUGH_MOVERS and abs(reached - self.correlation) > FAR_OFF:
                part.findings.warn(
                    f"The ranks have a correlation of {reached:.2f}, not {self.correlation:g}",
                    "Too many like households, or dwellings, have the same value.",
                )
        return part

    def inspect(self, findings: Findings) -> None:
        stock = self.stock
        movers = np.diff(offsets(stock.settled[self.residents.order] < 0)[self.residents.starts])
        room = movers * (np.diff(stock.starts) > 0)
        if stock.free is not None:
            room = np.diff(offsets(stock.free[stock.order])[stock.starts])
        short = np.maximum(movers - room, 0)
        problem = "Households would stay unplaced, since no dwelling is free"
        findings.warn_each(problem, "", short, lambda zone: f"{short[zone]:,} in {self.zones.describe(zone)}")


def _correlations(sums: Floats) -> Floats:
    spread = np.sqrt(sums[:, HOUSEHOLD_SQUARES] * sums[:, DWELLING_SQUARES])
    return np.asarray(sums[:, PRODUCTS] / np.where(spread > 0, spread, np.nan))


def _markets(zones: Ints, keys: Codes, building_zones: Ints, building_keys: Codes) -> Markets:
    """Those whose key is -1 are in no market."""
    households = np.flatnonzero(keys >= 0).astype(np.int32)
    buildings = np.flatnonzero(building_keys >= 0).astype(np.int32)
    both_zones = np.concatenate([zones[households], building_zones[buildings]])
    both_keys = np.concatenate([keys[households], building_keys[buildings]])
    market_of, examples = number_alike([both_zones, both_keys], len(both_zones))
    household_order, household_starts = group_rows(market_of[: len(households)], len(examples))
    building_order, building_starts = group_rows(market_of[len(households) :], len(examples))
    return Markets(
        both_zones[examples], households[household_order], household_starts, buildings[building_order], building_starts
    )
