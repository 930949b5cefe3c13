"""Iterative proportional updating (Ye et al. 2009). Where every amount is 0 or 1, it is IPF on sample rows."""

import math

from fastpop.arrays import Array, Floats, Ints
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.problem import Problem, add_results, run_end

MAX_SWEEPS = 1000


@kernel
def fit_ipu(problem: Problem, columns: Array, tolerance: float, weights: Floats, results: Floats, sweeps: Ints) -> None:
    """Adjust ``weights`` (cells, classes) in place, and fill ``results`` (slots) and ``sweeps`` (cells).

    ``columns`` (categories, classes) holds the amounts. Cell totals come last in each sweep, so they always hold.
    """
    first = 0
    while first < len(weights):
        end = run_end(problem.shared, first, 0)
        taken, error = 0, math.inf
        while taken < MAX_SWEEPS and error > tolerance:
            taken += 1
            error = 0.0
            for z in range(first, end):
                for k in range(problem.shared[z], len(columns)):
                    target = problem.targets[problem.slots[z, k]]
                    if not math.isnan(target):
                        error = max(error, _adjust(weights[z : run_end(problem.shared, z, k)], columns[k], target))
            for z in range(first, end):
                mass = weights[z].sum()
                if mass > 0:
                    weights[z] *= problem.sizes[z] / mass
        for z in range(first, end):
            sweeps[z] = taken
            add_results(problem, z, weights[z], results)
        first = end


@helper
def _adjust(weights: Floats, amounts: Array, target: float) -> float:
    """Scale the classes that count towards one target, and return by how much it was missed."""
    result = 0.0
    for row in weights:
        for c in range(len(row)):
            result += row[c] * amounts[c]
    if result < 1e-200:
        return target
    # A target of 0 leaves a trace of weight, as in the paper, so that a cell's total can still be met.
    factor = max(target, min(result, 1e-12)) / result
    for row in weights:
        for c in range(len(row)):
            if amounts[c] > 0:
                row[c] *= factor
    return abs(result - target)
