"""Solves one piece, and says what is known of its misses."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Seeds
from fastpop.kernels.core.random import draw_uniforms
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET, Balanced, balance
from fastpop.methods.synthesize.solve.batch import Batch, Subzones, make_subzones, subsample_lots
from fastpop.methods.synthesize.solve.floors import prove_floors, sum_floors
from fastpop.methods.synthesize.solve.integerizing import draw_leanings, integerize
from fastpop.tables.counting.counts import round_in_order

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


class Quota(NamedTuple):
    """A piece's part of what ties it to others."""

    targets: Floats  # (shared categories) in units; NaN where the piece keeps the zone's own target
    margins: Floats
    bounds: Bounds | None  # by row; None where the subsample's own hold
    conflict: bool  # the controls above it are proven to conflict


class Diagnosis(NamedTuple):
    """What the fractional weights show, by subzone. In a category, a subzone speaks for its whole zone."""

    fit_misses: Floats  # (subzones, categories) of the targets that are followed, in units
    free_misses: Floats  # without the bounds
    stalled: Flags  # (subzones)
    conflicts: Flags  # (subzones, tiers) it is proven that the zone's controls, or those around it, cannot all be met
    floors: Floats  # (subzones, tiers + 1) as from `prove_floors`


class Solution(NamedTuple):
    weights: Array  # (subzones, classes) whole copies, if the run makes any
    subzone_results: Floats  # (subzones, categories) of each subzone alone, in the targets' own units
    diagnosis: Diagnosis


def solve_piece(
    model: Model, run: slice, shared_tiers: int, sizes: Array, quota: Quota | None, seeds: Seeds
) -> Solution:
    """``sizes`` are by leaf, for the whole region. ``seeds`` are for the piece's ``run`` of subzones."""
    options = model.options
    subzones = make_subzones(model, sizes, run, whole=options.whole)
    batch = Batch(_with_quota(subzones, quota), *subsample_lots(model, run, quota and quota.bounds), options.sizes_hold)
    if model.quarters_level is None:
        found = balance(batch, options.fitter, whole=options.whole)
    else:
        assert options.quarters_column is not None
        zones = model.geography.above(model.leaf_level, model.quarters_level, run.start, run.stop)
        batch, found = place_quarters(batch, options.quarters_column, zones - zones[0], seeds)
    batch = replace(batch, subzones=batch.subzones.as_given(found.strained), sizes_hold=not options.free_sizes)
    weights: Array = found.of_subzones(0, len(subzones))
    if options.whole:
        weights = integerize(batch, weights, found.results, draw_leanings(seeds, len(model.importance)), seeds, options)

    solution = conclude(model, batch, found, weights, shared_tiers, quota is None or quota.bounds is None)
    if quota and quota.conflict:
        solution.diagnosis.conflicts[:] = True
    return solution


def conclude(
    model: Model, batch: Batch, found: Balanced, weights: Array, shared_tiers: int, has_whole_bounds: bool
) -> Solution:
    """Prove what can be proven of a piece's misses. What is shared out proves nothing, since it could have been shared
    out otherwise."""
    whole = model.options.whole
    categories = batch.subzones.categories
    first = int(categories.tier_starts[shared_tiers])
    unshared = batch.from_tier(shared_tiers)
    partitions = [
        slice(control.columns.start - first, control.columns.stop - first)
        for control in model.fitted
        if control.columns.start >= first
        and control.unit == model.unit
        and control.is_partition
        and unshared.sizes_hold
    ]
    known = sum_floors(unshared.subzones, partitions, whole)
    floors = prove_floors(unshared, found.from_category(first), known, whole=whole, bounds=has_whole_bounds)
    diagnosis = diagnose(batch.subzones, found, np.pad(floors, ((0, 0), (shared_tiers, 0))), whole)
    return Solution(weights, batch.lots[0].amounts.results(weights) * categories.units, diagnosis)


def _with_quota(subzones: Subzones, quota: Quota | None) -> Subzones:
    if quota is None:
        return subzones
    shared = np.flatnonzero(~np.isnan(quota.targets))
    changed = {name: getattr(subzones, name).copy() for name in ("values", "followed", "given", "margins")}
    for name, array in changed.items():
        array[:, shared] = (quota.margins if name == "margins" else quota.targets)[shared]
    scaled = subzones.scaled.copy()
    scaled[:, shared] = False
    return replace(subzones, scaled=scaled, **changed)


def diagnose(subzones: Subzones, found: Balanced, floors: Floats, whole: bool) -> Diagnosis:
    low, high = subzones.leeway(subzones.followed, whole)

    def misses(results: Floats) -> Floats:
        beyond = np.fmax(np.maximum(low - results, results - high), 0)
        return np.asarray(beyond * (beyond > whole * NEARLY_MET))

    conflicts = np.zeros(subzones.zones.shape, bool)
    diagnosis = Diagnosis(misses(found.results), misses(found.free_results), found.stalled, conflicts, floors)
    if not floors.any():
        return diagnosis
    around = np.zeros(len(subzones), bool)
    for tier in range(subzones.zones.shape[1]):
        starts = subzones.zone_starts(tier)
        around |= np.repeat(floors[starts[:-1], tier] > 0, np.diff(starts))
        within = np.add.reduceat(floors[:, tier:-1].sum(axis=1), starts[:-1]) > 0
        conflicts[:, tier] = around | np.repeat(within, np.diff(starts))
    return diagnosis
