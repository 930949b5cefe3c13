"""The nearest seat: the least total distance that the capacities allow.

A market is one transportation problem, and is solved exactly unless it has too many pairs of a home and a destination.
Then homes and destinations are first gathered in cells. That answer is refined in ever smaller blocks of neighbours,
each of which gives up its seats and chooses again among those and the free ones nearby.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds, offsets, pack_runs, run_starts, sum_by_code
from fastpop.kernels.assign.metric import Metric, measure_all_pairs
from fastpop.kernels.assign.simplex import transport
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import Options, deal
from fastpop.kernels.core.trees import Forest, grow, grow_at_most, nearest
from fastpop.methods.assign.markets import InMarkets, Markets
from fastpop.methods.assign.outcome import Reference
from fastpop.methods.assign.space import Space
from fastpop.methods.job import AREA_ROWS, Assignment, Mapper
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
SHOWN_PERSONS = 100_000  # enough for a picture


class Cells(NamedTuple):
    of_rows: Codes
    centres: Floats

    @classmethod
    def of(cls, forest: Forest) -> "Cells":
        return cls(forest.leaf_of_rows(), forest.centres(forest.leaves)[0])

    @classmethod
    def about(cls, count: int, points: Floats) -> "Cells":
        return cls.of(grow(points, max(len(points) // count, 1)))


class NearestSeat(InMarkets):
    def __init__(self, markets: Markets, space: Space) -> None:
        super().__init__(markets)
        self.space = space
        order, starts = group_rows(markets.of_seekers[markets.order] + 1, markets.count + 1)
        self.seekers, self.starts = markets.order[order], starts[1:]

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        markets = self.markets
        room = markets.capacities.astype(np.int64)
        if markets.are_shares:
            room = markets.quotas(markets.capacities, numbered_streams(seed, "quotas", markets.count))
        runs = pack_runs(markets.sizes, AREA_ROWS).tolist()
        tasks = [Assignment(range(1), (range(*run), room, seed)) for run in pairwise(runs)]
        chosen = np.full(len(self.seekers), -1, np.int32)
        chosen[self.seekers[self.starts[0] :]] = np.concatenate(in_parallel(_solve_markets, tasks))
        return chosen

    def solve(self, markets: range, room: Ints, seed: int) -> Codes:
        seeds = numbered_streams(seed, "nearest", self.markets.count)
        found = [np.empty(0, np.int32)]
        for market in markets:
            rows = self.markets.destinations(market)
            rows = rows[room[rows] > 0]
            homes = self.space.homes[self.seekers[self.starts[market] : self.starts[market + 1]]]
            chosen = least_distance(_among(self.space.metric, rows), homes, room[rows], seeds[market : market + 1])
            found.append(recode(chosen, rows))
        return np.concatenate(found)

    def reference(self, metric: Metric, homes: Floats) -> Reference | None:
        markets = self.markets
        rows = markets.with_room()
        if metric.skim.size or not len(rows):
            return None
        seekers = self.seekers[self.starts[0] :]
        some = seekers[:: len(seekers) // SHOWN_PERSONS + 1]
        tree = grow(metric.points[rows], LEAF_SIZE, markets.of_destinations[rows], markets.count)
        closest = recode(nearest(tree, homes[some], 1, markets.of_seekers[some])[0][:, 0], rows)
        return Reference("to the nearest, full or not", metric.to(homes[some], closest))


def _solve_markets(job: Any, task: Assignment) -> Codes:
    return np.asarray(job.chooser.solve(*task.brief))


def _among(metric: Metric, rows: Codes | Ints) -> Metric:
    return metric._replace(points=metric.points[rows], within=metric.within[rows])


def least_distance(metric: Metric, homes: Floats, room: Ints, rng: Seeds) -> Codes:
    """Return each home's destination, or -1. Every destination has room."""
    if not len(room):
        return np.full(len(homes), -1, np.int32)
    places = Cells.of(grow(metric.points))
    most_homes = min(EXACT_PAIRS // len(places.centres), EXACT_POINTS) * (len(places.centres) <= EXACT_POINTS)
    if forest := grow_at_most(2 * (len(homes) if metric.skim.size else most_homes), homes):
        return _solve_cells(metric, Cells.of(forest), places, room, rng)
    by_place = grow(homes, SMALLEST_BLOCK)  # neighbours are then near each other in memory too
    chosen = np.empty(len(homes), np.int32)
    chosen[by_place.order] = _solve_in_blocks(metric, by_place.points, room, rng)
    return chosen


def _solve_in_blocks(metric: Metric, homes: Floats, room: Ints, rng: Seeds) -> Codes:
    tree = grow(metric.points, LEAF_SIZE)
    closest = nearest(tree, homes)[0][:, 0]
    if (np.bincount(closest, minlength=len(room)) <= room).all():
        return closest
    chosen = _solve_cells(metric, Cells.about(FIRST_CELLS, homes), Cells.about(FIRST_CELLS, metric.points), room, rng)
    free = room - sum_by_code(chosen, len(room))
    neighbours = nearest(tree, metric.points, min(NEIGHBOURS + 1, len(room)))[0]
    seating = Reseating(metric, homes, closest, neighbours, chosen, free)
    levels = max(math.ceil(math.log(len(homes) / SMALLEST_BLOCK, SHRINKING)), 1)
    total = np.nansum(metric.to(homes, chosen))
    for sweep in range(1, levels + MOST_REPEATS):
        size = SMALLEST_BLOCK * SHRINKING ** max(levels - sweep, 0)
        blocks = grow(_turned(homes, sweep * TURN), size)
        for leaf in blocks.leaves.tolist():
            persons = blocks.order[blocks.first[leaf] : blocks.end[leaf]]
            seating.choose_again(persons, SMALLEST_BLOCK if size == SMALLEST_BLOCK else BLOCK_CELLS, rng)
        before, total = total, np.nansum(metric.to(homes, chosen))
        if sweep >= levels and total >= (1 - WORTH_A_SWEEP) * before:
            break
    return chosen


class Reseating(NamedTuple):
    metric: Metric
    homes: Floats
    closest: Codes  # by home
    neighbours: Codes  # (destinations, a few)
    chosen: Codes
    free: Ints

    def choose_again(self, persons: Codes, cells: int, rng: Seeds) -> None:
        """The block keeps its seats if the cells were too coarse for the new choice to be shorter."""
        held, closest = self.chosen[persons], self.closest[persons]
        if (held == closest).all():
            return
        homes = self.homes.take(persons, axis=0)
        np.add.at(self.free, held[held >= 0], 1)
        known = _distinct(held[held >= 0], closest)
        offered = _distinct(known, self.neighbours[known].ravel())
        offered = offered[self.free[offered] > 0]
        if len(offered):
            metric = _among(self.metric, offered)
            sides = Cells.about(cells, homes), Cells.about(cells, metric.points)
            found = recode(_solve_cells(metric, *sides, self.free[offered], rng), offered)
            if np.nansum(self.metric.to(homes, found)) < np.nansum(self.metric.to(homes, held)):
                self.chosen[persons] = held = found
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


def _solve_cells(metric: Metric, homes: Cells, places: Cells, room: Ints, rng: Seeds) -> Codes:
    """Solve for the cells, deal each cell's persons to its flows, and each flow to the seats in its cell."""
    within = np.zeros(len(places.centres))
    within[places.of_rows] = metric.within
    costs = np.empty((len(homes.centres), len(places.centres)))
    measure_all_pairs(metric._replace(points=places.centres, within=within), homes.centres, costs)
    supplies = np.bincount(homes.of_rows)
    rows, columns, amounts = transport(costs, supplies, np.bincount(places.of_rows, room).astype(np.int64))
    unseated = supplies - np.bincount(rows, amounts, len(supplies))
    order, starts = group_rows(np.append(rows, np.arange(len(supplies))), len(supplies))
    flow_of = deal(homes.of_rows, Options(starts, np.append(amounts, unseated)[order].astype(np.float64)), rng)
    place_of = np.append(columns, np.full(len(supplies), -1))[order][flow_of]
    seats = group_rows(places.of_rows, len(within))[0]
    options = Options(offsets(np.bincount(places.of_rows)), room[seats].astype(np.float64))
    return recode(deal(place_of, options, rng), seats)
