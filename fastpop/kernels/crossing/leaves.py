"""Fits each leaf to its own targets, given the multipliers of all others, and finds how it would answer to those.

The categories of the leaves come last, and the last of all counts the rows that make up a leaf's size. Those before
them are the *border*: the crosswalks' and the coarser levels'. Equation numbers are those of ``docs/mathematics.md``.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.crossing.systems import factorise, solve_backwards, solve_forwards

MAX_STEPS = 200  # a weight that starts far too high falls by a factor of e a step
FIRST_RADIUS = 4.0  # of (26): about the longest step of a multiplier. It doubles with each step that is taken whole
MOST_RADIUS = 1024.0
SUFFICIENT_DECREASE = 0.01  # Armijo's rule
BACKTRACK = 0.4  # what is left of a step that fails that rule
SHORTEST_STEP = 1e-6
ROUNDING = 1e-13  # of the objective, relative to its terms
SINGULAR = 1e-10  # of its own diagonal element: the ridge for categories that add up to the same total
MOST_EXPONENT = 200.0  # keeps the products of weights finite, and out of the subnormal numbers, which are slow


class LeafIncidence(NamedTuple):
    """What one copy of each class adds to each category, as a sparse matrix."""

    starts: Ints  # (classes + 1)
    middles: Ints  # (classes) where the border's categories end, and the leaves' begin
    categories: Codes  # ascending within a class; the leaves' are counted from 0 again
    amounts: Floats


class Leaves(NamedTuple):
    starts: Ints  # (leaves + 1) each leaf's fragments
    log_sizes: Floats  # (fragments) of the first guess; -inf in a leaf that has nobody
    lot_of: Ints  # (leaves)
    log_priors: Floats  # (lots, classes) of the class's share, with the multiplier of its bounds
    tilts: Floats  # (fragments, border categories) the multipliers of the fragment's targets
    values: Floats  # (leaves, categories) NaN where not controlled
    limits: Floats  # (leaves, categories) of the multipliers
    variances: Floats  # (leaves, categories)
    tolerances: Floats  # (leaves)


class Blocks(NamedTuple):
    """The Hessian (27), as a sum of dense blocks. Leaves that add to the same targets share one."""

    slots: Codes  # (fragments, border categories) the row of each of its targets in its leaf's block
    starts: Ints  # (leaves) of its block among the elements
    widths: Ints  # (leaves)
    elements: Floats  # both triangles. Empty if they are not wanted


class LeafFit(NamedTuple):
    multipliers: Floats  # (leaves, categories) which come with a first guess
    weights: Floats  # (fragments, classes)
    objectives: Floats  # (leaves) its terms of (25)
    converged: Flags  # (leaves)


class LeafScratch(NamedTuple):
    logits: Floats  # (classes) of the leaf, without its own multipliers
    weights: Floats  # (classes) of the leaf
    gradient: Floats  # (categories)
    step: Floats
    trial: Floats
    hessian: Floats  # (categories, categories)
    mixed: Floats  # (widest block, categories)


@kernel
def fit_leaves(incidence: LeafIncidence, leaves: Leaves, blocks: Blocks, fit: LeafFit, scratch: LeafScratch) -> None:
    for leaf in range(len(leaves.values)):
        first = leaves.starts[leaf]
        end = leaves.starts[leaf + 1]
        fit.converged[leaf] = True
        if leaves.log_sizes[first] == -math.inf:
            continue
        _add_up_fragments(incidence, leaves, leaf, fit.weights, scratch.logits)
        _scale_to_size(incidence, leaves.values[leaf, -1], scratch, fit.multipliers[leaf])
        _minimise(incidence, leaves, leaf, scratch, fit)
        for fragment in range(first, end):
            for class_ in range(len(scratch.weights)):
                fit.weights[fragment, class_] *= scratch.weights[class_]
        if len(blocks.elements):
            _add_block(incidence, blocks, leaf, first, end, fit.weights, scratch)


@inlined
def _product(incidence: LeafIncidence, first: int, end: int, multipliers: Floats) -> float:
    product = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        product += incidence.amounts[i] * multipliers[np.uint32(incidence.categories[i])]
    return product


@inlined
def _exponential(logit: float) -> float:
    return math.exp(min(max(logit, -MOST_EXPONENT), MOST_EXPONENT))


@helper
def _add_up_fragments(incidence: LeafIncidence, leaves: Leaves, leaf: int, shares: Floats, logits: Floats) -> None:
    """Set the logarithm of each class's weight in a leaf, and each fragment's share of that weight."""
    first = leaves.starts[leaf]
    end = leaves.starts[leaf + 1]
    for class_ in range(len(logits)):
        top = -math.inf
        for fragment in range(first, end):
            tilt = _product(incidence, incidence.starts[class_], incidence.middles[class_], leaves.tilts[fragment])
            shares[fragment, class_] = leaves.log_sizes[fragment] + tilt
            top = max(top, shares[fragment, class_])
        logits[class_] = leaves.log_priors[leaves.lot_of[leaf], class_] + top
        if end - first == 1:
            shares[first, class_] = 1
            continue
        mass = 0.0
        for fragment in range(first, end):
            shares[fragment, class_] = _exponential(shares[fragment, class_] - top)
            mass += shares[fragment, class_]
        for fragment in range(first, end):
            shares[fragment, class_] /= mass
        logits[class_] += math.log(mass)


@helper
def _scale_to_size(incidence: LeafIncidence, size: float, scratch: LeafScratch, multipliers: Floats) -> None:
    """The multiplier of the size has a closed form, which makes up for the greater part of any change in the tilts."""
    if not size > 0:
        return
    top = -math.inf
    for class_ in range(len(scratch.logits)):
        end = incidence.starts[class_ + 1]
        is_counted = end > incidence.middles[class_] and incidence.categories[end - 1] == len(multipliers) - 1
        logit = scratch.logits[class_] + _product(incidence, incidence.middles[class_], end, multipliers)
        scratch.weights[class_] = logit if is_counted else -math.inf
        top = max(top, scratch.weights[class_])
    mass = 0.0
    for logit in scratch.weights:
        mass += _exponential(logit - top)
    multipliers[-1] += math.log(size / mass) - top


@helper
def _evaluate(incidence: LeafIncidence, leaves: Leaves, leaf: int, multipliers: Floats, scratch: LeafScratch) -> float:
    """Set the leaf's weights, and return its terms of (25)."""
    objective = 0.0
    for class_ in range(len(scratch.logits)):
        tilt = _product(incidence, incidence.middles[class_], incidence.starts[class_ + 1], multipliers)
        scratch.weights[class_] = _exponential(scratch.logits[class_] + tilt)
        objective += scratch.weights[class_]
    for category, multiplier in enumerate(multipliers):
        if multiplier != 0:
            objective += multiplier * (
                0.5 * leaves.variances[leaf, category] * multiplier - leaves.values[leaf, category]
            )
    return objective


@helper
def _minimise(incidence: LeafIncidence, leaves: Leaves, leaf: int, scratch: LeafScratch, fit: LeafFit) -> None:
    """Take the steps (26) on one leaf's multipliers. The Hessian at their end is left factorised."""
    multipliers = fit.multipliers[leaf]
    limits = leaves.limits[leaf]
    count = len(multipliers)
    radius = FIRST_RADIUS
    objective = _evaluate(incidence, leaves, leaf, multipliers, scratch)
    for _ in range(MAX_STEPS):
        fit.objectives[leaf] = objective
        if _linearise(incidence, leaves, leaf, multipliers, radius, scratch) <= leaves.tolerances[leaf]:
            return
        for category in range(count):
            scratch.step[category] = -scratch.gradient[category]
        solve_forwards(scratch.hessian, count, scratch.step)
        solve_backwards(scratch.hessian, count, scratch.step)
        length = 1.0
        while True:
            slope = 0.0
            terms = abs(objective)
            for category in range(count):
                moved = multipliers[category] + length * scratch.step[category]
                scratch.trial[category] = min(max(moved, -limits[category]), limits[category])
                slope += scratch.gradient[category] * (scratch.trial[category] - multipliers[category])
                terms += abs(multipliers[category] * leaves.values[leaf, category]) if multipliers[category] else 0.0
            trial = _evaluate(incidence, leaves, leaf, scratch.trial, scratch)
            if trial - objective <= SUFFICIENT_DECREASE * min(slope, 0.0) + ROUNDING * terms or length < SHORTEST_STEP:
                break
            length *= BACKTRACK
        radius = min(2 * radius, MOST_RADIUS) if length == 1 else max(radius * length, SHORTEST_STEP)
        objective = trial
        for category in range(count):
            multipliers[category] = scratch.trial[category]
    fit.objectives[leaf] = objective
    fit.converged[leaf] = False


@helper
def _linearise(
    incidence: LeafIncidence, leaves: Leaves, leaf: int, multipliers: Floats, radius: float, scratch: LeafScratch
) -> float:
    """Set the gradient and factorise the matrix of (26). Return the largest residual of a multiplier that may move."""
    gradient = scratch.gradient
    hessian = scratch.hessian
    for category in range(len(gradient)):
        gradient[category] = leaves.variances[leaf, category] * multipliers[category] - leaves.values[leaf, category]
        for other in range(category + 1):
            hessian[category, other] = 0
    for class_ in range(len(scratch.weights)):
        first = np.uint64(incidence.middles[class_])
        for i in range(first, np.uint64(incidence.starts[class_ + 1])):
            weighted = scratch.weights[class_] * incidence.amounts[i]
            row = np.uint32(incidence.categories[i])
            gradient[row] += weighted
            for j in range(first, i + np.uint64(1)):
                hessian[row, np.uint32(incidence.categories[j])] += weighted * incidence.amounts[j]
    largest = 0.0
    for category in range(len(gradient)):
        multiplier = multipliers[category]
        is_held = abs(multiplier) >= leaves.limits[leaf, category] and gradient[category] * multiplier <= 0
        if is_held or math.isnan(gradient[category]):
            gradient[category] = 0
            hessian[category, category] = math.inf
        else:
            ridge = abs(gradient[category]) / radius + SINGULAR * hessian[category, category]
            hessian[category, category] += leaves.variances[leaf, category] + ridge
            largest = max(largest, abs(gradient[category]))
    factorise(hessian, len(gradient))
    return largest


@helper
def _add_block(
    incidence: LeafIncidence, blocks: Blocks, leaf: int, first: int, end: int, weights: Floats, scratch: LeafScratch
) -> None:
    """Add a leaf's term of (27): its products of border categories, less what its own multipliers make up for."""
    width = blocks.widths[leaf]
    block = blocks.elements[blocks.starts[leaf] :]
    mixed = scratch.mixed
    count = mixed.shape[1]
    for slot in range(width):
        for category in range(count):
            mixed[slot, category] = 0
    for fragment in range(first, end):
        slots = blocks.slots[fragment]
        for class_ in range(weights.shape[1]):
            start = np.uint64(incidence.starts[class_])
            middle = np.uint64(incidence.middles[class_])
            for i in range(start, middle):
                weighted = weights[fragment, class_] * incidence.amounts[i]
                its_slot = np.uint32(slots[np.uint32(incidence.categories[i])])
                row = np.uint64(its_slot * width)
                for j in range(start, middle):
                    block[row + np.uint32(slots[np.uint32(incidence.categories[j])])] += weighted * incidence.amounts[j]
                for j in range(middle, np.uint64(incidence.starts[class_ + 1])):
                    mixed[its_slot, np.uint32(incidence.categories[j])] += weighted * incidence.amounts[j]
    for slot in range(width):
        solve_forwards(scratch.hessian, count, mixed[slot])
    for slot in range(width):
        for other in range(width):
            for category in range(count):
                block[slot * width + other] -= mixed[slot, category] * mixed[other, category]
