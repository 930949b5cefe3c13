"""The part of the Newton step that bounds add: the Schur complement (15) of ``docs/mathematics.md``.

Where a lot is one subzone, eliminating the bounds' multipliers only lowers D for the classes at a bound. Where it is
several, it links all their targets. Conjugate gradients then solve (15), with (16) as the preconditioner.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Flags, Floats
from fastpop.kernels.balance.elimination import Factor, solve
from fastpop.kernels.balance.problem import Problem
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
from fastpop.kernels.core.jit import helper
from fastpop.kernels.core.vectors import load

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
