"""Factorises and solves the matrix (16) of ``docs/mathematics.md``, which has the shape of the geographic tree.

Eliminating from the finest category up (Cholesky's method, last row first) makes no fill, so takes time linear in the
subzones. A target is eliminated after the last subzone that has it.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Flags, Floats, Record
from fastpop.kernels.balance.problem import Problem, Tree
from fastpop.kernels.balance.tiles import Tiles, gather_class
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
    moments: Floats  # (columns * columns, LANES) lower triangle of one tile's weighted products
    vector: Floats  # (padded categories) scratch


def make_factor(problem: Problem) -> Factor:
    targets = len(problem.targets.values)
    categories = len(problem.incidence.column_of)
    columns = int(problem.incidence.column_of.max()) + 1
    width = padded(categories, STRIP)
    return Factor(
        curvatures=np.zeros(targets),
        rows=aligned_zeros((targets, width)),
        scales=np.zeros(targets),
        diagonal=np.zeros(categories),
        hessian=aligned_zeros((categories, width)),
        moments=aligned_zeros((columns * columns, LANES)),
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
                _add_subzone(problem, subzone, lane, len(tiling.by_column), factor)
                _eliminate(problem.tree, subzone, factor)


@helper
def _sum_moments(problem: Problem, tiling: Tiles, tile: Record, bound_inverses: Floats, moments: Floats) -> None:
    """Sum (D - D G D) a aᵀ over the classes, for each subzone of a tile."""
    starts = problem.incidence.starts
    columns = problem.incidence.columns
    amounts = problem.incidence.amounts
    width = len(tiling.by_column)
    for row in range(width):
        for pair in range(row * width, row * width + row + 1):
            store(filled(0.0), moments, pair)
    for offset in range(tile.classes):
        scaling = load(tiling.scalings, tile.first_row + offset)
        if len(bound_inverses):
            scaling -= scaling * scaling * gather_class(tile.entries, bound_inverses, offset, tiling.lanes)
        first = np.uint64(starts[tile.first_class + offset])
        end = np.uint64(starts[tile.first_class + offset + 1])
        for i in range(first, end):
            scaled = scaling * amounts[i]
            row = columns[i] * width
            for j in range(first, i + np.uint64(1)):
                pair = row + columns[j]
                store(load(moments, pair) + scaled * amounts[j], moments, pair)


@helper
def _add_subzone(problem: Problem, subzone: int, lane: int, width: int, factor: Factor) -> None:
    column_of = problem.incidence.column_of
    hessian = factor.hessian
    for k in range(len(column_of)):
        row = hessian[k]
        if k >= problem.tree.shared[subzone]:
            factor.diagonal[k] = 0
            for j in range(0, k + 1, STRIP):
                store(filled(0.0), row, j)
                store(filled(0.0), row, j + LANES)
        column = column_of[k]
        for j in range(k + 1):
            other = column_of[j]
            row[j] += factor.moments[np.uint64(max(column, other) * width + min(column, other)), lane]
        factor.diagonal[k] += factor.moments[column * width + column, lane]


@helper
def _eliminate(tree: Tree, subzone: int, factor: Factor) -> None:
    """Eliminate the targets that the next subzone lacks, and leave what remains in the Hessian."""
    targets = tree.target_of[subzone]
    hessian = factor.hessian
    rows = factor.rows
    kept = tree.shared[subzone + 1]
    categories = len(targets)
    for k in range(categories - 1, -1, -1):
        for j in range(0, k + 1, STRIP):
            left = load(hessian, k, j)
            right = load(hessian, k, j + LANES)
            for later in range(max(k + 1, kept), categories):
                target = np.uint32(targets[later])
                left -= load(rows, target, j) * rows[target, k]
                right -= load(rows, target, j + LANES) * rows[target, k]
            store(left, hessian, k, j)
            store(right, hessian, k, j + LANES)
        if k < kept:
            continue
        target = np.uint32(targets[k])
        pivot = max(hessian[k, k], 0.0) + factor.curvatures[target] + ROUNDING * factor.diagonal[k]
        scale = factor.scales[target] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
        for j in range(k):  # the rest of the row stays 0
            rows[target, j] = hessian[k, j] * scale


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
