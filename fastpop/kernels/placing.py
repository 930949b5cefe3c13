"""Homes for households: the dwellings that are taken, who gets which, and random points."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, locate, shuffle, uniform

# With these, the quantiles of Tukey's lambda distribution are close to the normal's (Joiner and Rosenblatt 1971).
TUKEY_LAMBDA = 0.14
TUKEY_SCALE = 4.91
LEAST_NOISE = 1e-9  # breaks ties where the correlation is 1
PRODUCTS, HOUSEHOLD_SQUARES, DWELLING_SQUARES = range(3)  # the sums that a correlation is made of


class HousingMarkets(NamedTuple):
    zones: Ints  # (markets) each one's random stream
    households: Codes  # market after market
    household_starts: Ints  # (markets + 1)
    buildings: Codes
    building_starts: Ints


@kernel
def take_dwellings(markets: HousingMarkets, free: Ints, seeds: Seeds, taken: Ints) -> None:
    """Draw a dwelling for each household while any is free, each as likely. ``free`` and ``taken`` are by building."""
    tree = np.empty(len(markets.buildings) + 1, np.int64)
    for market in range(len(markets.zones)):
        buildings = markets.buildings[markets.building_starts[market] : markets.building_starts[market + 1]]
        wanted = markets.household_starts[market + 1] - markets.household_starts[market]
        if wanted == 0:
            continue
        total = _plant(tree, buildings, free)
        rng = seeds[markets.zones[market] :]
        if 2 * wanted <= total:
            for drawn in range(wanted):
                taken[buildings[_pluck(tree, len(buildings), below(rng, total - drawn))]] += 1
            continue
        for building in buildings:  # it is quicker to draw those that stay empty
            taken[building] = free[building]
        for drawn in range(total - wanted):
            taken[buildings[_pluck(tree, len(buildings), below(rng, total - drawn))]] -= 1


@helper
def _plant(tree: Ints, buildings: Codes, free: Ints) -> int:
    """Make a tree of partial sums (Fenwick 1994), whose nodes count from 1, and return the total."""
    total = 0
    for at in range(len(buildings)):
        tree[at + 1] = free[buildings[at]]
        total += tree[at + 1]
    for node in range(1, len(buildings) + 1):
        parent = node + (node & -node)
        if parent <= len(buildings):
            tree[parent] += tree[node]
    return total


@helper
def _pluck(tree: Ints, count: int, dwelling: int) -> int:
    """Remove the dwelling of this number from the tree, and return its building's position."""
    step = 1
    while 2 * step <= count:
        step *= 2
    before = 0
    while step > 0:
        node = before + step
        if node <= count:
            if tree[node] <= dwelling:
                dwelling -= tree[node]
                before = node
            else:
                tree[node] -= 1
        step //= 2
    return before


@kernel
def take_shares(markets: HousingMarkets, weights: Floats, seeds: Seeds, taken: Ints) -> None:
    """Share a market's households among its buildings by systematic sampling in random order. Weights are above 0."""
    order = markets.buildings.copy()
    for market in range(len(markets.zones)):
        buildings = order[markets.building_starts[market] : markets.building_starts[market + 1]]
        wanted = markets.household_starts[market + 1] - markets.household_starts[market]
        if wanted == 0 or len(buildings) == 0:
            continue
        rng = seeds[markets.zones[market] :]
        shuffle(rng, buildings)
        total = 0.0
        for building in buildings:
            total += weights[building]
        start = uniform(rng)
        running = 0.0
        given = 0
        for building in buildings:
            running += weights[building]
            reached = min(int(start + wanted * (running / total)), wanted)
            taken[building] = reached - given
            given = reached


class Ranking(NamedTuple):
    """Within a market, households and buildings stand in rising order of these values."""

    households: Floats
    buildings: Floats
    correlation: float  # Spearman's
    sums: Floats  # (zones, 3) of the ranks, each as a share of its market, less a half


@kernel
def pair_at_random(markets: HousingMarkets, taken: Ints, seeds: Seeds, homes: Codes) -> None:
    """Set the building of each household that gets one."""
    movers = np.empty(len(markets.households), np.int32)
    dwellings = np.empty(len(markets.households), np.int32)
    for market in range(len(markets.zones)):
        rng = seeds[markets.zones[market] :]
        count = _list_both(markets, market, taken, rng, movers, dwellings)
        shuffle(rng, dwellings[:count])
        for i in range(count):
            homes[movers[i]] = dwellings[i]


@kernel
def pair_by_rank(markets: HousingMarkets, taken: Ints, ranking: Ranking, seeds: Seeds, homes: Codes) -> None:
    """As ``pair_at_random``. Each household's normal score is blurred, and the dwellings go in order of the result."""
    movers = np.empty(len(markets.households), np.int32)
    dwellings = np.empty(len(markets.households), np.int32)
    household_ranks = np.empty(len(movers))
    dwelling_ranks = np.empty(len(movers))
    scores = np.empty(len(movers))
    for market in range(len(markets.zones)):
        rng = seeds[markets.zones[market] :]
        sums = ranking.sums[markets.zones[market]]
        count = _list_both(markets, market, taken, rng, movers, dwellings)
        if count == 0:
            continue
        household_squares = _mid_ranks(movers[:count], ranking.households, household_ranks)
        their_squares = _mid_ranks(dwellings[:count], ranking.buildings, dwelling_ranks)
        # Dwellings of one value, as in one building, weaken the correlation by the root of the variance that they cost.
        untied = (count - 1 / count) / 12
        aim = ranking.correlation * math.sqrt(untied / their_squares) if their_squares > 0 else 0.0
        _blur(household_ranks[:count], min(max(aim, -1.0), 1.0), rng, scores)
        order = np.argsort(scores[:count])
        for i in range(count):
            homes[movers[order[i]]] = dwellings[i]
            sums[PRODUCTS] += household_ranks[order[i]] * dwelling_ranks[i]
        sums[HOUSEHOLD_SQUARES] += household_squares
        sums[DWELLING_SQUARES] += their_squares


@helper
def _list_both(markets: HousingMarkets, market: int, taken: Ints, rng: Seeds, movers: Codes, dwellings: Codes) -> int:
    """List a market's taken dwellings and as many of its households, drawn at random, both in order. Count them."""
    count = 0
    for building in markets.buildings[markets.building_starts[market] : markets.building_starts[market + 1]]:
        for _ in range(taken[building]):
            dwellings[count] = building
            count += 1
    households = markets.households[markets.household_starts[market] : markets.household_starts[market + 1]]
    chosen = 0
    for at in range(len(households)):
        left = len(households) - at
        if left == count - chosen or below(rng, left) < count - chosen:
            movers[chosen] = households[at]
            chosen += 1
    return count


@helper
def _mid_ranks(rows: Codes, values: Floats, ranks: Floats) -> float:
    """Set ranks from -0.5 to 0.5, with ties at their mean, and return the sum of their squares."""
    squares = 0.0
    first = 0
    while first < len(rows):
        end = first + 1
        while end < len(rows) and values[rows[end]] == values[rows[first]]:
            end += 1
        rank = (first + end) / (2 * len(rows)) - 0.5
        for i in range(first, end):
            ranks[i] = rank
        squares += (end - first) * rank**2
        first = end
    return squares


@helper
def _blur(ranks: Floats, correlation: float, rng: Seeds, scores: Floats) -> None:
    squares = 0.0
    for i in range(len(ranks)):
        is_tied = i > 0 and ranks[i] == ranks[i - 1]
        scores[i] = scores[i - 1] if is_tied else _normal_score(ranks[i] + 0.5)
        squares += scores[i] ** 2
    pearson = 2 * math.sin(math.pi * correlation / 6)  # which gives two normal variables this Spearman's correlation
    signal = pearson * math.sqrt(len(ranks) / squares) if squares > 0 else 0.0
    noise = max(math.sqrt(max(1 - pearson**2, 0.0)), LEAST_NOISE)
    for i in range(len(ranks)):
        scores[i] = signal * scores[i] + noise * _normal_score(uniform(rng))


@inlined
def _normal_score(share: float) -> float:
    return float(TUKEY_SCALE * (share**TUKEY_LAMBDA - (1 - share) ** TUKEY_LAMBDA))


class Triangles(NamedTuple):
    starts: Ints  # (zones + 1)
    corners: Floats  # (triangles, 3, 2)
    areas: Floats  # (triangles)


@kernel
def draw_points(triangles: Triangles, starts: Ints, seeds: Seeds, points: Floats) -> None:
    """Fill ``points`` (households, 2), whose zones begin at ``starts``. A zone without triangles is passed over."""
    running = triangles.areas.copy()
    for zone in range(len(seeds)):
        first = triangles.starts[zone]
        in_zone = running[first : triangles.starts[zone + 1]]
        if len(in_zone) == 0:
            continue
        for at in range(1, len(in_zone)):
            in_zone[at] += in_zone[at - 1]
        rng = seeds[zone:]
        for household in range(starts[zone], starts[zone + 1]):
            corners = triangles.corners[first + locate(in_zone, uniform(rng) * in_zone[-1])]
            along = uniform(rng)
            across = uniform(rng)
            if along + across > 1:  # fold the other half of the parallelogram back
                along = 1 - along
                across = 1 - across
            for axis in range(2):
                origin = corners[0, axis]
                step = along * (corners[1, axis] - origin) + across * (corners[2, axis] - origin)
                points[household, axis] = origin + step
