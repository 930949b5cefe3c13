"""Holds each category's estimates to their sum, so that misses within the margins do not add up.

A survey's margin grows with its figure. A fit that weighs cells by their margins alone lets the large figures give way
and holds the small ones, so the misses of all zones have one sign. A target for the sum mends that. It would tie the
zones together, but its multiplier u acts only by shifting each estimate to t + σ² u. So the zones are fitted one by one
as before, and u is found in a few rounds around any fitter. This is (29) of ``docs/mathematics.md``.
"""

import math
from collections.abc import Callable

import numpy as np

from fastpop.arrays import TINIEST, Array, Floats, Ints, plain
from fastpop.kernels.balance.problem import VARIANCE_SCALE, Fit, Problem
from fastpop.kernels.core.jit import kernel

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


def sum_terms(values: Floats, results: Floats, variances: Floats, sum_of: Array, sums: int) -> Floats:
    """Return each sum's value, shortfall, variance and curvature, as (4, sums). A target's ``sum_of`` may be -1."""
    terms = np.zeros((4, sums))
    by_target = (plain(array, np.float64).ravel() for array in (values, results, variances))
    add_sum_terms(*by_target, plain(sum_of, np.int64).ravel(), terms)  # type: ignore[call-arg]
    return terms


@kernel
def add_sum_terms(values: Floats, results: Floats, variances: Floats, sum_of: Ints, terms: Floats) -> None:
    """The margin of a 0 says how many could have been overlooked in one zone. Those of many zones do not add up, or a
    rare group could be several times too large.
    """
    for target, sum_ in enumerate(sum_of):
        value = values[target]
        variance = variances[target]
        if sum_ >= 0 and variance > 0 and not math.isnan(value):
            response = CLUSTERING * abs(results[target])
            terms[0, sum_] += value
            terms[1, sum_] += value - results[target]
            terms[2, sum_] += variance * (value != 0)
            terms[3, sum_] += variance * response / (variance + response)


class SumMultipliers:
    """The multiplier u of each of some sums."""

    def __init__(self, table_of: Ints) -> None:
        """``table_of`` numbers the sums by the table that they are of."""
        self.values = np.zeros(len(table_of))
        self._table_of = table_of
        self._shortfalls = np.full(len(table_of), np.inf)
        self._rounds = 0

    def advance(self, terms: Floats) -> bool:
        """Take a fit's ``sum_terms``. Move u, and tell whether it is worth another round.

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
    if not ((variances > 0) & ~np.isnan(values)).any():
        return values
    categories = problem.tree.target_of.shape[1]
    category_of = np.empty(len(values), np.int64)
    category_of[problem.tree.target_of] = np.arange(categories)
    by_component = np.diff(problem.tree.first_target[problem.component_starts])

    def summed(fit: Fit) -> Floats:
        sum_of = (
            category_of if fit.converged.all() else np.where(np.repeat(fit.converged, by_component), category_of, -1)
        )
        return sum_terms(values, fit.results, variances, sum_of, categories)

    multipliers = SumMultipliers(np.append(table_of, 0))  # the last category is the size, which is no estimate
    if sketch:
        multipliers.advance(summed(sketch(values)))
    while multipliers.advance(summed(fit_to(values + variances * multipliers.values[category_of]))):
        pass
    return values + variances * multipliers.values[category_of]
