"""How many households each building takes. A *lot* is the households of one zone that match the same buildings."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, shuffle, uniform


class Lots(NamedTuple):
    zones: Ints  # (lots) each one's random stream
    households: Codes  # lot after lot
    household_starts: Ints  # (lots + 1)
    buildings: Codes
    building_starts: Ints


@kernel
def take_dwellings(lots: Lots, free: Ints, seeds: Seeds, taken: Ints) -> None:
    """Draw a dwelling for each household while any is free, each as likely. ``free`` and ``taken`` are by building."""
    tree = np.empty(len(lots.buildings) + 1, np.int64)
    for lot in range(len(lots.zones)):
        buildings = lots.buildings[lots.building_starts[lot] : lots.building_starts[lot + 1]]
        wanted = lots.household_starts[lot + 1] - lots.household_starts[lot]
        if wanted == 0:
            continue
        total = _plant(tree, buildings, free)
        rng = seeds[lots.zones[lot] :]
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
def take_shares(lots: Lots, weights: Floats, seeds: Seeds, taken: Ints) -> None:
    """Share each lot's households among its buildings by systematic sampling, in random order. Weights are above 0."""
    order = lots.buildings.copy()
    for lot in range(len(lots.zones)):
        buildings = order[lots.building_starts[lot] : lots.building_starts[lot + 1]]
        wanted = lots.household_starts[lot + 1] - lots.household_starts[lot]
        if wanted == 0 or len(buildings) == 0:
            continue
        rng = seeds[lots.zones[lot] :]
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
