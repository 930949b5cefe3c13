"""Whole copies of classes, and what they add up to. The words are those of ``balance.problem``."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Record
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.vectors import LANES, filled, load, store

GOAL = np.dtype(
    (
        np.record,
        [
            ("low", np.float64),  # the least result that meets the target; -inf where not controlled
            ("high", np.float64),
            ("price", np.float64),  # of a unit beyond those
            ("aim", np.float64),  # where the search heads; NaN for wherever the result is
            ("decimal", np.float64),  # the target, if whole results can only round it; else NaN
            ("result", np.float64),
            ("allowed", np.float64),  # the cost of the fractional weights' miss
        ],
    )
)


class Classes(NamedTuple):
    """What one copy of each class adds to each category, both sparse and dense."""

    starts: Ints  # (classes + 1) each class's run in `categories` and `amounts`
    categories: Codes
    amounts: Floats
    dense: Array  # (categories, padded classes) float32


class Headroom(NamedTuple):
    """How many more, and fewer, copies of each class the bounds on weights allow."""

    lot_of: Ints  # (subzones) the subzone's row in the two below
    more: Ints  # (lots, classes)
    fewer: Ints


class Subzone(NamedTuple):
    """One subzone while it is searched. Its goals are copies, by category, in which some prices may be set aside."""

    goals: Array  # (categories) of GOAL
    copies: Codes  # (classes)
    weights: Floats  # (classes) as fitted
    more: Ints  # (classes) of its lot
    fewer: Ints
    surplus: Floats  # (classes) what swaps have added in all of the batch's subzones, less what has made up for that
    allowed: float  # a cost that is as good as can be had


@inlined
def cost_at(goal: Record, result: float) -> float:
    return goal.price * max(max(result - goal.high, goal.low - result), 0.0)


@helper
def total_cost(goals: Array) -> float:
    cost = 0.0
    for goal in goals:
        cost += cost_at(goal, goal.result)
    return cost


@inlined
def add_copies(classes: Classes, subzone: Subzone, class_: int, count: int) -> float:
    """Add copies of a class, or take some away, and return the change in cost."""
    subzone.copies[class_] += count
    subzone.more[class_] -= count
    subzone.fewer[class_] += count
    subzone.surplus[class_] += count
    change = 0.0
    for i in range(classes.starts[class_], classes.starts[class_ + 1]):
        goal = subzone.goals[classes.categories[i]]
        change -= cost_at(goal, goal.result)
        goal.result += count * classes.amounts[i]
        change += cost_at(goal, goal.result)
    return change


@inlined
def swap(classes: Classes, subzone: Subzone, leaver: int, newcomer: int, count: int) -> float:
    return add_copies(classes, subzone, leaver, -count) + add_copies(classes, subzone, newcomer, count)


@kernel
def add_up(starts: Ints, categories: Codes, amounts: Floats, weights: Floats, results: Floats) -> None:
    """Set the ``results`` (subzones, categories) of ``weights`` (subzones, classes). The rest is as in ``Classes``."""
    sums = np.empty((results.shape[1], LANES))
    lanes = np.empty(LANES)
    for first in range(0, len(weights), LANES):
        last = min(first + LANES, len(weights)) - 1
        for category in range(len(sums)):
            store(filled(0.0), sums, category)
        for class_ in range(weights.shape[1]):
            for lane in range(LANES):
                lanes[lane] = weights[np.uint64(min(first + lane, last)), class_]
            of_class = load(lanes, 0)
            for i in range(np.uint64(starts[class_]), np.uint64(starts[class_ + 1])):
                store(load(sums, categories[i]) + of_class * amounts[i], sums, categories[i])
        for subzone in range(first, last + 1):
            for category in range(len(sums)):
                results[subzone, category] = sums[category, subzone - first]
