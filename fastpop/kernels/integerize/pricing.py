"""Finds the best swap in the metric, among those that a tabu search allows."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats
from fastpop.kernels.core.jit import helper, inlined
from fastpop.kernels.core.vectors import (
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
from fastpop.kernels.integerize.state import Classes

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
