"""Solves the Newton systems. Cholesky's method takes the small dense ones, which are held in their lower triangles."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints
from fastpop.kernels.core.jit import helper, kernel


@helper
def factorise(matrix: Floats, size: int) -> None:
    """Replace the first ``size`` rows by L, where L Lᵀ is the matrix. Its diagonal is held inverted.

    A row whose pivot is infinite, or is not positive, gets 0 there. Its unknown is then 0.
    """
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column]
            for earlier in range(column):
                value -= matrix[row, earlier] * matrix[column, earlier]
            if column < row:
                matrix[row, column] = value * matrix[column, column]
            else:
                matrix[row, row] = 1 / math.sqrt(value) if value > 0 else 0.0


@helper
def solve_forwards(factor: Floats, size: int, vector: Floats) -> None:
    """Replace a vector by L⁻¹ times it."""
    for row in range(size):
        value = vector[row]
        for column in range(row):
            value -= factor[row, column] * vector[column]
        vector[row] = value * factor[row, row]


@helper
def solve_backwards(factor: Floats, size: int, vector: Floats) -> None:
    """Replace a vector by L⁻ᵀ times it."""
    for row in range(size - 1, -1, -1):
        vector[row] *= factor[row, row]
        for column in range(row):
            vector[column] -= factor[row, column] * vector[row]


# Solves the border's Newton system, (26) with the Hessian (27), by conjugate gradients.
#
# The preconditioner is the part of the matrix that lies within each zone, whose categories are closely related.


MAX_ITERATIONS = 500  # what they reach is a direction of descent in any case
REDUCTION = 1e-6  # of the residual's square, in the preconditioner's norm


class Hessian(NamedTuple):
    """A sum of dense blocks, and a diagonal."""

    targets: Codes  # block by block, that of each row; ascending
    starts: Ints  # (blocks + 1) among those
    elements: Floats  # block by block, row by row
    diagonal: Floats  # (targets) infinite where the multiplier stays put
    zone_firsts: Codes  # (targets) the first target of the same zone


@kernel
def solve_border(hessian: Hessian, right: Floats, step: Floats, factors: Floats, scratch: Floats) -> None:
    """``step`` starts as 0, and so do ``factors`` (targets, most in a zone). ``scratch`` is (3, targets)."""
    _factorise_zones(hessian, factors)
    residual = right
    direction = scratch[0]
    product = scratch[1]
    preconditioned = scratch[2]
    last_norm = math.inf
    enough = 0.0
    for iteration in range(MAX_ITERATIONS):
        norm = _precondition(hessian, factors, residual, preconditioned)
        enough = enough if iteration else REDUCTION * norm
        if norm <= enough:
            return
        for target in range(len(step)):
            direction[target] = preconditioned[target] + norm / last_norm * direction[target]
        last_norm = norm
        curvature = _multiply(hessian, direction, product)
        if not curvature > 0:
            return
        for target in range(len(step)):
            step[target] += norm / curvature * direction[target]
            residual[target] -= norm / curvature * product[target]


@helper
def _zone_end(hessian: Hessian, first: int) -> int:
    end = first + 1
    while end < len(hessian.zone_firsts) and hessian.zone_firsts[end] == first:
        end += 1
    return end


@helper
def _factorise_zones(hessian: Hessian, factors: Floats) -> None:
    at = 0
    for block in range(len(hessian.starts) - 1):
        targets = hessian.targets[hessian.starts[block] : hessian.starts[block + 1]]
        for target in targets:
            for other in targets:
                if hessian.zone_firsts[other] == hessian.zone_firsts[target]:
                    factors[target, other - hessian.zone_firsts[other]] += hessian.elements[at]
                at += 1
    first = 0
    while first < len(factors):
        end = _zone_end(hessian, first)
        for target in range(first, end):
            factors[target, target - first] += hessian.diagonal[target]
        factorise(factors[first:end], end - first)
        first = end


@helper
def _precondition(hessian: Hessian, factors: Floats, residual: Floats, result: Floats) -> float:
    """Return the product of the residual and the result."""
    for target in range(len(residual)):
        result[target] = residual[target]
    first = 0
    while first < len(factors):
        end = _zone_end(hessian, first)
        solve_forwards(factors[first:end], end - first, result[first:end])
        solve_backwards(factors[first:end], end - first, result[first:end])
        first = end
    norm = 0.0
    for target in range(len(residual)):
        norm += residual[target] * result[target]
    return norm


@helper
def _multiply(hessian: Hessian, vector: Floats, product: Floats) -> float:
    """Return the product of the vector and the result."""
    for target in range(len(vector)):
        product[target] = hessian.diagonal[target] * vector[target] if vector[target] != 0 else 0.0
    at = np.uint64(0)
    for block in range(len(hessian.starts) - 1):
        targets = hessian.targets[hessian.starts[block] : hessian.starts[block + 1]]
        for other in targets:  # by column, so that no sum waits for the one before
            factor = vector[other]
            for target in targets:
                product[np.uint32(target)] += hessian.elements[at] * factor
                at += np.uint64(1)
    curvature = 0.0
    for target in range(len(vector)):
        curvature += vector[target] * product[target]
    return curvature
