"""Weights within their bounds that miss the targets least, and among those are nearest the sample's.

The objective is the relative entropy plus a high price for each unit of miss. It is minimised by a primal-dual
interior-point method with Mehrotra's (1992) predictor and corrector, which takes 10 to 40 steps however the targets
conflict. Without the entropy it is a linear program, whose dual solution proves how small the miss can be.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, expand_runs, sum_runs
from fastpop.kernels.balance.coupling import Coupling, make_coupling, solve_bounded
from fastpop.kernels.balance.elimination import Factor, factorise, make_factor, solve
from fastpop.kernels.balance.primal import Primal, advance_weights, start_weights, step_weights, sum_drifts
from fastpop.kernels.balance.problem import Fit, Problem, bounds_of, empty_fit, targets_of
from fastpop.kernels.balance.slacks import (
    PAIR,
    advance_pairs,
    marginal_cost,
    measure_pairs,
    miss_response,
    recentre_pairs,
    room_response,
    step_miss,
    step_rooms,
)
from fastpop.kernels.balance.tiles import Tiles, copy_weights, lay_tiles, make_tiles
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.vectors import aligned_zeros

PRICE = 30_000.0  # of a unit of miss, beside the entropy: so high that the sample has no say even in a miss's shape
# A unit of miss costs more, the larger the miss is beside its target. Among equal sums of misses, the cheapest then has
# misses in proportion to their targets, which keeps the shape of each table. That surcharge is at most this share of
# the least importance, and stays below every difference that the importances can make, so that it only breaks ties.
SURCHARGE = 1 / 32
SURCHARGE_IN_DIFFERENCES = 0.25
LEAST_SURCHARGE = 1e-7  # a smaller one would be lost in rounding
MOST_PRICE_RISE = 100.0  # the price rises as the surcharge falls, so that the shape still outweighs the sample
ZERO_SCALE = 1e-3  # in grains: stands for a target of 0 in a table that falls short, which is to stay near 0
MAX_STEPS = 150
STEPS_A_CALL = 4  # Ctrl-C is noticed between calls
TO_BOUNDARY = 0.97  # a step takes no value further than this share of the way to 0
MISS_START = 0.3  # times the root of the target: about a miss that chance would give
GAP_REACHED = 3.0  # times the last barrier
DUAL_REACHED = 10.0  # times the last barrier and the component's size
NARROWEST = 1e-6  # of a bound, between it and the other: equal ones would leave the method no interior
PRECISION = 1e-14  # of a weight, for each unit of the largest multiplier


class Accuracy(NamedTuple):
    """By component."""

    tolerances: Floats  # in the units of a result
    last_barriers: Floats  # about the error of a weight, as a share of the weight that it started with
    grains: Floats  # a small count, which stands for a target of 0 where a miss is set beside its target


class Path(NamedTuple):
    """Where the components stand."""

    entropy: float
    price: float
    misses: Array  # (2 * targets) of PAIR: each target's shortfall and excess
    rooms: Array  # (2 * entries) of PAIR: the room above each lower bound, and under each upper one
    step: Floats  # (targets) of the multipliers
    unsolved: Flags  # (components)
    stepping: Flags  # (subzones) the same
    shares: Floats  # (components) of the barrier, in all
    gaps: Floats  # (components) the mean product of a pair, for its share
    barriers: Floats  # (components) what the step aims to bring that to
    lengths: Floats  # (components) of the step


def fit_by_interior_point(
    problem: Problem, accuracy: Accuracy, *, linear: bool = False, short: Flags | None = None
) -> Fit:
    """With ``linear``, the objective is only the sum of the misses, each times its importance.

    ``short`` marks the targets of tables that are known not to add up to their zone's size.
    """
    fit = empty_fit(problem)
    laid = make_tiles(problem)
    lots = problem.lots
    surcharge = _surcharge(problem.targets.importances)
    price = 1.0 if linear else PRICE * min(SURCHARGE / surcharge, MOST_PRICE_RISE)
    counts: Array = np.diff(np.unique(problem.priors.first), append=len(problem.priors.logarithms))
    first_shares = (np.exp(problem.priors.logarithms) + np.repeat(1 / counts, counts)) / 2  # none starts near 0
    by_row = [aligned_zeros(laid.rates.shape) for _ in range(4)]
    by_entry = np.zeros((3, len(lots.low)))
    primal = Primal(*by_row, first_shares, np.zeros(len(fit.results)), *by_entry, np.zeros((2, len(problem.sizes))))  # type: ignore[call-arg]

    target_starts = problem.tree.first_target[problem.component_starts]
    grains = np.repeat(accuracy.grains, np.diff(target_starts))
    misses = _first_misses(problem, grains, price, linear)
    misses["surcharge"] = np.repeat(surcharge / problem.targets.importances, 2)
    if short is not None:
        misses["scale"][np.repeat(short & (problem.targets.values == 0), 2)] *= ZERO_SCALE
    rooms = _first_rooms(problem, first_shares, price)
    shares = sum_runs(problem.sizes, problem.component_starts) + sum_runs(misses["share"], 2 * target_starts)
    if len(rooms):
        shares += np.add.reduceat(rooms["share"], 2 * lots.starts[lots.lot_of[problem.component_starts[:-1]]])
    fit.multipliers[np.isinf(problem.targets.importances) & ~np.isnan(problem.targets.values)] = -price
    unsolved = np.ones(len(shares), bool)
    stepping = np.ones(len(problem.sizes), bool)
    step = np.zeros(len(fit.results))
    by_component = np.zeros((3, len(shares)))
    path = Path(float(not linear), price, misses, rooms, step, unsolved, stepping, shares, *by_component)

    factor = make_factor(problem)
    coupling = make_coupling(problem)
    for taken in range(0, MAX_STEPS + STEPS_A_CALL, STEPS_A_CALL):
        interior_steps(problem, accuracy, taken, path, primal, (laid, factor, coupling), fit)
        if not unsolved.any():
            break
    return fit


def _surcharge(importances: Floats) -> float:
    """Stay below what one miss can differ from another, from two others, or from several of one other."""
    distinct = np.unique(importances[np.isfinite(importances)])
    pairs = (distinct[:, None] + distinct).ravel()
    multiples = (distinct[:, None] * np.maximum(np.rint(distinct / distinct[:, None]), 1)).ravel()
    differences = np.abs(distinct[:, None] - np.concatenate([distinct, pairs, multiples]))
    least = differences[differences > LEAST_SURCHARGE].min(initial=np.inf)
    return float(min(SURCHARGE, SURCHARGE_IN_DIFFERENCES * least))


def _first_misses(problem: Problem, grains: Floats, price: float, linear: bool) -> Array:
    values, importances, variances = problem.targets
    priced = ~np.isnan(values) & np.isfinite(importances) & (variances == 0)
    large = np.where(priced, np.maximum(np.abs(values), grains), 1)[:, None]
    misses = np.zeros((len(values), 2), PAIR)
    misses["sign"] = [1, -1]
    misses["limit"] = misses["dual"] = np.where(priced, price * importances, 0)[:, None]
    misses["primal"] = MISS_START * (np.sqrt(large * grains[:, None]) + grains[:, None])
    misses["share"] = misses["primal"] * misses["dual"] / price
    misses["scale"] = np.inf if linear else large
    return misses.ravel()


def _first_rooms(problem: Problem, first_shares: Floats, price: float) -> Array:
    lots = problem.lots
    rooms = np.zeros((len(lots.low), 2), PAIR)
    if len(rooms):
        sizes = np.repeat(np.bincount(lots.lot_of, problem.sizes), np.diff(lots.starts))
        counts = np.diff(lots.starts)
        first_subzones = np.searchsorted(lots.lot_of, np.arange(len(counts)))
        totals = (sizes * first_shares[expand_runs(problem.priors.first[first_subzones], counts)])[:, None]
        rooms["sign"] = [1, -1]
        widening = np.maximum(NARROWEST * lots.low - (lots.high - lots.low), 0) / 2
        rooms["limit"] = np.column_stack([lots.low - widening, np.minimum(lots.high + widening, sizes)])
        rooms["share"] = totals * np.column_stack([lots.low > 0, lots.high < sizes])
        rooms["primal"] = np.maximum(rooms["sign"] * (totals - rooms["limit"]), totals)
        rooms["dual"] = price * rooms["share"] / rooms["primal"]
    return rooms.ravel()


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
    laid, factor, coupling = system
    components = len(path.unsolved)
    if taken == 0:
        lay_tiles(problem, path.unsolved, laid.tiles)
        for tile in laid.tiles:
            start_weights(problem, laid, tile, primal, path.price)
    for steps in range(taken, taken + STEPS_A_CALL):
        for component in range(components):
            _advance(problem, path, component, fit)
        _zero(fit.results)
        _zero(primal.class_totals)
        _zero(primal.class_rates)
        for tile in laid.tiles:
            advance_weights(problem, laid, tile, primal, path.lengths, path.entropy, fit)
        going = False
        for component in range(components):
            if path.unsolved[component]:
                fit.converged[component] = _has_converged(problem, accuracy, path, primal, component, fit)
                path.unsolved[component] = not fit.converged[component] and steps < MAX_STEPS
                going |= path.unsolved[component]
            for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
                path.stepping[subzone] = path.unsolved[component]
        if not going:
            for tile in laid.tiles:
                for lane in range(tile.used):
                    copy_weights(tile, lane, primal.weights, fit)
            return

        for stage in range(2):
            corrects = stage == 1
            _zero(primal.drift_results)
            _zero(primal.class_drifts)
            for tile in laid.tiles:
                sum_drifts(problem, laid, tile, primal, path.barriers, corrects)
            _linearise_targets(problem, path, primal, factor.curvatures, fit)
            _linearise_bounds(path, primal, coupling)
            if not corrects:
                factorise(problem, laid, len(laid.tiles), path.stepping, coupling.give, factor)
            if len(coupling.give):
                solve_bounded(problem, laid, path.stepping, factor, coupling, path.step)
            else:
                solve(problem.tree, path.stepping, factor, path.step, path.step)
            for tile in laid.tiles:
                step_weights(problem, laid, tile, primal, path.step, coupling.shift_steps, corrects)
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
    path.gaps[component] += advance_pairs(path.rooms[2 * first_entry : 2 * end_entry], length)
    for entry in range(first_entry, end_entry):
        fit.shifts[entry] = path.rooms[2 * entry].dual - path.rooms[2 * entry + 1].dual


@helper
def _has_converged(problem: Problem, accuracy: Accuracy, path: Path, primal: Primal, component: int, fit: Fit) -> bool:
    (first, end) = targets_of(problem, component)
    (first_entry, end_entry) = bounds_of(problem, component)
    size = primal_error = dual_error = largest = 0.0
    for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
        size += problem.sizes[subzone]
        path.gaps[component] += primal.by_subzone[0, subzone]
        dual_error += primal.by_subzone[1, subzone]
    path.gaps[component] /= path.shares[component]
    for target in range(first, end):
        multiplier = fit.multipliers[target]
        left = problem.targets.values[target] - fit.results[target] - problem.targets.variances[target] * multiplier
        for miss in path.misses[2 * target : 2 * target + 2]:
            if miss.share > 0:
                left -= miss.sign * miss.primal
                off = marginal_cost(miss)[0] - miss.sign * multiplier - miss.dual
                dual_error += abs(off) * miss_response(miss, multiplier)[1]
        if not math.isnan(left):
            primal_error = max(primal_error, abs(left))
            largest = max(largest, abs(multiplier))
    for side in range(2 * first_entry, 2 * end_entry):
        room = path.rooms[side]
        if room.share > 0:
            primal_error = max(
                primal_error, abs(room.sign * (primal.class_totals[side // 2] - room.limit) - room.primal)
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
    """Set the diagonal that the misses add to the system, and its right-hand side, which goes in the step."""
    values = problem.targets.values
    variances = problem.targets.variances
    for target in range(len(values)):
        multiplier = fit.multipliers[target]
        curvature = variances[target]
        right = values[target] - fit.results[target] - primal.drift_results[target] - variances[target] * multiplier
        for miss in path.misses[2 * target : 2 * target + 2]:
            if miss.share > 0:
                drift, rate = miss_response(miss, multiplier)
                right -= miss.sign * (miss.primal + drift)
                curvature += rate
        controlled = not math.isnan(values[target])
        path.step[target] = right if controlled else 0.0
        curvatures[target] = curvature if controlled else math.inf


@helper
def _linearise_bounds(path: Path, primal: Primal, coupling: Coupling) -> None:
    for entry in range(len(coupling.give)):
        lower_change, lower_stiffness = room_response(path.rooms[2 * entry], primal.class_totals[entry])
        upper_change, upper_stiffness = room_response(path.rooms[2 * entry + 1], primal.class_totals[entry])
        stiffness = lower_stiffness + upper_stiffness
        if stiffness > 0:
            wanted = (lower_stiffness * lower_change + upper_stiffness * upper_change) / stiffness
            coupling.give[entry] = 1 / (1 / stiffness + primal.class_rates[entry])
            coupling.firmness[entry] = coupling.give[entry] * primal.class_rates[entry]
            coupling.excess[entry] = primal.class_drifts[entry] - wanted


@helper
def _step_pairs(path: Path, primal: Primal, coupling: Coupling, fit: Fit) -> None:
    for side in range(len(path.misses)):
        if path.misses[side].share > 0:
            step_miss(path.misses[side], fit.multipliers[side // 2], path.step[side // 2])
    for entry in range(len(coupling.give)):
        shift_step = coupling.shift_steps[entry]
        change = coupling.moves[entry] + primal.class_drifts[entry] + primal.class_rates[entry] * shift_step
        step_rooms(path.rooms[2 * entry], path.rooms[2 * entry + 1], primal.class_totals[entry], change, shift_step)


@helper
def _choose_length(
    problem: Problem, accuracy: Accuracy, path: Path, primal: Primal, component: int, corrects: bool
) -> None:
    """After the predictor, set the barrier by how far that step could go. After the corrector, set the length."""
    if not path.unsolved[component]:
        path.lengths[component] = 0
        return
    (first, end) = targets_of(problem, component)
    (first_entry, end_entry) = bounds_of(problem, component)
    misses = path.misses[2 * first : 2 * end]
    rooms = path.rooms[2 * first_entry : 2 * end_entry]
    miss_fall, miss_cross = measure_pairs(misses)
    room_fall, room_cross = measure_pairs(rooms)
    fall = max(miss_fall, room_fall)
    cross = miss_cross + room_cross
    for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
        fall = max(fall, primal.by_subzone[0, subzone])
        cross += primal.by_subzone[1, subzone]
    if corrects:
        path.lengths[component] = min(1.0, TO_BOUNDARY / fall)
        return
    length = min(1.0, 1 / fall)
    gap = path.gaps[component]
    predicted = (1 - length) * gap + length**2 * cross / path.shares[component]
    barrier = max(gap * min(predicted / gap, 1.0) ** 3, accuracy.last_barriers[component])
    path.barriers[component] = barrier
    recentre_pairs(misses, barrier)
    recentre_pairs(rooms, barrier)
