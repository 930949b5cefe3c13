"""What exchanges settle after the choice, within its flows and seats: ``rank``, ``together``, barred trips."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, Seeds, plain, run_starts, sum_by_code
from fastpop.kernels.assign.exchanges import Commuters, TakenSeats, approach_lengths, bring_together
from fastpop.kernels.assign.metric import Metric, measure_all_pairs
from fastpop.kernels.assign.simplex import transport
from fastpop.kernels.core.counting import shuffle_rows
from fastpop.kernels.core.random import draw_uniforms
from fastpop.kernels.core.trees import grow
from fastpop.tables.labels.classes import number_alike

NEIGHBOURS = 16  # persons in a leaf of the tree that puts them in order
SWEEPS = 40  # after which the ranks of real commutes gain under a hundredth
MOVED_AT_ONCE = 300  # persons on barred trips, beside twice as many others
MENDING_ROUNDS = 4


class Exchange(NamedTuple):
    """The seekers who have a destination and a known distance, as the kernels take them."""

    seekers: Codes
    trips: Commuters
    metric: Metric

    @classmethod
    def of(cls, metric: Metric, homes: Floats, order: Codes, market_of: Codes, chosen: Codes, room: Ints) -> "Exchange":
        """``order`` lists the seekers in an order that the rows' own has no say in."""
        lengths = metric.to(homes, chosen)
        seekers = order[(market_of[order] >= 0) & ~np.isnan(lengths[order])]
        markets = market_of[seekers]
        seekers = seekers[grow(homes[seekers], NEIGHBOURS, markets, int(markets.max(initial=0)) + 1).order]
        arrays = homes[seekers], plain(market_of[seekers], np.int32), chosen[seekers], lengths[seekers]
        return cls(seekers, Commuters(*arrays, np.zeros(len(seekers), bool), room.copy()), metric)

    def outcome(self, chosen: Codes) -> Codes:
        chosen[self.seekers] = self.trips.chosen
        return chosen

    def by_rank(self, ranks: Floats, cell_of: Codes, rng: Seeds, *, across_cells: bool) -> None:
        """Within a cell of homes, hand the destinations out again, the further to the higher rank.

        The lengths that the market had are then wanted in the order of its ranks, and exchanges approach them. One
        who has no rank takes a place at random among the others.
        """
        trips = self.trips
        shuffled = np.arange(len(self.seekers), dtype=np.int32)
        shuffle_rows(shuffled, rng)
        ranks = ranks[self.seekers]
        known = ranks[shuffled][~np.isnan(ranks[shuffled])]
        if not len(known):
            return
        ranks[np.isnan(ranks)] = np.resize(known, np.isnan(ranks).sum())
        wanted = np.empty(len(ranks))
        wanted[np.lexsort((shuffled, ranks, trips.markets))] = trips.lengths[np.lexsort((trips.lengths, trips.markets))]
        cells = number_alike([trips.markets, cell_of[self.seekers]], len(ranks))[0]
        dealt = np.empty_like(trips.chosen)
        dealt[np.lexsort((shuffled, ranks, cells))] = trips.chosen[np.lexsort((trips.lengths, cells))]
        lengths = self.metric.to(trips.homes, dealt)
        can_be_dealt = (np.bincount(cells, np.isinf(lengths)) == 0)[cells]
        np.copyto(trips.chosen, dealt, where=can_be_dealt)
        np.copyto(trips.lengths, lengths, where=can_be_dealt)
        if across_cells:
            approach_lengths(self.metric, trips, run_starts(trips.markets), wanted, SWEEPS, rng)

    def together(self, family_of: Codes, rng: Seeds) -> None:
        """Families that are together already are fixed first, so that none is parted for another."""
        trips = self.trips
        family_of = family_of[self.seekers]
        sizes = sum_by_code(family_of, int(family_of.max(initial=0)) + 1)
        members = np.flatnonzero(np.append(sizes, 0)[family_of] > 1).astype(np.int32)
        if not len(members):
            return
        members = members[np.argsort(family_of[members], kind="stable")]
        starts = run_starts(family_of[members])
        lowest, highest = (end.reduceat(trips.chosen[members], starts[:-1]) for end in (np.minimum, np.maximum))
        trips.is_fixed[members] = np.repeat(lowest == highest, np.diff(starts))
        persons = len(self.seekers)
        keys = (trips.markets * np.int64(len(trips.room)) + trips.chosen) * persons + np.arange(persons)
        holders = np.argsort(keys).astype(np.int32)
        seats = TakenSeats(keys[holders], holders, np.argsort(holders).astype(np.int32))
        bring_together(self.metric, trips, seats, members, starts, rng)

    def off_barred_trips(self, rng: Seeds) -> None:
        """Those on a barred trip trade with some others, as few as need be. Who is left on one gets no destination."""
        trips = self.trips
        starts = run_starts(trips.markets)
        for _ in range(MENDING_ROUNDS):
            barred = np.flatnonzero(np.isinf(trips.lengths))
            market_of = starts.searchsorted(barred, "right") - 1
            for market in np.unique(market_of).tolist():
                its_barred = barred[market_of == market]
                for first in range(0, len(its_barred), MOVED_AT_ONCE):
                    some = its_barred[first : first + MOVED_AT_ONCE]
                    self._trade(np.union1d(some, _others(some, starts[market], starts[market + 1], rng)))
        trips.chosen[np.isinf(trips.lengths)] = -1

    def _trade(self, persons: Ints) -> None:
        """Staying costs nothing, a move 1, and a barred trip more than any chain of moves."""
        trips = self.trips
        offered, held = np.unique(trips.chosen[persons], return_inverse=True)
        lengths = np.empty((len(persons), len(offered)))
        measure_all_pairs(self.metric.among(offered), trips.homes[persons], lengths)
        costs = np.where(np.isinf(lengths), len(persons), held[:, None] != np.arange(len(offered))).astype(np.float64)
        seats = np.bincount(held) + np.minimum(trips.room[offered], len(persons))
        _, taken, _ = transport(costs, np.ones(len(persons), np.int64), seats)
        trips.room[offered] += np.bincount(held) - np.bincount(taken, minlength=len(offered))
        trips.chosen[persons] = offered[taken]
        trips.lengths[persons] = lengths[np.arange(len(persons)), taken]


def _others(persons: Ints, first: int, end: int, rng: Seeds) -> Array:
    """Return the persons' neighbours, and some from anywhere in their market."""
    nearby = persons[:, None] + np.arange(-(reach := MOVED_AT_ONCE // len(persons) // 2 + 1), reach + 1)
    anywhere = np.empty(MOVED_AT_ONCE)
    draw_uniforms(rng, anywhere)
    return np.append(nearby.clip(first, end - 1), first + (anywhere * (end - first)).astype(np.int64))


def parted_families(family_of: Codes, chosen: Codes) -> tuple[Ints, Flags]:
    """Return a member of each family of which several have a destination, and whether they have different ones."""
    members = np.flatnonzero((family_of >= 0) & (chosen >= 0))
    if not len(members):
        return members, np.zeros(0, bool)
    members = members[np.argsort(family_of[members], kind="stable")]
    starts = run_starts(family_of[members])
    lowest, highest = (end.reduceat(chosen[members], starts[:-1]) for end in (np.minimum, np.maximum))
    are_several = np.diff(starts) > 1
    return members[starts[:-1]][are_several], (lowest != highest)[are_several]
