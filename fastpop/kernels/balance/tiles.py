"""Subzones side by side, one in each lane of a vector, so that a pass over the sparse incidence serves several."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, Record
from fastpop.kernels.balance.problem import Fit, Problem, SparseIncidence
from fastpop.kernels.core.jit import helper, inlined
from fastpop.kernels.core.vectors import LANES, Vector, aligned_zeros, filled, load, store, sum_lanes

# A tile holds subzones that draw on the same classes.
TILE = np.dtype(
    (
        np.record,
        [
            ("subzones", np.int64, (LANES,)),  # unused lanes repeat the last subzone, and have scalings of 0
            ("components", np.int64, (LANES,)),
            ("entries", np.int64, (LANES,)),  # each subzone's first entry
            ("priors", np.int64, (LANES,)),  # and its first prior
            ("used", np.int64),  # lanes
            ("first_class", np.int64),
            ("classes", np.int64),
            ("first_row", np.int64),  # in the scalings
        ],
    )
)


class Tiles(NamedTuple):
    tiles: Array  # of TILE
    scalings: Floats  # (rows, LANES) D of (11): how a class's weight changes with its multipliers
    by_column: Floats  # (columns, LANES) scratch
    sums: Floats  # (columns, LANES) scratch
    lanes: Floats  # (LANES) scratch


def make_tiles(problem: Problem) -> Tiles:
    """Make room for all subzones."""
    lots = problem.lots
    columns = int(problem.incidence.column_of.max()) + 1
    first_class = lots.first_class[lots.lot_of]
    firsts = np.flatnonzero(np.diff(first_class, prepend=-1))
    counts = -(-np.diff(firsts, append=len(first_class)) // LANES)
    rows = int(counts @ np.diff(lots.starts)[lots.lot_of[firsts]])
    by_column, sums = aligned_zeros((2, columns, LANES))
    return Tiles(np.zeros(counts.sum(), TILE), aligned_zeros((rows, LANES)), by_column, sums, np.zeros(LANES))


@helper
def lay_tiles(problem: Problem, unsolved: Flags, tiles: Array) -> int:
    """Lay out the subzones of the ``unsolved`` components, and return the number of tiles."""
    lots = problem.lots
    count = 0
    rows = 0
    for component in range(len(unsolved)):
        if not unsolved[component]:
            continue
        for subzone in range(problem.component_starts[component], problem.component_starts[component + 1]):
            lot = lots.lot_of[subzone]
            if count == 0 or tiles[count - 1].used == LANES or tiles[count - 1].first_class != lots.first_class[lot]:
                tile = tiles[count]
                tile.used = 0
                tile.first_class = lots.first_class[lot]
                tile.classes = lots.starts[lot + 1] - lots.starts[lot]
                tile.first_row = rows
                rows += tile.classes
                count += 1
            tile = tiles[count - 1]
            for lane in range(tile.used, LANES):
                tile.subzones[lane] = subzone
                tile.components[lane] = component
                tile.entries[lane] = lots.starts[lot]
                tile.priors[lane] = problem.priors.first[subzone]
            tile.used += 1
    return count


@helper
def copy_weights(tile: Record, lane: int, weights: Floats, fit: Fit) -> None:
    first = fit.weight_starts[tile.subzones[lane]]
    for offset in range(tile.classes):
        fit.weights[np.uint64(first + offset)] = weights[np.uint64(tile.first_row + offset), lane]


@inlined
def gather_lanes(positions: Ints, values: Floats, lanes: Floats) -> Vector:
    for lane in range(LANES):
        lanes[lane] = values[positions[lane]]
    return load(lanes, 0)


@inlined
def all_alike(firsts: Ints) -> bool:
    """Tell whether all lanes have the same entries, or the same priors."""
    return bool(firsts[0] == firsts[LANES - 1])


@inlined
def gather_class(firsts: Ints, values: Floats, offset: int, lanes: Floats) -> Vector:
    """Return each lane's value for one class. ``firsts`` are the tile's entries or priors."""
    if all_alike(firsts):
        return filled(values[np.uint64(firsts[0] + offset)])
    for lane in range(LANES):
        lanes[lane] = values[np.uint64(firsts[lane] + offset)]
    return load(lanes, 0)


@inlined
def add_to_entries(vector: Vector, tile: Record, values: Floats, offset: int, lanes: Floats) -> None:
    """The vector's unused lanes must be 0."""
    if all_alike(tile.entries):
        values[tile.entries[0] + offset] += sum_lanes(vector)
        return
    store(vector, lanes, 0)
    for lane in range(tile.used):
        values[tile.entries[lane] + offset] += lanes[lane]


@helper
def gather_columns(problem: Problem, tile: Record, by_target: Floats, by_column: Floats) -> None:
    """Sum each lane's values over the targets of each column."""
    clear(by_column)
    for lane in range(LANES):
        targets = problem.tree.target_of[tile.subzones[lane]]
        for category in range(len(targets)):
            by_column[problem.incidence.column_of[category], lane] += by_target[targets[category]]


@helper
def add_to_targets(problem: Problem, tile: Record, by_column: Floats, by_target: Floats) -> None:
    for lane in range(tile.used):
        targets = problem.tree.target_of[tile.subzones[lane]]
        for category in range(len(targets)):
            by_target[targets[category]] += by_column[problem.incidence.column_of[category], lane]


@inlined
def clear(rows: Floats) -> None:
    for row in range(len(rows)):
        store(filled(0.0), rows, row)


@inlined
def class_product(incidence: SparseIncidence, class_: int, by_column: Floats) -> Vector:
    """Return the class's entry of Aᵀ y: the sum of its amounts, each times its column's row."""
    product = filled(0.0)
    for i in range(np.uint64(incidence.starts[class_]), np.uint64(incidence.starts[class_ + 1])):
        product += load(by_column, incidence.columns[i]) * incidence.amounts[i]
    return product


@inlined
def add_class(incidence: SparseIncidence, class_: int, weights: Vector, by_column: Floats) -> None:
    for i in range(np.uint64(incidence.starts[class_]), np.uint64(incidence.starts[class_ + 1])):
        column = incidence.columns[i]
        store(load(by_column, column) + weights * incidence.amounts[i], by_column, column)
