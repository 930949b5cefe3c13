"""Solves the Newton system of ``docs/mathematics.md``. Its matrix (16) has the shape of the geographic tree.

Eliminating from the finest category up (Cholesky's method, last row first) makes no fill, so takes time linear in the
subzones. A target is eliminated after the last subzone that has it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Record
from fastpop.kernels.balance.problem import Problem, Tree
from fastpop.kernels.balance.tiles import (
    Tiles,
    add_class,
    add_to_entries,
    add_to_targets,
    all_alike,
    class_product,
    clear,
    gather_class,
    gather_columns,
)
from fastpop.kernels.core.jit import helper, inlined
from fastpop.kernels.core.vectors import LANES, aligned_zeros, filled, load, padded, store, sum_lanes

STRIP = 2 * LANES  # columns that are updated at once; rows are padded to a multiple of it
ROUNDING = 1e-14  # of a pivot, relative to its diagonal element before the elimination


class Factor(NamedTuple):
    curvatures: Floats  # (targets) C; infinite where the multiplier stays put
    rows: Floats  # (targets, padded categories) each eliminated row, left of its diagonal, over the pivot's root
    scales: Floats  # (targets) one over the pivot's root
    diagonal: Floats  # (categories)
    hessian: Floats  # (categories, padded categories) lower triangle
    moments: Floats  # (pairs of columns, LANES) lower triangle of one tile's weighted products, row by row
    pairs: Array  # (categories, categories) uint32: where each element of the Hessian is among those
    vector: Floats  # (padded categories) scratch


@inlined
def _triangle(rows: Any) -> Any:
    """Return how many elements the first rows of a lower triangle have."""
    return rows * (rows + 1) >> 1


def make_factor(problem: Problem) -> Factor:
    targets = len(problem.targets.values)
    column_of = problem.incidence.column_of
    categories = len(column_of)
    columns = int(column_of.max()) + 1
    width = padded(categories, STRIP)
    return Factor(
        curvatures=np.zeros(targets),
        rows=aligned_zeros((targets, width)),
        scales=np.zeros(targets),
        diagonal=np.zeros(categories),
        hessian=aligned_zeros((categories, width)),
        moments=aligned_zeros((_triangle(columns), LANES)),
        pairs=(_triangle(np.maximum.outer(column_of, column_of)) + np.minimum.outer(column_of, column_of)).astype(
            np.uint32
        ),
        vector=aligned_zeros((width,)),
    )


@helper
def factorise(
    problem: Problem, tiling: Tiles, count: int, wanted: Flags, bound_inverses: Floats, factor: Factor
) -> None:
    """Factorise (16) for the ``wanted`` subzones. ``bound_inverses`` is G, and is empty without bounds."""
    for index in range(count):
        tile = tiling.tiles[index]
        summed = False
        for lane in range(tile.used):
            subzone = tile.subzones[lane]
            if wanted[subzone]:
                if not summed:
                    _sum_moments(problem, tiling, tile, bound_inverses, factor.moments)
                    summed = True
                _add_subzone(problem, subzone, lane, factor)
                _eliminate(problem.tree, subzone, factor)


@helper
def _sum_moments(problem: Problem, tiling: Tiles, tile: Record, bound_inverses: Floats, moments: Floats) -> None:
    """Sum (D - D G D) a aᵀ over the classes, for each subzone of a tile."""
    starts = problem.incidence.starts
    columns = problem.incidence.columns
    amounts = problem.incidence.amounts
    for pair in range(len(moments)):
        store(filled(0.0), moments, pair)
    for offset in range(tile.classes):
        scaling = load(tiling.scalings, tile.first_row + offset)
        if len(bound_inverses):
            scaling -= scaling * scaling * gather_class(tile.entries, bound_inverses, offset, tiling.lanes)
        first = np.uint64(starts[tile.first_class + offset])
        end = np.uint64(starts[tile.first_class + offset + 1])
        for i in range(first, end):
            scaled = scaling * amounts[i]
            row = _triangle(columns[i])
            for j in range(first, i + np.uint64(1)):
                pair = row + columns[j]
                store(load(moments, pair) + scaled * amounts[j], moments, pair)


@helper
def _add_subzone(problem: Problem, subzone: int, lane: int, factor: Factor) -> None:
    hessian = factor.hessian
    for k in range(len(hessian)):
        row = hessian[k]
        if k >= problem.tree.shared[subzone]:
            factor.diagonal[k] = 0
            for j in range(0, k + 1, STRIP):
                store(filled(0.0), row, j)
                store(filled(0.0), row, j + LANES)
        pairs = factor.pairs[k]
        for j in range(k + 1):
            row[j] += factor.moments[pairs[j], np.uint32(lane)]
        factor.diagonal[k] += factor.moments[pairs[k], lane]


@helper
def _eliminate(tree: Tree, subzone: int, factor: Factor) -> None:
    """Eliminate the targets that the next subzone lacks, and leave what remains in the Hessian."""
    targets = tree.target_of[subzone]
    hessian = factor.hessian
    rows = factor.rows
    kept = tree.shared[subzone + 1]
    categories = len(targets)
    for k in range(categories - 1, -1, -2):  # two rows at a time, so that each later row is fetched half as often
        above = max(k - 1, 0)
        for j in range(0, k + 1, STRIP):
            left, right = load(hessian, k, j), load(hessian, k, j + LANES)
            above_left, above_right = load(hessian, above, j), load(hessian, above, j + LANES)
            for later in range(max(k + 1, kept), categories):
                target = np.uint32(targets[later])
                later_left, later_right = load(rows, target, j), load(rows, target, j + LANES)
                left -= later_left * rows[target, np.uint32(k)]
                right -= later_right * rows[target, np.uint32(k)]
                above_left -= later_left * rows[target, np.uint32(above)]
                above_right -= later_right * rows[target, np.uint32(above)]
            store(above_left, hessian, above, j)
            store(above_right, hessian, above, j + LANES)
            store(left, hessian, k, j)
            store(right, hessian, k, j + LANES)
        if k >= kept:
            _pivot(factor, k, targets[k])
        if k >= kept and k > 0:
            for j in range(0, k, LANES):
                store(load(hessian, above, j) - load(rows, targets[k], j) * rows[targets[k], above], hessian, above, j)
        if k > kept:
            _pivot(factor, above, targets[above])


@inlined
def _pivot(factor: Factor, k: int, target: int) -> None:
    """Keep row k of the Hessian as that of its target, over the pivot's root."""
    pivot = max(factor.hessian[k, k], 0.0) + factor.curvatures[target] + ROUNDING * factor.diagonal[k]
    scale = factor.scales[target] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
    row, given = factor.rows[target], factor.hessian[k]
    for j in range(k):  # the rest of the row stays 0
        row[j] = given[j] * scale


@helper
def solve(tree: Tree, wanted: Flags, factor: Factor, right: Floats, solution: Floats) -> None:
    """Solve the factorised system for the targets of the ``wanted`` subzones.

    Each coarsest zone is finished before the next, while its rows are still in the processor's cache.
    """
    first = 0
    for last in range(len(wanted)):
        if wanted[last]:
            _substitute_upwards(tree, last, factor, right, solution)
        if tree.shared[last + 1] == 0:
            for subzone in range(first, last + 1):
                if wanted[subzone]:
                    _substitute_downwards(tree, subzone, factor, solution)
            first = last + 1


@inlined
def _substitute_upwards(tree: Tree, subzone: int, factor: Factor, right: Floats, solution: Floats) -> None:
    vector = factor.vector
    targets = tree.target_of[subzone]
    for k in range(tree.shared[subzone], len(targets)):
        vector[k] = right[targets[k]]
    for k in range(len(targets) - 1, tree.shared[subzone + 1] - 1, -1):
        value = solution[targets[k]] = vector[k] * factor.scales[targets[k]]
        for j in range(0, k, LANES):
            store(load(vector, j) - load(factor.rows, targets[k], j) * value, vector, j)


@inlined
def _substitute_downwards(tree: Tree, subzone: int, factor: Factor, solution: Floats) -> None:
    vector = factor.vector
    targets = tree.target_of[subzone]
    for k in range(tree.shared[subzone], len(targets)):
        known = filled(0.0)
        for j in range(0, k, LANES):
            known += load(factor.rows, targets[k], j) * load(vector, j)
        vector[k] = solution[targets[k]] = (solution[targets[k]] - sum_lanes(known)) * factor.scales[targets[k]]


# The part of the Newton step that bounds add: the Schur complement (15) of ``docs/mathematics.md``.
#
# Where a lot is one subzone, eliminating the bounds' multipliers only lowers D for the classes at a bound. Where it is
# several, it links all their targets. Conjugate gradients then solve (15), with (16) as the preconditioner.


MAX_ITERATIONS = 200  # an inexact step will do, since the next one starts from the true residuals
RESIDUAL_FRACTION = 1e-4  # of the squared residual at the start
LEAST_ACTIVITY = 0.05  # a class whose bound is less active is left out: the next step mends the error


class Coupling(NamedTuple):
    bound_inverses: Floats  # (entries) G
    activities: Floats  # (entries) G B D Bᵀ: 1 at a bound, 0 far from it
    bound_residuals: Floats  # (entries) e
    cross_terms: Floats  # (entries) B D Aᵀ times a step of the multipliers
    bound_steps: Floats  # (entries) Δh
    residual: Floats  # (targets) and four more vectors of conjugate gradients
    preconditioned: Floats
    direction: Floats
    image: Floats  # the matrix (16) times the direction
    product: Floats  # the matrix (15) times the direction


def make_coupling(problem: Problem) -> Coupling:
    entries = len(problem.lots.low)
    return Coupling(*np.zeros((5, entries)), *np.zeros((5, len(problem.targets.values) if entries else 0)))


@helper
def solve_bounded(
    problem: Problem, tiling: Tiles, wanted: Flags, factor: Factor, coupling: Coupling, step: Floats
) -> None:
    """Turn ``step`` from ρ into Δy, and set Δh, by (15)."""
    residual = coupling.residual
    direction = coupling.direction
    cross_terms = coupling.cross_terms
    for target in range(len(step)):
        residual[target] = step[target]
        direction[target] = 0
        step[target] = 0
    for entry in range(len(cross_terms)):
        cross_terms[entry] = -coupling.bound_residuals[entry]
    _add_coupling(problem, tiling, coupling, residual, 0.0)
    if len(problem.lots.first_class) == len(wanted):
        solve(problem.tree, wanted, factor, residual, step)
    else:
        _iterate(problem, tiling, wanted, factor, coupling, step)
    _set_cross_terms(problem, tiling, coupling, step, 0.0)
    for entry in range(len(cross_terms)):
        coupling.bound_steps[entry] = (
            -(cross_terms[entry] + coupling.bound_residuals[entry]) * coupling.bound_inverses[entry]
        )


@helper
def _iterate(problem: Problem, tiling: Tiles, wanted: Flags, factor: Factor, coupling: Coupling, step: Floats) -> None:
    """Preconditioned conjugate gradients (Nocedal and Wright 2006, algorithm 5.3)."""
    residual = coupling.residual
    preconditioned = coupling.preconditioned
    direction = coupling.direction
    image = coupling.image
    product = coupling.product
    first_norm = last_norm = 0.0
    for iteration in range(MAX_ITERATIONS):
        solve(problem.tree, wanted, factor, residual, preconditioned)
        norm = _dot(residual, preconditioned)
        if iteration == 0:
            first_norm = norm
        if norm <= RESIDUAL_FRACTION * first_norm:
            return
        keep = norm / last_norm if iteration else 0.0
        last_norm = norm
        for target in range(len(step)):
            direction[target] = preconditioned[target] + keep * direction[target]
            product[target] = image[target] = residual[target] + keep * image[target]
        _set_cross_terms(problem, tiling, coupling, direction, LEAST_ACTIVITY)
        _add_coupling(problem, tiling, coupling, product, LEAST_ACTIVITY)
        curvature = _dot(direction, product)
        if curvature <= 0:  # by rounding alone
            return
        for target in range(len(step)):
            step[target] += norm / curvature * direction[target]
            residual[target] -= norm / curvature * product[target]


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _set_cross_terms(problem: Problem, tiling: Tiles, coupling: Coupling, step: Floats, least: float) -> None:
    """Set B D Aᵀ ``step``, for the classes whose activity is at least ``least``."""
    for entry in range(len(coupling.cross_terms)):
        coupling.cross_terms[entry] = 0
    for tile in tiling.tiles:
        gather_columns(problem, tile, step, tiling.by_column)
        for offset in range(tile.classes):
            if all_alike(tile.entries) and coupling.activities[tile.entries[0] + offset] < least:
                continue
            scalings = class_product(problem.incidence, tile.first_class + offset, tiling.by_column)
            changes = load(tiling.scalings, tile.first_row + offset) * scalings
            add_to_entries(changes, tile, coupling.cross_terms, offset, tiling.lanes)


@helper
def _add_coupling(problem: Problem, tiling: Tiles, coupling: Coupling, by_target: Floats, least: float) -> None:
    """Add -A D Bᵀ G times the cross terms, less each subzone's within part along ``direction``, which (16) has."""
    for tile in tiling.tiles:
        gather_columns(problem, tile, coupling.direction, tiling.by_column)
        clear(tiling.sums)
        for offset in range(tile.classes):
            if all_alike(tile.entries) and coupling.activities[tile.entries[0] + offset] < least:
                continue
            scaling = load(tiling.scalings, tile.first_row + offset)
            within = scaling * class_product(problem.incidence, tile.first_class + offset, tiling.by_column)
            others = gather_class(tile.entries, coupling.cross_terms, offset, tiling.lanes) - within
            change = scaling * others * gather_class(tile.entries, coupling.bound_inverses, offset, tiling.lanes) * -1.0
            add_class(problem.incidence, tile.first_class + offset, change, tiling.sums)
        add_to_targets(problem, tile, tiling.sums, by_target)
