"""Iterative proportional updating (Ye et al. 2009). Where every amount is 0 or 1, it is IPF on sample rows."""

import math

import numpy as np

from fastpop.arrays import Floats
from fastpop.kernels.balance.problem import Fit, Problem, bounds_of, run_end
from fastpop.kernels.core.jit import helper, kernel

MAX_SWEEPS = 1000  # where targets conflict, the sweeps would cycle for ever
TRACE = 1e-12  # what a target of 0 leaves of the weights, as in the paper, so that a subzone's size can still be met
NOTHING = 1e-200  # a result that no factor can raise to its target
LARGEST_MULTIPLIER = 100.0  # where bounds and targets conflict, a multiplier would grow until it overflowed


@kernel
def fit_by_ipu(problem: Problem, amounts: Floats, tolerances: Floats, fit: Fit) -> None:
    """Fit subzones that all have the same classes. ``amounts`` is (categories, classes); ``tolerances`` by component.

    Each sweep scales the weights to one target after another, then to their bounds, and last to the subzones' sizes.
    """
    weights = fit.weights.reshape(len(problem.sizes), amounts.shape[1])
    for subzone in range(len(weights)):
        for class_ in range(weights.shape[1]):
            share = math.exp(problem.priors.logarithms[problem.priors.first[subzone] + class_])
            weights[subzone, class_] = share * problem.sizes[subzone]
    for component in range(len(tolerances)):
        first = problem.component_starts[component]
        end = problem.component_starts[component + 1]
        for _ in range(MAX_SWEEPS):
            error = _sweep_targets(problem, amounts, weights, first, end, False)
            error = max(error, _sweep_bounds(problem, weights, component, fit.bound_multipliers))
            _sweep_targets(problem, amounts, weights, first, end, True)
            if error <= tolerances[component]:
                fit.converged[component] = True
                break
    for subzone in range(len(weights)):
        for category in range(len(amounts)):
            fit.results[problem.tree.target_of[subzone, category]] += _result(
                weights[subzone : subzone + 1], amounts[category]
            )


@helper
def _sweep_targets(problem: Problem, amounts: Floats, weights: Floats, first: int, end: int, sizes: bool) -> float:
    """Scale these subzones to their ``sizes``, or else to their other targets. Return the largest miss on the way."""
    tree = problem.tree
    last = len(amounts) - 1
    error = 0.0
    for subzone in range(first, end):
        for category in range(tree.shared[subzone], last + 1):
            target = problem.targets.values[tree.target_of[subzone, category]]
            if (category == last) == sizes and not math.isnan(target):
                of_zone = weights[subzone : run_end(tree.shared, subzone, category)]
                error = max(error, _adjust(of_zone, amounts[category], target))
    return error


@helper
def _result(weights: Floats, amounts: Floats) -> float:
    result = 0.0
    for row in weights:
        for class_ in range(len(row)):
            result += row[class_] * amounts[class_]
    return result


@helper
def _adjust(weights: Floats, amounts: Floats, target: float) -> float:
    """Scale the classes that count towards one target, and return by how much it was missed."""
    result = _result(weights, amounts)
    if result < NOTHING:
        return target
    factor = max(target, min(result, TRACE)) / result
    for row in weights:
        for class_ in range(len(row)):
            if amounts[class_] > 0:
                row[class_] *= factor
    return abs(result - target)


@helper
def _sweep_bounds(problem: Problem, weights: Floats, component: int, bound_multipliers: Floats) -> float:
    """Scale each class into its bounds, and return the largest change.

    Its multiplier is the logarithm of all such factors so far, which are taken back as far as the bounds allow.
    """
    lots = problem.lots
    first_entry, end_entry = bounds_of(problem, component)
    error = 0.0
    for entry in range(first_entry, end_entry):
        lot, class_ = divmod(entry, weights.shape[1])
        subzones = range(np.searchsorted(lots.lot_of, lot), np.searchsorted(lots.lot_of, lot + 1))
        total = 0.0
        for subzone in subzones:
            total += weights[subzone, class_]
        total = max(total, NOTHING)
        wanted = min(max(total * math.exp(-bound_multipliers[entry]), lots.low[entry]), lots.high[entry])
        for subzone in subzones:
            weights[subzone, class_] *= wanted / total
        bound_multipliers[entry] = min(
            max(bound_multipliers[entry] + math.log(wanted / total), -LARGEST_MULTIPLIER), LARGEST_MULTIPLIER
        )
        error = max(error, abs(wanted - total))
    return error
