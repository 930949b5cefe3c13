"""The nearest seat: the least total distance that the capacities allow.

A market is one transportation problem, and is solved exactly unless it has too many pairs of a home and a destination.
Then homes and destinations are first gathered in cells. That answer is refined in ever smaller blocks of neighbours,
each of which gives up its seats and chooses again among those and the free ones nearby. Each step also
adjusts a price for every destination, and the last prices prove a floor under the total.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import (
    Array,
    Codes,
    Flags,
    Floats,
    Ints,
    Seeds,
    expand_runs,
    in_runs,
    offsets,
    pack_runs,
    run_starts,
    sum_by_code,
)
from fastpop.kernels.assign.metric import Metric, measure_all_pairs
from fastpop.kernels.assign.simplex import find_least_costs, support_flows, transport
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import Options, deal
from fastpop.kernels.core.trees import Forest, grow, grow_at_most, nearest
from fastpop.methods.assign.markets import InMarkets, Markets
from fastpop.methods.assign.outcome import Reference
from fastpop.methods.assign.space import Space
from fastpop.methods.job import AREA_ROWS, Assignment, Mapper
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import numbered_streams, recode
from fastpop.threads import in_threads

EXACT_PAIRS = 8_000_000  # which take a few seconds and 100 MB
EXACT_POINTS = 8000  # on either side: a pivot's time grows with them
FIRST_CELLS = 1000  # on each side of a whole market
BLOCK_CELLS = 250  # and of a block
SMALLEST_BLOCK = 600  # persons: each is a cell of its own in such a block
SHRINKING = 3  # from one size of block to the next, so that a block still holds many cells of the size before
BLOCK_PATCHES = 20  # at least, in the smallest block. Blocks and large cells are made of whole patches
LEAST_PATCHES = 4  # in such a cell
WORTH_A_SWEEP = 0.02  # of the total distance: after such a gain, the smallest blocks are swept again
MOST_REPEATS = 10
# The smallest blocks take a third of the time, so are first tried on an even sample, and left if that gains little.
TRIAL_BLOCKS = 128
WORTH_FINISHING = 0.004  # of the sample's distance
FARTHEST_SHARE = 0.005  # of the persons. Their detours may form rings that are wider than any block, so they meet apart
FARTHEST_BLOCK = 2000
WAVE = 16  # blocks that choose at one time, on however many threads
NEIGHBOURS = 4  # of a destination, whose free seats are on offer with it
LEAF_SIZE = 8  # of a tree that is searched
SEARCHED_HOMES = 1 << 16  # by one thread at a time
TURN = math.pi * (3 - math.sqrt(5))  # the golden angle: no sweep then cuts where an earlier one did
BARRED = 256  # times the longest trip: more than any chain of moves that would seat one more person
SHOWN_PERSONS = 100_000  # enough for a picture


class Patches(NamedTuple):
    """Runs of homes of one kind that lie close together. Each stands for its homes in sorting them by place."""

    sizes: Ints
    centres: Floats


class Block(NamedTuple):
    firsts: Ints  # the first person of each patch
    patches: Patches

    @property
    def persons(self) -> Ints:
        return expand_runs(self.firsts, self.patches.sizes)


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
        """With fewer than twice so many points, each is a cell of its own."""
        if len(points) < 2 * count:
            return cls(np.arange(len(points), dtype=np.int32), points, kinds)
        return cls.of(grow(points, len(points) // count, kinds, int(kinds.max()) + 1))

    @classmethod
    def of_patches(cls, count: int, patches: Patches, kinds: Codes) -> "Cells":
        of_patches = kinds[offsets(patches.sizes)[:-1]]
        forest = grow(patches.centres, len(of_patches) // count, of_patches, int(of_patches.max()) + 1)
        leaves = forest.leaves
        centres = forest.centres(leaves, patches.sizes[forest.order])[0]
        return cls(np.repeat(forest.leaf_of_rows(), patches.sizes), centres, forest.group_of[leaves].astype(np.int32))

    @property
    def are_single(self) -> bool:
        return len(self.centres) == len(self.of_rows)


class SeatProblem(NamedTuple):
    """Homes and destinations each have a kind, where not every destination suits every home."""

    metric: Metric
    room: Ints  # above 0
    place_kinds: Codes
    homes: Floats
    home_kinds: Codes
    suits: Flags  # (kinds of homes, kinds of destinations)

    def among(self, persons: Array, destinations: Array, room: Ints) -> "SeatProblem":
        places = self.metric.among(destinations), room, self.place_kinds[destinations]
        return SeatProblem(*places, self.homes.take(persons, axis=0), self.home_kinds[persons], self.suits)

    def cells(self, count: int, patches: Patches) -> tuple[Cells, Cells]:
        places = Cells.about(count, self.metric.points, self.place_kinds)
        if len(patches.sizes) >= LEAST_PATCHES * count:
            return Cells.of_patches(count, patches, self.home_kinds), places
        return Cells.about(count, self.homes, self.home_kinds), places

    def closest(self, threads: int) -> Codes:
        """Return the nearest destination that suits each home."""
        kinds, rows = np.nonzero(self.suits[:, self.place_kinds])
        tree = grow(self.metric.points[rows], LEAF_SIZE, kinds, len(self.suits))

        def of_run(run: slice) -> Codes:
            return recode(nearest(tree, self.homes[run], 1, self.home_kinds[run])[0][:, 0], rows)

        return np.concatenate(list(in_threads(of_run, in_runs(len(self.homes), SEARCHED_HOMES), threads)))

    def cost(self, chosen: Codes) -> tuple[int, float]:
        """Return how many have no seat that they may take, and the distance of the others."""
        lengths = self.metric.to(self.homes, chosen)
        is_seated = np.isfinite(lengths)
        return len(lengths) - int(np.count_nonzero(is_seated)), float(lengths.sum(where=is_seated))

    def floor(self, chosen: Codes, prices: Floats, threads: int) -> float:
        """Return a total below which no way of seating as many persons lies."""
        kinds, rows = np.nonzero(self.suits[:, self.place_kinds])
        tree = grow(self.metric.points[rows], LEAF_SIZE, kinds, len(self.suits))
        rows, prices = rows[tree.order], np.maximum(prices, 0)
        least = np.nan_to_num(self.metric.to(self.homes, chosen) + prices[chosen], nan=np.inf, posinf=np.inf)
        seated = int(np.count_nonzero(np.isfinite(least)))
        metric, roots = self.metric.among(rows), tree.roots[self.home_kinds].astype(np.int32)

        def lower(run: slice) -> None:
            find_least_costs(metric, tree, prices[rows], self.homes[run], roots[run], least[run])

        list(in_threads(lower, in_runs(len(least), SEARCHED_HOMES), threads))
        return _sum_of_least(least, seated) - float((prices * self.room).sum())


class NearestSeat(InMarkets):
    """Markets that share seats are solved as one."""

    keeps_total = True

    def __init__(self, markets: Markets, space: Space, threads: int) -> None:
        super().__init__(markets)
        self.threads = threads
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
        found, floors = zip(*in_parallel(_solve_markets, tasks), strict=True)
        chosen[self.seekers[self.starts[0] :]] = np.concatenate(found)
        self.floor = sum(floors)
        return chosen

    def solve(self, leaders: range, room: Ints, seed: int) -> tuple[Codes, float]:
        """``room`` is by offer."""
        markets = self.markets
        seeds = numbered_streams(seed, "nearest", markets.count)
        found, floor = [np.empty(0, np.int32)], 0.0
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
            seating = SeatProblem(*places, self.space.homes[seekers], home_kinds, suits[:, examples])
            chosen, its_floor = least_distance(seating, seeds[leader : leader + 1], self.threads)
            found.append(recode(chosen, rows))
            floor += its_floor
        return np.concatenate(found), floor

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


def _solve_markets(job: Any, task: Assignment) -> Any:
    return job.chooser.solve(*task.brief)


def least_distance(seating: SeatProblem, rng: Seeds, threads: int = 1) -> tuple[Codes, float]:
    """Return each home's destination, or -1, and the floor of their total distance."""
    metric, room, place_kinds, homes, home_kinds, suits = seating
    if not len(room):
        return np.full(len(homes), -1, np.int32), 0.0
    places = Cells.of(grow(metric.points, 1, place_kinds, suits.shape[1]))
    most_homes = min(EXACT_PAIRS // len(places.centres), EXACT_POINTS) * (len(places.centres) <= EXACT_POINTS)
    if forest := grow_at_most(2 * (len(homes) if metric.skim.size else most_homes), homes, 1, home_kinds, len(suits)):
        chosen = _solve_cells(seating, Cells.of(forest), places, rng)[0]
        return chosen, seating.cost(chosen)[1]
    # Neighbours are then near each other in memory too.
    by_place = grow(homes, SMALLEST_BLOCK // BLOCK_PATCHES, home_kinds, len(suits))
    leaves = by_place.leaves
    patches = Patches(by_place.end[leaves] - by_place.first[leaves], by_place.centres(leaves)[0])
    chosen = np.empty(len(homes), np.int32)
    in_order = seating._replace(homes=by_place.points, home_kinds=home_kinds[by_place.order])
    chosen[by_place.order], floor = _solve_in_blocks(in_order, patches, rng, threads)
    return np.where(np.isinf(metric.to(homes, chosen)), np.int32(-1), chosen), floor


def _solve_in_blocks(seating: SeatProblem, patches: Patches, rng: Seeds, threads: int) -> tuple[Codes, float]:
    metric, room, _, homes, _, _ = seating
    closest = seating.closest(threads)
    if (sum_by_code(closest, len(room)) <= room).all():
        return closest, seating.cost(closest)[1]
    chosen, prices = _solve_cells(
        seating, *seating.cells(FIRST_CELLS, patches), rng, np.zeros(len(room)), is_whole=True
    )
    free = room - sum_by_code(chosen, len(room))
    neighbours = nearest(grow(metric.points, LEAF_SIZE), metric.points, min(NEIGHBOURS + 1, len(room)))[0]
    reseating = Reseating(seating, closest, neighbours, chosen, free, prices, threads)
    levels = max(math.ceil(math.log(len(homes) / SMALLEST_BLOCK, SHRINKING)), 1)
    for sweep in range(1, levels):
        size = SMALLEST_BLOCK * SHRINKING ** (levels - sweep)
        reseating.sweep(_blocks(patches, size, sweep * TURN), BLOCK_CELLS, rng)
    unseated, total = seating.cost(chosen)
    for sweep in range(levels, levels + MOST_REPEATS):
        reseating.mend_detours(sweep * TURN, rng)
        reseating.finish(_blocks(patches, SMALLEST_BLOCK, sweep * TURN), rng)
        before, (unseated, total) = (unseated, total), seating.cost(chosen)
        if unseated == before[0] and total >= (1 - WORTH_A_SWEEP) * before[1]:
            break
    without_prices = _sum_of_least(metric.to(homes, closest), len(homes) - unseated)
    return chosen, max(seating.floor(chosen, prices, threads), without_prices)


def _sum_of_least(values: Floats, count: int) -> float:
    return float((values if count == len(values) else np.partition(values, count)[:count]).sum())


def _blocks(patches: Patches, size: int, angle: float) -> list[Block]:
    """Each has up to about ``size`` persons."""
    firsts = offsets(patches.sizes)
    blocks = []
    for chosen in _groups(patches.centres, max(size * len(patches.sizes) // firsts[-1], 2), angle):
        sizes = patches.sizes[chosen]
        blocks.append(Block(firsts[chosen], Patches(sizes, patches.centres[chosen])))
    return blocks


def _groups(points: Floats, size: int, angle: float) -> list[Codes]:
    groups = grow(_turned(points, angle), size)
    return [groups.order[groups.first[leaf] : groups.end[leaf]] for leaf in groups.leaves.tolist()]


class Neighbourhood(NamedTuple):
    persons: Ints
    patches: Patches
    offered: Codes  # destinations
    seating: SeatProblem
    prices: Floats
    rng: Seeds


class Reseating(NamedTuple):
    seating: SeatProblem
    closest: Codes  # by home
    neighbours: Codes  # (destinations, a few)
    chosen: Codes
    free: Ints
    prices: Floats
    threads: int

    def mend_detours(self, angle: float, rng: Seeds) -> None:
        """So few persons say nothing of the prices."""
        metric, homes = self.seating.metric, self.seating.homes
        detours = np.nan_to_num(metric.to(homes, self.chosen) - metric.to(homes, self.closest))
        farthest = np.flatnonzero(detours > np.quantile(detours, 1 - FARTHEST_SHARE, method="lower"))
        if len(farthest):
            groups = (farthest[group] for group in _groups(homes[farthest], FARTHEST_BLOCK, angle))
            blocks = [Block(group, Patches(np.ones(len(group), np.int64), homes[group])) for group in groups]
            self._replace(prices=self.prices.copy()).sweep(blocks, FARTHEST_BLOCK, rng)

    def finish(self, blocks: list[Block], rng: Seeds) -> None:
        """Sweep a sample of the smallest blocks, and the others too unless that is seen to gain little."""
        step = len(blocks) // TRIAL_BLOCKS
        if step > 1:
            persons = np.concatenate([block.persons for block in blocks[::step]])
            sample = self.seating._replace(homes=self.seating.homes[persons])
            unseated, total = sample.cost(self.chosen[persons])
            self.sweep(blocks[::step], SMALLEST_BLOCK, rng)
            if sample.cost(self.chosen[persons]) > (unseated, (1 - WORTH_FINISHING) * total):
                return
            blocks = [block for i, block in enumerate(blocks) if i % step]
        self.sweep(blocks, SMALLEST_BLOCK, rng)

    def sweep(self, blocks: list[Block], cells: int, rng: Seeds) -> None:
        """The blocks of a wave lie far apart, and choose side by side. The first to be offered a free seat has it."""
        waves = math.ceil(len(blocks) / WAVE)
        seeds = numbered_streams(int(rng[0] >> 1), "blocks", len(blocks))
        for wave in range(waves):
            opened = [self._open(blocks[i], seeds[i : i + 1]) for i in range(wave, len(blocks), waves)]
            opened_blocks = [block for block in opened if block is not None]
            outcomes = in_threads(partial(self._choose_again, cells), opened_blocks, self.threads)
            for block, (chosen, prices) in zip(opened_blocks, list(outcomes), strict=True):
                offered, room = block.offered, block.seating.room
                self.chosen[block.persons] = recode(chosen, offered)
                self.free[offered] += room - sum_by_code(chosen, len(offered))
                self.prices[offered] += (prices - block.prices) * room / self.seating.room[offered]

    def _open(self, block: Block, rng: Seeds) -> Neighbourhood | None:
        persons = block.persons
        held, closest = self.chosen[persons], self.closest[persons]
        if (held == closest).all() and not self.prices[closest].any():
            return None
        seats, counts = np.unique(held[held >= 0], return_counts=True)
        self.free[seats] += counts
        known = _distinct(seats, closest[closest >= 0])
        offered = _distinct(known, self.neighbours[known].ravel())
        offered = offered[self.free[offered] > 0]
        seating = self.seating.among(persons, offered, self.free[offered])
        self.free[offered] = 0
        return (
            Neighbourhood(persons, block.patches, offered, seating, self.prices[offered], rng) if len(offered) else None
        )

    def _choose_again(self, cells: int, block: Neighbourhood) -> tuple[Codes, Floats]:
        """The block keeps its seats if the cells were too coarse for the new choice to be shorter."""
        positions = np.empty(len(self.free) + 1, np.int32)
        positions[block.offered], positions[-1] = np.arange(len(block.offered)), -1
        held = positions.take(self.chosen.take(block.persons))
        found, prices = _solve_cells(block.seating, *block.seating.cells(cells, block.patches), block.rng, block.prices)
        return (found if block.seating.cost(found) < block.seating.cost(held) else held), prices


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


def _solve_cells(
    seating: SeatProblem,
    homes: Cells,
    places: Cells,
    rng: Seeds,
    prices: Floats | None = None,
    *,
    is_whole: bool = False,
) -> tuple[Codes, Floats]:
    """Solve for the cells, deal each cell's persons to its flows, and each flow to the seats in its cell.

    Also return the prices nearest to those given that support the flows, or for a whole market the least that do.
    """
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
    demands = np.bincount(places.of_rows, room).astype(np.int64)
    rows, columns, amounts = transport(costs, supplies, demands)
    amounts *= costs[rows, columns] < barred
    if prices is not None:
        before = np.bincount(places.of_rows, prices * room) / demands
        lower, higher = before * (np.bincount(columns, amounts, len(demands)) == demands), before.copy()
        higher[lower != before] = 0
        support_flows(costs, rows[amounts > 0], columns[amounts > 0], lower, higher)
        prices = prices + ((higher if is_whole else (lower + higher) / 2) - before)[places.of_rows]
    place_of = _deal_to_flows(homes, supplies, rows, columns, amounts, rng)
    return _deal_to_seats(place_of, places, room, rng), np.empty(0) if prices is None else prices


def _deal_to_flows(homes: Cells, supplies: Ints, rows: Ints, columns: Ints, amounts: Ints, rng: Seeds) -> Codes:
    """Return the cell of destinations that each person goes to, or -1."""
    if homes.are_single:
        place_of = np.full(len(supplies), -1, np.int32)
        place_of[rows[amounts > 0]] = columns[amounts > 0]
        return place_of[homes.of_rows]
    unseated = supplies - np.bincount(rows, amounts, len(supplies))
    order, starts = group_rows(np.append(rows, np.arange(len(supplies))), len(supplies))
    flow_of = deal(homes.of_rows, Options(starts, np.append(amounts, unseated)[order].astype(np.float64)), rng)
    return np.append(columns, np.full(len(supplies), -1)).astype(np.int32)[order][flow_of]


def _deal_to_seats(place_of: Codes, places: Cells, room: Ints, rng: Seeds) -> Codes:
    seats, starts = group_rows(places.of_rows, len(places.centres))
    if places.are_single:
        return recode(place_of, seats)
    options = Options(starts, room[seats].astype(np.float64))
    return recode(deal(place_of, options, rng), seats)
