"""How many households each building takes. A *market* is the households of one zone that match the same buildings."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, shuffle, uniform


class Markets(NamedTuple):
    zones: Ints  # (markets) each one's random stream
    households: Codes  # market after market
    household_starts: Ints  # (markets + 1)
    buildings: Codes
    building_starts: Ints


@kernel
def take_dwellings(markets: Markets, free: Ints, seeds: Seeds, taken: Ints) -> None:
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
def take_shares(markets: Markets, weights: Floats, seeds: Seeds, taken: Ints) -> None:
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
