"""Weights nearest the sample's, in relative entropy, among those that miss the targets least.

A unit of miss has a price, so in the dual each multiplier is confined to [-price, price]. That keeps everything
finite when targets conflict. The dual is solved by a primal-dual interior-point Newton method. Cell totals hold by
construction, since weights are a softmax. The Newton system has the shape of the geographic tree, and eliminating
from the finest category up solves it in time linear in the cells.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, Ints
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.problem import Problem, run_end

MAX_STEPS = 200
TO_BOUNDARY = 0.99


class Work(NamedTuple):
    dual: Floats  # (slots) the multipliers
    trial: Floats
    step: Floats
    gradient: Floats
    curvature: Floats  # the barrier's
    short: Floats  # the estimate of target - result, where positive
    over: Floats  # and where negative
    pivots: Floats  # (slots, categories) the eliminated rows
    hessian: Floats  # (categories, categories) lower triangle
    reduced: Floats  # (categories) the right-hand side during elimination
    own: Floats  # (categories) one cell's multipliers
    totals: Floats  # (cells, categories) each cell's results


@kernel
def fit_entropy(
    problem: Problem,
    log_priors: Floats,
    prior_of: Ints,
    prices: Floats,
    tolerance: float,
    weights: Floats,
    results: Floats,
    steps: Ints,
) -> None:
    """Fill ``weights`` (cells, classes), ``results`` (slots) and ``steps`` (cells; MAX_STEPS means a stall).

    Cell z starts from ``log_priors[prior_of[z]]``. ``prices`` are by slot; ``tolerance`` is in units of a target.
    """
    cells, width = problem.slots.shape
    n = len(prices)
    work = Work(
        np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n),
        np.empty((n, width)), np.empty((width, width)), np.empty(width), np.empty(width), np.empty((cells, width)),
    )  # fmt: skip
    first = 0
    while first < cells:
        end = run_end(problem.shared, first, 0)
        taken = _fit_family(problem, first, end, log_priors, prior_of, prices, tolerance, weights, results, work)
        for z in range(first, end):
            steps[z] = taken
        first = end


@helper
def _fit_family(
    problem: Problem,
    first: int,
    end: int,
    log_priors: Floats,
    prior_of: Ints,
    prices: Floats,
    tolerance: float,
    weights: Floats,
    results: Floats,
    work: Work,
) -> int:
    s0, s1 = problem.first_slots[first], problem.first_slots[end]
    dual, trial, step, short, over = work.dual, work.trial, work.step, work.short, work.over
    size = 0.0
    for z in range(first, end):
        size += problem.sizes[z]
    tolerance = max(tolerance, 1e-11 * size)
    barrier = 0.3
    for s in range(s0, s1):
        # Newton's method would creep towards a target of 0 by a factor of e a step.
        trial[s] = dual[s] = -12.0 if problem.targets[s] == 0 else 0.0
        short[s] = barrier * prices[s] / (prices[s] - dual[s])
        over[s] = barrier * prices[s] / (prices[s] + dual[s])
    value = _evaluate(problem, first, end, log_priors, prior_of, weights, results, work)

    for taken in range(MAX_STEPS):
        error = slack = 0.0
        for s in range(s0, s1):
            if not math.isnan(problem.targets[s]):
                error = max(error, abs(results[s] - problem.targets[s] + short[s] - over[s]))
                slack = max(slack, max(short[s] * (1 - dual[s] / prices[s]), over[s] * (1 + dual[s] / prices[s])))
        if size == 0 or (error <= tolerance and slack <= tolerance):
            return taken
        if error < 100 * barrier and slack < 10 * barrier:
            barrier = max(0.1 * barrier, 0.3 * tolerance)

        for s in range(s0, s1):
            up, down = prices[s] - dual[s], prices[s] + dual[s]
            work.gradient[s] = results[s] - problem.targets[s] + barrier * prices[s] * (1 / up - 1 / down)
            work.curvature[s] = short[s] / up + over[s] / down
        _newton_step(problem, first, end, weights, work)

        length, slope = 1.0, 0.0
        for s in range(s0, s1):
            if step[s] != 0:
                slope += step[s] * work.gradient[s]
                length = min(length, TO_BOUNDARY * (prices[s] - dual[s] * np.sign(step[s])) / abs(step[s]))
        for _ in range(40):
            change = 0.0
            for s in range(s0, s1):
                move = length * step[s]
                trial[s] = dual[s] + move
                change -= math.log((1 - move / (prices[s] - dual[s])) * (1 + move / (prices[s] + dual[s]))) * prices[s]
            new_value = _evaluate(problem, first, end, log_priors, prior_of, weights, results, work)
            rounding_error = 1e-12 * (abs(value) + 30 * size)
            if new_value - value + barrier * change <= 0.1 * length * slope + rounding_error:
                break
            length *= 0.4
        value = new_value

        for s in range(s0, s1):
            centre = barrier * prices[s]
            short[s] = max((centre + short[s] * step[s]) / (prices[s] - dual[s]), 0.01 * short[s])
            over[s] = max((centre - over[s] * step[s]) / (prices[s] + dual[s]), 0.01 * over[s])
            dual[s] = trial[s]
    return MAX_STEPS


@helper
def _evaluate(
    problem: Problem,
    first: int,
    end: int,
    log_priors: Floats,
    prior_of: Ints,
    weights: Floats,
    results: Floats,
    work: Work,
) -> float:
    """Set the weights and results that the trial multipliers give, and return the dual objective."""
    starts, categories, amounts, own = problem.starts, problem.categories, problem.amounts, work.own
    value = 0.0
    for s in range(problem.first_slots[first], problem.first_slots[end]):
        results[s] = 0
        if work.trial[s] != 0:
            value -= work.trial[s] * problem.targets[s]
    for z in range(first, end):
        row, totals, prior = weights[z], work.totals[z], log_priors[prior_of[z]]
        for k in range(len(own)):
            own[k] = work.trial[problem.slots[z, k]]
            totals[k] = 0
        top = -np.inf
        for c in range(len(row)):
            logit = prior[c]
            for i in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                logit += amounts[i] * own[np.uint32(categories[i])]
            row[c] = logit
            top = max(top, logit)
        mass = 0.0
        for c in range(len(row)):
            weight = math.exp(row[c] - top) if row[c] - top > -50 else 0.0
            row[c] = weight
            if weight > 0:
                mass += weight
                for i in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                    totals[np.uint32(categories[i])] += weight * amounts[i]
        if mass > 0:
            scale = problem.sizes[z] / mass
            value += problem.sizes[z] * (top + math.log(mass))
            for c in range(len(row)):
                row[c] *= scale
            for k in range(len(own)):
                totals[k] *= scale
                results[problem.slots[z, k]] += totals[k]
    return value


@helper
def _newton_step(problem: Problem, first: int, end: int, weights: Floats, work: Work) -> None:
    """Solve for ``work.step``. A slot is eliminated after the last cell that has it."""
    starts, categories, amounts = problem.starts, problem.categories, problem.amounts
    hessian, reduced, step = work.hessian, work.reduced, work.step
    width = len(reduced)
    for z in range(first, end):
        for k in range(problem.shared[z], width):
            reduced[k] = 0
            for j in range(k + 1):
                hessian[k, j] = 0
        size, totals = problem.sizes[z], work.totals[z]
        if size > 0:
            for c in range(weights.shape[1]):
                weight = weights[z, c]
                if weight > 0:
                    start = np.uint64(starts[c])
                    for i in range(start, np.uint64(starts[c + 1])):
                        row, scaled = hessian[np.uint32(categories[i])], weight * amounts[i]
                        for j in range(start, i + np.uint64(1)):
                            row[np.uint32(categories[j])] += scaled * amounts[j]
            for k in range(width):
                row, mean = hessian[k], totals[k] / size
                for j in range(k + 1):
                    row[j] -= mean * totals[j]
        for k in range(width - 1, problem.shared[z + 1] - 1, -1):
            s = problem.slots[z, k]
            pivot_row = work.pivots[s]
            if math.isnan(problem.targets[s]):
                continue
            pivot = max(hessian[k, k], 0.0) * (1 + 1e-12) + work.curvature[s] + 1e-13 * size
            right = reduced[k] - work.gradient[s]
            step[s] = right / pivot
            for i in range(k):
                factor = pivot_row[i] = hessian[k, i] / pivot
                reduced[i] -= factor * right
                for j in range(i + 1):
                    hessian[i, j] -= factor * hessian[k, j]
    for z in range(first, end):
        for k in range(problem.shared[z], width):
            s = problem.slots[z, k]
            if math.isnan(problem.targets[s]):
                step[s] = 0
            else:
                for j in range(k):
                    step[s] -= work.pivots[s, j] * step[problem.slots[z, j]]
