"""Shares out what ties pieces together, so that each can be solved alone: controls above them, and bounds.

Each piece is first fitted to its own controls, which shows what classes it needs. Then each becomes one subzone, with
those weights as its priors, and all are solved together. What each then holds is its *quota*. Being a population that
exists, the quotas agree with each other and with the piece's own controls.

A piece as one subzone can do more than its zones can. That matters where the controls strain it, so there, and in a
small region, the zones themselves are fitted together if the memory allows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Array, Flags, Floats, Ints, Seeds, offsets, run_starts, sum_runs
from fastpop.kernels.core.random import draw_uniforms
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.methods.synthesize.inputs.sample import Subsample
from fastpop.methods.synthesize.partition.pieces import Pieces
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET, Balanced, balance
from fastpop.methods.synthesize.solve.batch import Batch, Lot, Subzones, make_subzones, model_categories, subsample_lots
from fastpop.methods.synthesize.solve.floors import prove_floors
from fastpop.methods.synthesize.solve.integerizing import draw_leanings, integerize
from fastpop.methods.synthesize.solve.piece import Diagnosis, Quota, diagnose

UNNEEDED = 1e-6  # of its prior: what a class keeps in a piece that has no use for it
STRAIN = 1e-3  # pieces that miss by less than this share of the region leave little to gain
AS_STATED = 0.5  # the fit of a piece's zones meets the sum of their targets if it is this near


def allot_bounds(subsample: Subsample, bounds: Bounds, weights: Array, starts: Floats | None) -> Iterator[Bounds]:
    """Yield each piece's bounds by row, within which its ``weights`` (pieces, classes) lie.

    With ``starts``, one from [0, 1) for each class, the bounds are whole numbers, divided by systematic sampling.
    """
    sizes = weights.sum(axis=1)
    totals = weights.sum(axis=0)
    low = bounds.low
    spare = np.minimum(bounds.high, max(sizes.sum(), bounds.low.max())) - bounds.low
    class_low = sum_runs(low, subsample.starts) * (sizes.sum() > 0)
    unused = np.maximum(sum_runs(low + spare, subsample.starts) - totals, 0)
    # Half of what is unused goes by the use of the class, and half by size, for the swaps that are still to come.
    claims = weights / np.maximum(totals, TINIEST) + (sizes[:, None] + 1) / (sizes.sum() + len(sizes))
    least = _divide(class_low, weights, starts)
    most = weights + _divide(unused, claims, starts)
    for piece_least, piece_most in zip(least, most, strict=True):
        piece_low = _take(subsample, low, piece_least, starts)
        piece_spare = _take(subsample, spare, piece_most - piece_least, starts)
        low = low - piece_low
        spare = spare - piece_spare
        yield Bounds(piece_low, piece_low + piece_spare)


def _divide(amounts: Floats, claims: Array, starts: Floats | None) -> Floats:
    """Divide each class's amount among the pieces in proportion to their claims."""
    running = np.cumsum(claims, axis=0, dtype=float)
    running = amounts * running / np.maximum(running[-1], TINIEST)
    return np.diff(running if starts is None else np.floor(running + starts), axis=0, prepend=0)


def _take(subsample: Subsample, left: Floats, amounts: Floats, starts: Floats | None) -> Floats:
    """Take each class's amount from its rows, in proportion to what is ``left`` of each."""
    lengths = np.diff(subsample.starts)
    firsts = subsample.starts[:-1]
    shares = np.repeat(np.minimum(amounts / np.maximum(sum_runs(left, subsample.starts), TINIEST), 1), lengths)
    if starts is None:
        return left * shares
    running = np.cumsum(left)
    running -= np.repeat(running[firsts] - left[firsts], lengths)
    offsets = np.repeat(starts, lengths)
    return np.minimum(np.floor(running * shares + offsets) - np.floor((running - left) * shares + offsets), left)


class Need(NamedTuple):
    """A piece as one subzone. Arrays are by category, as a row of ``Subzones``."""

    size: float
    leaves: int  # that have anybody
    zones: Ints  # (shared tiers)
    values: Floats
    given: Floats
    margins: Floats
    scaled: Flags
    weights: Floats  # (classes)


def find_need(model: Model, pieces: Pieces, piece: int, sizes: Array) -> Need:
    whole = model.options.whole
    run = pieces.subzones(piece, piece + 1)
    tier = pieces.shared_tiers
    subzones = make_subzones(model, sizes, run, whole=whole)
    batch = Batch(subzones, *subsample_lots(model, run), not model.options.free_sizes).without_bounds()
    weights = balance(batch.from_tier(tier), "entropy", whole=whole).of_subzones(0, len(subzones)).sum(axis=0)
    lot = batch.lots[0]
    size = float(subzones.sizes.sum())

    def summed(values: Floats) -> Floats:
        return np.asarray(np.where(subzones.is_first, values, 0).sum(axis=0))

    # Where its own zones cannot meet their targets, the piece asks for no more than they reach.
    stated = summed(subzones.values)
    reached = lot.amounts.results(weights[None])[0]
    is_unshared = np.arange(len(stated)) >= subzones.categories.tier_starts[tier]
    values = np.where(is_unshared & (np.abs(reached - stated) > AS_STATED * whole), reached, stated)
    # A sum of targets that are met to within one each is not met to within one, so it can prove no floor.
    is_exact = ((subzones.given % 1 == 0) & subzones.categories.countable).all(axis=0) | ~is_unshared | (not whole)
    margins = np.sqrt(summed(np.nan_to_num(subzones.margins) ** 2))
    return Need(
        size=size,
        leaves=int(np.count_nonzero(subzones.sizes)),
        zones=subzones.zones[0, :tier],
        values=values,
        given=np.where(is_exact, summed(subzones.given), np.nan),
        margins=np.where(margins > 0, margins, np.nan),
        scaled=subzones.scaled.any(axis=0) & (values == stated) & is_exact,
        weights=weights + UNNEEDED * max(size, 1) * lot.priors / lot.priors.sum(),
    )


def find_quotas(
    model: Model, pieces: Pieces, needs: list[Need], sizes: Array, seeds: Seeds
) -> tuple[list[Quota], Diagnosis]:
    """Return each piece's share, and the diagnosis of the pieces as subzones. ``seeds`` are by piece."""
    whole = model.options.whole
    batch = _as_subzones(model, pieces, needs)
    subzones = batch.subzones
    shared = int(batch.subzones.categories.tier_starts[pieces.shared_tiers])
    found = balance(batch, "entropy", whole=whole)
    no_floors = np.zeros((len(subzones), len(subzones.categories.tier_starts)))
    strained = (
        diagnose(subzones, found, no_floors, whole).fit_misses * subzones.is_first
    ).sum() > STRAIN * subzones.sizes.sum()
    if len(subzones) < pieces.starts[-1] and (pieces.quick_together or (strained and pieces.fit_together)):
        found, floors = _fit_together(model, pieces, sizes, batch)
    else:
        floors = prove_floors(batch, found, no_floors, whole=whole, bounds=True)
    subzones = subzones.as_given(found.strained)
    batch = replace(batch, subzones=subzones)
    diagnosis = diagnose(subzones, found, floors, whole)
    conflicts = np.zeros(len(subzones), bool)
    for tier in range(pieces.shared_tiers):
        starts = subzones.zone_starts(tier)
        conflicts |= np.repeat(diagnosis.floors[starts[:-1], tier] > 0, np.diff(starts))

    piece_sizes = np.broadcast_to(subzones.sizes[:, None], subzones.values.shape)
    margins = (subzones.margins * piece_sizes / np.maximum(subzones.zone_sums(piece_sizes), TINIEST))[:, :shared]
    is_shared = (subzones.zone_sums(np.ones(piece_sizes.shape)) > 1) & ~np.isnan(subzones.values)
    quotas: dict[int, Quota] = {}
    for first, weights in _make_whole(model, batch, found, run_starts(pieces.subsamples), shared, seeds):
        subsample = int(pieces.subsamples[first])
        lot = batch.lots[batch.lot_of[first]]
        targets = lot.amounts.results(weights)
        row_bounds = model.bounds[subsample]
        allotted: list[Bounds | None] = [None] * len(weights)
        if row_bounds and pieces.shares_bounds and len(weights) > 1:
            draws = np.zeros(len(model.subsamples[subsample].classes))
            draw_uniforms(seeds[first:], draws)
            allotted = list(allot_bounds(model.subsamples[subsample], row_bounds, weights, draws if whole else None))
        for piece, (piece_targets, bounds) in enumerate(zip(targets, allotted, strict=True), first):
            quota_targets = np.where(is_shared[piece], piece_targets, np.nan)[:shared]
            quotas[piece] = Quota(quota_targets, margins[piece], bounds, bool(conflicts[piece]))
    return [quotas[piece] for piece in range(len(needs))], diagnosis


def _as_subzones(model: Model, pieces: Pieces, needs: list[Need]) -> Batch:
    """All of a piece's own categories are one tier."""
    categories = model_categories(model)
    tier_starts = np.unique([*categories.tier_starts[: pieces.shared_tiers + 1], categories.tier_starts[-1]])
    zones = np.column_stack([[need.zones for need in needs], np.arange(len(needs))])
    values = np.array([need.values for need in needs])
    subzones = Subzones(
        categories=categories._replace(tier_starts=tier_starts),
        sizes=np.array([need.size for need in needs]),
        zones=zones[:, : len(tier_starts) - 1],
        values=values,
        followed=values,
        given=np.array([need.given for need in needs]),
        margins=np.array([need.margins for need in needs]),
        scaled=np.array([need.scaled for need in needs]),
    )
    sizes_hold = not model.options.free_sizes
    lots = []
    starts = run_starts(pieces.subsamples).tolist()
    for first, end in zip(starts, starts[1:], strict=False):
        subsample = int(pieces.subsamples[first])
        amounts = model.amounts(subsample)
        row_bounds = model.bounds[subsample]
        bounds = row_bounds and model.subsamples[subsample].class_bounds(row_bounds)
        if bounds and model.sample_level is None:  # they hold in each leaf
            for need in needs:
                lots.append(Lot(amounts, need.weights, Bounds(bounds.low * need.leaves, bounds.high * need.leaves)))
            return Batch(subzones, lots, np.arange(len(needs)), sizes_hold)
        lots.append(Lot(amounts, np.array([need.weights for need in needs[first:end]]), bounds))
    return Batch(subzones, lots, np.repeat(np.arange(len(lots)), np.diff(starts)), sizes_hold)


def _fit_together(model: Model, pieces: Pieces, sizes: Array, as_subzones: Batch) -> tuple[Balanced, Floats]:
    """Fit all of the region's own subzones at once, and return the fit and its floors as those of the pieces."""
    whole = model.options.whole
    everything = pieces.subzones(0, len(pieces.subsamples))
    tiers = pieces.shared_tiers
    batch = Batch(
        make_subzones(model, sizes, everything, whole=whole), *subsample_lots(model, everything), as_subzones.sizes_hold
    )
    found = balance(batch, "entropy", whole=whole)
    no_floors = np.zeros((len(batch.subzones), len(model.tiers) + 1))
    by_piece = sum_runs(prove_floors(batch, found, no_floors, whole=whole, bounds=True), pieces.starts)
    floors = np.zeros((len(by_piece), len(as_subzones.subzones.categories.tier_starts)))
    floors[:, :tiers] = by_piece[:, :tiers]
    floors[:, tiers] = by_piece[:, tiers:-1].sum(axis=1)
    floors[:, -1] += by_piece[:, -1]

    def summed(results: Floats) -> Floats:
        return as_subzones.subzones.zone_sums(sum_runs(results * batch.subzones.is_first, pieces.starts))

    starts = pieces.starts.tolist()
    weights = [found.of_subzones(first, end).sum(axis=0) for first, end in zip(starts, starts[1:], strict=False)]
    flat = np.concatenate(weights)
    weight_starts = offsets([len(weight) for weight in weights])
    stalled, strained = (sum_runs(flags, pieces.starts) > 0 for flags in (found.stalled, found.strained))
    return Balanced(flat, weight_starts, summed(found.results), summed(found.free_results), stalled, strained), floors


def _make_whole(
    model: Model, batch: Batch, found: Balanced, subsample_starts: Ints, shared: int, seeds: Seeds
) -> list[tuple[int, Array]]:
    """Return the first subzone of each subsample, and its subzones' weights, which are whole if the run's are.

    Each subsample makes up for how those before it were rounded. The largest comes last, having most room to do so.
    """
    subzones = batch.subzones
    runs = list(zip(subsample_starts[:-1].tolist(), subsample_starts[1:].tolist(), strict=True))
    if not model.options.whole:
        return [(first, found.of_subzones(first, end)) for first, end in runs]
    met = np.isnan(subzones.margins) & (np.abs(found.results - subzones.values) <= NEARLY_MET)
    lacking = subzones.by_target(np.where(met, subzones.values - found.results, 0), 0.0)
    leanings = draw_leanings(seeds, len(model.importance))
    options = replace(model.options, refine=True)
    made = []
    for run in np.argsort(sum_runs(subzones.sizes, subsample_starts), kind="stable").tolist():
        first, end = runs[run]
        of_piece = batch.take(np.arange(first, end))
        weights = found.of_subzones(first, end)
        amounts = of_piece.lots[0].amounts
        targets = subzones.tree.target_of[first:end, :shared]
        fitted = of_piece.subzones.zone_sums(amounts.results(weights))
        fitted[:, :shared] += lacking[targets]
        wanted = of_piece.subzones.values.copy()
        wanted[:, :shared] = np.where(np.isnan(wanted[:, :shared]), np.nan, fitted[:, :shared])
        of_piece = replace(of_piece, subzones=replace(of_piece.subzones, values=wanted, followed=wanted))
        copies = integerize(of_piece, weights, fitted, leanings, seeds[first:end], options)
        lacking[targets] = (fitted - of_piece.subzones.zone_sums(amounts.results(copies)))[:, :shared]
        made.append((first, copies))
    return made
