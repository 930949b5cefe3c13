"""Decides which pool fills each role of each shape: a flow from the pools to the seats, at the least cost."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.flow import FAR, FIRST_NODE, SINK, SOURCE, Network, add_arc, empty_network, flow_on, send_flow
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import shuffle
from fastpop.kernels.households.seats import ROLE_COUNT

SWEEPS = 12  # of proportional fitting; the flow makes the shares exact
TRACE = 1e-9  # keeps a sum that is divided by above 0
SHAPE_NODES = ROLE_COUNT + 1  # one for each role, and one for the seats that any role may take


class Demand(NamedTuple):
    counts: Ints  # (shapes) households
    size: Ints  # (shapes)
    limits: Ints  # (shapes, roles, 2)
    may: Flags  # (shapes, roles, pools)


@kernel
def share_evenly(demand: Demand, supply: Ints, shares: Floats) -> None:
    """Fit ``shares`` (shapes, roles, pools), which start positive where allowed, to the pools and the seats."""
    taken = np.empty(len(supply))
    for _ in range(SWEEPS):
        taken[:] = TRACE
        for shape in range(len(shares)):
            _fit_shape(demand, shape, shares[shape], taken)
        for shape in range(len(shares)):
            for role in range(ROLE_COUNT):
                for pool in range(len(supply)):
                    shares[shape, role, pool] *= supply[pool] / taken[pool]


@helper
def _fit_shape(demand: Demand, shape: int, shares: Floats, taken: Floats) -> None:
    """Bring each role within its limits, and all to the shape's seats. Add what they hold to ``taken`` (pools)."""
    households = demand.counts[shape]
    total = TRACE
    for role in range(ROLE_COUNT):
        seats = TRACE
        for share in shares[role]:
            seats += share
        least, most = demand.limits[shape, role]
        allowed = min(max(seats, households * least), households * most)
        total += allowed
        for pool in range(len(taken)):
            shares[role, pool] *= allowed / seats
    for role in range(ROLE_COUNT):
        for pool in range(len(taken)):
            shares[role, pool] *= households * demand.size[shape] / total
            taken[pool] += shares[role, pool]


@kernel
def fill_roles(demand: Demand, supply: Ints, free: Ints, seats: Ints, spent: Flags) -> None:
    """Fill ``seats`` (shapes, roles, pools) as far as possible. Each seat beyond ``free`` costs one.

    If some stay empty, the pools marked ``spent`` are a cut with too few persons.
    """
    shapes = len(seats)
    pools = len(supply)
    first_shape = FIRST_NODE + pools
    arcs = pools + shapes * (ROLE_COUNT * (2 * pools + 2) + 1)
    network = empty_network(first_shape + SHAPE_NODES * shapes, arcs)
    for pool in range(pools):
        add_arc(network, SOURCE, FIRST_NODE + pool, supply[pool], 0)
    for shape in range(shapes):
        if demand.counts[shape] > 0:
            _add_shape(network, demand, supply, free[shape], shape, first_shape + SHAPE_NODES * shape)
    send_flow(network)

    for pool in range(pools):
        spent[pool] = network.distance[FIRST_NODE + pool] == FAR
    for arc in range(0, network.used[0], 2):
        tail, head, flow = flow_on(network, arc)
        if FIRST_NODE <= tail < first_shape:
            shape, role = divmod(head - first_shape, SHAPE_NODES)
            seats[shape, role, tail - FIRST_NODE] += flow


@helper
def _add_shape(network: Network, demand: Demand, supply: Ints, free: Ints, shape: int, first_node: int) -> None:
    households = demand.counts[shape]
    any_role = first_node + ROLE_COUNT
    spare_seats = demand.size[shape]
    for role in range(ROLE_COUNT):
        node = first_node + role
        least = demand.limits[shape, role, 0]
        most = min(demand.limits[shape, role, 1], demand.size[shape])
        for pool in range(len(supply)):
            if demand.may[shape, role, pool] and supply[pool] > 0:
                add_arc(network, FIRST_NODE + pool, node, free[role, pool], 0)
                add_arc(network, FIRST_NODE + pool, node, FAR, 1)
        add_arc(network, node, SINK, households * least, 0)
        add_arc(network, node, any_role, households * (most - least), 0)
        spare_seats -= least
    add_arc(network, any_role, SINK, households * spare_seats, 0)


@kernel
def lay_seats(counts: Ints, seats: Ints, starts: Ints, rng: Seeds, roles: Codes, pools: Codes) -> None:
    """Deal each shape's seats round its households, which keeps every role within its limits and in order.

    ``starts`` is the first seat of each household, shape by shape.
    """
    deck = np.empty(len(roles), np.int32)
    first_household = 0
    for shape in range(len(counts)):
        dealt = 0
        for role in range(ROLE_COUNT):
            cards = 0
            for pool in range(seats.shape[2]):
                deck[cards : cards + seats[shape, role, pool]] = pool
                cards += seats[shape, role, pool]
            shuffle(rng, deck[:cards])
            for pool in deck[:cards]:
                place, household = divmod(dealt, counts[shape])
                seat = starts[first_household + household] + place
                roles[seat] = role
                pools[seat] = pool
                dealt += 1
        first_household += counts[shape]
