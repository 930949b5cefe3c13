"""Who may go where. A *market* is the seekers and the destinations that agree in every pair of ``match``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Floats, Ints, Seeds, plain, sum_by_code
from fastpop.errors import Findings, number, refuse_each
from fastpop.kernels.assign.metric import Metric
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import Options, deal, round_systematic
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.destinations import Destinations
from fastpop.methods.assign.outcome import Reference
from fastpop.methods.assign.seekers import Seekers
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Mapper
from fastpop.tables.counting.matching import match_keys
from fastpop.tables.labels.encoding import numbered_streams, recode
from fastpop.tables.table import row_name

MOST_SEATS = 2**31  # of one destination: no limit in effect, and a market's sum stays exact


class Markets:
    """Attributes
    ----------
    of_seekers, of_destinations : each one's market, or -1.
    capacities : by destination. With ``are_shares`` they add up to the market's seekers, and need not be whole.
    sizes, seated : by market, its seekers, and how many of them find a seat.
    """

    def __init__(
        self,
        seekers: Seekers,
        destinations: Destinations,
        pairs: Sequence[tuple[str, str]],
        given: Arguments,
        findings: Findings,
    ) -> None:
        assert destinations.table is not None
        table = destinations.table
        self.order = seekers.order
        view = seekers.view([name for name, _ in pairs])
        wanted, offered = (keys[0] for keys in match_keys(view, table, pairs, "destinations", Findings()))
        lacks_value = np.asarray(view.frame.isna().any(axis=1))
        self.lacks_value = lacks_value if lacks_value.any() else None

        def describe(seeker: int) -> str:
            return ", ".join(f"{name} {view.column(name).iloc[seeker]}" for name, _ in pairs) or "in all"

        strays = np.flatnonzero(~np.isin(wanted, offered[offered >= 0]) & ~lacks_value)
        kinds = view.frame.iloc[strays].astype(str).drop_duplicates().index.to_numpy()
        refuse_each(
            f"{view.name} has values to match that no destination in {table.name} has",
            "Add such destinations, if need be with a capacity of 0, or leave those persons out with who.",
            np.ones(len(kinds), bool),
            lambda kind: describe(kinds[kind]),
        )
        offered = offered[destinations.row_of]
        keys = pd.unique(offered[np.isin(offered, wanted[wanted >= 0])])  # in the destinations' order, which is fixed
        self.count = len(keys)
        self.of_seekers, self.of_destinations = (
            pd.Index(keys).get_indexer(side).astype(np.int32) for side in (wanted, offered)
        )
        self.sizes = sum_by_code(self.of_seekers, self.count)
        self.rows, starts = group_rows(self.of_destinations + 1, self.count + 1)
        self.starts = starts[1:]

        self.are_shares = given.weight is not None
        self.is_limited = given.capacity is not None or self.are_shares
        self.capacities = np.full(len(offered), float(seekers.count))
        if given.capacity is not None:
            self.capacities = table.whole_capacities(str(given.capacity), MOST_SEATS, findings)[destinations.row_of]
        if self.are_shares:
            shares = table.capacities(str(given.weight), shares=True)[destinations.row_of]
            self.capacities = shares / (shares.max() or 1)  # so that no sum overflows
            totals = self.sums(self.capacities)
            self.capacities *= np.append(self.sizes / np.where(totals > 0, totals, 1), 0)[self.of_destinations]
        self.seated = np.minimum(self.sizes, np.rint(self.sums(self.capacities)).astype(np.int64))
        self.shortages = Findings()
        self.shortages.warn_each(
            "Persons would get no destination, since no seat is free",
            "",
            self.sizes - self.seated,
            lambda market: (
                f"{number(self.sizes[market] - self.seated[market])} "
                f"({describe(int((self.of_seekers == market).argmax()))})"
            ),
        )
        problem = "Persons would get no destination, since a value to match is missing"
        self.shortages.warn_each(problem, "Fill it in, or leave them out with who.", lacks_value, row_name)

    def sums(self, by_destination: Floats) -> Floats:
        return sum_by_code(self.of_destinations, self.count, by_destination).astype(np.float64)

    def with_room(self) -> Ints:
        """Return the destinations that somebody can go to."""
        return np.flatnonzero((self.capacities > 0) & (self.of_destinations >= 0))

    def destinations(self, market: int) -> Codes:
        return self.rows[self.starts[market] : self.starts[market + 1]]

    def quotas(self, loads: Floats, seeds: Seeds) -> Ints:
        """Round the destinations' loads up or down, so that each market's add up to those who find a seat."""
        quotas = np.zeros(len(loads), np.int64)
        for market in range(self.count):
            rows = self.destinations(market)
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
        drawn = np.empty_like(self.of_seekers)
        drawn[self.order] = deal(self.of_seekers[self.order], options, numbered_streams(seed, "seated", self.count + 1))
        return np.where(drawn % 2 == 0, self.of_seekers, np.int32(-1))


class InMarkets:
    """What all ways of choosing among the destinations of a market share."""

    def __init__(self, markets: Markets) -> None:
        self.markets = markets
        self.capacities = markets.capacities if markets.is_limited else None
        self.lacks_value = markets.lacks_value

    def fit(self, chosen: Codes, distances: Floats | None) -> list[FitBlock]:
        return []

    def reference(self, metric: Metric, homes: Floats) -> Reference | None:
        return None

    def inspect(self, findings: Findings) -> None:
        findings.extend(self.markets.shortages)


class AtRandom(InMarkets):
    """Each destination gets its share of the market, to within one person."""

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        markets = self.markets
        options = Options(markets.starts, markets.capacities[markets.rows])
        seeds = numbered_streams(seed, "at random", markets.count + 1)
        chosen = np.empty(len(markets.order), np.int32)
        chosen[markets.order] = recode(deal(markets.with_seats(seed)[markets.order], options, seeds), markets.rows)
        return chosen
