"""The transportation problem, by the network simplex method (Ahuja, Magnanti and Orlin 1993, chapter 11), and its dual.

Minimise the sum of c[i, j] x[i, j] over x >= 0, with given sums of the rows and of the columns. The nodes are the rows,
then the columns, and last an artificial root. The basis is a spanning tree. Arcs lead from rows to columns, so a row's
arc to its parent points up, and a column's points down. The tree is kept strongly feasible, which rules out cycling.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import GOLDEN_RATIO, Codes, Floats, Ints, plain
from fastpop.kernels.assign.metric import Metric, distance
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.trees import DEEPEST, LEAF, NO_ROOT, Forest, squared_chord, to_box

NONE = -1
DEAREST = 1 << 30  # costs are scaled to whole numbers up to this, so that the potentials are exact
UNBOUNDED = 1 << 62
PRICED_ROWS = 16  # for each pivot: pricing them takes about as long as the pivot does


class SpanningTree(NamedTuple):
    """By node."""

    parent: Ints
    flow: Ints  # on the arc to the parent
    potential: Ints  # π: an arc from i to j has the reduced cost c - π[i] + π[j], which is 0 in the tree
    depth: Ints
    first_child: Ints
    next_sibling: Ints
    previous_sibling: Ints


def transport(costs: Floats, supplies: Ints, demands: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the row, column and amount of each flow, in order. As much is sent as the smaller side has.

    Every supply and demand is above 0.
    """
    rows, columns = costs.shape
    if columns > rows:  # short rows are quicker to price
        column, row, amounts = transport(costs.T, demands, supplies)
        order = np.argsort(row * columns + column)
        return row[order], column[order], amounts[order]
    spare = int(demands.sum() - supplies.sum())
    whole = np.zeros((rows + (spare > 0), columns + (spare < 0)), np.int32)  # a dummy takes the difference for nothing
    np.multiply(costs, DEAREST / (costs.max() or 1), out=whole[:rows, :columns], casting="unsafe")
    amounts = np.concatenate([supplies, [spare] * (spare > 0), demands, [-spare] * (spare < 0), [0]])
    basis = SpanningTree(*np.full((len(SpanningTree._fields), len(amounts)), NONE))._replace(
        flow=plain(amounts, np.int64)
    )
    scattered = np.argsort(np.arange(len(whole)) * GOLDEN_RATIO % 1)  # neighbours would ask for the same pivots
    pivot_to_optimum(whole, scattered, PRICED_ROWS, basis)
    nodes = np.flatnonzero(basis.flow)
    row = np.minimum(nodes, basis.parent[nodes])
    column = np.maximum(nodes, basis.parent[nodes]) - len(whole)
    real = np.flatnonzero((row < rows) & (column < columns))
    real = real[np.argsort(row[real] * columns + column[real])]
    return row[real], column[real], basis.flow[nodes[real]]


@kernel
def pivot_to_optimum(costs: Codes, order: Ints, block: int, basis: SpanningTree) -> None:
    """At first all goes through the root, at a price above any cost. The best arc of a block of rows enters."""
    rows, columns = costs.shape
    root = rows + columns
    basis.potential[root] = basis.depth[root] = 0
    for node in range(root):
        _attach(basis, node, root)
        basis.depth[node] = 1
        basis.potential[node] = 0 if node < rows else -2 * DEAREST
    of_columns = basis.potential[rows:root]
    turn = 0
    priced_in_vain = 0
    while priced_in_vain < rows:
        best, best_row = 0, NONE
        for _ in range(block):
            row = order[turn]
            turn = turn + 1 if turn + 1 < rows else 0
            least = UNBOUNDED
            for column in range(columns):
                least = min(least, costs[row, column] + of_columns[column])
            if least - basis.potential[row] < best:
                best, best_row = least - basis.potential[row], row
        priced_in_vain += block
        if best_row != NONE:
            column = 0
            while costs[best_row, column] - basis.potential[best_row] + of_columns[column] != best:
                column += 1
            _pivot(basis, rows, best_row, rows + column, best)
            priced_in_vain = 0


@helper
def _pivot(basis: SpanningTree, rows: int, tail: int, head: int, reduced_cost: int) -> None:
    """Send flow around the cycle that the entering arc closes. The last arc from the apex that runs dry leaves."""
    up, down = tail, head
    tail_least = head_least = UNBOUNDED
    tail_leaving = head_leaving = NONE
    while up != down:
        if basis.depth[up] >= basis.depth[down]:
            if up < rows and basis.flow[up] < tail_least:
                tail_least, tail_leaving = basis.flow[up], up
            up = basis.parent[up]
        else:
            if down >= rows and basis.flow[down] <= head_least:
                head_least, head_leaving = basis.flow[down], down
            down = basis.parent[down]
    amount = min(tail_least, head_least)
    if amount:
        _send(basis, rows, tail, up, -amount)
        _send(basis, rows, head, up, amount)
    if head_least <= tail_least:
        _rehang(basis, head, tail, head_leaving, amount)
        _shift_subtree(basis, head, -reduced_cost)
    else:
        _rehang(basis, tail, head, tail_leaving, amount)
        _shift_subtree(basis, tail, reduced_cost)


@inlined
def _send(basis: SpanningTree, rows: int, node: int, apex: int, amount: int) -> None:
    while node != apex:
        basis.flow[node] += amount if node < rows else -amount
        node = basis.parent[node]


@inlined
def _rehang(basis: SpanningTree, node: int, parent: int, leaving: int, flow: int) -> None:
    """Hang a node from a new parent, and turn round the path from it up to the node whose arc leaves."""
    while parent != leaving:
        above, its_flow = basis.parent[node], basis.flow[node]
        _detach(basis, node)
        _attach(basis, node, parent)
        basis.flow[node] = flow
        parent, node, flow = node, above, its_flow


@inlined
def _attach(basis: SpanningTree, node: int, parent: int) -> None:
    sibling = basis.first_child[parent]
    basis.parent[node] = parent
    basis.previous_sibling[node] = NONE
    basis.next_sibling[node] = sibling
    basis.first_child[parent] = node
    if sibling != NONE:
        basis.previous_sibling[sibling] = node


@inlined
def _detach(basis: SpanningTree, node: int) -> None:
    before, after = basis.previous_sibling[node], basis.next_sibling[node]
    if before == NONE:
        basis.first_child[basis.parent[node]] = after
    else:
        basis.next_sibling[before] = after
    if after != NONE:
        basis.previous_sibling[after] = before


@inlined
def _shift_subtree(basis: SpanningTree, top: int, change: int) -> None:
    """Add to the potentials of a subtree, and set its depths, in preorder."""
    node = top
    while True:
        basis.potential[node] += change
        basis.depth[node] = basis.depth[basis.parent[node]] + 1
        if basis.first_child[node] != NONE:
            node = basis.first_child[node]
            continue
        while node != top and basis.next_sibling[node] == NONE:
            node = basis.parent[node]
        if node == top:
            return
        node = basis.next_sibling[node]


# Prices of seats, which prove how short the total distance could be.
#
# With any prices p >= 0, no way of seating s persons is shorter in all than
#
#     Σ over the s least of min_j (d[i, j] + p[j])  -  Σ_j p[j] room[j].
#
# That is the least total if nobody would rather pay for another seat than their own, and free seats cost nothing.


MOST_PASSES = 20  # the prices need not be exact
SETTLED = 1e-4  # of the longest trip


@kernel
def support_flows(costs: Floats, rows: Ints, columns: Ints, lower: Floats, higher: Floats) -> None:
    """Lower some prices, and raise others, as little as makes c[i, j] + p[j] <= c[i, k] + p[k] for each flow (i, j)."""
    slack = 0.0
    for flow in range(len(rows)):
        slack = max(slack, SETTLED * costs[rows[flow], columns[flow]])
    for _ in range(MOST_PASSES):
        moves = 0
        for flow in range(len(rows)):
            row, own = costs[rows[flow]], columns[flow]
            paid, cheaper = row[own] + higher[own], 0
            most = row[own] + lower[own] - slack
            for column in range(len(row)):  # only sums of whole numbers, so that it runs on vectors
                moves += higher[column] + slack < paid - row[column]
                higher[column] = max(higher[column], paid - row[column])
                cheaper += row[column] + lower[column] < most
            if cheaper:
                least = most
                for column in range(len(row)):
                    least = min(least, row[column] + lower[column])
                lower[own] = least - row[own]
            moves += cheaper
        if not moves:
            return


@kernel
def find_least_costs(metric: Metric, tree: Forest, prices: Floats, homes: Floats, roots: Codes, least: Floats) -> None:
    """Lower each of ``least`` to min_j (d[i, j] + p[j]). The metric and the prices go as the tree's points."""
    cheapest = np.empty(len(tree.right))
    for node in range(len(cheapest) - 1, -1, -1):
        is_leaf = tree.right[node] == LEAF
        cheapest[node] = (
            prices[tree.first[node] : tree.end[node]].min()
            if is_leaf
            else min(cheapest[node + 1], cheapest[tree.right[node]])
        )
    waiting = np.empty(DEEPEST + 2, np.int64)
    best = best_root = NO_ROOT
    for home in range(len(homes)):
        if roots[home] == best_root != NO_ROOT:  # a neighbour's best rules out most of the tree
            least[home] = min(least[home], distance(metric, homes, home, best) + prices[best])
        waiting[0], top = roots[home], int(roots[home] != NO_ROOT)
        while top:
            top -= 1
            node = waiting[top]
            if not _may_be_cheaper(to_box(tree, node, homes, home), least[home] - cheapest[node]):
                continue
            if tree.right[node] != LEAF:
                waiting[top], waiting[top + 1] = tree.right[node], node + 1
                top += 2
                continue
            for point in range(tree.first[node], tree.end[node]):
                if _may_be_cheaper(squared_chord(homes, home, metric.points, point), least[home] - prices[point]):
                    cost = distance(metric, homes, home, point) + prices[point]
                    if cost < least[home]:
                        least[home], best, best_root = cost, point, roots[home]


@inlined
def _may_be_cheaper(squared_chord: float, reach: float) -> bool:
    """No trip is shorter than its chord."""
    return reach > 0 and squared_chord < reach * reach
