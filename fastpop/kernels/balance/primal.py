"""The interior-point method's passes over the weights of one tile.

Each weight is a pair, as in ``slacks``. Its dual value is its *penalty*: what keeping it above 0 costs, by the unit.
"""

from typing import NamedTuple

from fastpop.arrays import Floats, Record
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
    """Rows are those of the tiles' rates."""

    weights: Floats  # (rows, LANES)
    penalties: Floats  # (rows, LANES)
    drifts: Floats  # (rows, LANES) the weight's step if no multiplier moved; in the end, its whole step
    pulls: Floats  # (rows, LANES) in the end, the penalty's step
    first_shares: Floats  # (priors) the first weights as shares of the subzone, and so their shares of the barrier
    drift_results: Floats  # (targets) sums of the drifts, as the results are of the weights
    class_totals: Floats  # (entries) under bounds: sums of the weights over the lot
    class_rates: Floats
    class_drifts: Floats
    by_subzone: Floats  # (2, subzones) what the latest pass found


@helper
def start_weights(problem: Problem, laid: Tiles, tile: Record, primal: Primal, penalty: float) -> None:
    sizes = gather_lanes(tile.subzones, problem.sizes, laid.lanes)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        store(sizes * gather_class(tile.priors, primal.first_shares, offset, laid.lanes), primal.weights, row)
        store(filled(penalty), primal.penalties, row)


@helper
def advance_weights(
    problem: Problem, laid: Tiles, tile: Record, primal: Primal, lengths: Floats, entropy: float, fit: Fit
) -> None:
    """Take the step, of ``lengths`` by component, and linearise there. ``entropy`` is its weight in the objective.

    Finds each subzone's sum of the pairs' products, and by how much its weights are off what the multipliers imply.
    """
    incidence = problem.incidence
    lanes = laid.lanes
    length = gather_lanes(tile.components, lengths, lanes)
    log_sizes = logarithm(gather_lanes(tile.subzones, problem.sizes, lanes))
    in_use = _in_use(tile, lanes)
    gather_columns(problem, tile, fit.multipliers, laid.by_column)
    clear(laid.sums)
    gap = error = filled(0.0)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        weight = load(primal.weights, row) + load(primal.drifts, row) * length
        penalty = load(primal.penalties, row) + load(primal.pulls, row) * length
        log_prior = gather_class(tile.priors, problem.priors.logarithms, offset, lanes) + log_sizes
        gain = class_product(incidence, tile.first_class + offset, laid.by_column)
        gain -= (logarithm(weight) - log_prior) * entropy
        rate = weight / (penalty + entropy) * in_use
        if len(fit.shifts):
            gain += gather_class(tile.entries, fit.shifts, offset, lanes)
            add_to_entries(weight * in_use, tile, primal.class_totals, offset, lanes)
            add_to_entries(rate, tile, primal.class_rates, offset, lanes)
        store(weight, primal.weights, row)
        store(penalty, primal.penalties, row)
        store(rate, laid.rates, row)
        store(rate * gain, primal.drifts, row)
        store(filled(0.0), primal.pulls, row)
        add_class(incidence, tile.first_class + offset, weight, laid.sums)
        off = (gain + penalty) * rate
        gap += weight * penalty
        error += greater(off, off * -1.0)
    add_to_targets(problem, tile, laid.sums, fit.results)
    _note(tile, gap, primal.by_subzone[0], lanes)
    _note(tile, error, primal.by_subzone[1], lanes)


@helper
def sum_drifts(problem: Problem, laid: Tiles, tile: Record, primal: Primal, barriers: Floats, recentre: bool) -> None:
    """Add up the drifts. To ``recentre`` is to pull each pair towards its share of its component's barrier first."""
    lanes = laid.lanes
    centre = gather_lanes(tile.components, barriers, lanes) * gather_lanes(tile.subzones, problem.sizes, lanes)
    clear(laid.sums)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        drift = load(primal.drifts, row)
        if recentre:
            pull = load(primal.pulls, row) + centre * gather_class(tile.priors, primal.first_shares, offset, lanes)
            drift += load(laid.rates, row) * pull / load(primal.weights, row)
            store(pull, primal.pulls, row)
            store(drift, primal.drifts, row)
        add_class(problem.incidence, tile.first_class + offset, drift, laid.sums)
        if len(primal.class_drifts):
            add_to_entries(drift, tile, primal.class_drifts, offset, lanes)
    add_to_targets(problem, tile, laid.sums, primal.drift_results)


@helper
def step_weights(
    problem: Problem, laid: Tiles, tile: Record, primal: Primal, step: Floats, shift_steps: Floats, final: bool
) -> None:
    """Find the steps that go with the multipliers'. Keep them if ``final``, or else pull against their product.

    Finds each subzone's steepest fall of a value, as a share of itself, and its sum of the products of the steps.
    """
    lanes = laid.lanes
    gather_columns(problem, tile, step, laid.by_column)
    least = cross = filled(0.0)
    for offset in range(tile.classes):
        row = tile.first_row + offset
        weight = load(primal.weights, row)
        penalty = load(primal.penalties, row)
        gain = class_product(problem.incidence, tile.first_class + offset, laid.by_column)
        if len(shift_steps):
            gain += gather_class(tile.entries, shift_steps, offset, lanes)
        weight_step = load(laid.rates, row) * gain + load(primal.drifts, row)
        inverse = filled(1.0) / (weight * penalty)
        weight_growth = weight_step * penalty * inverse
        penalty_growth = load(primal.pulls, row) * inverse - weight_growth - 1.0
        penalty_step = penalty * penalty_growth
        least = lesser(least, lesser(weight_growth, penalty_growth))
        cross += weight_step * penalty_step
        if final:
            store(weight_step, primal.drifts, row)
        store(penalty_step if final else weight_step * penalty_step * -1.0, primal.pulls, row)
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
