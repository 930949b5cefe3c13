"""Which household gets which of the dwellings that are taken: at random, or by a Gaussian copula of their ranks."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, shuffle, uniform
from fastpop.kernels.place.dwellings import Markets

# With these, the quantiles of Tukey's lambda distribution are close to the normal's (Joiner and Rosenblatt 1971).
TUKEY_LAMBDA = 0.14
TUKEY_SCALE = 4.91
LEAST_NOISE = 1e-9  # breaks ties where the correlation is 1
PRODUCTS, HOUSEHOLD_SQUARES, DWELLING_SQUARES = range(3)  # the sums that a correlation is made of


class Ranking(NamedTuple):
    """Within a market, households and buildings stand in rising order of these values."""

    households: Floats
    buildings: Floats
    correlation: float  # Spearman's
    sums: Floats  # (zones, 3) of the ranks, each as a share of its market, less a half


@kernel
def pair_at_random(markets: Markets, taken: Ints, seeds: Seeds, homes: Codes) -> None:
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
def pair_by_rank(markets: Markets, taken: Ints, ranking: Ranking, seeds: Seeds, homes: Codes) -> None:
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
def _list_both(markets: Markets, market: int, taken: Ints, rng: Seeds, movers: Codes, dwellings: Codes) -> int:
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
