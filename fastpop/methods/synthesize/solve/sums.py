"""Holds each category's estimates to their sum, so that misses within the margins do not add up.

A survey's margin grows with its figure. A fit that weighs cells by their margins alone lets the large figures give way
and holds the small ones, so the misses of all zones have one sign. A target for the sum mends that. It would tie the
zones together, but its multiplier u acts only by shifting each estimate to t + σ² u. So the zones are fitted one by one
as before, and u is found in a few rounds around any fitter. This is (29) of ``docs/mathematics.md``.
"""

from collections.abc import Callable

import numpy as np

from fastpop.arrays import TINIEST, Floats
from fastpop.kernels.balance.problem import Fit, Problem
from fastpop.methods.synthesize.solve.batch import VARIANCE_SCALE

# The margin of a sum, as a share of its cells' combined margin. With all of that, real tables' sums stay a fifth off,
# and with a tenth, the gap between two tables falls on their smallest categories.
SUM_MARGIN = 0.25
SETTLED = 0.1  # in standard errors of the sum
CLUSTERING = 4.0  # a result moves up to about so many times as far as if each row counted once, and in one category
OVERSHOOT = 1.4  # the curvature is overstated, and any multiple of its step below 2 converges
LONGEST_STEP = 2.0  # of u, which may change a rare group by a factor of e to that power
LEAST_VARIANCE = 1.0  # of a sum of zeros, as the fit scales it: about that of one of them
MOST_ROUNDS = 12  # four or five are the rule


def sum_terms(values: Floats, results: Floats, variances: Floats) -> Floats:
    """Return what each target adds to its sum's shortfall, variance and curvature, along a new first axis.

    The margin of a 0 says how many could have been overlooked in one zone. Those of many zones do not add up, or a rare
    group could be several times too large.
    """
    variances = np.where(np.isnan(values), 0, variances)
    response = CLUSTERING * np.abs(results)
    curvatures = variances * response / np.maximum(variances + response, TINIEST)
    return np.array([np.where(variances > 0, values - results, 0), variances * (values != 0), curvatures])


class SumMultipliers:
    """The multiplier u of each of some sums."""

    def __init__(self, count: int) -> None:
        self.values = np.zeros(count)
        self._shortfalls = np.full(count, np.inf)
        self._rounds = 0

    def advance(self, terms: Floats) -> bool:
        """Take a fit's ``sum_terms``, added up for each sum. Tell whether u has moved, so that a new fit is needed.

        Tables that contradict each other leave a gradient that no weight answers to, so a sum that stands still is
        settled too.
        """
        shortfalls, variances, curvatures = terms
        variances = np.maximum(variances, np.minimum(curvatures, LEAST_VARIANCE))
        of_sum = SUM_MARGIN**2 * variances
        gradient = shortfalls - of_sum * self.values
        left = np.minimum(np.abs(gradient), np.abs(shortfalls - self._shortfalls))
        self._shortfalls = shortfalls
        self._rounds += 1
        is_settled = (left <= SETTLED * np.sqrt(variances / VARIANCE_SCALE)) | (curvatures == 0)
        if is_settled.all() or self._rounds > MOST_ROUNDS:
            return False
        steps = np.divide(gradient, curvatures + of_sum, out=np.zeros(len(gradient)), where=curvatures > 0)
        self.values = self.values + (OVERSHOOT * steps).clip(-LONGEST_STEP, LONGEST_STEP)
        return True


def fit_holding_sums(problem: Problem, fit_to: Callable[[Floats], Fit]) -> Fit:
    """``fit_to`` takes the targets' values. The components that it cannot solve have no part in the sums."""
    values, _, variances = problem.targets
    fit = fit_to(values)
    estimates = np.flatnonzero((variances > 0) & ~np.isnan(values))
    if not len(estimates):
        return fit
    categories = problem.tree.target_of.shape[1]
    category_of = np.empty(len(values), np.int64)
    category_of[problem.tree.target_of] = np.arange(categories)
    component_of = np.searchsorted(problem.tree.first_target[problem.component_starts], estimates, "right") - 1

    def summed(fit: Fit) -> Floats:
        counted = estimates[fit.converged[component_of]]
        terms = sum_terms(values[counted], fit.results[counted], variances[counted])
        return np.array([np.bincount(category_of[counted], term, categories) for term in terms], np.float64)

    multipliers = SumMultipliers(categories)
    while multipliers.advance(summed(fit)):
        fit = fit_to(values + variances * multipliers.values[category_of])
    return fit
