"""Who may go where. Destinations' bands may overlap, as those of K-5, K-8 and 6-12 schools do.

The bands are cut at each other's ends. A destination then makes an *offer* for each piece that it covers, so that
markets do not overlap, but its offers share one set of seats.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, Codes, Flags, Floats, Ints, Seeds, expand_runs, plain, sum_by_code
from fastpop.errors import Findings, number, refuse_each
from fastpop.kernels.assign.simplex import transport
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import Options, deal, round_systematic
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.outcome import Chooser
from fastpop.methods.assign.sides import Destinations, Seekers
from fastpop.methods.assign.space import Space
from fastpop.methods.job import Mapper
from fastpop.tables.counting.matching import match_keys
from fastpop.tables.labels.band_labels import read_bands, written
from fastpop.tables.labels.bands import has_ranges
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, numbered_streams, recode
from fastpop.tables.table import Table, row_name

SCALINGS = 200  # of the shares. They need only be near, since whole seats are then settled exactly


def as_offers(table: Table, rows: Codes, columns: Sequence[str]) -> tuple[Table, Codes]:
    """Return the ``columns`` of the offers that some rows make, and the position of each among those rows."""
    destination_of = np.arange(len(rows), dtype=np.int32)
    frame = table.frame[[table.header(name) for name in dict.fromkeys(columns)]].iloc[rows].reset_index(drop=True)
    for header in frame.columns:
        codes, labels = replace(table, held=frame).labels(header, allow_missing=True)
        if not has_ranges(labels):
            continue
        lows, highs = read_bands(labels.text.to_pylist(), f"{table.name}, column {header!r}").T
        cuts = np.unique(np.append(lows, highs + 1))
        firsts, counts = cuts.searchsorted(lows), cuts.searchsorted(highs + 1) - cuts.searchsorted(lows)
        if np.bincount(expand_runs(firsts, counts)).max() == 1:
            continue
        pieces = np.array([*(written(low, end - 1) for low, end in zip(cuts, cuts[1:], strict=False)), None], object)
        firsts, counts = np.append(firsts, -1)[codes], np.append(counts, 1)[codes]
        offered = np.repeat(np.arange(len(frame)), counts)
        frame = frame.iloc[offered].reset_index(drop=True)
        frame[header] = pd.Series(pieces[expand_runs(firsts, counts)], dtype=object)
        destination_of = destination_of[offered]
    return replace(table, held=frame), destination_of


def linked_markets(market_of: Codes, destination_of: Codes, markets: int) -> Ints:
    """Give those that share a destination, directly or through others, the lowest of their numbers."""
    lowest = np.arange(markets)
    market_of, destination_of = market_of[market_of >= 0], destination_of[market_of >= 0]
    while True:
        of_destinations = np.full(destination_of.max(initial=0) + 1, markets)
        np.minimum.at(of_destinations, destination_of, lowest[market_of])
        before = lowest.copy()
        np.minimum.at(lowest, market_of, of_destinations[destination_of])
        if (lowest == before).all():
            return lowest


def shared_out(suits: Floats, sizes: Ints, seats: Floats, *, are_whole: bool) -> Floats:
    """Divide the seats among the markets that they suit. Arrays are (markets, destinations).

    Each market gets enough, as far as any division allows, and in like proportions from all that suit it.
    """
    factors = np.ones(len(sizes))
    for _ in range(SCALINGS):
        shares = suits * factors[:, None]
        shares *= seats / np.maximum(shares.sum(axis=0), TINIEST)
        factors *= sizes / np.maximum(shares.sum(axis=1), TINIEST) * (shares.sum(axis=1) > 0)
        factors /= factors.max() or 1
    if not are_whole:
        return shares
    whole = np.floor(shares * np.minimum(sizes / np.maximum(shares.sum(axis=1), TINIEST), 1)[:, None])
    even = whole + _most_seated(suits, sizes - whole.sum(axis=1), seats - whole.sum(axis=0))
    fullest = _most_seated(suits, sizes.astype(np.float64), seats)
    taken = even if even.sum() >= fullest.sum() else fullest
    spare = shares / np.maximum(shares.sum(axis=0), TINIEST) * (seats - taken.sum(axis=0))
    return np.asarray(taken + np.diff(np.round(np.cumsum(spare, axis=0)), axis=0, prepend=0))


def _most_seated(suits: Floats, sizes: Floats, seats: Floats) -> Floats:
    """Destinations that suit the same markets count as one, and are then filled one after another."""
    kinds, kind_of = np.unique(suits, axis=1, return_inverse=True)
    kind_of = kind_of.ravel()
    room = np.bincount(kind_of, seats)
    markets, open_kinds = np.flatnonzero(sizes > 0), np.flatnonzero(room > 0)
    seated = np.zeros(suits.shape)
    if not len(markets) or not len(open_kinds):
        return seated
    costs = 1 - kinds[np.ix_(markets, open_kinds)]
    rows, columns, amounts = transport(costs, sizes[markets].astype(np.int64), room[open_kinds].astype(np.int64))
    for row, column, amount in zip(rows, columns, amounts * (costs[rows, columns] == 0), strict=True):
        left = (seats - seated.sum(axis=0)) * (kind_of == open_kinds[column])
        seated[markets[row]] += np.diff(np.round(np.cumsum(left) * (amount / max(left.sum(), 1))), prepend=0)
    return seated


# Who may go where. A *market* is the seekers and the offers that agree in every pair of ``match``.
#
# An *offer* is a destination, or its part in one market where the destinations' bands overlap.


MOST_SEATS = 2**31  # of one destination: no limit in effect, and a market's sum stays exact


class Matches(NamedTuple):
    view: Table  # the seekers' columns that are matched
    wanted: Codes  # by seeker: a key, or -1
    offered: Codes  # by offer
    destination_of: Codes

    @classmethod
    def read(cls, seekers: Seekers, destinations: Destinations, pairs: Sequence[tuple[str, str]]) -> "Matches":
        assert destinations.table is not None
        view = seekers.view([name for name, _ in pairs])
        offers, destination_of = as_offers(destinations.table, destinations.row_of, [name for _, name in pairs])
        wanted, offered = (keys[0].copy() for keys in match_keys(view, offers, pairs, "destinations", Findings()))
        return cls(view, wanted, offered, destination_of)

    @property
    def lacks_value(self) -> Flags:
        return np.asarray(self.view.frame.isna().any(axis=1))

    @property
    def is_stray(self) -> Flags:
        """Mark those whose values no destination has."""
        is_offered = np.zeros(max(self.wanted.max(), self.offered.max()) + 2, bool)
        is_offered[self.offered[self.offered >= 0]] = True
        return np.asarray(~is_offered[self.wanted] & ~self.lacks_value)

    def describe(self, seeker: int) -> str:
        return ", ".join(f"{name} {values.iloc[seeker]}" for name, values in self.view.frame.items()) or "in all"

    def kinds_among(self, seekers: Flags) -> Ints:
        """Return one of them for each combination of values."""
        rows = np.flatnonzero(seekers)
        codes = (Labels.encode(values.iloc[rows])[0] + 1 for _, values in self.view.frame.items())
        return np.sort(rows[number_alike(codes, len(rows))[1]])


class Markets:
    """Attributes
    ----------
    of_seekers, of_offers : each one's market, or -1.
    seats : by destination.
    capacities : by offer. With ``are_shares`` they add up to the market's seekers, and need not be whole.
    sizes, seated : by market, its seekers, and how many of them find a seat.
    leaders : by market, the first of those with which it shares seats.
    """

    def __init__(
        self,
        seekers: Seekers,
        destinations: Destinations,
        matches: Matches,
        space: Space | None,
        given: Arguments,
        findings: Findings,
    ) -> None:
        table = destinations.table
        assert table is not None
        self.seekers = seekers
        self.destination_of = matches.destination_of
        kinds = matches.kinds_among(matches.is_stray)
        refuse_each(
            f"{matches.view.name} has values to match that no destination in {table.name} has",
            "Add such destinations, if need be with a capacity of 0, or leave those persons out with who.",
            np.ones(len(kinds), bool),
            lambda kind: matches.describe(kinds[kind]),
        )
        lacks_value = matches.lacks_value
        self.lacks_value = lacks_value if lacks_value.any() else None
        keys = max(matches.wanted.max(), matches.offered.max()) + 1
        is_wanted = np.append(sum_by_code(matches.wanted, keys) > 0, False)
        in_use = pd.unique(matches.offered[is_wanted[matches.offered]])  # in the destinations' order, which is fixed
        self.count = len(in_use)
        market_of_key = np.full(keys, -1)
        market_of_key[in_use] = np.arange(self.count)
        self.of_seekers, self.of_offers = recode(matches.wanted, market_of_key), recode(matches.offered, market_of_key)

        self.are_shares = given.weight is not None
        self.is_limited = given.capacity is not None or self.are_shares
        self.seats = np.full(len(destinations.row_of), float(seekers.count))
        if given.capacity is not None:
            self.seats = table.whole_capacities(str(given.capacity), MOST_SEATS, findings)[destinations.row_of]
        if self.are_shares:
            shares = table.capacities(str(given.weight), shares=True)[destinations.row_of]
            self.seats = shares / (shares.max() or 1)  # so that no sum overflows
        self.is_out_of_reach = None
        if space is not None and space.has_barred_pairs:
            self._leave_out_of_reach(space)
        self.sizes = sum_by_code(self.of_seekers, self.count)
        self.rows, starts = group_rows(self.of_offers + 1, self.count + 1)
        self.starts = starts[1:]
        self.leaders = linked_markets(self.of_offers, self.destination_of, self.count)
        self.capacities = self._capacities()
        self.seated = np.minimum(self.sizes, np.rint(self.sums(self.capacities)).astype(np.int64))
        self.shortages = self._shortages(matches)

    def _leave_out_of_reach(self, space: Space) -> None:
        with_seats = np.where(self.seats[self.destination_of] > 0, self.of_offers, -1)
        can_go, can_be_reached = space.among(self.destination_of).reach(self.of_seekers, with_seats, self.count)
        has_offers = np.append(sum_by_code(with_seats, self.count) > 0, False)
        self.is_out_of_reach = ~can_go & has_offers[self.of_seekers]
        self.of_seekers[self.is_out_of_reach] = -1
        self.of_offers[~can_be_reached] = -1

    def _capacities(self) -> Floats:
        capacities = self.seats[self.destination_of] * (self.of_offers >= 0)
        for leader in np.flatnonzero(np.bincount(self.leaders) > 1).tolist() if self.is_limited else ():
            markets = np.flatnonzero(self.leaders == leader)
            offers = np.concatenate(list(map(self.offers, markets.tolist())))
            destinations, column = np.unique(self.destination_of[offers], return_inverse=True)
            cells = markets.searchsorted(self.of_offers[offers]), column
            suits = np.zeros((len(markets), len(destinations)))
            suits[cells] = 1
            shares = shared_out(suits, self.sizes[markets], self.seats[destinations], are_whole=not self.are_shares)
            capacities[offers] = shares[cells]
        if self.are_shares:
            totals = self.sums(capacities)
            capacities *= np.append(self.sizes / np.where(totals > 0, totals, 1), 0)[self.of_offers]
        return np.asarray(capacities)

    def _shortages(self, matches: Matches) -> Findings:
        findings = Findings()
        short = self.sizes - self.seated

        def describe(market: int) -> str:
            return f"{number(short[market])} ({matches.describe(int((self.of_seekers == market).argmax()))})"

        findings.warn_each("Persons would get no destination, since no seat is free", "", short, describe)
        for marks, why, advice in (
            (self.lacks_value, "a value to match is missing", "Fill it in, or leave them out with who."),
            (self.is_out_of_reach, "none is within reach", "Raise max_distance, or add pairs to the distances."),
        ):
            if marks is not None:
                findings.warn_each(f"Persons would get no destination, since {why}", advice, marks, row_name)
        return findings

    def sums(self, by_offer: Floats) -> Floats:
        return sum_by_code(self.of_offers, self.count, by_offer).astype(np.float64)

    def with_room(self) -> Ints:
        """Return the offers that somebody can take."""
        return np.flatnonzero((self.capacities > 0) & (self.of_offers >= 0))

    def offers(self, market: int) -> Codes:
        return self.rows[self.starts[market] : self.starts[market + 1]]

    def quotas(self, loads: Floats, seeds: Seeds) -> Ints:
        """Round the offers' loads up or down, so that each market's add up to those who find a seat."""
        quotas = np.zeros(len(loads), np.int64)
        for market in range(self.count):
            rows = self.offers(market)
            rounded = np.empty((1, len(rows)), np.int64)
            round_systematic(plain(loads[rows], np.float64)[None], self.seated[market:], seeds[market:], rounded)
            quotas[rows] = rounded[0]
        return quotas

    def with_seats(self, seed: int) -> Codes:
        """Return each seeker's market, or -1. Where seats are too few, those who get none are drawn at random."""
        if (self.seated == self.sizes).all():
            return self.of_seekers
        weights = np.column_stack([self.seated, self.sizes - self.seated]).astype(np.float64).ravel()
        options = Options(2 * np.arange(self.count + 1), weights)
        seeds = numbered_streams(seed, "seated", self.count + 1)
        drawn = self.seekers.out_of_order(deal(self.seekers.in_order(self.of_seekers), options, seeds))
        return np.where(drawn % 2 == 0, self.of_seekers, np.int32(-1))


class InMarkets(Chooser):
    """What all ways of choosing among the destinations of a market share."""

    def __init__(self, markets: Markets) -> None:
        self.markets = markets
        self.peers = markets.of_seekers
        self.lacks_value = markets.lacks_value
        self.is_out_of_reach = markets.is_out_of_reach
        if markets.are_shares:
            self.capacities = np.bincount(markets.destination_of, markets.capacities).astype(np.float64)
        elif markets.is_limited:
            self.capacities = markets.seats

    def room(self, chosen: Codes, destinations: int) -> Ints:
        if self.markets.are_shares:
            return super().room(chosen, destinations)
        return np.asarray(self.markets.seats.astype(np.int64) - sum_by_code(chosen, destinations))

    def inspect(self, findings: Findings) -> None:
        findings.extend(self.markets.shortages)


class AtRandom(InMarkets):
    """Each destination gets its share of the market, to within one person."""

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        markets = self.markets
        options = Options(markets.starts, markets.capacities[markets.rows])
        seeds = numbered_streams(seed, "at random", markets.count + 1)
        taken = deal(markets.seekers.in_order(markets.with_seats(seed)), options, seeds)
        return markets.seekers.out_of_order(recode(taken, markets.destination_of[markets.rows]))
