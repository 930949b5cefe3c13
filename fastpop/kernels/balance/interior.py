"""Solves the program (2) to (6) of ``docs/mathematics.md`` by a primal-dual interior-point method.

Equation numbers and symbols are that page's. Each step solves the Newton system (14) twice, for Mehrotra's (1992)
predictor and corrector (17), and 10 to 40 steps suffice however the targets conflict. Without the entropy the program
is linear, and its multipliers prove the floor (24).
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, expand_runs, sum_runs
from fastpop.kernels.balance.elimination import (
    Coupling,
    Factor,
    factorise,
    make_coupling,
    make_factor,
    solve,
    solve_bounded,
)
from fastpop.kernels.balance.problem import Fit, Problem, bounds_of, empty_fit, targets_of
from fastpop.kernels.balance.tiles import Tiles, copy_weights, lay_tiles, make_tiles
from fastpop.kernels.balance.variables import (
    PAIR,
    Primal,
    advance_pairs,
    advance_weights,
    marginal_cost,
    measure_pairs,
    miss_response,
    recentre_pairs,
    slack_response,
    start_weights,
    step_miss,
    step_slacks,
    step_weights,
    sum_free_steps,
)
from fastpop.kernels.core.elementary import exp
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.vectors import aligned_zeros

PRICE = 30_000.0  # P of (4): so high, beside the entropy, that the sample has no say even in a miss's shape
# A unit of miss costs more, the larger the miss is beside its target. Among equal sums of misses, the cheapest then has
# misses in proportion to their targets, which keeps the shape of each table. That surcharge, ε of (4), is at most this
# fraction of the least importance, and of every difference that the importances can make, so that it only breaks ties.
SURCHARGE = 1 / 32
SURCHARGE_IN_DIFFERENCES = 0.25
LEAST_SURCHARGE = 1e-7  # a smaller one would be lost in rounding
MOST_PRICE_RISE = 100.0  # the price rises as the surcharge falls, so that the shape still outweighs the sample
ZERO_SCALE = 1e-3  # in small counts: stands for a target of 0 in a table that falls short, which is to stay near 0
MAX_STEPS = 150  # several times what any case has needed; beyond it the fit is reported as stalled
STEPS_A_CALL = 4  # Ctrl-C is noticed between calls
TO_BOUNDARY = 0.97  # a step takes no value further than this fraction of the way to 0
MISS_START = 0.3  # times the root of the target: about a miss that chance would give
GAP_REACHED = 3.0  # times the last barrier
DUAL_REACHED = 10.0  # times the last barrier and the component's size
NARROWEST = 1e-6  # of a bound, between it and the other: equal ones would leave the method no interior
PRECISION = 1e-14  # of a weight, for each unit of the largest multiplier


class Accuracy(NamedTuple):
    """By component: when to stop, as in (19)."""

    tolerances: Floats  # of the primal residual, in the units of a result
    last_barriers: Floats  # the least μ: about the error of a weight, relative to the weight that it started with
    small_counts: Floats  # 1, or less for tiny weights: stands for a target of 0 in κ of (4)


class Path(NamedTuple):
    """Where the components stand on the central path (10)."""

    entropy: float  # θ: 1, or 0 for the linear program
    price: float  # P
    misses: Array  # (2 * targets) of PAIR: u and v
    slacks: Array  # (2 * entries) of PAIR: f and g
    step: Floats  # (targets) Δy
    unsolved: Flags  # (components)
    stepping: Flags  # (subzones) the same
    barrier_weights: Floats  # (components) the sum of ω
    gaps: Floats  # (components) the duality gap over that sum
    barriers: Floats  # (components) μ
    lengths: Floats  # (components) of the step (18)


class Iterate(NamedTuple):
    """The arguments that ``interior_steps`` changes."""

    path: Path
    primal: Primal
    system: tuple[Tiles, Factor, Coupling]
    fit: Fit


def fit_by_interior_point(
    problem: Problem, accuracy: Accuracy, *, linear: bool = False, short: Flags | None = None
) -> Fit:
    """With ``linear``, the objective is only the sum of the misses, each times its importance.

    ``short`` marks the targets of tables that are known not to add up to their zone's size.
    """
    iterate = starting_point(problem, accuracy, linear, short)
    for taken in range(0, MAX_STEPS + STEPS_A_CALL, STEPS_A_CALL):
        interior_steps(problem, accuracy, taken, *iterate)
        if not iterate.path.unsolved.any():
            break
    return iterate.fit


def starting_point(problem: Problem, accuracy: Accuracy, linear: bool, short: Flags | None) -> Iterate:
    """Every pair's ω is its first product over P, so the start is on the central path (10) at μ = P."""
    fit = empty_fit(problem)
    tiling = make_tiles(problem)
    lots = problem.lots
    surcharge = _surcharge(problem.targets.importances)
    price = 1.0 if linear else PRICE * min(SURCHARGE / surcharge, MOST_PRICE_RISE)
    counts: Array = np.diff(np.unique(problem.priors.first), append=len(problem.priors.logarithms))
    start_fractions = (exp(problem.priors.logarithms) + np.repeat(1 / counts, counts)) / 2  # none starts near 0
    by_row = [aligned_zeros(tiling.scalings.shape) for _ in range(4)]
    by_entry = np.zeros((3, len(lots.low)))
    primal = Primal(*by_row, start_fractions, np.zeros(len(fit.results)), *by_entry, np.zeros((2, len(problem.sizes))))  # type: ignore[call-arg]

    target_starts = problem.tree.first_target[problem.component_starts]
    small_counts = np.repeat(accuracy.small_counts, np.diff(target_starts))
    misses = _first_misses(problem, small_counts, price, linear)
    misses["surcharge"] = np.repeat(surcharge / problem.targets.importances, 2)
    if short is not None:
        misses["scale"][np.repeat(short & (problem.targets.values == 0), 2)] *= ZERO_SCALE
    slacks = _first_slacks(problem, start_fractions, price)
    barrier_weights = sum_runs(problem.sizes, problem.component_starts) + sum_runs(
        misses["barrier_weight"], 2 * target_starts
    )
    if len(slacks):
        barrier_weights += np.add.reduceat(
            slacks["barrier_weight"], 2 * lots.starts[lots.lot_of[problem.component_starts[:-1]]]
        )
    fit.multipliers[np.isinf(problem.targets.importances) & ~np.isnan(problem.targets.values)] = -price
    unsolved = np.ones(len(barrier_weights), bool)
    stepping = np.ones(len(problem.sizes), bool)
    step = np.zeros(len(fit.results))
    by_component = np.zeros((3, len(barrier_weights)))
    path = Path(float(not linear), price, misses, slacks, step, unsolved, stepping, barrier_weights, *by_component)

    return Iterate(path, primal, (tiling, make_factor(problem), make_coupling(problem)), fit)


def _surcharge(importances: Floats) -> float:
    """Stay below what one miss can differ from another, from two others, or from several of one other."""
    distinct = np.unique(importances[np.isfinite(importances)])
    pairs = (distinct[:, None] + distinct).ravel()
    multiples = (distinct[:, None] * np.maximum(np.rint(distinct / distinct[:, None]), 1)).ravel()
    differences = np.abs(distinct[:, None] - np.concatenate([distinct, pairs, multiples]))
    least = differences[differences > LEAST_SURCHARGE].min(initial=np.inf)
    return float(min(SURCHARGE, SURCHARGE_IN_DIFFERENCES * least))


def _first_misses(problem: Problem, small_counts: Floats, price: float, linear: bool) -> Array:
    values, importances, variances = problem.targets
    priced = ~np.isnan(values) & np.isfinite(importances) & (variances == 0)
    large = np.where(priced, np.maximum(np.abs(values), small_counts), 1)[:, None]
    misses = np.zeros((len(values), 2), PAIR)
    misses["sign"] = [1, -1]
    misses["limit"] = misses["dual"] = np.where(priced, price * importances, 0)[:, None]
    misses["primal"] = MISS_START * (np.sqrt(large * small_counts[:, None]) + small_counts[:, None])
    misses["barrier_weight"] = misses["primal"] * misses["dual"] / price
    misses["scale"] = np.inf if linear else large
    return misses.ravel()


def _first_slacks(problem: Problem, start_fractions: Floats, price: float) -> Array:
    lots = problem.lots
    slacks = np.zeros((len(lots.low), 2), PAIR)
    if len(slacks):
        sizes = np.repeat(np.bincount(lots.lot_of, problem.sizes), np.diff(lots.starts))
        counts = np.diff(lots.starts)
        first_subzones = np.searchsorted(lots.lot_of, np.arange(len(counts)))
        totals = (sizes * start_fractions[expand_runs(problem.priors.first[first_subzones], counts)])[:, None]
        slacks["sign"] = [1, -1]
        widening = np.maximum(NARROWEST * lots.low - (lots.high - lots.low), 0) / 2
        slacks["limit"] = np.column_stack([lots.low - widening, np.minimum(lots.high + widening, sizes)])
        slacks["barrier_weight"] = totals * np.column_stack([lots.low > 0, lots.high < sizes])
        slacks["primal"] = np.maximum(slacks["sign"] * (totals - slacks["limit"]), totals)
        slacks["dual"] = price * slacks["barrier_weight"] / slacks["primal"]
    return slacks.ravel()


@kernel
def interior_steps(
    problem: Problem,
    accuracy: Accuracy,
    taken: int,
    path: Path,
    primal: Primal,
    system: tuple[Tiles, Factor, Coupling],
    fit: Fit,
) -> None:
    """Go on from ``taken`` steps. The fit's weights are filled in once every component has ended."""
    tiling, factor, coupling = system
    components = len(path.unsolved)
    if taken == 0:
        lay_tiles(problem, path.unsolved, tiling.tiles)
        for tile in tiling.tiles:
            start_weights(problem, tiling, tile, primal, path.price)
    for steps in range(taken, taken + STEPS_A_CALL):
        for component in range(components):
            _advance(problem, path, component, fit)
        _zero(fit.results)
        _zero(primal.class_totals)
        _zero(primal.class_scalings)
        for tile in tiling.tiles:
            advance_weights(problem, tiling, tile, primal, path.lengths, path.entropy, fit)
        going = False
        for component in range(components):
            if path.unsolved[component]:
                fit.converged[component] = _has_converged(problem, accuracy, path, primal, component, fit)
                path.unsolved[component] = not fit.converged[component] and steps < MAX_STEPS
                going |= path.unsolved[component]
            for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
                path.stepping[subzone] = path.unsolved[component]
        if not going:
            for tile in tiling.tiles:
                for lane in range(tile.used):
                    copy_weights(tile, lane, primal.weights, fit)
            return

        for stage in range(2):
            corrects = stage == 1
            _zero(primal.free_results)
            _zero(primal.class_free_steps)
            for tile in tiling.tiles:
                sum_free_steps(problem, tiling, tile, primal, path.barriers, corrects)
            _linearise_targets(problem, path, primal, factor.curvatures, fit)
            _linearise_bounds(path, primal, coupling)
            if not corrects:
                factorise(problem, tiling, len(tiling.tiles), path.stepping, coupling.bound_inverses, factor)
            if len(coupling.bound_inverses):
                solve_bounded(problem, tiling, path.stepping, factor, coupling, path.step)
            else:
                solve(problem.tree, path.stepping, factor, path.step, path.step)
            for tile in tiling.tiles:
                step_weights(problem, tiling, tile, primal, path.step, coupling.bound_steps, corrects)
            _step_pairs(path, primal, coupling, fit)
            for component in range(components):
                _choose_length(problem, accuracy, path, primal, component, corrects)


@helper
def _zero(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0


@helper
def _advance(problem: Problem, path: Path, component: int, fit: Fit) -> None:
    """Take the step in all but the weights."""
    if not path.unsolved[component]:
        return
    (first, end) = targets_of(problem, component)
    (first_entry, end_entry) = bounds_of(problem, component)
    length = path.lengths[component]
    for target in range(first, end):
        fit.multipliers[target] += length * path.step[target]
    path.gaps[component] = advance_pairs(path.misses[2 * first : 2 * end], length)
    path.gaps[component] += advance_pairs(path.slacks[2 * first_entry : 2 * end_entry], length)
    for entry in range(first_entry, end_entry):
        fit.bound_multipliers[entry] = path.slacks[2 * entry].dual - path.slacks[2 * entry + 1].dual


@helper
def _has_converged(problem: Problem, accuracy: Accuracy, path: Path, primal: Primal, component: int, fit: Fit) -> bool:
    """The three tests of (19)."""
    (first, end) = targets_of(problem, component)
    (first_entry, end_entry) = bounds_of(problem, component)
    size = primal_error = dual_error = largest = 0.0
    for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
        size += problem.sizes[subzone]
        path.gaps[component] += primal.by_subzone[0, subzone]
        dual_error += primal.by_subzone[1, subzone]
    path.gaps[component] /= path.barrier_weights[component]
    for target in range(first, end):
        multiplier = fit.multipliers[target]
        left = problem.targets.values[target] - fit.results[target] - problem.targets.variances[target] * multiplier
        for miss in path.misses[2 * target : 2 * target + 2]:
            if miss.barrier_weight > 0:
                left -= miss.sign * miss.primal
                off = marginal_cost(miss)[0] - miss.sign * multiplier - miss.dual
                dual_error += abs(off) * miss_response(miss, multiplier)[1]
        if not math.isnan(left):
            primal_error = max(primal_error, abs(left))
            largest = max(largest, abs(multiplier))
    for side in range(2 * first_entry, 2 * end_entry):
        slack = path.slacks[side]
        if slack.barrier_weight > 0:
            primal_error = max(
                primal_error, abs(slack.sign * (primal.class_totals[side // 2] - slack.limit) - slack.primal)
            )
    noise = PRECISION * largest * size
    last_barrier = accuracy.last_barriers[component]
    return bool(
        path.gaps[component] <= GAP_REACHED * last_barrier
        and primal_error <= accuracy.tolerances[component] + noise
        and dual_error * path.entropy <= DUAL_REACHED * last_barrier * size + noise
    )


@helper
def _linearise_targets(problem: Problem, path: Path, primal: Primal, curvatures: Floats, fit: Fit) -> None:
    """Set C of (14), and its right-hand side ρ, which goes in the step."""
    values = problem.targets.values
    variances = problem.targets.variances
    for target in range(len(values)):
        multiplier = fit.multipliers[target]
        curvature = variances[target]
        right = values[target] - fit.results[target] - primal.free_results[target] - variances[target] * multiplier
        for miss in path.misses[2 * target : 2 * target + 2]:
            if miss.barrier_weight > 0:
                free_step, scaling = miss_response(miss, multiplier)
                right -= miss.sign * (miss.primal + free_step)
                curvature += scaling
        controlled = not math.isnan(values[target])
        path.step[target] = right if controlled else 0.0
        curvatures[target] = curvature if controlled else math.inf


@helper
def _linearise_bounds(path: Path, primal: Primal, coupling: Coupling) -> None:
    """Set e of (14), and G of (15), from K and j of (13)."""
    for entry in range(len(coupling.bound_inverses)):
        lower_change, lower_scaling = slack_response(path.slacks[2 * entry], primal.class_totals[entry])
        upper_change, upper_scaling = slack_response(path.slacks[2 * entry + 1], primal.class_totals[entry])
        bound_scaling = lower_scaling + upper_scaling
        if bound_scaling > 0:
            wanted = (lower_scaling * lower_change + upper_scaling * upper_change) / bound_scaling
            coupling.bound_inverses[entry] = 1 / (1 / bound_scaling + primal.class_scalings[entry])
            coupling.activities[entry] = coupling.bound_inverses[entry] * primal.class_scalings[entry]
            coupling.bound_residuals[entry] = primal.class_free_steps[entry] - wanted


@helper
def _step_pairs(path: Path, primal: Primal, coupling: Coupling, fit: Fit) -> None:
    """Substitute Δy and Δh back into (12) and (13)."""
    for side in range(len(path.misses)):
        if path.misses[side].barrier_weight > 0:
            step_miss(path.misses[side], fit.multipliers[side // 2], path.step[side // 2])
    for entry in range(len(coupling.bound_inverses)):
        bound_step = coupling.bound_steps[entry]
        change = (
            coupling.cross_terms[entry] + primal.class_free_steps[entry] + primal.class_scalings[entry] * bound_step
        )
        step_slacks(path.slacks[2 * entry], path.slacks[2 * entry + 1], primal.class_totals[entry], change, bound_step)


@helper
def _choose_length(
    problem: Problem, accuracy: Accuracy, path: Path, primal: Primal, component: int, corrects: bool
) -> None:
    """After the predictor, set the barrier (17) by how far that step could go. After the corrector, set (18)."""
    if not path.unsolved[component]:
        path.lengths[component] = 0
        return
    (first, end) = targets_of(problem, component)
    (first_entry, end_entry) = bounds_of(problem, component)
    misses = path.misses[2 * first : 2 * end]
    slacks = path.slacks[2 * first_entry : 2 * end_entry]
    miss_fall, miss_cross = measure_pairs(misses)
    slack_fall, slack_cross = measure_pairs(slacks)
    fall = max(miss_fall, slack_fall)
    cross = miss_cross + slack_cross
    for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
        fall = max(fall, primal.by_subzone[0, subzone])
        cross += primal.by_subzone[1, subzone]
    if corrects:
        path.lengths[component] = min(1.0, TO_BOUNDARY / fall)
        return
    length = min(1.0, 1 / fall)
    gap = path.gaps[component]
    predicted = (1 - length) * gap + length**2 * cross / path.barrier_weights[component]
    barrier = max(gap * min(predicted / gap, 1.0) ** 3, accuracy.last_barriers[component])
    path.barriers[component] = barrier
    recentre_pairs(misses, barrier)
    recentre_pairs(slacks, barrier)
