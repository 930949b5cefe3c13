"""Shares out what ties pieces together, so that each can be solved alone: controls above them, and bounds.

Each piece is first fitted to its own controls, which shows what classes it needs. Then each becomes one cell, with
those weights as its priors, and all are solved together. What each then holds is its share. Being a population that
exists, the shares agree with each other and with the piece's own controls.

A piece as one cell can do more than its zones can. That matters where the controls strain it, so there, and in a
small region, the zones themselves are fitted together if the memory allows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Ints, Seeds, offsets, run_starts, sum_runs
from fastpop.kernels.core.random import draw_uniforms
from fastpop.methods.synthesize.allotment import allot_bounds
from fastpop.methods.synthesize.balancing import NEARLY_MET, Balanced, balance
from fastpop.methods.synthesize.batch import Batch, Cells, Lot, make_cells, model_categories, pool_lots
from fastpop.methods.synthesize.bounds import Bounds
from fastpop.methods.synthesize.floors import prove_floors
from fastpop.methods.synthesize.integerizing import draw_leanings, integerize
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.pieces import Pieces
from fastpop.methods.synthesize.solving import Diagnosis, Share, diagnose

UNNEEDED = 1e-6  # of its prior: what a class keeps in a piece that has no use for it
STRAIN = 1e-3  # pieces that miss by less than this share of the region leave little to gain
AS_STATED = 0.5  # the fit of a piece's zones meets the sum of their targets if it is this near


class Need(NamedTuple):
    """A piece as one cell. Arrays are by category, as a row of ``Cells``."""

    size: float
    leaves: int  # that have anybody
    zones: Ints  # (shared tiers)
    values: Floats
    given: Floats
    margins: Floats
    weights: Floats  # (classes)


def find_need(model: Model, pieces: Pieces, piece: int, sizes: Array) -> Need:
    whole, run, tier = model.options.whole, pieces.cells(piece, piece + 1), pieces.shared_tiers
    cells = make_cells(model, sizes, run, whole=whole)
    batch = Batch(cells, *pool_lots(model, run)).without_bounds()
    weights = balance(batch.from_tier(tier), "entropy", whole=whole).of_cells(0, len(cells)).sum(axis=0)
    lot, size = batch.lots[0], float(cells.sizes.sum())

    def summed(values: Floats) -> Floats:
        return np.asarray(np.where(cells.is_first, values, 0).sum(axis=0))

    # Where its own zones cannot meet their targets, the piece asks for no more than they reach.
    stated, reached = summed(cells.values), lot.amounts.results(weights[None])[0]
    is_own = np.arange(len(stated)) >= cells.categories.tier_starts[tier]
    values = np.where(is_own & (np.abs(reached - stated) > AS_STATED * whole), reached, stated)
    # A sum of targets that are met to within one each is not met to within one, so it can prove no floor.
    is_exact = ((cells.given % 1 == 0) & cells.categories.countable).all(axis=0) | ~is_own | (not whole)
    margins = np.sqrt(summed(np.nan_to_num(cells.margins) ** 2))
    return Need(
        size=size,
        leaves=int(np.count_nonzero(cells.sizes)),
        zones=cells.zones[0, :tier],
        values=values,
        given=np.where(is_exact, summed(cells.given), np.nan),
        margins=np.where(margins > 0, margins, np.nan),
        weights=weights + UNNEEDED * max(size, 1) * lot.priors / lot.priors.sum(),
    )


def share_out(
    model: Model, pieces: Pieces, needs: list[Need], sizes: Array, seeds: Seeds
) -> tuple[list[Share], Diagnosis]:
    """Return each piece's share, and the diagnosis of the pieces as cells. ``seeds`` are by piece."""
    whole, batch = model.options.whole, _as_cells(model, pieces, needs)
    cells, shared = batch.cells, int(batch.cells.categories.tier_starts[pieces.shared_tiers])
    found = balance(batch, "entropy", whole=whole)
    no_floors = np.zeros((len(cells), len(cells.categories.tier_starts)))
    strained = (diagnose(cells, found, no_floors, whole).fit_misses * cells.is_first).sum() > STRAIN * cells.sizes.sum()
    if len(cells) < pieces.starts[-1] and (pieces.quick_together or (strained and pieces.fit_together)):
        found, floors = _fit_together(model, pieces, sizes, batch)
    else:
        floors = prove_floors(batch, found, no_floors, whole=whole, bounds=True)
    diagnosis = diagnose(cells, found, floors, whole)
    conflicts = np.zeros(len(cells), bool)
    for tier in range(pieces.shared_tiers):
        starts = cells.zone_starts(tier)
        conflicts |= np.repeat(diagnosis.floors[starts[:-1], tier] > 0, np.diff(starts))

    own_sizes = np.broadcast_to(cells.sizes[:, None], cells.values.shape)
    margins = (cells.margins * own_sizes / np.maximum(cells.zone_sums(own_sizes), 1e-300))[:, :shared]
    is_shared = (cells.zone_sums(np.ones(own_sizes.shape)) > 1) & ~np.isnan(cells.values)
    shares: dict[int, Share] = {}
    for first, weights in _make_whole(model, batch, found, run_starts(pieces.pools), shared, seeds):
        pool, lot = int(pieces.pools[first]), batch.lots[batch.lot_of[first]]
        targets, row_bounds = lot.amounts.results(weights), model.bounds[pool]
        allotted: list[Bounds | None] = [None] * len(weights)
        if row_bounds and pieces.shares_bounds and len(weights) > 1:
            draws = np.zeros(len(model.pools[pool].classes))
            draw_uniforms(seeds[first:], draws)
            allotted = list(allot_bounds(model.pools[pool], row_bounds, weights, draws if whole else None))
        for piece, (own, bounds) in enumerate(zip(targets, allotted, strict=True), first):
            own_targets = np.where(is_shared[piece], own, np.nan)[:shared]
            shares[piece] = Share(own_targets, margins[piece], bounds, bool(conflicts[piece]))
    return [shares[piece] for piece in range(len(needs))], diagnosis


def _as_cells(model: Model, pieces: Pieces, needs: list[Need]) -> Batch:
    """All of a piece's own categories are one tier."""
    categories = model_categories(model)
    tier_starts = np.unique([*categories.tier_starts[: pieces.shared_tiers + 1], categories.tier_starts[-1]])
    zones = np.column_stack([[need.zones for need in needs], np.arange(len(needs))])
    values = np.array([need.values for need in needs])
    cells = Cells(
        categories=categories._replace(tier_starts=tier_starts),
        sizes=np.array([need.size for need in needs]),
        zones=zones[:, : len(tier_starts) - 1],
        values=values,
        followed=values,
        given=np.array([need.given for need in needs]),
        margins=np.array([need.margins for need in needs]),
    )
    lots, starts = [], run_starts(pieces.pools).tolist()
    for first, end in zip(starts, starts[1:], strict=False):
        pool = int(pieces.pools[first])
        amounts, row_bounds = model.amounts(pool), model.bounds[pool]
        bounds = row_bounds and model.pools[pool].class_bounds(row_bounds)
        if bounds and model.sample_level is None:  # they hold in each leaf
            for need in needs:
                lots.append(Lot(amounts, need.weights, Bounds(bounds.low * need.leaves, bounds.high * need.leaves)))
            return Batch(cells, lots, np.arange(len(needs)))
        lots.append(Lot(amounts, np.array([need.weights for need in needs[first:end]]), bounds))
    return Batch(cells, lots, np.repeat(np.arange(len(lots)), np.diff(starts)))


def _fit_together(model: Model, pieces: Pieces, sizes: Array, as_cells: Batch) -> tuple[Balanced, Floats]:
    """Fit all of the region's own cells at once, and return the fit and its floors as those of the pieces."""
    whole, everything, tiers = model.options.whole, pieces.cells(0, len(pieces.pools)), pieces.shared_tiers
    batch = Batch(make_cells(model, sizes, everything, whole=whole), *pool_lots(model, everything))
    found = balance(batch, "entropy", whole=whole)
    no_floors = np.zeros((len(batch.cells), len(model.tiers) + 1))
    by_piece = sum_runs(prove_floors(batch, found, no_floors, whole=whole, bounds=True), pieces.starts)
    floors = np.zeros((len(by_piece), len(as_cells.cells.categories.tier_starts)))
    floors[:, :tiers] = by_piece[:, :tiers]
    floors[:, tiers] = by_piece[:, tiers:-1].sum(axis=1)
    floors[:, -1] += by_piece[:, -1]

    def summed(results: Floats) -> Floats:
        return as_cells.cells.zone_sums(sum_runs(results * batch.cells.is_first, pieces.starts))

    starts = pieces.starts.tolist()
    weights = [found.of_cells(first, end).sum(axis=0) for first, end in zip(starts, starts[1:], strict=False)]
    flat, weight_starts = np.concatenate(weights), offsets([len(own) for own in weights])
    stalled = sum_runs(found.stalled, pieces.starts) > 0
    return Balanced(flat, weight_starts, summed(found.results), summed(found.free_results), stalled), floors


def _make_whole(
    model: Model, batch: Batch, found: Balanced, pool_starts: Ints, shared: int, seeds: Seeds
) -> list[tuple[int, Array]]:
    """Return the first cell of each pool, and its cells' weights, which are whole if the run's are.

    Each pool makes up for how those before it were rounded. The largest comes last, having most room to do so.
    """
    cells, runs = batch.cells, list(zip(pool_starts[:-1].tolist(), pool_starts[1:].tolist(), strict=True))
    if not model.options.whole:
        return [(first, found.of_cells(first, end)) for first, end in runs]
    met = np.isnan(cells.margins) & (np.abs(found.results - cells.values) <= NEARLY_MET)
    lacking = cells.by_target(np.where(met, cells.values - found.results, 0), 0.0)
    leanings = draw_leanings(seeds, len(model.importance))
    options, made = replace(model.options, refine=True), []
    for run in np.argsort(sum_runs(cells.sizes, pool_starts), kind="stable").tolist():
        first, end = runs[run]
        own, weights = batch.take(np.arange(first, end)), found.of_cells(first, end)
        amounts, targets = own.lots[0].amounts, cells.tree.target_of[first:end, :shared]
        fitted = own.cells.zone_sums(amounts.results(weights))
        fitted[:, :shared] += lacking[targets]
        wanted = own.cells.values.copy()
        wanted[:, :shared] = np.where(np.isnan(wanted[:, :shared]), np.nan, fitted[:, :shared])
        own = replace(own, cells=replace(own.cells, values=wanted, followed=wanted))
        copies = integerize(own, weights, fitted, leanings, seeds[first:end], options)
        lacking[targets] = (fitted - own.cells.zone_sums(amounts.results(copies)))[:, :shared]
        made.append((first, copies))
    return made
