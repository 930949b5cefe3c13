"""Unbiased rounding of a two-way table that keeps both margins (Cox 1987).

Rows and columns are nodes, and a cell is an edge. Every node's sum is whole, so the fractional edges form cycles.
Adding to every other edge of a cycle, and taking from the rest, changes no sum.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import uniform

ONE = 1 << 40  # amounts are whole numbers of this fraction, so that sums stay exact


class Graph(NamedTuple):
    end_sums: Ints  # (edges) the sum of an edge's two nodes, from which either gives the other
    edges: Ints  # (2 * edges) node by node
    starts: Ints  # (nodes + 1)


def round_two_ways(fractions: Floats, rows: Codes, columns: Codes, rng: Seeds) -> Ints:
    """Round cells from 0 to 1. A further row and column take up what the margins lack to be whole (Cox 1987)."""
    amounts = np.rint(fractions * ONE).astype(np.int64)
    spare_row = int(rows.max()) + 1
    columns = columns + spare_row + 1  # rows and columns are the nodes of one graph
    spare_column = int(columns.max()) + 1
    lacking = np.zeros(spare_column, np.int64)
    np.subtract.at(lacking, rows, amounts)  # an overflow does not change the remainder
    np.subtract.at(lacking, columns, amounts)
    lacking[spare_row] = amounts.sum()
    nodes = np.arange(spare_column)
    tails = np.concatenate([rows, np.minimum(nodes, spare_row)])
    heads = np.concatenate([columns, np.where(nodes <= spare_row, spare_column, nodes)])
    amounts = np.concatenate([amounts, lacking % ONE])
    order, starts = group_rows(np.concatenate([tails, heads]), spare_column + 1)
    round_on_cycles(Graph(tails + heads, plain(order % len(amounts), np.int64), starts), rng, amounts)
    return amounts[: len(fractions)] // ONE


@kernel
def round_on_cycles(graph: Graph, rng: Seeds, amounts: Ints) -> None:
    """Bring each amount to 0 or ONE."""
    nodes = len(graph.starts) - 1
    untried = graph.starts[:-1].copy()
    path_nodes = np.empty(nodes + 1, np.int64)
    path_edges = np.empty(nodes + 1, np.int64)  # the edge that leaves each of those nodes
    depth_of = np.full(nodes, -1)
    for start in range(nodes):
        depth = 0
        path_nodes[0] = start
        depth_of[start] = 0
        while True:
            node = path_nodes[depth]
            edge = _next_edge(graph, amounts, untried, node, path_edges[depth - 1] if depth else -1)
            if edge < 0:  # only the start can have none: any other node has a second, its sum being whole
                break
            path_edges[depth] = edge
            other = graph.end_sums[edge] - node
            if depth_of[other] < 0:
                depth += 1
                path_nodes[depth] = other
                depth_of[other] = depth
                continue
            first = depth_of[other]
            _shift(path_edges[first : depth + 1], rng, amounts)
            for passed in path_nodes[first + 1 : depth + 1]:
                depth_of[passed] = -1
            depth = first
        depth_of[start] = -1


@helper
def _next_edge(graph: Graph, amounts: Ints, untried: Ints, node: int, arrival: int) -> int:
    """Return a fractional edge of a node, other than that of arrival, or -1. Whole edges are passed only once."""
    edges = graph.edges
    for at in range(untried[node], graph.starts[node + 1]):
        edge = edges[at]
        if amounts[edge] % ONE == 0:
            edges[at] = edges[untried[node]]
            untried[node] += 1
        elif edge != arrival:
            return edge
    return -1


@helper
def _shift(cycle: Ints, rng: Seeds, amounts: Ints) -> None:
    """Go one way or the other until an edge is whole, with the chances that leave each mean as it is."""
    up = ONE
    down = ONE
    for i, edge in enumerate(cycle):
        room = ONE - amounts[edge] if i % 2 == 0 else amounts[edge]
        up = min(up, room)
        down = min(down, ONE - room)
    step = up if uniform(rng) * (up + down) < down else -down
    for i, edge in enumerate(cycle):
        amounts[edge] += step if i % 2 == 0 else -step
