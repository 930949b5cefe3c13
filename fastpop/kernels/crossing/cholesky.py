"""Cholesky's method for small dense matrices, which are held in their lower triangles."""

import math

from fastpop.arrays import Floats
from fastpop.kernels.core.jit import helper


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
