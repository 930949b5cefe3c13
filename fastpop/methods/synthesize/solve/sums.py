"""Holds each category's estimates to their sum, so that misses within the margins do not add up.

A survey's margin grows with its figure. A fit that weighs cells by their margins alone lets the large figures give way
and holds the small ones, so the misses of all zones have one sign. A target for the sum mends that. It would tie the
zones together, but its multiplier u acts only by shifting each estimate to t + σ² u. So the zones are fitted one by one
as before, and u is found in a few rounds around any fitter. This is (29) of ``docs/mathematics.md``.
"""

from collections.abc import Callable

import numpy as np

from fastpop.arrays import TINIEST, Floats, Ints
from fastpop.kernels.balance.problem import Fit, Problem
from fastpop.methods.synthesize.solve.batch import VARIANCE_SCALE

SUM_MARGIN = 0.1  # of a sum, as a share of its cells' combined margin. With all of that, real sums stay a fifth off
# A sum is settled when it is off by this share of itself before the last step, but within these standard errors.
SETTLED = 0.02
SETTLED_ERRORS = 0.1, 0.3
CLUSTERING = 4.0  # a result moves up to about so many times as far as if each row counted once, and in one category
OVERSHOOT = 1.4  # the curvature is overstated, and any multiple of its step below 2 converges
LONGEST_STEP = 2.0  # of u, which may change a rare group by a factor of e to that power
LEAST_VARIANCE = 1.0  # of a sum of zeros, as the fit scales it: about that of one of them
# What is left of a table's gap after the first rounds is taken for a conflict with other tables. Most of it is then
# spread over the categories in proportion, since by their margins it would fall on the smallest.
FIRST_ROUNDS = 2
IN_PROPORTION = 0.85
MOST_ROUNDS = 12  # three or four are the rule


def sum_terms(values: Floats, results: Floats, variances: Floats) -> Floats:
    """Return what each target adds to its sum's value, shortfall, variance and curvature, along a new first axis.

    The margin of a 0 says how many could have been overlooked in one zone. Those of many zones do not add up, or a rare
    group could be several times too large.
    """
    variances = np.where(np.isnan(values), 0, variances)
    response = CLUSTERING * np.abs(results)
    curvatures = variances * response / np.maximum(variances + response, TINIEST)
    known = np.where(variances > 0, [values, values - results], 0)
    return np.array([*known, variances * (values != 0), curvatures])


class SumMultipliers:
    """The multiplier u of each of some sums."""

    def __init__(self, table_of: Ints) -> None:
        """``table_of`` numbers the sums by the table that they are of."""
        self.values = np.zeros(len(table_of))
        self._table_of = table_of
        self._shortfalls = np.full(len(table_of), np.inf)
        self._rounds = 0

    def advance(self, terms: Floats) -> bool:
        """Take a fit's ``sum_terms``, added up for each sum. Move u, and tell whether it is worth another round.

        Tables that contradict each other leave a gradient that no weight answers to, so a sum that stands still is
        settled too.
        """
        sums, shortfalls, variances, curvatures = terms
        variances = np.maximum(variances, np.minimum(curvatures, LEAST_VARIANCE))
        of_sum = SUM_MARGIN**2 * variances
        gradient = shortfalls - of_sum * self.values
        if self._rounds >= FIRST_ROUNDS:
            gaps, totals = (np.bincount(self._table_of, each)[self._table_of] for each in (gradient, np.abs(sums)))
            gradient -= IN_PROPORTION * gaps * np.abs(sums) / np.maximum(totals, TINIEST)
        left = np.minimum(np.abs(gradient), np.abs(shortfalls - self._shortfalls))
        self._shortfalls = shortfalls
        self._rounds += 1
        least, most = np.outer(SETTLED_ERRORS, np.sqrt(variances / VARIANCE_SCALE))
        is_settled = (left <= np.clip(SETTLED * np.abs(sums), least, most)) | (curvatures == 0)
        steps = np.divide(gradient, curvatures + of_sum, out=np.zeros(len(gradient)), where=curvatures > 0)
        self.values = self.values + (OVERSHOOT * steps).clip(-LONGEST_STEP, LONGEST_STEP)
        return not is_settled.all() and self._rounds < MOST_ROUNDS


def shifted_values(
    problem: Problem, table_of: Ints, fit_to: Callable[[Floats], Fit], sketch: Callable[[Floats], Fit] | None = None
) -> Floats:
    """Return the targets' values with which the sums hold. Components that cannot be solved have no part in those.

    The first step is so long that a ``sketch`` of a fit serves for it, though that cannot show a sum to be settled.
    """
    values, _, variances = problem.targets
    estimates = np.flatnonzero((variances > 0) & ~np.isnan(values))
    if not len(estimates):
        return values
    categories = problem.tree.target_of.shape[1]
    category_of = np.empty(len(values), np.int64)
    category_of[problem.tree.target_of] = np.arange(categories)
    component_of = np.searchsorted(problem.tree.first_target[problem.component_starts], estimates, "right") - 1

    def summed(fit: Fit) -> Floats:
        counted = estimates[fit.converged[component_of]]
        terms = sum_terms(values[counted], fit.results[counted], variances[counted])
        return np.array([np.bincount(category_of[counted], term, categories) for term in terms], np.float64)

    multipliers = SumMultipliers(np.append(table_of, 0))  # the last category is the size, which is no estimate
    if sketch:
        multipliers.advance(summed(sketch(values)))
    while multipliers.advance(summed(fit_to(values + variances * multipliers.values[category_of]))):
        pass
    return values + variances * multipliers.values[category_of]
