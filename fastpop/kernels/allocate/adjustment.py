"""Adjusts a zone's classes to its tables: in fractions first, and then in whole persons."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.flow import FIRST_NODE, SINK, SOURCE, Network, add_arc, empty_network, flow_on, send_flow
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import shuffle, uniform

MAX_PIVOTS = 400  # for each category; any prices give a bound, so stopping early only weakens it
SLACK_PENALTY = 16  # times the most that any adjustment can cost, so that no slack is worth keeping
ARITHMETIC = 1e-9  # the rounding error of a pivot
OPTIMAL = 1e-4  # a reduced cost that cannot move the bound, which is rounded up to a whole number
GOLDEN_STEP = 0.618  # multiples of it have distinct decimals

NEARLY_WHOLE = 1e-4  # a net change this near a whole number is off it only by the simplex's arithmetic


# A lower bound on the adjustment of Husby et al. (2018), and a fractional solution that reaches it.
#
# With a price on each category's total, households choose their adjustments independently, and any prices give a
# bound. The best prices come from the simplex method over mixtures of such choices (Dantzig and Wolfe 1960), which has
# only a row for each category, and one that makes the mixture's shares add up to 1.


class Program(NamedTuple):
    """A *class* is the households with the same members."""

    members: Ints  # (classes, categories) in one household, head aside
    households: Ints  # (classes)
    group_starts: Ints  # (groups + 1) each group's run of categories
    changes: Ints  # (categories) what the adjustments must add up to
    limit: int  # on the size of one adjustment


class _Basis(NamedTuple):
    inverse: Floats  # (rows, rows)
    values: Floats  # (rows)
    costs: Floats  # (rows)
    nets: Floats  # (rows, classes) the members that each class gains in the row's choice


@kernel
def relax(program: Program, net: Floats) -> float:
    """Return the bound, or infinity if the limit is too tight. Fill ``net`` (classes) with the members gained."""
    classes, categories = program.members.shape
    rows = categories + 1
    most = 1.0 * program.households.sum() * categories * program.limit**2
    penalty = SLACK_PENALTY * (most + 1)
    basis = _Basis(np.zeros((rows, rows)), np.ones(rows), np.zeros(rows), np.zeros((rows, classes)))
    _start_with_slacks(program, basis, penalty)
    prices = np.zeros(rows)
    column = np.zeros(rows)
    direction = np.zeros(rows)
    choice = np.zeros(categories, np.int64)
    bound = 0.0
    for _ in range(MAX_PIVOTS * categories):
        _set_prices(basis, prices)
        column[:] = 0
        net[:] = 0
        cost = penalty
        if not _slack_returns(prices, penalty, column):
            cost = _best_choices(program, prices, choice, column, net)
            dual = cost
            reduced_cost = cost - prices[categories]
            for category in range(categories):
                dual += prices[category] * (program.changes[category] - column[category])
                reduced_cost -= prices[category] * column[category]
            bound = max(bound, dual)
            if bound > most + 1:
                return np.inf
            if reduced_cost > -OPTIMAL:
                break
        leaving = _leaving_row(basis, column, direction)
        if leaving < 0:
            break
        _pivot(basis, direction, leaving)
        basis.costs[leaving] = cost
        for class_ in range(classes):
            basis.nets[leaving, class_] = net[class_]
    for class_ in range(classes):
        net[class_] = 0
        for row in range(rows):
            net[class_] += basis.values[row] * basis.nets[row, class_]
    return bound


@helper
def _start_with_slacks(program: Program, basis: _Basis, penalty: float) -> None:
    """Start with no adjustment at all, and a slack in every category."""
    categories = len(program.changes)
    basis.inverse[categories, categories] = 1
    for category in range(categories):
        tie_break = ARITHMETIC * (1 + category * GOLDEN_STEP % 1)  # against cycling
        basis.inverse[category, category] = 1 if program.changes[category] >= 0 else -1
        basis.values[category] = abs(program.changes[category]) + tie_break
        basis.costs[category] = penalty


@helper
def _set_prices(basis: _Basis, prices: Floats) -> None:
    for j in range(len(prices)):
        prices[j] = 0
        for i in range(len(prices)):
            prices[j] += basis.costs[i] * basis.inverse[i, j]


@helper
def _slack_returns(prices: Floats, penalty: float, column: Floats) -> bool:
    """Set the column of a slack, of either sign, whose category is priced above the penalty, if there is one."""
    for category in range(len(prices) - 1):
        if abs(prices[category]) > penalty * (1 + ARITHMETIC):
            column[category] = np.sign(prices[category])
            return True
    return False


@helper
def _best_choices(program: Program, prices: Floats, choice: Ints, column: Floats, net: Floats) -> float:
    """Set the column in which every class makes its best choice, and return its sum of squares."""
    cost = 0.0
    for class_ in range(len(net)):
        count = program.households[class_]
        net[class_] = count * _choose(program, class_, prices, choice)
        for category in range(len(choice)):
            column[category] += count * choice[category]
            cost += count * choice[category] ** 2
    column[len(choice)] = 1
    return cost


@helper
def _leaving_row(basis: _Basis, column: Floats, direction: Floats) -> int:
    """The ratio test. Set ``direction``, and return the row whose value reaches 0 first; -1 if none does."""
    leaving = -1
    for i in range(len(column)):
        direction[i] = 0
        for j in range(len(column)):
            direction[i] += basis.inverse[i, j] * column[j]
        if direction[i] <= ARITHMETIC:
            continue
        if leaving < 0 or basis.values[i] * direction[leaving] < basis.values[leaving] * direction[i]:
            leaving = i
    return leaving


@helper
def _pivot(basis: _Basis, direction: Floats, leaving: int) -> None:
    inverse = basis.inverse
    values = basis.values
    values[leaving] /= direction[leaving]
    for j in range(len(values)):
        inverse[leaving, j] /= direction[leaving]
    for i in range(len(values)):
        if i != leaving:
            values[i] = max(values[i] - direction[i] * values[leaving], 0.0)
            for j in range(len(values)):
                inverse[i, j] -= direction[i] * inverse[leaving, j]


@helper
def _cheapest(program: Program, class_: int, prices: Floats, choice: Ints, group: int, step: int) -> tuple[float, int]:
    """Return the least cost of one more (step 1) or one fewer (-1) in a group, and its category."""
    least = np.inf
    best = -1
    for category in range(program.group_starts[group], program.group_starts[group + 1]):
        after = choice[category] + step
        cost = step * (2 * choice[category] - prices[category]) + 1
        if cost < least and abs(after) <= program.limit and after + program.members[class_, category] >= 0:
            least = cost
            best = category
    return least, best


@helper
def _choose(program: Program, class_: int, prices: Floats, choice: Ints) -> int:
    """Set the adjustment that minimises squares less prices, and return its net change. Convexity makes greed exact."""
    groups = len(program.group_starts) - 1
    net = 0
    choice[:] = 0
    for group in range(groups):  # exchange members within each group
        while True:
            (cost_of_more, more) = _cheapest(program, class_, prices, choice, group, 1)
            (cost_of_fewer, fewer) = _cheapest(program, class_, prices, choice, group, -1)
            if cost_of_more + cost_of_fewer >= 0:
                break
            choice[more] += 1
            choice[fewer] -= 1
    for step in (1, -1):  # add or remove a member, who counts in every group
        while True:
            total = 0.0
            for group in range(groups):
                total += _cheapest(program, class_, prices, choice, group, step)[0]
            if total >= 0:
                break
            for group in range(groups):
                choice[_cheapest(program, class_, prices, choice, group, step)[1]] += step
            net += step
    return net


@kernel
def construct(program: Program, net: Floats, rng: Seeds, sums: Ints) -> bool:
    """Round ``net`` at random and fill ``sums`` (classes, categories) with the best adjustments for it, if any."""
    whole = np.empty(len(net), np.int64)
    order = np.arange(len(net))
    shuffle(rng, order)
    running = uniform(rng)
    given = 0
    for class_ in order:
        nearest = round(net[class_])
        running += nearest if abs(net[class_] - nearest) < NEARLY_WHOLE else net[class_]
        whole[class_] = np.int64(np.floor(running)) - given
        given += whole[class_]
    sums[:] = 0
    for group in range(len(program.group_starts) - 1):  # noqa: SIM110, as numba has no all() of a generator
        if not _adjust_group(program, whole, order, group, sums):
            return False
    return True


@kernel
def _adjust_group(program: Program, whole: Ints, order: Ints, group: int, sums: Ints) -> bool:
    """Members flow from a class to the categories that it gains, and back from those that it loses.

    A household's n-th step in a category adds 2n - 1 to the squares. The ``order`` of the classes breaks ties.
    """
    first = program.group_starts[group]
    width = program.group_starts[group + 1] - first
    first_category = FIRST_NODE + len(whole)
    network = empty_network(first_category + width, len(whole) * (2 * width * program.limit + 1) + width)
    supplied = 0
    for category in range(width):
        supplied += _add_supply(network, first_category + category, -program.changes[first + category])
    for class_ in order:
        node = FIRST_NODE + class_
        count = program.households[class_]
        supplied += _add_supply(network, node, whole[class_])
        for category in range(width):
            for step in range(program.limit):
                add_arc(network, node, first_category + category, count, 2 * step + 1)
                if step < program.members[class_, first + category]:
                    add_arc(network, first_category + category, node, count, 2 * step + 1)
    if send_flow(network) < supplied:
        return False

    for arc in range(0, network.used[0], 2):
        tail, head, flow = flow_on(network, arc)
        if FIRST_NODE <= tail < first_category <= head:
            sums[tail - FIRST_NODE, first + head - first_category] += flow
        elif FIRST_NODE <= head < first_category <= tail:
            sums[head - FIRST_NODE, first + tail - first_category] -= flow
    return True


@helper
def _add_supply(network: Network, node: int, amount: int) -> int:
    """A negative amount is a demand. Return what is supplied."""
    add_arc(network, SOURCE, node, amount, 0)
    add_arc(network, node, SINK, -amount, 0)
    return max(amount, 0)


@kernel
def deal(program: Program, sums: Ints, class_of: Codes, rng: Seeds, adjustments: Codes) -> None:
    """Share each class's sums evenly among its households, in random order, into ``adjustments`` (households, ...).

    Remainders go round the class, so that a household's net change is the same in every group.
    """
    order = np.arange(len(class_of))
    seen = np.zeros(len(sums), np.int64)
    shuffle(rng, order)
    for household in order:
        class_ = class_of[household]
        count = program.households[class_]
        for group in range(len(program.group_starts) - 1):
            running = given = 0
            for category in range(program.group_starts[group], program.group_starts[group + 1]):
                running += sums[class_, category]
                adjustments[household, category] = (running + seen[class_]) // count - given
                given += adjustments[household, category]
        seen[class_] += 1
