"""Places a zone's group quarters among its leaves, by the fit that also weighs their households."""

from dataclasses import replace

import numpy as np

from fastpop.arrays import Array, Floats, Seeds
from fastpop.kernels.core.random import draw_uniforms
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET, Balanced, balance
from fastpop.methods.synthesize.solve.batch import Batch
from fastpop.tables.counting.decimals import round_in_order

SLIGHT = 1e-6  # spreads the group quarters of a zone by its households, where the fit has no use for any


def scaled_to_totals(fitted: Floats, households: Array, zones: Array, totals: Array) -> Floats:
    """Scale the leaves' group quarters so that those in each of their ``zones`` add up to its total."""
    quarters = fitted + SLIGHT * (households + SLIGHT)
    return np.asarray(quarters * (totals / np.bincount(zones, quarters))[zones])


def place_quarters(batch: Batch, column: int, zones: Array, seeds: Seeds) -> tuple[Batch, Balanced]:
    """Return the batch with each leaf's whole number of group quarters, and its weights.

    ``zones`` numbers, from 0, the zones over which the batch's first guess at them adds up to what is stated.
    """
    subzones = batch.subzones
    guess = subzones.values[:, column]
    households = subzones.sizes - guess
    totals = np.bincount(zones, guess)
    evenly = (totals / np.bincount(zones))[zones]  # so that the fit can put them in a leaf without households
    free = replace(_with_quarters(batch, column, np.nan, households + evenly), sizes_hold=False)
    found = balance(free, "entropy", whole=True)

    fitted = found.results[:, column]
    quarters = scaled_to_totals(fitted, households, zones, totals)
    start = np.empty(1)
    draw_uniforms(seeds, start)
    whole = round_in_order(quarters, float(start[0]))
    placed = _with_quarters(batch, column, whole, households + whole)
    sizes = found.of_subzones(0, len(subzones)).sum(axis=1)
    if found.strained.any() or np.abs(sizes - households - quarters).max() > NEARLY_MET:  # the sizes come first
        return placed, balance(placed, "entropy", whole=True)
    found.results[:, column] = found.free_results[:, column] = whole
    return placed, found


def _with_quarters(batch: Batch, column: int, quarters: Array | float, sizes: Floats) -> Batch:
    targets = {name: getattr(batch.subzones, name).copy() for name in ("values", "followed", "given")}
    for array in targets.values():
        array[:, column] = quarters
    return replace(batch, subzones=replace(batch.subzones, sizes=sizes, **targets))
