"""The greatest flow through a network, at the least cost: successive shortest paths, all of one length at a time."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Flags, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel

SOURCE, SINK, FIRST_NODE = range(3)
FAR = 1 << 50  # a capacity without limit, and the distance of a node that cannot be reached
NONE = -1


class Network(NamedTuple):
    """Arcs come in pairs: an even one, and its reverse, whose room is the flow on the first."""

    head: Ints  # (arcs)
    room: Ints
    cost: Ints
    next_arc: Ints  # (arcs) the next one that leaves the same node
    first_arc: Ints  # (nodes)
    used: Ints  # (1) arcs
    distance: Ints  # (nodes) from the source, as the last search left it


@kernel
def empty_network(nodes: int, arcs: int) -> Network:
    return Network(
        head=np.empty(2 * arcs, np.int64),
        room=np.empty(2 * arcs, np.int64),
        cost=np.empty(2 * arcs, np.int64),
        next_arc=np.empty(2 * arcs, np.int64),
        first_arc=np.full(nodes, NONE, np.int64),
        used=np.zeros(1, np.int64),
        distance=np.empty(nodes, np.int64),
    )


@helper
def add_arc(network: Network, tail: int, head: int, capacity: int, cost: int) -> None:
    """The cost may not be negative. An arc without capacity is left out."""
    if capacity <= 0:
        return
    _link(network, tail, head, capacity, cost)
    _link(network, head, tail, 0, -cost)


@inlined
def _link(network: Network, tail: int, head: int, room: int, cost: int) -> None:
    arc = network.used[0]
    network.used[0] += 1
    network.head[arc] = head
    network.room[arc] = room
    network.cost[arc] = cost
    network.next_arc[arc] = network.first_arc[tail]
    network.first_arc[tail] = arc


@inlined
def flow_on(network: Network, arc: int) -> tuple[int, int, int]:
    """Return the tail, the head and the flow of an even arc."""
    return network.head[arc + 1], network.head[arc], network.room[arc + 1]


@kernel
def send_flow(network: Network) -> int:
    """Return how much reaches the sink. A node that the source can then no longer reach has the distance FAR."""
    nodes = len(network.first_arc)
    queue = np.empty(nodes + 1, np.int64)
    is_queued = np.zeros(nodes, np.bool_)
    path = np.empty(nodes, np.int64)
    sent = 0
    while True:
        _find_distances(network, queue, is_queued)
        if network.distance[SINK] == FAR:
            return sent
        sent += _fill_shortest_paths(network, network.first_arc.copy(), path)


@inlined
def _length(network: Network, arc: int) -> int:
    """Among paths of one cost, that with the fewest arcs is shortest. So the shortest paths form no cycle."""
    return network.cost[arc] * len(network.first_arc) + 1


@helper
def _find_distances(network: Network, queue: Ints, is_queued: Flags) -> None:
    """Bellman and Ford's method, with a circular queue of the nodes that have come nearer."""
    distance = network.distance
    distance[:] = FAR
    distance[SOURCE] = 0
    queue[0] = SOURCE
    front = 0
    back = 1
    while front != back:
        node = queue[front]
        front = (front + 1) % len(queue)
        is_queued[node] = False
        arc = network.first_arc[node]
        while arc != NONE:
            head = network.head[arc]
            if network.room[arc] > 0 and distance[node] + _length(network, arc) < distance[head]:
                distance[head] = distance[node] + _length(network, arc)
                if not is_queued[head]:
                    is_queued[head] = True
                    queue[back] = head
                    back = (back + 1) % len(queue)
            arc = network.next_arc[arc]


@helper
def _fill_shortest_paths(network: Network, untried: Ints, path: Ints) -> int:
    """Dinic's blocking flow, depth first. ``untried`` is each node's first arc that may still lead to the sink."""
    sent = 0
    depth = 0
    while True:
        node = SOURCE if depth == 0 else network.head[path[depth - 1]]
        if node == SINK:
            amount = FAR
            for arc in path[:depth]:
                amount = min(amount, network.room[arc])
            for arc in path[:depth]:
                network.room[arc] -= amount
                network.room[arc ^ 1] += amount
            sent += amount
            depth = 0
            continue
        arc = untried[node]
        if arc == NONE:  # a dead end: step back, and give up the arc that led here
            if depth == 0:
                return sent
            depth -= 1
            untried[network.head[path[depth] ^ 1]] = network.next_arc[path[depth]]
            continue
        is_shortest = network.distance[node] + _length(network, arc) == network.distance[network.head[arc]]
        if network.room[arc] > 0 and is_shortest:
            path[depth] = arc
            depth += 1
        else:
            untried[node] = network.next_arc[arc]
