"""Prices of seats, which prove how short the total distance could be.

With any prices p >= 0, no way of seating s persons is shorter in all than

    Σ over the s least of min_j (d[i, j] + p[j])  -  Σ_j p[j] room[j].

That is the least total if nobody would rather pay for another seat than their own, and free seats cost nothing.
"""

import numpy as np

from fastpop.arrays import Codes, Floats, Ints
from fastpop.kernels.assign.metric import Metric, distance
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.core.trees import DEEPEST, LEAF, NO_ROOT, Forest, to_box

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
    for home in range(len(homes)):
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
                least[home] = min(least[home], distance(metric, homes, home, point) + prices[point])


@inlined
def _may_be_cheaper(squared_chord: float, reach: float) -> bool:
    """No trip is shorter than its chord."""
    return reach > 0 and squared_chord < reach * reach
