"""The classical fitters. Iterative proportional fitting (Deming and Stephan 1940) takes many zones' tables at once.

Zones are vector lanes: the innermost loops run over zones, and a lane takes the next zone as soon as its own is
done. A margin within tolerance is left alone, so a sweep that changes nothing has measured the true residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints
from fastpop.kernels.balance.problem import Fit, Problem, bounds_of, run_end
from fastpop.kernels.core.jit import helper, kernel

LARGEST_FACTOR = 1e290  # beyond it the sum is 0, or as good as, and scaling would overflow


class Margins(NamedTuple):
    cells: Ints  # (live cells) flat positions; cells that are 0 in every zone are left out
    entries: Codes  # (margins, live cells) the entry that each cell adds to
    starts: Ints  # (margins + 1) each margin's run of entries
    targets: Floats  # (zones, entries)


class FittedTables(NamedTuple):
    tables: Floats  # (zones, cells)
    sweeps: Ints  # (zones)
    residuals: Floats  # (zones, margins)


@kernel
def fit_tables(
    start: Floats, margins: Margins, tolerances: Floats, max_sweeps: int, lanes: int, found: FittedTables
) -> None:
    """``start`` has a row for each zone, or one row for all."""
    fitted, sweeps, residuals = found
    zones, count = margins.targets.shape
    table = np.zeros((len(margins.cells), lanes))
    targets = np.zeros((count, lanes))
    sums = np.zeros((count, lanes))
    factors = np.ones((count, lanes))
    errors = np.zeros((len(margins.entries), lanes))
    allowed = np.zeros(lanes)
    zone_of = np.full(lanes, -1)
    loaded = done = 0
    while done < zones:
        for lane in range(lanes):
            if zone_of[lane] < 0 and loaded < zones:
                row = start[min(loaded, len(start) - 1)]
                for i in range(len(table)):
                    table[i, lane] = row[margins.cells[i]]
                for entry in range(count):
                    targets[entry, lane] = margins.targets[loaded, entry]
                    factors[entry, lane] = 1
                zone_of[lane] = loaded
                allowed[lane] = tolerances[loaded]
                sweeps[loaded] = 0
                loaded += 1
        for m in range(len(errors)):
            _scale_and_sum(table, factors, margins.entries[m - 1], sums, margins.entries[m])
            _find_factors(targets, sums, margins.starts[m], margins.starts[m + 1], allowed, errors[m], factors)
        for lane in range(lanes):
            zone = zone_of[lane]
            if zone < 0:
                continue
            worst = 0.0
            for m in range(len(errors)):
                residuals[zone, m] = errors[m, lane]
                worst = max(worst, errors[m, lane])
            if worst > allowed[lane]:
                sweeps[zone] += 1
                if sweeps[zone] >= max_sweeps:
                    allowed[lane] = np.inf  # one more sweep, which only measures
            else:
                for i in range(len(table)):
                    fitted[zone, margins.cells[i]] = table[i, lane]
                zone_of[lane] = -1
                done += 1


@helper
def _scale_and_sum(table: Floats, factors: Floats, scaled_by: Codes, sums: Floats, summed_in: Codes) -> None:
    """Apply the last margin's factors and add up the next margin, in one pass."""
    for i in range(len(table)):
        cell = table[i]
        factor = factors[np.uint32(scaled_by[i])]
        total = sums[np.uint32(summed_in[i])]
        for lane in range(len(cell)):
            value = cell[lane] * factor[lane]
            cell[lane] = value
            total[lane] += value


@helper
def _find_factors(
    targets: Floats, sums: Floats, first: int, end: int, allowed: Floats, errors: Array, factors: Floats
) -> None:
    errors[:] = 0
    for entry in range(first, end):
        target = targets[entry]
        total = sums[entry]
        for lane in range(len(errors)):
            error = abs(total[lane] - target[lane])
            errors[lane] = error if error > errors[lane] else errors[lane]
    for entry in range(first, end):
        target = targets[entry]
        total = sums[entry]
        factor = factors[entry]
        for lane in range(len(errors)):
            ratio = target[lane] / total[lane]
            factor[lane] = ratio if (errors[lane] > allowed[lane]) & (ratio < LARGEST_FACTOR) else 1.0
            total[lane] = 0


# Iterative proportional updating (Ye et al. 2009). Where every amount is 0 or 1, it is IPF on sample rows.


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
