"""A lower bound on the adjustment of Husby et al. (2018), and a fractional solution that reaches it.

With a price on each category's total, households choose their adjustments independently, and any prices give a
bound. The best prices come from the simplex method over mixtures of such choices (Dantzig and Wolfe 1960), which has
only a row for each category.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, Ints
from fastpop.kernels.core.jit import helper, kernel

MAX_PIVOTS = 400  # for each category


class Program(NamedTuple):
    """A *class* is the households with the same members."""

    members: Ints  # (classes, categories) in one household, head aside
    households: Ints  # (classes)
    group_starts: Ints  # (groups + 1) each group's run of categories
    changes: Ints  # (categories) what the adjustments must add up to
    limit: int  # on the size of one adjustment


@kernel
def relax(program: Program, net: Floats) -> float:
    """Return the bound, or infinity if the limit is too tight. Fill ``net`` (classes) with the members gained."""
    classes, width = program.members.shape
    rows, limit = width + 1, program.limit
    most = 1.0 * program.households.sum() * width * limit**2
    penalty = 16 * most + 16

    # The basis starts with no adjustment at all, and a slack in every category.
    inverse, values, costs = np.zeros((rows, rows)), np.ones(rows), np.zeros(rows)
    nets, prices, choice = np.zeros((rows, classes)), np.zeros(rows), np.zeros(width, np.int64)
    column, direction = np.zeros(rows), np.zeros(rows)
    inverse[width, width] = 1
    for d in range(width):
        inverse[d, d] = 1 if program.changes[d] >= 0 else -1
        values[d], costs[d] = abs(program.changes[d]) + 1e-9 * (1 + d * 0.618 % 1), penalty  # untied, against cycling
    bound = 0.0
    for _ in range(MAX_PIVOTS * width):
        for j in range(rows):
            prices[j] = column[j] = 0
            for i in range(rows):
                prices[j] += costs[i] * inverse[i, j]
        for d in range(width):  # a slack may come back, with either sign
            if abs(prices[d]) > penalty * (1 + 1e-9):
                column[d] = np.sign(prices[d])
                break
        cost = penalty
        net[:] = 0
        if not column.any():
            cost = 0.0
            for c in range(classes):
                net[c] = program.households[c] * _choose(program, c, prices, choice)
                for d in range(width):
                    column[d] += program.households[c] * choice[d]
                    cost += program.households[c] * choice[d] ** 2
            column[width], dual, reduced = 1, cost, cost - prices[width]
            for d in range(width):
                dual += prices[d] * (program.changes[d] - column[d])
                reduced -= prices[d] * column[d]
            bound = max(bound, dual)
            if bound > most + 1:
                return np.inf
            if reduced > -1e-4:
                break
        leaving = -1
        for i in range(rows):
            direction[i] = 0
            for j in range(rows):
                direction[i] += inverse[i, j] * column[j]
            if direction[i] > 1e-9 and (leaving < 0 or values[i] * direction[leaving] < values[leaving] * direction[i]):
                leaving = i
        if leaving < 0:
            break
        _pivot(inverse, values, direction, leaving)
        costs[leaving] = cost
        for c in range(classes):
            nets[leaving, c] = net[c]
    for c in range(classes):
        net[c] = 0
        for i in range(rows):
            net[c] += values[i] * nets[i, c]
    return bound


@helper
def _pivot(inverse: Floats, values: Floats, direction: Floats, leaving: int) -> None:
    values[leaving] /= direction[leaving]
    for j in range(len(values)):
        inverse[leaving, j] /= direction[leaving]
    for i in range(len(values)):
        if i != leaving:
            values[i] = max(values[i] - direction[i] * values[leaving], 0.0)
            for j in range(len(values)):
                inverse[i, j] -= direction[i] * inverse[leaving, j]


@helper
def _cheapest(program: Program, c: int, prices: Floats, choice: Ints, g: int, step: int) -> tuple[float, int]:
    """Return the least cost of one more (step 1) or one fewer (-1) in a group, and its category."""
    least, best = np.inf, -1
    for d in range(program.group_starts[g], program.group_starts[g + 1]):
        after = choice[d] + step
        cost = step * (2 * choice[d] - prices[d]) + 1
        if cost < least and abs(after) <= program.limit and after + program.members[c, d] >= 0:
            least, best = cost, d
    return least, best


@helper
def _choose(program: Program, c: int, prices: Floats, choice: Ints) -> int:
    """Set the adjustment that minimises squares less prices, and return its net change. Convexity makes greed exact."""
    groups, net = len(program.group_starts) - 1, 0
    choice[:] = 0
    for g in range(groups):
        while True:
            (gain, up), (loss, down) = (
                _cheapest(program, c, prices, choice, g, 1),
                _cheapest(program, c, prices, choice, g, -1),
            )
            if gain + loss >= 0:
                break
            choice[up] += 1
            choice[down] -= 1
    for step in range(1, -2, -2):
        while True:
            total = 0.0
            for g in range(groups):
                total += _cheapest(program, c, prices, choice, g, step)[0]
            if total >= 0:
                break
            for g in range(groups):
                choice[_cheapest(program, c, prices, choice, g, step)[1]] += step
            net += step
    return net
