"""Proofs of how small the miss can be: the floor (24) of ``docs/mathematics.md``.

The linear program only serves to find good multipliers. The floor is worked out from them here, and holds whatever
they are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastpop.arrays import Floats, Ints, sum_runs
from fastpop.kernels.balance.interior import Accuracy, fit_by_interior_point
from fastpop.kernels.balance.problem import Fit, Problem
from fastpop.methods.synthesize.inputs.options import NO_CAP
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET, Balanced, small_counts
from fastpop.methods.synthesize.solve.batch import FRACTIONAL_TOLERANCE, Batch, Subzones

GAP = 1e-3  # by which the linear program may fall short of the best floor, in small counts
WORTH_PROVING = 0.05  # a miss beyond what is proven already, in small counts
ARITHMETIC = 1e-6  # a floor that passes a whole number by no more is not rounded up


def prove_floors(batch: Batch, found: Balanced, known: Floats, *, whole: bool, bounds: bool) -> Floats:
    """Return (subzones, tiers + 1): what the zones of each tier add to the floor of those within, at their first
    subzones.

    The last column is what the bounds add, at the first subzone of each component; it is proven only with ``bounds``.
    ``known`` is like the result, and has floors that hold already. A proof is sought only where the fit misses more.
    """
    subzones = batch.subzones
    free = batch.without_bounds()
    floors = known.copy()
    tier_starts = subzones.categories.tier_starts
    misses = _clear_misses(subzones, found.free_results, whole)
    for tier in reversed(range(len(tier_starts) - 1)):
        if not misses.any():
            break
        starts = subzones.zone_starts(tier)
        proven = sum_runs(floors[:, tier:-1].sum(axis=1), starts)
        missed = sum_runs(misses[:, tier_starts[tier] :].sum(axis=1), starts)
        floors[starts[:-1], tier] += _beyond(free, tier, starts, missed, proven, whole)
    if bounds and batch.bounded and not np.array_equal(found.results, found.free_results):
        starts = batch.component_starts
        missed = sum_runs(_clear_misses(subzones, found.results, whole).sum(axis=1), starts)
        floors[starts[:-1], -1] += _beyond(batch, 0, starts, missed, sum_runs(floors.sum(axis=1), starts), whole)
    return floors


def sum_floors(subzones: Subzones, partitions: Sequence[slice], whole: bool) -> Floats:
    """Return the floors, as ``prove_floors`` does, of tables that count each row once but do not add up to the size."""
    tier_starts = subzones.categories.tier_starts
    floors = np.zeros((len(subzones), len(tier_starts)))
    (low, high) = subzones.leeway(subzones.given, whole)
    for columns in partitions:
        tier = int(np.searchsorted(tier_starts, columns.start, "right")) - 1
        starts = subzones.zone_starts(tier)
        sizes = sum_runs(subzones.sizes, starts)
        firsts = starts[:-1]
        gaps = np.maximum(low[firsts, columns].sum(axis=1) - sizes, sizes - high[firsts, columns].sum(axis=1))
        floors[firsts, tier] += np.fmax(gaps, 0)
    return floors


def _clear_misses(subzones: Subzones, results: Floats, whole: bool) -> Floats:
    """Leave out those that are within the fit's tolerance."""
    misses = _exact_misses(subzones, results, whole)
    return np.asarray(misses * (misses > whole * NEARLY_MET))


def _exact_misses(subzones: Subzones, results: Floats, whole: bool) -> Floats:
    """Return the misses of exact targets in the incidence's units, each at the first subzone of its zone only."""
    low, high = subzones.leeway(subzones.given, whole)
    misses = np.nan_to_num(np.maximum(np.maximum(low - results, results - high), 0))
    return np.asarray(misses * (subzones.is_first & np.isnan(subzones.margins)))


def _beyond(batch: Batch, tier: int, starts: Ints, missed: Floats, proven: Floats, whole: bool) -> Floats:
    """Return what can be proven beyond ``proven`` for each run of subzones, from the targets of a tier down."""
    sizes = sum_runs(batch.subzones.sizes, starts)
    gains = np.zeros(len(missed))
    least = WORTH_PROVING * np.minimum(sizes, 1) * (1 if whole else FRACTIONAL_TOLERANCE)
    empty = sizes == 0
    open_ = (sizes > 0) & (missed - proven > least)
    gains[empty] = (missed - proven)[empty]
    if open_.any():
        rows = np.flatnonzero(np.repeat(open_, np.diff(starts)))
        gains[open_] = _floors(batch.take(rows).from_tier(tier), whole) - proven[open_]
    return np.maximum(gains, 0)


def _floors(batch: Batch, whole: bool) -> Floats:
    """Return a floor for each component, none of which is empty."""
    filled = np.flatnonzero(batch.subzones.sizes > 0)
    occupied = batch.take(filled)
    categories = batch.subzones.categories
    weights = np.ones(len(categories.units))
    subzones = replace(
        occupied.subzones,
        categories=categories._replace(importance=weights),
        values=np.where(np.isnan(occupied.subzones.margins), occupied.subzones.given, np.nan),
        margins=np.full(occupied.subzones.margins.shape, np.nan),
    )
    occupied = replace(occupied, subzones=subzones)
    problem = occupied.problem()
    smalls = small_counts(problem)
    sizes = sum_runs(problem.sizes, problem.component_starts)
    shares = sizes + sum_runs(np.sqrt(np.abs(np.nan_to_num(subzones.values)) + 1) @ weights, problem.component_starts)
    accuracy = Accuracy(np.full(len(sizes), np.inf), GAP * smalls / shares, smalls)
    fit = fit_by_interior_point(problem, accuracy, linear=True)
    floors = _certify(occupied, problem, fit, whole)

    # A zone without anybody misses all its targets.
    nobody = batch.subzones.zone_sums(np.repeat(batch.subzones.sizes[:, None], len(weights), axis=1)) == 0
    floors += sum_runs(
        (_exact_misses(batch.subzones, 0 * batch.subzones.values, whole) * nobody).sum(axis=1), batch.component_starts
    )
    floors = np.maximum(floors, 0)
    return np.ceil(floors - ARITHMETIC) if whole and (categories.countable & (categories.units == 1)).all() else floors


def _most_rows(subzones: Subzones, amounts: Floats) -> Floats:
    """Where sizes are free, return a number of rows beyond which a subzone would miss by more than with none at all.

    Losses can make up for any number of rows, so with them there is no such number.
    """
    if amounts.min() < 0:
        return np.full(len(subzones), NO_CAP)
    least = amounts[amounts > 0].min(initial=1)
    return np.asarray(2 * np.nansum(subzones.values + 1, axis=1) / least + subzones.sizes)


def _certify(batch: Batch, problem: Problem, fit: Fit, whole: bool) -> Floats:
    """Return (24) for each component: the floor of its misses, each times its importance."""
    subzones = batch.subzones
    limits = batch.subzones.categories.importance
    multipliers = np.clip(np.nan_to_num(fit.multipliers[subzones.tree.target_of[:, :-1]]), -limits, limits)
    low, high = subzones.leeway(subzones.values, whole)
    by_subzone = np.nansum(multipliers * np.where(multipliers > 0, low, high) * subzones.is_first, axis=1)
    starts = batch.lot_starts.tolist()
    entries = problem.lots.starts.tolist()
    for i, lot in enumerate(batch.lots):
        in_lot = slice(starts[i], starts[i + 1])
        sizes = subzones.sizes[in_lot] if batch.sizes_hold else _most_rows(subzones.take(in_lot), lot.amounts.dense)
        gains = np.einsum("zk,ck->zc", multipliers[in_lot], lot.amounts.dense)
        if lot.bounds:
            bound_multipliers = np.nan_to_num(fit.bound_multipliers[entries[i] : entries[i + 1]])
            gains += bound_multipliers
            high_bounds = np.minimum(lot.bounds.high, sizes.sum())
            by_subzone[in_lot.start] += (
                bound_multipliers * np.where(bound_multipliers > 0, lot.bounds.low, high_bounds)
            ).sum()
        by_subzone[in_lot] -= sizes * gains.max(axis=1, initial=-np.inf if batch.sizes_hold else 0)
    return sum_runs(by_subzone, batch.component_starts)
