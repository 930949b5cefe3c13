"""Swaps that lower the true cost of a subzone's misses.

The metric leads near the fitted results, but knows nothing of importance, nor that where targets conflict a state
far from those results may miss by as little.
"""

import math

import numpy as np

from fastpop.arrays import Array, Record, Seeds
from fastpop.kernels.core.jit import helper, inlined, wide
from fastpop.kernels.core.random import uniform
from fastpop.kernels.core.vectors import SINGLE_LANES, filled, greater, least_lane, lesser, load, store
from fastpop.kernels.integerize.state import Classes, Subzone, cost_at, swap, total_cost
from fastpop.kernels.integerize.tabu import Prices

MAX_SWAPS = 2000  # bounds the time between two looks at Ctrl-C
LEAVERS = 24  # tried at each step: those that cost least to lose
LEAST_LEAVERS = 3  # with fewer, the one that is barred would leave no choice
LEAVERS_WORK = 6_000_000  # they are fewer where categories times classes, times their number, would exceed this
MOST_SIDEWAYS = 12  # swaps in a row that leave the cost as it is
SIDEWAYS_WORK = 200_000  # they are fewer where categories times classes, times their number, would exceed this
NO_CHANGE = 1e-7  # in the cost
TIE_BREAK = 1e-3  # among leavers
LEAST_ODDS = 1e-6  # of a class that the fit has no use for
SINGLE_ROUNDING = 1e-6  # of a sum in float32, as a share of its largest term
LARGE = 1e6  # a gap beyond any class's amount; a larger one changes no difference in cost


@helper
def descend(classes: Classes, subzone: Subzone, prices: Prices, is_last: bool, rng: Seeds) -> None:
    """Make the best swap until the cost is down to what the subzone allows, or none is found that lowers it.

    The last descent of a subzone tries every swap before it gives up. Others try the most promising, and also make
    swaps that leave the cost as it is, which may open the way to one that lowers it.
    """
    cost = total_cost(subzone.goals)
    patience = 0 if is_last else min(MOST_SIDEWAYS, SIDEWAYS_WORK // classes.dense.size)
    sideways = 0
    last_leaver = -1
    for _ in range(MAX_SWAPS):
        if cost <= subzone.allowed:
            return
        leaver, newcomer = _best_swap(classes, subzone, prices, last_leaver, is_last, rng)
        if leaver < 0:
            return
        change = swap(classes, subzone, leaver, newcomer, 1)
        sideways = sideways + 1 if change > -NO_CHANGE else 0
        if change > NO_CHANGE or sideways > patience:
            swap(classes, subzone, newcomer, leaver, 1)
            return
        cost += change
        last_leaver = leaver if sideways else -1
        count = 1
        while change < -NO_CHANGE and cost > subzone.allowed:  # a swap that helps is made ever more often while it does
            count = min(min(2 * count, subzone.copies[leaver]), min(subzone.fewer[leaver], subzone.more[newcomer]))
            change = swap(classes, subzone, leaver, newcomer, count)
            if change < -NO_CHANGE:
                cost += change
            else:
                swap(classes, subzone, newcomer, leaver, count)


@helper
def _best_swap(
    classes: Classes, subzone: Subzone, prices: Prices, barred: int, tries_all: bool, rng: Seeds
) -> tuple[int, int]:
    """Return the leaver and the newcomer, or -1 for both. Among equals, the newcomer is drawn by its weight."""
    entering = prices.entering
    leaving = prices.exit_tolls
    changes = prices.gradient
    for class_ in range(len(entering)):
        entering[class_] = leaving[class_] = math.inf
    for class_ in range(len(subzone.copies)):
        if subzone.more[class_] > 0 and class_ != barred:
            entering[class_] = 0
        if subzone.copies[class_] > 0 and subzone.fewer[class_] > 0:
            leaving[class_] = _cost_of_leaving(classes, subzone.goals, class_) + TIE_BREAK * uniform(rng)
    for category in range(len(subzone.goals)):
        _add_costs_of_entering(classes, subzone.goals[category], category, 0.0, 1.0, entering)

    best = 0.0
    best_leaver = -1
    best_newcomer = -1
    odds = 0.0
    promising = min(LEAVERS, LEAST_LEAVERS + LEAVERS_WORK // classes.dense.size)
    for tried in range(len(subzone.copies)):
        cheapest = _least(leaving)
        if cheapest == math.inf or (tried >= promising and (best < -NO_CHANGE or not tries_all)):
            break
        leaver = 0
        while leaving[leaver] > cheapest:
            leaver += 1
        leaving[leaver] = math.inf
        least = _price_newcomers(classes, subzone.goals, leaver, entering, changes)
        lost = _cost_of_leaving(classes, subzone.goals, leaver)
        rounding = SINGLE_ROUNDING * max(abs(least), abs(lost), 1.0)
        change = lost + least if abs(lost + least) > rounding else 0.0
        if least == math.inf or change > best + rounding:
            continue
        if change < best - rounding:
            best = change
            odds = 0.0
        for class_ in range(len(subzone.copies)):
            if changes[class_] <= least + rounding:
                odds += subzone.weights[class_] + LEAST_ODDS
                if uniform(rng) * odds < subzone.weights[class_] + LEAST_ODDS:
                    best_leaver = leaver
                    best_newcomer = class_
    return best_leaver, best_newcomer


@helper
def _cost_of_leaving(classes: Classes, goals: Array, class_: int) -> float:
    change = 0.0
    for i in range(classes.starts[class_], classes.starts[class_ + 1]):
        goal = goals[classes.categories[i]]
        change += cost_at(goal, goal.result - classes.amounts[i]) - cost_at(goal, goal.result)
    return change


@helper
def _price_newcomers(classes: Classes, goals: Array, leaver: int, entering: Array, changes: Array) -> float:
    """Set what each class would add to the cost once the leaver has gone, and return the least.

    That differs from the cost of ``entering`` now only in the categories that the leaver counts towards.
    """
    for start in range(0, len(changes), SINGLE_LANES):
        store(load(entering, start), changes, start)
    for i in range(classes.starts[leaver], classes.starts[leaver + 1]):
        category = wide(classes.categories[i])
        _add_costs_of_entering(classes, goals[category], category, 0.0, -1.0, changes)
        _add_costs_of_entering(classes, goals[category], category, classes.amounts[i], 1.0, changes)
    changes[leaver] = math.inf
    return _least(changes)


@inlined
def _add_costs_of_entering(
    classes: Classes, goal: Record, category: int, gone: float, sign: float, costs: Array
) -> None:
    """Add, times ``sign``, what each class would add to one goal's cost once an amount is ``gone`` from its result.

    An amount a adds max(a - H+, H-) - min(a - L-, L+) to the miss, where H and L are what the result is below its high
    and low ends, and + and - keep a number's positive and negative part.
    """
    if goal.price == 0:
        return
    spare_above, spare_below = _parts(goal.high - goal.result + gone)
    lack_above, lack_below = _parts(goal.low - goal.result + gone)
    for start in range(0, len(costs), SINGLE_LANES):
        amounts = load(classes.dense, category, start)
        change = greater(amounts - spare_above, filled(spare_below))
        change -= lesser(amounts - lack_below, filled(lack_above))
        store(load(costs, start) + change * (sign * goal.price), costs, start)


@inlined
def _parts(gap: float) -> tuple[np.float32, np.float32]:
    """Return the positive and the negative part of a gap."""
    return np.float32(min(max(gap, 0.0), LARGE)), np.float32(max(min(gap, 0.0), -LARGE))


@helper
def _least(values: Array) -> float:
    least = filled(np.float32(math.inf))
    for start in range(0, len(values), SINGLE_LANES):
        least = lesser(least, load(values, start))
    return float(least_lane(least))
