"""Decides which pool fills each role of each shape: a flow from the pools to the seats, at the least cost."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import shuffle

SOURCE, SINK, FIRST_POOL = range(3)
FAR = 1 << 40


class Demand(NamedTuple):
    counts: Ints  # (shapes) households
    size: Ints  # (shapes)
    limits: Ints  # (shapes, roles, 2)
    may: Flags  # (shapes, roles, pools)


@kernel
def share_evenly(demand: Demand, supply: Ints, shares: Floats) -> None:
    """Fit ``shares`` (shapes, roles, pools), which start positive where allowed, to the pools and the seats."""
    taken = np.empty(len(supply))
    for _ in range(12):
        taken[:] = 1e-9
        for k in range(len(shares)):
            total = 1e-9
            for role in range(4):
                seats = 1e-9
                for pool in range(len(supply)):
                    seats += shares[k, role, pool]
                least, most = demand.limits[k, role, 0], demand.limits[k, role, 1]
                allowed = min(max(seats, demand.counts[k] * least), demand.counts[k] * most)
                total += allowed
                for pool in range(len(supply)):
                    shares[k, role, pool] *= allowed / seats
            for role in range(4):
                for pool in range(len(supply)):
                    shares[k, role, pool] *= demand.counts[k] * demand.size[k] / total
                    taken[pool] += shares[k, role, pool]
        for k in range(len(shares)):
            for role in range(4):
                for pool in range(len(supply)):
                    shares[k, role, pool] *= supply[pool] / taken[pool]


@kernel
def fill_roles(demand: Demand, supply: Ints, free: Ints, seats: Ints, spent: Flags) -> None:
    """Fill ``seats`` (shapes, roles, pools) as far as possible. Each seat beyond ``free`` costs one.

    If some stay empty, the pools marked ``spent`` are a cut with too few persons.
    """
    shapes = len(seats)
    pools = len(supply)
    edges = np.empty(
        (2 * (pools + shapes * (8 * pools + 9)), 4), np.int64
    )  # from, to, room, cost; each and its reverse
    count = 0
    nodes = FIRST_POOL + pools + 5 * shapes
    for pool in range(pools):
        count = _link(edges, count, SOURCE, FIRST_POOL + pool, supply[pool], 0)
    for k in range(shapes):
        first = FIRST_POOL + pools + 5 * k
        n = demand.counts[k]
        spare = demand.size[k]
        for role in range(4 if n else 0):
            least = demand.limits[k, role, 0]
            most = min(demand.limits[k, role, 1], demand.size[k])
            for pool in range(pools):
                if demand.may[k, role, pool] and supply[pool]:
                    count = _link(edges, count, FIRST_POOL + pool, first + role, free[k, role, pool], 0)
                    count = _link(edges, count, FIRST_POOL + pool, first + role, FAR, 1)
            count = _link(edges, count, first + role, SINK, n * least, 0)
            count = _link(edges, count, first + role, first + 4, n * (most - least), 0)
            spare -= least
        count = _link(edges, count, first + 4, SINK, n * spare, 0)
    distance = np.empty(nodes, np.int64)
    by = np.empty(nodes, np.int64)
    while _augment(edges[:count], distance, by):
        pass
    for pool in range(pools):
        spent[pool] = distance[FIRST_POOL + pool] == FAR
    for e in range(0, count, 2):
        pool = edges[e, 0] - FIRST_POOL
        node = edges[e, 1] - FIRST_POOL - pools
        if 0 <= pool < pools:
            seats[node // 5, node % 5, pool] += edges[e + 1, 2]


@helper
def _link(edges: Ints, count: int, tail: int, head: int, room: int, cost: int) -> int:
    edges[count, 0] = tail
    edges[count, 1] = head
    edges[count, 2] = room
    edges[count, 3] = cost
    edges[count + 1, 0] = head
    edges[count + 1, 1] = tail
    edges[count + 1, 2] = 0
    edges[count + 1, 3] = -cost
    return count + 2 * (room > 0)


@helper
def _augment(edges: Ints, distance: Ints, by: Ints) -> bool:
    """Find the cheapest paths (Bellman and Ford), and send what they can carry. Tell whether there was one."""
    distance[:] = FAR
    distance[SOURCE] = 0
    changed = True
    while changed:
        changed = False
        for e in range(len(edges)):
            tail, head = edges[e, 0], edges[e, 1]
            if edges[e, 2] > 0 and tail != SINK and distance[tail] < min(FAR, distance[head] - edges[e, 3]):
                distance[head] = distance[tail] + edges[e, 3]
                by[head] = e
                changed = True
    for last in range(len(edges) if distance[SINK] < FAR else 0):
        if edges[last, 1] == SINK and edges[last, 2] > 0 and distance[edges[last, 0]] == distance[SINK]:
            by[SINK] = last
            amount = FAR
            node = SINK
            while node != SOURCE:
                amount = min(amount, edges[by[node], 2])
                node = edges[by[node], 0]
            node = SINK
            while node != SOURCE:
                edges[by[node], 2] -= amount
                edges[by[node] ^ 1, 2] += amount
                node = edges[by[node], 0]
    return distance[SINK] < FAR


@kernel
def lay_seats(counts: Ints, seats: Ints, starts: Ints, rng: Seeds, roles: Codes, pools: Codes) -> None:
    """Deal each shape's seats round its households, which keeps every role within its limits and in order.

    ``starts`` is the first seat of each household, shape by shape.
    """
    deck = np.empty(len(roles), np.int32)
    first = 0
    for k in range(len(counts)):
        h = place = 0
        for role in range(4):
            n = 0
            for pool in range(seats.shape[2]):
                deck[n : n + seats[k, role, pool]] = pool
                n += seats[k, role, pool]
            shuffle(rng, deck[:n])
            for i in range(n):
                roles[starts[first + h] + place] = role
                pools[starts[first + h] + place] = deck[i]
                h, place = (h + 1, place) if h + 1 < counts[k] else (0, place + 1)
        first += counts[k]
