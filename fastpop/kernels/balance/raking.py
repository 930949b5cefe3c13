"""A start for Newton's method: a few sweeps of raking, which take the place of most of its steps.

Each sweep moves the multipliers one category at a time, by (7a) of ``docs/mathematics.md``. It costs a fraction of a
Newton step, and gains most while the weights are still far from their targets.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Record
from fastpop.kernels.balance.problem import Problem
from fastpop.kernels.balance.tiles import Tiles, class_product, gather_class, gather_columns, gather_lanes, lay_tiles
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.vectors import LANES, exponential, filled, load, store

LONGEST_MOVE = 4.0  # of the logarithm of a weight, so that a target which cannot be met leaves a usable start


class ByColumn(NamedTuple):
    """The sparse incidence, transposed. A *run* is one column, among the classes that some lots draw on."""

    first_run: Ints  # (classes) for a lot that starts at this class
    starts: Ints  # (runs + 1) in the next two
    offsets: Codes  # of the classes, from the lot's first
    amounts: Floats
    largest: Floats  # (columns) of the amounts


class Raking(NamedTuple):
    """By target. The sums are those of (7a), over the target's zone."""

    movable: Flags
    multipliers: Floats
    results: Floats  # r, the sum of x a
    squares: Floats  # the sum of x a²
    moves: Floats  # δ


class Raker:
    """Moves the multipliers of the ``movable`` targets, to which no class may add a negative amount."""

    def __init__(self, problem: Problem, tiling: Tiles, movable: Flags) -> None:
        self.tiling = tiling
        self.movable = movable
        self.by_column = _transposed(problem, len(tiling.by_column))

    def sweep(self, problem: Problem, multipliers: Floats, sweeps: int) -> None:
        """The ``problem`` may have other values for its targets than at first."""
        every = np.ones(len(problem.component_starts) - 1, bool)
        raking = Raking(self.movable, multipliers, *np.zeros((3, len(multipliers))))
        rake_sweeps(problem, self.by_column, self.tiling, every, raking, sweeps)


def _transposed(problem: Problem, columns: int) -> ByColumn:
    incidence = problem.incidence
    lengths = np.diff(incidence.starts)
    classes = np.arange(len(lengths))
    firsts = np.unique(problem.lots.first_class)
    block_of = np.searchsorted(firsts, classes, "right") - 1
    order, starts = group_rows(np.repeat(block_of * columns, lengths) + incidence.columns, len(firsts) * columns)
    offsets = np.repeat((classes - firsts[block_of]).astype(np.int32), lengths)
    largest = np.zeros(columns)
    np.maximum.at(largest, incidence.columns, incidence.amounts)
    return ByColumn(block_of * columns, starts, offsets[order], incidence.amounts[order], largest)


@kernel
def rake_sweeps(
    problem: Problem, by_column: ByColumn, tiling: Tiles, every: Flags, raking: Raking, sweeps: int
) -> None:
    """The weights of (7) stand in the tiles' scalings. A subzone's size is raked like any other target."""
    lay_tiles(problem, every, tiling.tiles)
    for tile in tiling.tiles:
        sizes = gather_lanes(tile.subzones, problem.sizes, tiling.lanes)
        gather_columns(problem, tile, raking.multipliers, tiling.by_column)
        for offset in range(tile.classes):
            logits = class_product(problem.incidence, tile.first_class + offset, tiling.by_column)
            logits += gather_class(tile.priors, problem.priors.logarithms, offset, tiling.lanes)
            store(exponential(logits) * sizes, tiling.scalings, tile.first_row + offset)
    categories = len(problem.incidence.column_of)
    for turn in range(sweeps * categories):
        category = (turn + categories - 1) % categories  # the size comes first
        column = problem.incidence.column_of[category]
        targets = problem.tree.target_of[:, category]
        for tile in tiling.tiles:
            _add_up(by_column, by_column.first_run[tile.first_class] + column, tiling, tile, targets, raking)
        for subzone in range(len(targets)):
            if category >= problem.tree.shared[subzone]:
                target = targets[subzone]
                value = problem.targets.values[target]
                _move(raking, target, value, problem.targets.variances[target], by_column.largest[column])
        for tile in tiling.tiles:
            _scale(by_column, by_column.first_run[tile.first_class] + column, tiling, tile, targets, raking.moves)


@helper
def _add_up(by_column: ByColumn, run: int, tiling: Tiles, tile: Record, targets: Codes, raking: Raking) -> None:
    """Add a tile's part to the sums of one category's ``targets``, which are by subzone."""
    results = filled(0.0)
    squares = filled(0.0)
    for i in range(np.uint64(by_column.starts[run]), np.uint64(by_column.starts[run + 1])):
        part = load(tiling.scalings, tile.first_row + by_column.offsets[i]) * by_column.amounts[i]
        results += part
        squares += part * by_column.amounts[i]
    store(results, tiling.sums, 0)
    store(squares, tiling.lanes, 0)
    for lane in range(tile.used):
        raking.results[targets[tile.subzones[lane]]] += tiling.sums[0, lane]
        raking.squares[targets[tile.subzones[lane]]] += tiling.lanes[lane]


@helper
def _move(raking: Raking, target: int, value: float, variance: float, largest_amount: float) -> None:
    """Add (7a) to a target's multiplier, and clear its sums for the next sweep."""
    result = raking.results[target]
    move = 0.0
    if raking.movable[target] and result > 0:
        mean_amount = raking.squares[target] / result
        wanted = value - variance * raking.multipliers[target] + variance / mean_amount
        move = math.log(max(wanted, 0.0) / (result + variance / mean_amount)) / mean_amount
        move = min(max(move, -LONGEST_MOVE / mean_amount), LONGEST_MOVE / largest_amount)
    raking.multipliers[target] += move
    raking.moves[target] = move
    raking.results[target] = raking.squares[target] = 0


@helper
def _scale(by_column: ByColumn, run: int, tiling: Tiles, tile: Record, targets: Codes, moves: Floats) -> None:
    """Multiply each x by e^(δ a). Most amounts are 1, and most others 2."""
    for lane in range(LANES):
        tiling.lanes[lane] = moves[targets[tile.subzones[lane]]]
    move = load(tiling.lanes, 0)
    of_one = exponential(move)
    of_two = of_one * of_one
    for i in range(np.uint64(by_column.starts[run]), np.uint64(by_column.starts[run + 1])):
        amount = by_column.amounts[i]
        row = tile.first_row + by_column.offsets[i]
        factors = of_one if amount == 1 else of_two if amount == 2 else exponential(move * amount)
        store(load(tiling.scalings, row) * factors, tiling.scalings, row)
