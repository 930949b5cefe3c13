"""Tabu search in one subzone, and the pricing that finds the best swap in the metric among those that it allows."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.core.vectors import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    PAIRED_LANES,
    SINGLE_LANES,
    aligned_zeros,
    filled,
    least_lane,
    lesser,
    load,
    store,
)
from fastpop.kernels.integerize.metric import BARRED, SwapMetric, make_row, sum_gradient
from fastpop.kernels.integerize.state import Classes, Subzone, swap, total_cost

LEAVERS = 32  # tried at a step, at least. Trying all would keep the search among the same few near neighbours


class Prices(NamedTuple):
    """Arrays by class are padded."""

    gradient: Array  # (classes) float32: g, as in `metric`
    entry_tolls: Array  # (classes) float32: added to the price of a swap that brings the class in
    exit_tolls: Array
    entering: Array  # (classes) float32: gradient and entry toll
    change: Floats  # (categories) in the results, by the latest swap
    whitened: Floats  # (categories) M r


def make_prices(classes: Classes) -> Prices:
    categories, width = classes.dense.shape
    gradient, entry_tolls, exit_tolls, entering = aligned_zeros((4, width), np.float32)
    change, whitened = np.zeros((2, categories))
    return Prices(gradient, entry_tolls, exit_tolls, entering, change, whitened)


@helper
def follow_change(metric: SwapMetric, prices: Prices) -> None:
    """Bring the gradient up to date with the change in the results."""
    terms = metric.terms
    gradient = prices.gradient
    whitened = prices.whitened
    count = 0
    for category in range(metric.first, len(whitened)):
        change = prices.change[category]
        if change != 0:
            terms.categories[count] = category
            terms.factors[count] = 2 * change
            count += 1
            row = metric.inverse[category]
            for other in range(len(row)):
                whitened[other] += change * row[other]
    for start in range(0, len(gradient), PAIRED_LANES):
        left, right = sum_gradient(metric, terms, count, start, gradient)
        store(left, gradient, start)
        store(right, gradient, start + SINGLE_LANES)


@inlined
def price_exactly(classes: Classes, metric: SwapMetric, prices: Prices, leaver: int, newcomer: int) -> float:
    """Note a swap's change in the results, and return its change in the distance."""
    change = prices.change
    for category in range(len(change)):
        change[category] = 0
    for i in range(classes.starts[leaver], classes.starts[leaver + 1]):
        change[classes.categories[i]] -= classes.amounts[i]
    for i in range(classes.starts[newcomer], classes.starts[newcomer + 1]):
        change[classes.categories[i]] += classes.amounts[i]
    growth = 0.0
    for category in range(metric.first, len(change)):
        if change[category] != 0:
            between = metric.gradients[category, newcomer] - metric.gradients[category, leaver]
            growth += change[category] * (2 * prices.whitened[category] + between)
    return growth


@helper
def best_swap(
    classes: Classes, metric: SwapMetric, prices: Prices, present: Codes, hands: int, urge: float
) -> tuple[int, int]:
    """Return the leaver and the newcomer, or -1 for both.

    The classes that are ``present`` are dealt into so many ``hands``, and the most promising of each is tried. The
    gradient counts ``urge`` times.
    """
    entering = prices.entering
    distances = metric.distances
    for start in range(0, len(entering), SINGLE_LANES):
        store(load(prices.gradient, start) * urge + load(prices.entry_tolls, start), entering, start)
    best = BARRED / 2
    best_leaver = -1
    best_price = np.float32(0)
    for hand in range(min(hands, len(present))):
        candidate = 0
        leaving = np.float32(math.inf)
        for i in range(np.uint64(hand), np.uint64(len(present)), np.uint64(hands)):
            class_ = np.uint32(present[i])
            exit_price = prices.exit_tolls[class_] - prices.gradient[class_] * np.float32(urge)
            candidate = present[i] if exit_price < leaving else candidate
            leaving = min(exit_price, leaving)
        if leaving >= BARRED / 2:
            continue
        row = metric.row_of[candidate]
        if row < 0:
            row = make_row(classes, metric, candidate)
        left = right = filled(np.float32(BARRED))
        for start in range(0, len(entering), PAIRED_LANES):
            left = lesser(left, load(entering, start) + load(distances, row, start))
            right = lesser(right, load(entering, start + SINGLE_LANES) + load(distances, row, start + SINGLE_LANES))
        price = least_lane(lesser(left, right))
        if leaving + price < best:
            best = leaving + price
            best_leaver = candidate
            best_price = price
    if best_leaver < 0:
        return -1, -1
    row = metric.row_of[best_leaver]
    if row < 0:
        row = make_row(classes, metric, best_leaver)
    newcomer = 0
    while least_lane(load(entering, newcomer) + load(distances, row, newcomer)) > best_price:
        newcomer += SINGLE_LANES
    while entering[newcomer] + distances[row, newcomer] > best_price:
        newcomer += 1
    return best_leaver, newcomer


# Tabu search in one subzone: the best swap in the metric at each step, uphill too, and the cheapest state is kept.


LEAST_TENURE = 2  # steps for which a swap may not be undone; drawn anew each time, so that the search cannot cycle
TENURES = 5  # the lengths that are drawn from
LONGEST_DETOUR = 8192  # steps since the best state
HAND_CYCLE = 7  # the number of hands varies, so that no two classes are always in the same
# A miss that only unlike households can mend is never the cheapest to mend. So now and then a search that has
# stalled takes its misses for several times as large as they are.
URGE_EVERY = 6  # steps
MOST_URGE = 6.0  # the greatest such factor
# The tolls of (22) keep the result near the fit. These four were set by trial: with more, the search misses more, and
# with less it favours the classes that have little weight.
LOYALTY = 3.5  # times the logarithm of a class's rate
CHANCE = 1.5  # times a Gumbel variate
RARE_FEEDBACK = 3.0  # the toll for a copy of surplus is 1, and so much more in a class without weight
RARE_WEIGHT = 0.1  # at which half of that is left
QUANTILES = 1024  # that stand for the Gumbel variate, which would take two logarithms for each class in each search
GUMBEL = np.array([math.log(-math.log((rank + 0.5) / QUANTILES)) for rank in range(QUANTILES)])
LOOKED_UP_BITS = 8  # each search takes a logarithm for each class, too
LOGARITHMS = np.array([math.log(1 + (step + 0.5) / 2**LOOKED_UP_BITS) for step in range(2**LOOKED_UP_BITS)])
ARRIVED = 0.01  # a distance that no swap can better
TRACE = 1e-12  # the least weight that the tolls tell apart
COST_ROUNDING = 1e-9  # an error of arithmetic, relative to the cost


class Walk(NamedTuple):
    present: Codes  # (classes) those with copies, in no order, and some that had
    listed: Flags  # (classes) whether it is among those
    returns_at: Ints  # (classes) the step from which the class may come in again
    leaves_at: Ints  # (classes) and from which it may leave
    recent: Ints  # (LEAST_TENURE + TENURES, 2) the latest swaps, in a ring
    detour: Ints  # (LONGEST_DETOUR, 2) the swaps since the best state


def make_walk(classes: int) -> Walk:
    returns_at, leaves_at = np.zeros((2, classes), np.int64)
    recent = np.zeros((LEAST_TENURE + TENURES, 2), np.int64)
    detour = np.zeros((LONGEST_DETOUR, 2), np.int64)
    return Walk(np.zeros(classes + 1, np.int32), np.zeros(classes, bool), returns_at, leaves_at, recent, detour)


@helper
def search(
    classes: Classes, metric: SwapMetric, prices: Prices, walk: Walk, subzone: Subzone, patience: int, rng: Seeds
) -> None:
    """Head for the subzone's aims, and leave it in the cheapest state on the way; among those, the nearest.

    While the cost is more than the subzone allows, go on until ``patience`` steps have brought no progress.
    """
    cost = total_cost(subzone.goals)
    distance = _start_prices(metric, prices, subzone)
    if distance < ARRIVED and (cost <= subzone.allowed or patience == 0):
        return
    present = _start_walk(prices, walk, subzone, rng)
    best_cost = max(cost, subzone.allowed)
    best_distance = distance
    least_distance = distance
    detour = idle = step = 0
    while idle <= patience and detour < LONGEST_DETOUR:
        _lift_bars(prices, walk, subzone, step, rng)
        urge = 1 + MOST_URGE * uniform(rng) if idle > 0 and idle % URGE_EVERY == 0 else 1.0
        leaver, newcomer = best_swap(classes, metric, prices, walk.present[:present], LEAVERS + step % HAND_CYCLE, urge)
        if leaver < 0:
            break
        growth = price_exactly(classes, metric, prices, leaver, newcomer)
        if best_cost <= subzone.allowed and growth > -ARRIVED:
            break
        cost += swap(classes, subzone, leaver, newcomer, 1)
        distance += growth
        follow_change(metric, prices)
        walk.present[present] = newcomer
        present += not walk.listed[newcomer]
        walk.listed[newcomer] = True
        walk.detour[detour, 0] = leaver
        walk.detour[detour, 1] = newcomer
        detour += 1
        idle += 1

        tenure = LEAST_TENURE + below(rng, TENURES)
        if distance < least_distance - ARRIVED:  # no state so far was this near, so there is no cycle to prevent
            least_distance = distance
            tenure = 1
            idle = 0
        walk.returns_at[leaver] = walk.leaves_at[newcomer] = step + tenure
        _bar(prices, walk, subzone, leaver, newcomer, step, rng)
        step += 1

        rounding = COST_ROUNDING * (1 + best_cost)
        cheaper = max(cost, subzone.allowed) < best_cost - rounding
        nearer = cost <= best_cost + rounding and distance < best_distance - ARRIVED
        if cheaper or nearer:
            best_cost = max(cost, subzone.allowed)
            best_distance = distance
            detour = idle = 0
            if best_cost <= subzone.allowed and distance < ARRIVED:
                break
    for undone in range(detour - 1, -1, -1):
        swap(classes, subzone, walk.detour[undone, 1], walk.detour[undone, 0], 1)


@inlined
def _start_prices(metric: SwapMetric, prices: Prices, subzone: Subzone) -> float:
    """Set the gradient, and return the distance from the aims."""
    for class_ in range(len(prices.gradient)):
        prices.gradient[class_] = 0
    for category in range(len(prices.change)):
        goal = subzone.goals[category]
        ignored = math.isnan(goal.aim) or category < metric.first
        prices.change[category] = 0 if ignored else goal.result - goal.aim
        prices.whitened[category] = 0
    follow_change(metric, prices)
    distance = 0.0
    for category in range(len(prices.change)):
        distance += prices.change[category] * prices.whitened[category]
    return distance


@inlined
def _start_walk(prices: Prices, walk: Walk, subzone: Subzone, rng: Seeds) -> int:
    """Return how many classes are present."""
    present = 0
    for class_ in range(len(subzone.copies)):
        walk.returns_at[class_] = walk.leaves_at[class_] = 0
        walk.listed[class_] = subzone.copies[class_] > 0
        walk.present[present] = class_
        present += walk.listed[class_]
        _set_tolls(prices, walk, subzone, class_, 0, rng)
    for padding in range(len(subzone.copies), len(prices.entry_tolls)):
        prices.entry_tolls[padding] = BARRED
    return present


@inlined
def _set_tolls(prices: Prices, walk: Walk, subzone: Subzone, class_: int, step: int, rng: Seeds) -> None:
    """A newcomer is favoured by its weight and a leaver by its copies, as in (22) of ``docs/mathematics.md``.

    Both lean against any excess in this subzone, and against the surplus of all that have been searched.
    """
    copies = subzone.copies[class_]
    weight = subzone.weights[class_] + TRACE
    excess = (copies + 1) / (weight + 1)
    leaning = subzone.surplus[class_] * (1 + RARE_FEEDBACK * RARE_WEIGHT / (weight + RARE_WEIGHT))
    entry = exit = BARRED
    if subzone.more[class_] > 0 and walk.returns_at[class_] <= step:
        entry = _toll(weight / excess, rng) + leaning
    if copies > 0 and subzone.fewer[class_] > 0 and walk.leaves_at[class_] <= step:
        exit = _toll(copies * excess, rng) - leaning
    prices.entry_tolls[class_] = entry
    prices.exit_tolls[class_] = exit


@inlined
def _toll(rate: float, rng: Seeds) -> float:
    return CHANCE * GUMBEL[below(rng, QUANTILES)] - LOYALTY * rough_logarithm(rate)


@inlined
def rough_logarithm(x: float) -> float:
    """Return log x to within 0.002, from a float's exponent and the first bits of its fraction."""
    bits = np.float64(x).view(np.int64)
    twos = (bits >> FRACTION_BITS) - EXPONENT_BIAS
    return float(twos * math.log(2) + LOGARITHMS[(bits >> (FRACTION_BITS - LOOKED_UP_BITS)) & (len(LOGARITHMS) - 1)])


@inlined
def _bar(prices: Prices, walk: Walk, subzone: Subzone, leaver: int, newcomer: int, step: int, rng: Seeds) -> None:
    for side, class_ in enumerate((leaver, newcomer)):
        walk.recent[step % len(walk.recent), side] = class_
        _set_tolls(prices, walk, subzone, class_, step, rng)


@inlined
def _lift_bars(prices: Prices, walk: Walk, subzone: Subzone, step: int, rng: Seeds) -> None:
    for earlier in range(min(step, len(walk.recent))):
        for side in range(2):
            class_ = walk.recent[earlier, side]
            if step == (walk.leaves_at[class_] if side else walk.returns_at[class_]):
                _set_tolls(prices, walk, subzone, class_, step, rng)
