"""The part of the Newton step that bounds add.

A class's *shift* is the multiplier of its bounds. The shifts are eliminated from the system. Where a lot is one
subzone, that only lowers the rates of the classes at a bound. Where it is several, it links all their targets.
Conjugate gradients then solve the system, with the tree's elimination as the preconditioner.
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

MAX_ITERATIONS = 200
RESIDUAL_SHARE = 1e-4  # of the squared residual at the start
LEAST_FIRMNESS = 0.05  # a class that its bound holds less firmly is left out: the next step mends the error


class Coupling(NamedTuple):
    give: Floats  # (entries) the step of the shift against a unit of weight that would be added to the class
    firmness: Floats  # (entries) the share of that weight which the step undoes: 1 at a bound, 0 far from it
    excess: Floats  # (entries) the weight that the shift must work against if no multiplier moves
    moves: Floats  # (entries) what a step of the multipliers would add to the class's weight
    shift_steps: Floats  # (entries)
    residual: Floats  # (targets) and three more vectors of conjugate gradients
    preconditioned: Floats
    direction: Floats
    image: Floats  # the preconditioner's matrix times the direction
    product: Floats  # the whole matrix times the direction


def make_coupling(problem: Problem) -> Coupling:
    entries = len(problem.lots.low)
    return Coupling(*np.zeros((5, entries)), *np.zeros((5, len(problem.targets.values) if entries else 0)))


@helper
def solve_bounded(
    problem: Problem, laid: Tiles, wanted: Flags, factor: Factor, coupling: Coupling, step: Floats
) -> None:
    """Turn ``step`` from the negative gradient into the multipliers' step, and set the shifts'."""
    residual = coupling.residual
    direction = coupling.direction
    moves = coupling.moves
    for target in range(len(step)):
        residual[target] = step[target]
        direction[target] = 0
        step[target] = 0
    for entry in range(len(moves)):
        moves[entry] = -coupling.excess[entry]
    _add_coupling(problem, laid, coupling, residual, 0.0)
    if len(problem.lots.first_class) == len(wanted):
        solve(problem.tree, wanted, factor, residual, step)
    else:
        _iterate(problem, laid, wanted, factor, coupling, step)
    _move_classes(problem, laid, coupling, step, 0.0)
    for entry in range(len(moves)):
        coupling.shift_steps[entry] = -(moves[entry] + coupling.excess[entry]) * coupling.give[entry]


@helper
def _iterate(problem: Problem, laid: Tiles, wanted: Flags, factor: Factor, coupling: Coupling, step: Floats) -> None:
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
        if norm <= RESIDUAL_SHARE * first_norm:
            return
        keep = norm / last_norm if iteration else 0.0
        last_norm = norm
        for target in range(len(step)):
            direction[target] = preconditioned[target] + keep * direction[target]
            product[target] = image[target] = residual[target] + keep * image[target]
        _move_classes(problem, laid, coupling, direction, LEAST_FIRMNESS)
        _add_coupling(problem, laid, coupling, product, LEAST_FIRMNESS)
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
def _move_classes(problem: Problem, laid: Tiles, coupling: Coupling, step: Floats, least: float) -> None:
    """Set ``moves`` to the change that a step of the multipliers makes in the weight of each class at a bound."""
    for entry in range(len(coupling.moves)):
        coupling.moves[entry] = 0
    for tile in laid.tiles:
        gather_columns(problem, tile, step, laid.by_column)
        for offset in range(tile.classes):
            if all_alike(tile.entries) and coupling.firmness[tile.entries[0] + offset] < least:
                continue
            rates = class_product(problem.incidence, tile.first_class + offset, laid.by_column)
            changes = load(laid.rates, tile.first_row + offset) * rates
            add_to_entries(changes, tile, coupling.moves, offset, laid.lanes)


@helper
def _add_coupling(problem: Problem, laid: Tiles, coupling: Coupling, by_target: Floats, least: float) -> None:
    """Add the change in the results when shifts undo ``moves``, less what the preconditioner has of it already:
    the part in which a subzone answers its own move along ``direction``."""
    for tile in laid.tiles:
        gather_columns(problem, tile, coupling.direction, laid.by_column)
        clear(laid.sums)
        for offset in range(tile.classes):
            if all_alike(tile.entries) and coupling.firmness[tile.entries[0] + offset] < least:
                continue
            rate = load(laid.rates, tile.first_row + offset)
            own = rate * class_product(problem.incidence, tile.first_class + offset, laid.by_column)
            others = gather_class(tile.entries, coupling.moves, offset, laid.lanes) - own
            change = rate * others * gather_class(tile.entries, coupling.give, offset, laid.lanes) * -1.0
            add_class(problem.incidence, tile.first_class + offset, change, laid.sums)
        add_to_targets(problem, tile, laid.sums, by_target)
