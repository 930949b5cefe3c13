"""The nearest seat: the least total distance that the capacities allow.

A market is one transportation problem, and is solved exactly unless it has too many pairs of a home and a destination.
Then homes and destinations are first gathered in cells. That answer is refined in ever smaller blocks of neighbours,
each of which gives up its seats and chooses again among those and the free ones nearby.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, Seeds, offsets, pack_runs, run_starts, sum_by_code
from fastpop.kernels.assign.metric import Metric, measure_all_pairs
from fastpop.kernels.assign.simplex import transport
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import Options, deal
from fastpop.kernels.core.trees import Forest, grow, grow_at_most, nearest
from fastpop.methods.assign.markets import InMarkets, Markets
from fastpop.methods.assign.outcome import Reference
from fastpop.methods.assign.space import Space
from fastpop.methods.job import AREA_ROWS, Assignment, Mapper
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import numbered_streams, recode

EXACT_PAIRS = 8_000_000  # which take a few seconds and 100 MB
EXACT_POINTS = 8000  # on either side: a pivot's time grows with them
FIRST_CELLS = 1000  # on each side of a whole market
BLOCK_CELLS = 250  # and of a block
SMALLEST_BLOCK = 600  # persons: each is a cell of its own in such a block
SHRINKING = 3  # from one size of block to the next, so that a block still holds many cells of the size before
WORTH_A_SWEEP = 0.02  # of the total distance: after such a gain, the smallest blocks are swept again
MOST_REPEATS = 10
NEIGHBOURS = 4  # of a destination, whose free seats are on offer with it
LEAF_SIZE = 8  # of a tree that is searched
TURN = math.pi * (3 - math.sqrt(5))  # the golden angle: no sweep then cuts where an earlier one did
BARRED = 256  # times the longest trip: more than any chain of moves that would seat one more person
SHOWN_PERSONS = 100_000  # enough for a picture


class Cells(NamedTuple):
    of_rows: Codes
    centres: Floats
    kinds: Codes

    @classmethod
    def of(cls, forest: Forest) -> "Cells":
        leaves = forest.leaves
        return cls(forest.leaf_of_rows(), forest.centres(leaves)[0], forest.group_of[leaves].astype(np.int32))

    @classmethod
    def about(cls, count: int, points: Floats, kinds: Codes) -> "Cells":
        return cls.of(grow(points, max(len(points) // count, 1), kinds, int(kinds.max()) + 1))


class Seating(NamedTuple):
    """Homes and destinations each have a kind, where not every destination suits every home."""

    metric: Metric
    room: Ints  # above 0
    place_kinds: Codes
    homes: Floats
    home_kinds: Codes
    suits: Flags  # (kinds of homes, kinds of destinations)

    def among(self, persons: Array, destinations: Array, room: Ints) -> "Seating":
        places = self.metric.among(destinations), room, self.place_kinds[destinations]
        return Seating(*places, self.homes.take(persons, axis=0), self.home_kinds[persons], self.suits)

    def cells(self, count: int) -> tuple[Cells, Cells]:
        return Cells.about(count, self.homes, self.home_kinds), Cells.about(count, self.metric.points, self.place_kinds)

    def closest(self) -> Codes:
        """Return the nearest destination that suits each home."""
        kinds, rows = np.nonzero(self.suits[:, self.place_kinds])
        tree = grow(self.metric.points[rows], LEAF_SIZE, kinds, len(self.suits))
        return recode(nearest(tree, self.homes, 1, self.home_kinds)[0][:, 0], rows)

    def cost(self, chosen: Codes) -> tuple[int, float]:
        """Return how many have no seat that they may take, and the distance of the others."""
        lengths = self.metric.to(self.homes, chosen)
        is_seated = np.isfinite(lengths)
        return len(lengths) - int(np.count_nonzero(is_seated)), float(lengths.sum(where=is_seated))


class NearestSeat(InMarkets):
    """Markets that share seats are solved as one."""

    keeps_total = True

    def __init__(self, markets: Markets, space: Space) -> None:
        super().__init__(markets)
        self.space = space
        self.shares_seats = markets.is_limited and not markets.are_shares
        self.leaders = markets.leaders if self.shares_seats else np.arange(markets.count)
        seekers = markets.seekers.order
        order, starts = group_rows(recode(markets.of_seekers[seekers], self.leaders) + 1, markets.count + 1)
        self.seekers, self.starts = seekers[order], starts[1:]
        self.followers = group_rows(self.leaders, markets.count)

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        markets = self.markets
        room = markets.seats[markets.destination_of].astype(np.int64)
        if markets.are_shares:
            room = markets.quotas(markets.capacities, numbered_streams(seed, "quotas", markets.count))
        runs = pack_runs(np.diff(self.starts), AREA_ROWS).tolist()
        tasks = [Assignment(range(1), (range(*run), room, seed)) for run in pairwise(runs)]
        chosen = np.full(len(self.seekers), -1, np.int32)
        chosen[self.seekers[self.starts[0] :]] = np.concatenate(in_parallel(_solve_markets, tasks))
        return chosen

    def solve(self, leaders: range, room: Ints, seed: int) -> Codes:
        """``room`` is by offer."""
        markets = self.markets
        seeds = numbered_streams(seed, "nearest", markets.count)
        found = [np.empty(0, np.int32)]
        for leader in leaders:
            seekers = self.seekers[self.starts[leader] : self.starts[leader + 1]]
            if not len(seekers):
                continue
            linked = self.followers[0][slice(*self.followers[1][leader : leader + 2])]
            offers = np.concatenate(list(map(markets.offers, linked)))
            offers = offers[room[offers] > 0]
            rows, firsts, column = np.unique(markets.destination_of[offers], return_index=True, return_inverse=True)
            suits = np.zeros((len(linked), len(rows)), bool)
            suits[linked.searchsorted(markets.of_offers[offers]), column] = True
            place_kinds, examples = number_alike(suits, len(rows))
            home_kinds = linked.searchsorted(markets.of_seekers[seekers]).astype(np.int32)
            places = self.space.metric.among(rows), room[offers[firsts]], place_kinds
            seating = Seating(*places, self.space.homes[seekers], home_kinds, suits[:, examples])
            found.append(recode(least_distance(seating, seeds[leader : leader + 1]), rows))
        return np.concatenate(found)

    def reference(self, metric: Metric, homes: Floats) -> Reference | None:
        markets = self.markets
        offers = np.flatnonzero((markets.seats[markets.destination_of] > 0) & (markets.of_offers >= 0))
        if metric.skim.size or not len(offers):
            return None
        seekers = self.seekers[self.starts[0] :]
        some = seekers[:: len(seekers) // SHOWN_PERSONS + 1]
        rows = markets.destination_of[offers]
        tree = grow(metric.points[rows], LEAF_SIZE, markets.of_offers[offers], markets.count)
        closest = recode(nearest(tree, homes[some], 1, markets.of_seekers[some])[0][:, 0], rows)
        return Reference("to the nearest, full or not", metric.to(homes[some], closest))


def _solve_markets(job: Any, task: Assignment) -> Codes:
    return np.asarray(job.chooser.solve(*task.brief))


def least_distance(seating: Seating, rng: Seeds) -> Codes:
    """Return each home's destination, or -1."""
    metric, room, place_kinds, homes, home_kinds, suits = seating
    if not len(room):
        return np.full(len(homes), -1, np.int32)
    places = Cells.of(grow(metric.points, 1, place_kinds, suits.shape[1]))
    most_homes = min(EXACT_PAIRS // len(places.centres), EXACT_POINTS) * (len(places.centres) <= EXACT_POINTS)
    if forest := grow_at_most(2 * (len(homes) if metric.skim.size else most_homes), homes, 1, home_kinds, len(suits)):
        return _solve_cells(seating, Cells.of(forest), places, rng)
    by_place = grow(homes, SMALLEST_BLOCK)  # neighbours are then near each other in memory too
    chosen = np.empty(len(homes), np.int32)
    chosen[by_place.order] = _solve_in_blocks(
        seating._replace(homes=by_place.points, home_kinds=home_kinds[by_place.order]), rng
    )
    return np.where(np.isinf(metric.to(homes, chosen)), np.int32(-1), chosen)


def _solve_in_blocks(seating: Seating, rng: Seeds) -> Codes:
    metric, room, _, homes, _, _ = seating
    closest = seating.closest()
    if (sum_by_code(closest, len(room)) <= room).all():
        return closest
    chosen = _solve_cells(seating, *seating.cells(FIRST_CELLS), rng)
    free = room - sum_by_code(chosen, len(room))
    neighbours = nearest(grow(metric.points, LEAF_SIZE), metric.points, min(NEIGHBOURS + 1, len(room)))[0]
    reseating = Reseating(seating, closest, neighbours, chosen, free)
    levels = max(math.ceil(math.log(len(homes) / SMALLEST_BLOCK, SHRINKING)), 1)
    unseated, total = seating.cost(chosen)
    for sweep in range(1, levels + MOST_REPEATS):
        size = SMALLEST_BLOCK * SHRINKING ** max(levels - sweep, 0)
        blocks = grow(_turned(homes, sweep * TURN), size)
        for leaf in blocks.leaves.tolist():
            persons = blocks.order[blocks.first[leaf] : blocks.end[leaf]]
            reseating.choose_again(persons, SMALLEST_BLOCK if size == SMALLEST_BLOCK else BLOCK_CELLS, rng)
        before, (unseated, total) = (unseated, total), seating.cost(chosen)
        if sweep >= levels and unseated == before[0] and total >= (1 - WORTH_A_SWEEP) * before[1]:
            break
    return chosen


class Reseating(NamedTuple):
    seating: Seating
    closest: Codes  # by home
    neighbours: Codes  # (destinations, a few)
    chosen: Codes
    free: Ints

    def choose_again(self, persons: Codes, cells: int, rng: Seeds) -> None:
        """The block keeps its seats if the cells were too coarse for the new choice to be shorter."""
        held, closest = self.chosen[persons], self.closest[persons]
        if (held == closest).all():
            return
        np.add.at(self.free, held[held >= 0], 1)
        known = _distinct(held[held >= 0], closest[closest >= 0])
        offered = _distinct(known, self.neighbours[known].ravel())
        offered = offered[self.free[offered] > 0]
        if len(offered):
            block = self.seating.among(persons, offered, self.free[offered])
            found = _solve_cells(block, *block.cells(cells), rng)
            if block.cost(found) < block.cost(np.where(held < 0, -1, offered.searchsorted(held)).astype(np.int32)):
                self.chosen[persons] = held = recode(found, offered)
        np.subtract.at(self.free, held[held >= 0], 1)


def _distinct(some: Codes, others: Codes) -> Codes:
    """Sorting is several times as quick here as the hashing of ``np.union1d``."""
    codes = np.sort(np.append(some, others))
    return codes[run_starts(codes)[:-1]]


def _turned(points: Floats, angle: float) -> Floats:
    """Turn each axis towards the next, so that a patch of the globe turns too, wherever it lies."""
    turned = points.copy()
    for axis in range(points.shape[1] - 1):
        first, second = turned[:, axis].copy(), turned[:, axis + 1].copy()
        turned[:, axis] = math.cos(angle) * first - math.sin(angle) * second
        turned[:, axis + 1] = math.sin(angle) * first + math.cos(angle) * second
    return turned


def _solve_cells(seating: Seating, homes: Cells, places: Cells, rng: Seeds) -> Codes:
    """Solve for the cells, deal each cell's persons to its flows, and each flow to the seats in its cell."""
    metric, room = seating.metric, seating.room
    within = np.zeros(len(places.centres))
    within[places.of_rows] = metric.within
    costs = np.empty((len(homes.centres), len(places.centres)))
    measure_all_pairs(metric._replace(points=places.centres, within=within), homes.centres, costs)
    if not seating.suits.all():
        costs[~seating.suits[homes.kinds][:, places.kinds]] = np.inf
    barred = np.inf
    if np.isinf(costs.max()):
        barred = BARRED * (costs.max(initial=0, where=np.isfinite(costs)) or 1)
        np.minimum(costs, barred, out=costs)
    supplies = np.bincount(homes.of_rows)
    rows, columns, amounts = transport(costs, supplies, np.bincount(places.of_rows, room).astype(np.int64))
    amounts *= costs[rows, columns] < barred
    unseated = supplies - np.bincount(rows, amounts, len(supplies))
    order, starts = group_rows(np.append(rows, np.arange(len(supplies))), len(supplies))
    flow_of = deal(homes.of_rows, Options(starts, np.append(amounts, unseated)[order].astype(np.float64)), rng)
    place_of = np.append(columns, np.full(len(supplies), -1))[order][flow_of]
    seats = group_rows(places.of_rows, len(within))[0]
    options = Options(offsets(np.bincount(places.of_rows)), room[seats].astype(np.float64))
    return recode(deal(place_of, options, rng), seats)
