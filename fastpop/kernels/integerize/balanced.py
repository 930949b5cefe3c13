"""Unbiased rounding that keeps sums. The cube method (Deville and Tillé 2004) keeps many as nearly as it can.

In *flight*, cells move together in directions that change no sum, until one is whole. That leaves at most one
fractional cell for each sum. In *landing*, sums are let go one by one, those with the fewest such cells first.
As in the simplex method, the fractional cells are a basis, whose inverse gives each direction.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import uniform

TINY = 1e-9  # a step or a fraction that is only an error of arithmetic
# What stands in a row of the basis, beside a cell.
FIXED = -1  # nothing that can move
FREE = -2  # a sum that has been let go


class CubeBasis(NamedTuple):
    inverse: Floats  # (sums, rows)
    cell_of: Ints  # (rows)
    direction: Floats  # (rows) how much each falls as the entering one rises


@kernel
def round_on_cube(entries: Ints, capacity: int, lands: bool, rng: Seeds, fractions: Floats) -> None:
    """Take runs of cells that add to at most ``capacity`` sums. ``entries`` (cells, margins) start with the total."""
    local = np.full(entries.max() + 1, -1)
    first = 0
    while first < len(entries):
        sums = 0
        end = first
        while end < len(entries) and sums + _unseen(entries[end], local) <= capacity:
            for entry in entries[end]:
                if local[entry] < 0:
                    local[entry] = sums
                    sums += 1
            end += 1

        basis = CubeBasis(np.eye(sums), np.full(sums, FIXED), np.zeros(sums))
        for cell in range(first, end):
            basis.direction[:] = 0
            for entry in entries[cell]:
                _add(basis.direction, basis.inverse[local[entry]], 1.0)
            _enter(basis, cell, rng, fractions)
        if lands:
            _land(basis, entries, local, end - first == len(entries), rng, fractions)
        for cell in range(first, end):
            for entry in entries[cell]:
                local[entry] = -1
        first = end


@kernel
def fly_on_amounts(starts: Ints, categories: Codes, amounts: Floats, count: int, seeds: Seeds, weights: Floats) -> None:
    """Make whole as many of each subzone's ``weights`` as leaves its size, and its ``count`` categories, unchanged.

    This is the flight alone. The first three arguments are as in ``state.Classes``.
    """
    basis = CubeBasis(np.empty((count + 1, count + 1)), np.empty(count + 1, np.int64), np.empty(count + 1))
    fractions = np.empty(weights.shape[1])
    for subzone in range(len(weights)):
        for row in range(count + 1):
            basis.cell_of[row] = FIXED
            for other in range(count + 1):
                basis.inverse[row, other] = row == other
        for class_ in range(len(fractions)):
            fractions[class_] = weights[subzone, class_] % 1
            weights[subzone, class_] -= fractions[class_]
            for row in range(count + 1):
                basis.direction[row] = basis.inverse[count, row]  # the last sum is the size
            for i in range(starts[class_], starts[class_ + 1]):
                _add(basis.direction, basis.inverse[categories[i]], amounts[i])
            _enter(basis, class_, seeds[subzone:], fractions)
        for class_ in range(len(fractions)):
            weights[subzone, class_] += fractions[class_]


@inlined
def _unseen(entries: Ints, local: Ints) -> int:
    count = 0
    for entry in entries:
        count += local[entry] < 0
    return count


@inlined
def _add(values: Floats, others: Floats, factor: float) -> None:
    for i in range(len(values)):
        values[i] += factor * others[i]


@kernel
def _land(basis: CubeBasis, entries: Ints, local: Ints, is_last: bool, rng: Seeds, fractions: Floats) -> None:
    """The total, which is sum 0, goes last, and only if no other run of cells can take up its remainder."""
    sums = len(basis.cell_of)
    is_kept = np.ones(sums, np.bool_)
    open_cells = np.empty(sums, np.int64)
    for _ in range(sums if is_last else sums - 1):
        open_cells[:] = 0
        for cell in basis.cell_of:
            if cell >= 0:
                for entry in entries[cell]:
                    open_cells[local[entry]] += 1
        chosen = 0
        for sum_index in range(1, sums):
            if is_kept[sum_index] and (chosen == 0 or open_cells[sum_index] < open_cells[chosen]):
                chosen = sum_index
        is_kept[chosen] = False
        if open_cells[chosen]:
            basis.direction[:] = 0
            _add(basis.direction, basis.inverse[chosen], 1.0)
            _enter(basis, FREE, rng, fractions)


@helper
def _enter(basis: CubeBasis, cell: int, rng: Seeds, fractions: Floats) -> None:
    """Move along the direction until the entering cell is whole, or can take a fixed row of the basis."""
    direction = basis.direction
    while cell == FREE or 0 < fractions[cell] < 1:
        up = np.inf if cell == FREE else 1 - fractions[cell]
        down = np.inf if cell == FREE else fractions[cell]
        pivot = -1
        for row, other in enumerate(basis.cell_of):
            rate = abs(direction[row])
            if rate > TINY and other == FIXED and (pivot < 0 or rate > abs(direction[pivot])):
                pivot = row
            elif rate > TINY and other >= 0:
                room = fractions[other] if direction[row] > 0 else 1 - fractions[other]
                up = min(up, room / rate)
                down = min(down, (1 - room) / rate)
        if pivot >= 0:
            _pivot(basis, pivot, cell)
            return
        if up == np.inf:
            return
        step = up if uniform(rng) * (up + down) < down else -down
        if cell != FREE:
            fractions[cell] = _snapped(fractions[cell] + step)
        for row, other in enumerate(basis.cell_of):
            if other >= 0 and abs(direction[row]) > TINY:
                fractions[other] = _snapped(fractions[other] - step * direction[row])
                if not 0 < fractions[other] < 1:
                    basis.cell_of[row] = FIXED


@inlined
def _snapped(fraction: float) -> float:
    if fraction < TINY:
        return 0.0
    return 1.0 if fraction > 1 - TINY else fraction


@helper
def _pivot(basis: CubeBasis, row: int, cell: int) -> None:
    basis.cell_of[row] = cell
    for sum_index in range(len(basis.inverse)):
        column = basis.inverse[sum_index]
        if abs(column[row]) > TINY:
            factor = column[row] / basis.direction[row]
            _add(column, basis.direction, -factor)
            column[row] = factor
        else:
            column[row] = 0


# Unbiased rounding of a two-way table that keeps both margins (Cox 1987).
#
# Rows and columns are nodes, and a cell is an edge. Every node's sum is whole, so the fractional edges form cycles.
# Adding to every other edge of a cycle, and taking from the rest, changes no sum.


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
