"""The interior-point method's variables and their steps. First come the weights x of one tile, and their duals s.

Equation numbers and symbols are those of ``docs/mathematics.md``.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Record
from fastpop.kernels.balance.problem import Fit, Problem
from fastpop.kernels.balance.tiles import (
    Tiles,
    add_class,
    add_to_entries,
    add_to_targets,
    class_product,
    clear,
    gather_class,
    gather_columns,
    gather_lanes,
)
from fastpop.kernels.core.jit import helper, inlined
from fastpop.kernels.core.vectors import LANES, Vector, filled, greater, lesser, load, logarithm, store


class Primal(NamedTuple):
    """Rows are those of the tiles' scalings."""

    weights: Floats  # (rows, LANES) x
    duals: Floats  # (rows, LANES) s
    free_steps: Floats  # (rows, LANES) d of (11); after the corrector, Δx
    centrings: Floats  # (rows, LANES) τ; after the corrector, Δs
    start_fractions: Floats  # (priors) the first weights over the subzone's size. Times that size they are ω
    free_results: Floats  # (targets) A d
    class_totals: Floats  # (entries) B x, under bounds
    class_scalings: Floats  # (entries) B D Bᵀ
    class_free_steps: Floats  # (entries) B d
    by_subzone: Floats  # (2, subzones) what the latest pass found


@helper
def start_weights(problem: Problem, tiling: Tiles, tile: Record, primal: Primal, dual: float) -> None:
    sizes = gather_lanes(tile.subzones, problem.sizes, tiling.lanes)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        store(sizes * gather_class(tile.priors, primal.start_fractions, offset, tiling.lanes), primal.weights, row)
        store(filled(dual), primal.duals, row)


@helper
def advance_weights(
    problem: Problem, tiling: Tiles, tile: Record, primal: Primal, lengths: Floats, entropy: float, fit: Fit
) -> None:
    """Take the step, of ``lengths`` by component, and there set D and d of (11), with τ = 0. ``entropy`` is θ.

    Finds each subzone's sum of x s, and of D times the residual of (8).
    """
    incidence = problem.incidence
    lanes = tiling.lanes
    length = gather_lanes(tile.components, lengths, lanes)
    log_sizes = logarithm(gather_lanes(tile.subzones, problem.sizes, lanes))
    in_use = _in_use(tile, lanes)
    gather_columns(problem, tile, fit.multipliers, tiling.by_column)
    clear(tiling.sums)
    gap = filled(0.0)
    error = filled(0.0)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        weight = load(primal.weights, row) + load(primal.free_steps, row) * length
        dual = load(primal.duals, row) + load(primal.centrings, row) * length
        log_prior = gather_class(tile.priors, problem.priors.logarithms, offset, lanes) + log_sizes
        descent = class_product(incidence, tile.first_class + offset, tiling.by_column)
        descent -= (logarithm(weight) - log_prior) * entropy
        scaling = weight / (dual + entropy) * in_use
        if len(fit.bound_multipliers):
            descent += gather_class(tile.entries, fit.bound_multipliers, offset, lanes)
            add_to_entries(weight * in_use, tile, primal.class_totals, offset, lanes)
            add_to_entries(scaling, tile, primal.class_scalings, offset, lanes)
        store(weight, primal.weights, row)
        store(dual, primal.duals, row)
        store(scaling, tiling.scalings, row)
        store(scaling * descent, primal.free_steps, row)
        store(filled(0.0), primal.centrings, row)
        add_class(incidence, tile.first_class + offset, weight, tiling.sums)
        off = (descent + dual) * scaling
        gap += weight * dual
        error += greater(off, off * -1.0)
    add_to_targets(problem, tile, tiling.sums, fit.results)
    _note(tile, gap, primal.by_subzone[0], lanes)
    _note(tile, error, primal.by_subzone[1], lanes)


@helper
def sum_free_steps(
    problem: Problem, tiling: Tiles, tile: Record, primal: Primal, barriers: Floats, recentre: bool
) -> None:
    """Set A d and B d. To ``recentre`` is to add μ ω to each τ first, which completes the corrector's (17)."""
    lanes = tiling.lanes
    centre = gather_lanes(tile.components, barriers, lanes) * gather_lanes(tile.subzones, problem.sizes, lanes)
    clear(tiling.sums)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        free_step = load(primal.free_steps, row)
        if recentre:
            centring = load(primal.centrings, row) + centre * gather_class(
                tile.priors, primal.start_fractions, offset, lanes
            )
            free_step += load(tiling.scalings, row) * centring / load(primal.weights, row)
            store(centring, primal.centrings, row)
            store(free_step, primal.free_steps, row)
        add_class(problem.incidence, tile.first_class + offset, free_step, tiling.sums)
        if len(primal.class_free_steps):
            add_to_entries(free_step, tile, primal.class_free_steps, offset, lanes)
    add_to_targets(problem, tile, tiling.sums, primal.free_results)


@helper
def step_weights(
    problem: Problem, tiling: Tiles, tile: Record, primal: Primal, step: Floats, bound_steps: Floats, final: bool
) -> None:
    """Find Δx and Δs of (11). Keep them if ``final``, or else set τ = -Δx Δs for the corrector (17).

    Finds each subzone's steepest fall of a value, relative to itself, and its sum of Δx Δs.
    """
    lanes = tiling.lanes
    gather_columns(problem, tile, step, tiling.by_column)
    least = filled(0.0)
    cross = filled(0.0)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        weight = load(primal.weights, row)
        dual = load(primal.duals, row)
        descent = class_product(problem.incidence, tile.first_class + offset, tiling.by_column)
        if len(bound_steps):
            descent += gather_class(tile.entries, bound_steps, offset, lanes)
        weight_step = load(tiling.scalings, row) * descent + load(primal.free_steps, row)
        inverse = filled(1.0) / (weight * dual)
        weight_growth = weight_step * dual * inverse
        dual_growth = load(primal.centrings, row) * inverse - weight_growth - 1.0
        dual_step = dual * dual_growth
        least = lesser(least, lesser(weight_growth, dual_growth))
        cross += weight_step * dual_step
        if final:
            store(weight_step, primal.free_steps, row)
        store(dual_step if final else weight_step * dual_step * -1.0, primal.centrings, row)
    _note(tile, least * -1.0, primal.by_subzone[0], lanes)
    _note(tile, cross, primal.by_subzone[1], lanes)


@inlined
def _in_use(tile: Record, lanes: Floats) -> Vector:
    for lane in range(LANES):
        lanes[lane] = lane < tile.used
    return load(lanes, 0)


@inlined
def _note(tile: Record, vector: Vector, by_subzone: Floats, lanes: Floats) -> None:
    store(vector, lanes, 0)
    for lane in range(tile.used):
        by_subzone[tile.subzones[lane]] = lanes[lane]


# The interior-point method's variables for the misses u and v of targets, and for the slacks f and g of bounds.
#
# Each is a *pair* of (10): a primal value and a dual one, both positive, whose product a step brings to τ. Equation
# numbers and symbols are those of ``docs/mathematics.md``.


PAIR = np.dtype(
    (
        np.record,
        [
            ("primal", np.float64),
            ("dual", np.float64),
            ("primal_step", np.float64),
            ("dual_step", np.float64),
            ("centring", np.float64),  # τ
            ("barrier_weight", np.float64),  # ω; 0 if the pair is not in use
            ("sign", np.float64),  # 1 for a shortfall or a lower bound, -1 for an excess or an upper bound
            ("limit", np.float64),  # a miss's price P w, or the bound
            ("scale", np.float64),  # κ of (4): the miss that counts as large; infinite to ignore the shape
            ("surcharge", np.float64),  # ε / w
        ],
    )
)


@inlined
def marginal_cost(miss: Record) -> tuple[float, float]:
    """Return φ' of (4), and φ''."""
    whole = miss.primal + miss.scale
    fraction = miss.primal / whole
    return miss.limit * (1 + miss.surcharge * fraction), miss.limit * miss.surcharge * (1 - fraction) / whole


@inlined
def miss_response(miss: Record, multiplier: float) -> tuple[float, float]:
    """Return the free step d and the scaling D of (12)."""
    cost, rise = marginal_cost(miss)
    scaling = miss.primal / (miss.dual + miss.primal * rise)
    return scaling * (miss.centring / miss.primal - cost + miss.sign * multiplier), scaling


@inlined
def step_miss(miss: Record, multiplier: float, multiplier_step: float) -> None:
    """The miss's step (12), and its dual's from the linearised (9)."""
    cost, rise = marginal_cost(miss)
    free_step, scaling = miss_response(miss, multiplier)
    miss.primal_step = free_step + scaling * miss.sign * multiplier_step
    miss.dual_step = cost + rise * miss.primal_step - miss.sign * (multiplier + multiplier_step) - miss.dual


@inlined
def slack_response(slack: Record, total: float) -> tuple[float, float]:
    """Return one bound's part of j, and of K, in (13). ``total`` is B x."""
    if slack.barrier_weight == 0:
        return 0.0, 0.0
    return slack.limit - total + slack.sign * slack.centring / slack.dual, slack.dual / slack.primal


@helper
def step_slacks(lower: Record, upper: Record, total: float, change: float, bound_step: float) -> None:
    """Divide Δh between a class's two bounds by (13), given the ``change`` B Δx."""
    nearer, further = (
        (lower, upper) if slack_response(lower, total)[1] > slack_response(upper, total)[1] else (upper, lower)
    )
    if further.barrier_weight > 0:
        wanted, bound_scaling = slack_response(further, total)
        further.dual_step = further.sign * bound_scaling * (wanted - change)
        further.primal_step = further.sign * (total + change - further.limit) - further.primal
    if nearer.barrier_weight > 0:  # the same formula would magnify rounding errors here
        nearer.dual_step = nearer.sign * bound_step + further.dual_step
        nearer.primal_step = (nearer.centring - nearer.primal * nearer.dual_step) / nearer.dual - nearer.primal


@helper
def advance_pairs(pairs: Array, length: float) -> float:
    """Take the step, and return the sum of the products."""
    gap = 0.0
    for pair in pairs:
        if pair.barrier_weight > 0:
            pair.primal += length * pair.primal_step
            pair.dual += length * pair.dual_step
            pair.centring = 0
            gap += pair.primal * pair.dual
    return gap


@helper
def measure_pairs(pairs: Array) -> tuple[float, float]:
    """Return the steepest fall of a value, relative to itself, and the sum of the products of the steps."""
    fall = cross = 0.0
    for pair in pairs:
        if pair.barrier_weight > 0:
            fall = max(fall, max(-pair.primal_step / pair.primal, -pair.dual_step / pair.dual))
            cross += pair.primal_step * pair.dual_step
    return math.inf if math.isnan(cross) else fall, cross


@helper
def recentre_pairs(pairs: Array, barrier: float) -> None:
    """Set τ for the corrector (17)."""
    for pair in pairs:
        pair.centring = barrier * pair.barrier_weight - pair.primal_step * pair.dual_step
