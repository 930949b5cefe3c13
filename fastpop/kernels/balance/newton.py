"""The quick fitter, for components whose exact targets can all be met: Newton's method on the dual (7).

Equation numbers and symbols are those of ``docs/mathematics.md``. From a raked start, it takes some four steps.
It knows nothing of bounds, and gives up soon on a component whose targets conflict; ``interior`` solves those.

The components go in step: each round evaluates one trial point of every unsolved component, and those that accept
theirs get a new direction.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Record
from fastpop.kernels.balance.elimination import Factor, factorise, make_factor, solve
from fastpop.kernels.balance.problem import Fit, Problem, empty_fit, targets_of
from fastpop.kernels.balance.raking import Raker
from fastpop.kernels.balance.tiles import (
    Tiles,
    add_class,
    add_to_targets,
    class_product,
    clear,
    copy_weights,
    gather_class,
    gather_columns,
    lay_tiles,
    make_tiles,
)
from fastpop.kernels.core.elementary import log
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.vectors import LANES, exponential, filled, greater, load, store

SWEEPS = 3  # of raking: a fourth saves less than it costs
SKETCH_SWEEPS = 2  # for a sketch, and as many again after it
ANY_RESIDUAL = 1e30  # a tolerance that the first point meets. It is finite, since it multiplies variances of 0
MAX_TRIALS = 40  # several times what a component without a conflict needs
ROUNDS_A_CALL = 10  # Ctrl-C is noticed between calls
LONGEST_STEP = 8.0  # of a multiplier: a longer one can leave a subzone with a single class, and no curvature to go on
RUNAWAY_STEP = 100.0  # a conflict shows as directions this long
MAX_RUNAWAYS = 3  # a poor start can give one or two
SUFFICIENT_DECREASE = 0.01  # Armijo's rule
BACKTRACK = 0.4  # what is left of a step that fails that rule
ROUNDING = 1e-13  # of the objective, for each unit of weight
RIDGE = 0.1  # in tolerances: categories that add up to the same total would make the system singular
ESTIMATE_TOLERANCE = 1e-4  # times σ: an estimate need not be met more nearly, nor than the tolerance times σ
CONTRACTION = 0.7  # a whole step that leaves no more of the residual keeps its factorisation for the next
ZERO_START = 4.0  # a target of 0 would be approached by a factor of e a step, so starts e**4 within the tolerance

LINE_SEARCH = np.dtype(
    (
        np.record,
        [
            ("size", np.float64),  # of the component
            ("tolerance", np.float64),
            ("objective", np.float64),  # at the accepted point
            ("slope", np.float64),
            ("length", np.float64),  # of the step on trial; 0 before the first
            ("residual", np.float64),  # squared, and scaled by the diagonal of the system
            ("is_stale", np.int64),  # the latest factorisation no longer serves
            ("trials", np.int64),
            ("runaways", np.int64),
        ],
    )
)


class Search(NamedTuple):
    """The fit's multipliers are the accepted point."""

    lines: Array  # (components) of LINE_SEARCH
    unsolved: Flags  # (components)
    stepping: Flags  # (subzones) the component needs a new direction
    stale: Flags  # (subzones) and a new factorisation for it
    step: Floats  # (targets)
    trial: Floats  # (targets) multipliers
    potentials: Floats  # (subzones) each subzone's term in the objective


class NewtonFitter:
    """Fits a problem, and then fits it again from there whenever its estimates have been shifted."""

    def __init__(self, problem: Problem, tolerances: Floats) -> None:
        """``tolerances`` are by component, in the units of a result."""
        self.problem = problem
        self.tolerances = tolerances
        self.fit = fit = empty_fit(problem)
        subzones = len(problem.sizes)
        values = problem.targets.values
        lines = np.zeros(len(tolerances), LINE_SEARCH)
        lines["size"] = np.add.reduceat(problem.sizes, problem.component_starts[:-1])
        lines["tolerance"] = tolerances
        starts = log(tolerances / lines["size"]) - ZERO_START
        is_signed = _are_signed(problem)
        zero = (values == 0) & (problem.targets.variances == 0) & ~is_signed
        fit.multipliers[zero] = np.repeat(starts, np.diff(problem.tree.first_target[problem.component_starts]))[zero]
        step, trial = np.zeros((2, len(values)))
        stepping, stale = np.zeros((2, subzones), bool)
        self.search = Search(lines, np.ones(len(lines), bool), stepping, stale, step, trial, np.zeros(subzones))
        self.tiling = make_tiles(problem)
        self.raker = Raker(problem, self.tiling, ~(np.isnan(values) | zero | is_signed))
        self.sweeps_due = SWEEPS
        self.factor = make_factor(problem)

    def sketch(self, values: Floats) -> Fit:
        """Return a raked fit, in which every component counts as converged. It can only come before ``fit_to``."""
        self.sweeps_due = SKETCH_SWEEPS
        fit = self.fit_to(values, np.full(len(self.tolerances), ANY_RESIDUAL))
        sketch = fit._replace(converged=fit.converged.copy())

        self.sweeps_due = SKETCH_SWEEPS
        fit.converged[:] = False
        self.search.unsolved[:] = True
        self.search.lines["residual"] = 0  # so that the first step factorises
        return sketch

    def fit_to(self, values: Floats, tolerances: Floats | None = None) -> Fit:
        """The ``tolerances`` may be wider for once. A component that has been given up stays so."""
        problem = self.problem._replace(targets=self.problem.targets._replace(values=values))
        if self.sweeps_due:
            self.raker.sweep(problem, self.fit.multipliers, self.sweeps_due)
            self.sweeps_due = 0
        search = self.search
        search.lines["tolerance"] = self.tolerances if tolerances is None else np.maximum(tolerances, self.tolerances)
        solved = self.fit.converged.copy()
        search.unsolved[solved] = True
        self.fit.converged[:] = False
        # As after a whole step from far away, so that the point is accepted and its factorisation kept.
        search.step[:] = 0
        for field, value in (("objective", math.inf), ("residual", math.inf), ("length", 1), ("trials", 0)):
            search.lines[field][solved] = value
        is_evaluated = bool(solved.any())
        while search.unsolved.any():
            newton_rounds(problem, search, self.tiling, self.factor, self.fit, is_evaluated)
            is_evaluated = False
        return self.fit


def _are_signed(problem: Problem) -> Flags:
    """Mark the targets that some class takes away from. Weights can meet a 0 there without being 0."""
    incidence = problem.incidence
    is_signed = np.zeros(len(problem.targets.values), bool)
    categories = np.isin(incidence.column_of, incidence.columns[incidence.amounts < 0])
    is_signed[problem.tree.target_of[:, categories]] = True
    return is_signed


@kernel
def newton_rounds(
    problem: Problem, search: Search, tiling: Tiles, factor: Factor, fit: Fit, is_evaluated: bool
) -> None:
    """Take the search some rounds further. With ``is_evaluated``, the fit has the first point's weights and results."""
    unsolved = search.unsolved
    stepping = search.stepping
    starts = problem.component_starts
    for turn in range(ROUNDS_A_CALL):
        is_new = turn > 0 or not is_evaluated
        count = lay_tiles(problem, unsolved, tiling.tiles) * is_new
        for component in range(len(unsolved)):
            first, end = targets_of(problem, component)
            if unsolved[component] and is_new:
                for target in range(first, end):
                    search.trial[target] = (
                        fit.multipliers[target] + search.lines[component].length * search.step[target]
                    )
                    fit.results[target] = 0
        for index in range(count):
            _evaluate(problem, tiling, tiling.tiles[index], search, fit.results)
        for component in range(len(unsolved)):
            steps = unsolved[component] and _judge(problem, search, component, factor.curvatures, fit)
            for subzone in range(starts[component], starts[component + 1]):
                stepping[subzone] = steps
                search.stale[subzone] = steps and search.lines[component].is_stale
        for index in range(count):
            tile = tiling.tiles[index]
            for lane in range(tile.used):
                if fit.converged[tile.components[lane]]:
                    copy_weights(tile, lane, tiling.scalings, fit)
        factorise(problem, tiling, count, search.stale, search.step[:0], factor)
        solve(problem.tree, stepping, factor, search.step, search.step)
        for component in range(len(unsolved)):
            if stepping[starts[component]]:
                _aim(problem, search, component, fit)


@helper
def _evaluate(problem: Problem, tiling: Tiles, tile: Record, search: Search, results: Floats) -> None:
    """Set a tile's weights as in (7), which are also the scalings D, and add up their results."""
    weights = tiling.scalings
    lanes = tiling.lanes
    log_priors = problem.priors.logarithms
    gather_columns(problem, tile, search.trial, tiling.by_column)
    top = filled(-math.inf)
    for offset in range(tile.classes):
        logits = class_product(problem.incidence, tile.first_class + offset, tiling.by_column)
        logits += gather_class(tile.priors, log_priors, offset, lanes)
        store(logits, weights, tile.first_row + offset)
        top = greater(top, logits)
    mass = filled(0.0)
    for row in range(tile.first_row, tile.first_row + tile.classes):
        weight = exponential(load(weights, row) - top)
        store(weight, weights, row)
        mass += weight

    store(top, tiling.sums, 0)
    store(mass, lanes, 0)
    for lane in range(LANES):
        subzone = tile.subzones[lane]
        lane_top = tiling.sums[0, lane]
        lane_mass = lanes[lane]
        size = problem.sizes[subzone]
        if lane >= tile.used:
            lanes[lane] = 0
        elif math.isnan(problem.targets.values[problem.tree.target_of[subzone, -1]]):  # the subzone's size is free
            lanes[lane] = size * math.exp(lane_top)
            search.potentials[subzone] = lanes[lane] * lane_mass
        else:
            lanes[lane] = size / lane_mass
            search.potentials[subzone] = size * (lane_top + math.log(lane_mass))

    scales = load(lanes, 0)
    clear(tiling.sums)
    for offset in range(tile.classes):
        weight = load(weights, tile.first_row + offset) * scales
        store(weight, weights, tile.first_row + offset)
        add_class(problem.incidence, tile.first_class + offset, weight, tiling.sums)
    add_to_targets(problem, tile, tiling.sums, results)


@helper
def _judge(problem: Problem, search: Search, component: int, curvatures: Floats, fit: Fit) -> bool:
    """Accept the trial point or shorten the step. Tell whether a new direction is needed, and set up its system."""
    line = search.lines[component]
    (values, importances, variances) = problem.targets
    first, end = targets_of(problem, component)
    line.trials += 1
    search.unsolved[component] = line.trials < MAX_TRIALS
    objective = 0.0
    for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
        objective += search.potentials[subzone]
    for target in range(first, end):
        multiplier = search.trial[target]
        if multiplier != 0:
            objective += multiplier * (0.5 * variances[target] * multiplier - values[target])
    enough = SUFFICIENT_DECREASE * line.length * line.slope + ROUNDING * (line.size + abs(objective))
    if line.length > 0 and not objective - line.objective <= enough:
        line.length *= BACKTRACK
        return False

    line.objective = objective
    converged = True
    residual = 0.0
    for target in range(first, end):
        fit.multipliers[target] = search.trial[target]
        search.step[target] = 0
        if math.isnan(values[target]):
            curvatures[target] = math.inf
        elif math.isinf(importances[target]):
            curvatures[target] = 0
        else:
            search.step[target] = values[target] - fit.results[target] - variances[target] * search.trial[target]
            curvatures[target] = variances[target] + RIDGE * line.tolerance
            of_estimate = max(line.tolerance, ESTIMATE_TOLERANCE) * math.sqrt(variances[target])
            converged &= abs(search.step[target]) <= max(line.tolerance, of_estimate)
            residual += search.step[target] ** 2 / (abs(fit.results[target]) + curvatures[target])
    line.is_stale = line.length < 1 or not residual < CONTRACTION**2 * line.residual
    line.residual = residual
    fit.converged[component] = converged
    search.unsolved[component] &= not converged
    return bool(search.unsolved[component])


@helper
def _aim(problem: Problem, search: Search, component: int, fit: Fit) -> None:
    """Take over the new direction, and choose the first length to try."""
    line = search.lines[component]
    (values, importances, variances) = problem.targets
    first, end = targets_of(problem, component)
    longest = 0.0
    line.slope = 0
    for target in range(first, end):
        if math.isinf(importances[target]):  # scaling the weights takes the place of this step
            search.step[target] = 0
        step = search.step[target]
        if step != 0:
            line.slope += step * (fit.results[target] - values[target] + variances[target] * fit.multipliers[target])
            longest = max(longest, abs(step))
    line.length = min(1.0, LONGEST_STEP / longest)
    line.runaways += not longest < RUNAWAY_STEP
    search.unsolved[component] = line.runaways < MAX_RUNAWAYS
