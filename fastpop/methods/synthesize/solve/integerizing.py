"""Whole copies for a batch of one subsample: rounded, brought within the bounds, and repaired level by level."""

from itertools import pairwise

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Seeds, pack_runs, plain
from fastpop.kernels.core.random import draw_uniforms
from fastpop.kernels.core.vectors import PAIRED_LANES, aligned_zeros, padded
from fastpop.kernels.integerize.bounds import restore_bounds
from fastpop.kernels.integerize.metric import make_metric
from fastpop.kernels.integerize.pricing import make_prices
from fastpop.kernels.integerize.repair import Scratch, TierSearch, WholeSolution, repair_zones
from fastpop.kernels.integerize.state import GOAL, Classes, Headroom
from fastpop.kernels.integerize.tabu import make_walk
from fastpop.methods.synthesize.inputs.bounds import NO_CAP
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET
from fastpop.methods.synthesize.solve.batch import STANDARD_ERRORS, Batch, Subzones
from fastpop.methods.synthesize.solve.rounding import amendment, halves, round_subzones

RIDGE = 0.001  # the variance given to a direction in which the sample cannot move at all
MARGIN_RIDGE = 0.1  # times the square of a margin of error: a miss of a whole margin is then as long as a few swaps
LEAST_VACANCIES = 8  # the rows that the search may add to a zone of free size, beside the root of that size
WEIGHTS_A_CALL = 1 << 18  # Ctrl-C is noticed between calls


def draw_leanings(seeds: Seeds, categories: int) -> Floats:
    """Return, by category, how far the rounding of the first decimal target leans up or down."""
    draws = np.empty(categories)
    draw_uniforms(seeds, draws)
    return draws - 0.5


def integerize(
    batch: Batch, weights: Floats, fitted: Floats, leanings: Floats, seeds: Seeds, options: FitOptions
) -> Codes:
    """Return copies (subzones, classes) of ``weights``, whose results are ``fitted``. ``seeds`` are by subzone."""
    subzones = batch.subzones
    amounts = batch.lots[0].amounts
    sizes = subzones.sizes.astype(np.int64)
    rounded = round_subzones(batch, slice(None), weights, seeds, options)
    copies = rounded.astype(np.int32)
    headroom = _headroom(batch, copies)
    if batch.bounded:
        restore_bounds(headroom, batch.lot_starts, weights, seeds, copies)
    if not (options.refine and amounts.dense.size and sizes.any()):
        return copies

    classes_made = len(amounts)
    if not batch.sizes_hold:
        amounts, weights, copies, headroom = _with_vacancies(amounts, weights, copies, headroom)
    dense = aligned_zeros((amounts.dense.shape[1], padded(len(amounts), PAIRED_LANES)), np.float32)
    dense[:, : len(amounts)] = amounts.dense.T
    classes = Classes(*amounts.by_category, dense)
    goals = _goals(subzones, fitted, subzones.zone_sums(amounts.results(copies)))
    tree = subzones.tree._replace(target_of=plain(subzones.tree.target_of[:, :-1], np.int32))
    solution = WholeSolution(tree, goals, weights, copies, sizes, headroom, np.zeros(len(amounts)), seeds)
    scratch = Scratch(make_prices(classes), make_walk(len(amounts)), np.zeros(len(dense), GOAL))
    ridges = RIDGE + MARGIN_RIDGE * (np.nan_to_num(subzones.margins) ** 2).mean(axis=0)
    tier_starts = subzones.categories.tier_starts.tolist()
    for tier in reversed(range(len(tier_starts) - 1)):
        zones = subzones.zones[:, tier] - subzones.zones[0, tier]
        is_first = tier == len(tier_starts) - 2  # none is searched yet
        lends = is_first and batch.bounded and len(batch.lots) == 1
        level = TierSearch(
            metric=make_metric(classes, weights.sum(axis=0), ridges, tier_starts[tier]),
            end=tier_starts[tier + 1],
            order=np.lexsort((-sizes, zones)),
            zone_sizes=np.bincount(zones, sizes)[zones].astype(np.int64),
            carried=leanings.copy(),
            later=copies.sum(axis=0, dtype=np.int64) if lends else np.empty(0, np.int64),
        )
        zone_starts = subzones.zone_starts(tier)
        calls = zone_starts[pack_runs(np.diff(zone_starts) * len(amounts), WEIGHTS_A_CALL)]
        amends = is_first and not batch.bounded
        amended = np.zeros(classes_made)
        for first, end in pairwise(np.union1d(calls, halves(zone_starts) if amends else calls).tolist()):
            if amends and solution.surplus.any():
                amended += _round_again(batch, solution, slice(first, end), amended, options)
            repair_zones(classes, solution, level, scratch, first, end)
    copies = np.ascontiguousarray(copies[:, :classes_made])
    if (
        options.quarters_column is not None and not batch.bounded
    ):  # at their price, the search all but never trades them
        is_quarters = amounts.dense[:classes_made, options.quarters_column] > 0
        traded = (copies - rounded)[:, is_quarters].sum(axis=1) != 0
        copies[traded] = rounded[traded]
    return copies


def _round_again(batch: Batch, solution: WholeSolution, run: slice, amended: Floats, options: FitOptions) -> Floats:
    """Round a run of subzones so as to make up for the swaps in those before. Return what that adds to each class."""
    classes = slice(len(amended))  # without any vacancies
    weights = solution.weights[:, classes]
    shares = amendment(weights, run.start, solution.surplus[classes] - amended, amended)
    rounded = round_subzones(batch, run, weights[run] * (1 + shares), solution.seeds, options)
    changes = rounded - solution.copies[run, classes]
    solution.copies[run, classes] = rounded
    np.add.at(solution.goals["result"], solution.tree.target_of[run], batch.lots[0].amounts.results(changes))
    solution.headroom.fewer[0, classes] += changes.sum(axis=0)
    added = weights[run].sum(axis=0) * shares
    solution.surplus[classes] += added
    return np.asarray(added)


def _with_vacancies(
    amounts: Amounts, weights: Floats, copies: Codes, headroom: Headroom
) -> tuple[Amounts, Floats, Codes, Headroom]:
    """Add a last class that counts towards nothing. A swap with it adds a row or takes one away."""
    sizes = copies.sum(axis=1)
    vacancies = np.where(sizes > 0, LEAST_VACANCIES + np.sqrt(sizes).astype(np.int32), 0)
    no_bound = np.full(len(headroom.more), NO_CAP, np.int64)
    return (
        Amounts(np.vstack([amounts.dense, np.zeros(amounts.dense.shape[1])]), amounts.column_of),
        np.column_stack([weights, vacancies]),
        np.column_stack([copies, vacancies]).astype(np.int32),
        Headroom(headroom.lot_of, *(np.column_stack([room, no_bound]) for room in headroom[1:])),
    )


def _headroom(batch: Batch, copies: Codes) -> Headroom:
    made = np.add.reduceat(copies, batch.lot_starts[:-1], dtype=np.int64)
    low = np.zeros(made.shape)
    high = np.full(made.shape, NO_CAP)
    for lot, (_, _, bounds) in enumerate(batch.lots):
        if bounds and made[lot].any():
            low[lot] = bounds.low
            high[lot] = np.minimum(bounds.high, NO_CAP)
    return Headroom(plain(batch.lot_of, np.int64), high.astype(np.int64) - made, made - low.astype(np.int64))


def _goals(subzones: Subzones, fitted: Floats, results: Floats) -> Array:
    categories = subzones.categories
    controlled = ~np.isnan(subzones.values)
    low, high = subzones.leeway(subzones.followed, whole=True)
    met = np.clip(fitted, low, high)
    fit_misses = np.where(np.abs(fitted - met) > NEARLY_MET, np.abs(fitted - met), 0)
    prices = categories.importance / np.fmax(subzones.margins / STANDARD_ERRORS, 1)
    rounds = (
        categories.countable & (categories.units == 1) & np.isnan(subzones.margins) & (low < high) & (fit_misses == 0)
    )
    fields = {
        "low": np.where(controlled, low, -np.inf),
        "high": np.where(controlled, high, np.inf),
        "price": prices * controlled,
        "aim": np.where(fit_misses > 0, fitted, met),
        "decimal": np.where(rounds, subzones.followed, np.nan),
        "result": results,
        "allowed": prices * (fit_misses + NEARLY_MET * 0.01 * (fit_misses > 0)),
    }
    goals = np.zeros(subzones.tree.first_target[-1], GOAL)
    for name, values in fields.items():
        goals[name] = subzones.by_target(values, 0.0)
    return goals
