"""Whole copies for a batch of one subsample: rounded, brought within the bounds, and repaired level by level."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Floats, Ints, Seeds, offsets, pack_runs, plain
from fastpop.kernels.core.random import draw_uniforms
from fastpop.kernels.core.rounding import ROUNDERS
from fastpop.kernels.core.vectors import PAIRED_LANES, aligned_zeros, padded
from fastpop.kernels.integerize.balanced import fly_on_amounts
from fastpop.kernels.integerize.metric import make_metric
from fastpop.kernels.integerize.repair import RepairScratch, TierSearch, WholeSolution, repair_zones, restore_bounds
from fastpop.kernels.integerize.state import GOAL, Classes, Headroom
from fastpop.kernels.integerize.tabu import make_prices, make_walk
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.options import NO_CAP, FitOptions
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET
from fastpop.methods.synthesize.solve.batch import STANDARD_ERRORS, Batch, Subzones

LEAST_WEIGHT = 1e-30  # lets a kind of row reach its total even where a classical fitter has left it nothing
MOST_AMENDMENT = 0.95  # alike in both directions, or it would be a bias itself; and no class loses all its weight
MOST_CUBE_WORK = 20_000  # classes times the square of the categories: beyond it, the cube costs more than the search

RIDGE = 0.001  # the variance given to a direction in which the sample cannot move at all
MARGIN_RIDGE = 0.1  # times the square of a margin of error: a miss of a whole margin is then as long as a few swaps
LEAST_VACANCIES = 8  # the rows that the search may add to a zone of free size, beside the root of that size
WEIGHTS_A_CALL = 1 << 18  # Ctrl-C is noticed between calls


def round_subzones(batch: Batch, run: slice, weights: Floats, seeds: Seeds, options: FitOptions) -> Ints:
    """Round the ``weights`` of a run of subzones. Households and group quarters each have their own total."""
    amounts = batch.lots[0].amounts
    classes, categories = amounts.dense.shape
    weights = plain(weights, np.float64)
    if options.refine and options.rounding == "controlled" and 0 < classes * categories**2 <= MOST_CUBE_WORK:
        weights = weights.copy()
        fly_on_amounts(*amounts.by_category, categories, seeds[run], weights)

    def rounded(fractional: Floats, totals: Floats) -> Ints:
        copies = np.empty(fractional.shape, np.int64)
        ROUNDERS[str(options.rounding)](plain(fractional, np.float64), totals.astype(np.int64), seeds[run], copies)
        return copies

    sizes = batch.subzones.sizes[run]
    column = options.quarters_column
    is_quarters = np.zeros(1, bool) if column is None else amounts.dense[:, column] > 0
    if is_quarters.all() or not is_quarters.any():
        return rounded(weights, sizes)
    wanted = batch.subzones.values[run, column] if batch.quarters is None else batch.quarters[run]
    quarters = np.clip(np.rint(wanted), 0, sizes)
    copies = np.empty(weights.shape, np.int64)
    for kind, totals in ((is_quarters, quarters), (~is_quarters, sizes - quarters)):
        copies[:, kind] = rounded(weights[:, kind] + LEAST_WEIGHT, totals)
    return copies


def halves(zones: int) -> Ints:
    """Return the zones at which half of them are left, then a quarter, and so on down to one."""
    return zones - (zones >> np.arange(1, zones.bit_length()))


def amendment(weights: Floats, searched: int, swapped: Floats, amended: Floats) -> Floats:
    """Return the share by which each class's weight is to change in the subzones that are not yet ``searched``.

    The search favours some classes. So far it has ``swapped`` in so many copies of each, and will go on at that rate.
    The weights that are left make up for all of it, less what has been ``amended`` already. This is (23) of
    ``docs/mathematics.md``.
    """
    done = weights[:searched].sum(axis=0)
    left = weights[searched:].sum(axis=0)
    due = swapped * (1 + left.sum() / max(done.sum(), 1)) + amended
    return np.asarray(np.clip(-due / np.maximum(left, TINIEST), -MOST_AMENDMENT, MOST_AMENDMENT))


def draw_leanings(seeds: Seeds, categories: int) -> Floats:
    """Return, by category, how far the rounding of the first decimal target leans up or down."""
    draws = np.empty(categories)
    draw_uniforms(seeds, draws)
    return draws - 0.5


def integerize(
    batch: Batch, weights: Floats, fitted: Floats, leanings: Floats, seeds: Seeds, options: FitOptions
) -> Codes:
    """Return copies (subzones, classes) of ``weights``, whose results are ``fitted``. ``seeds`` are by subzone."""
    copies = WholeCopies(batch, weights, fitted, leanings, seeds, options)
    copies.repair()
    return copies.result()


class WholeCopies:
    """The rounded weights of a batch. Their ``goals`` may be changed before each repair."""

    def __init__(
        self, batch: Batch, weights: Floats, fitted: Floats, leanings: Floats, seeds: Seeds, options: FitOptions
    ) -> None:
        self.batch = batch
        self.options = options
        self.leanings = leanings
        subzones = batch.subzones
        amounts = batch.lots[0].amounts
        self.made = slice(len(amounts))  # the classes, without any vacancies
        self.rounded = round_subzones(batch, slice(None), weights, seeds, options)
        copies = self.rounded.astype(np.int32)
        headroom = _headroom(batch, copies)
        if batch.bounded:
            restore_bounds(headroom, batch.lot_starts, weights, seeds, copies)
        self.is_searched = bool(options.refine and amounts.dense.size and subzones.sizes.any())
        self.is_fresh = True  # no subzone has been searched
        if self.is_searched and not batch.sizes_hold:
            amounts, weights, copies, headroom = _with_vacancies(amounts, weights, copies, headroom)
        self.amounts = amounts
        self.goals = _goals(subzones, fitted, subzones.zone_sums(amounts.results(copies)))
        target_of = plain(subzones.tree.target_of[:, :-1], np.int32)
        sizes = subzones.sizes.astype(np.int64)
        self.solution = WholeSolution(
            target_of, self.goals, weights, copies, sizes, headroom, np.zeros(len(amounts)), seeds
        )

    @cached_property
    def classes(self) -> Classes:
        amounts = self.amounts
        dense = aligned_zeros((amounts.dense.shape[1], padded(len(amounts), PAIRED_LANES)), np.float32)
        dense[:, : len(amounts)] = amounts.dense.T
        return Classes(*amounts.by_category, dense)

    @cached_property
    def scratch(self) -> RepairScratch:
        return RepairScratch(
            make_prices(self.classes), make_walk(len(self.amounts)), np.zeros(len(self.classes.dense), GOAL)
        )

    @cached_property
    def ridges(self) -> Floats:
        return np.asarray(RIDGE + MARGIN_RIDGE * (np.nan_to_num(self.batch.subzones.margins) ** 2).mean(axis=0))

    def add(self, subzones: Ints | slice, changes: Array) -> None:
        """Add (subzones, classes) to the copies and the results. The headroom is left to the caller."""
        self.solution.copies[subzones] += changes
        targets = self.solution.target_of[subzones].ravel()
        self.goals["result"] += np.bincount(targets, self.amounts.results(changes).ravel(), len(self.goals))

    def resume(self, copies: Array) -> None:
        """Go on from copies that an earlier search of the same batch has left."""
        changes = copies - self.solution.copies
        self.add(slice(None), changes)
        by_lot = np.add.reduceat(changes, self.batch.lot_starts[:-1], dtype=np.int64)
        self.solution.headroom.more[:] -= by_lot
        self.solution.headroom.fewer[:] += by_lot
        self.is_fresh = False

    def repair_some(self, tier: int, zones: Ints) -> None:
        level = self._tier_search(tier, lends=False)
        for zone in np.searchsorted(np.unique(self.batch.subzones.zones[:, tier]), zones).tolist():
            repair_zones(self.classes, self.solution, level, self.scratch, zone, zone + 1)

    def repair(self, first_tier: int = 0, end_tier: int | None = None) -> None:
        """Search some tiers, or all, from the finest up."""
        if not self.is_searched:
            return
        subzones = self.batch.subzones
        amounts = self.amounts
        for tier in reversed(range(subzones.zones.shape[1])[first_tier:end_tier]):
            is_in_order = self.is_fresh and bool((np.diff(subzones.zones[:, tier]) >= 0).all())
            self.is_fresh = False
            level = self._tier_search(tier, lends=is_in_order and self.batch.bounded and len(self.batch.lots) == 1)
            zones = len(level.starts) - 1
            calls = pack_runs(np.diff(level.starts) * len(amounts), WEIGHTS_A_CALL)
            amends = is_in_order and not self.batch.bounded
            amended = np.zeros(self.made.stop)
            for first, end in pairwise(np.union1d(calls, halves(zones) if amends else calls).tolist()):
                if amends and self.solution.surplus.any():
                    amended += self._round_again(slice(level.starts[first], level.starts[end]), amended)
                repair_zones(self.classes, self.solution, level, self.scratch, first, end)

    def _tier_search(self, tier: int, *, lends: bool) -> TierSearch:
        subzones = self.batch.subzones
        solution = self.solution
        zones = np.unique(subzones.zones[:, tier], return_inverse=True)[1]
        tier_starts = subzones.categories.tier_starts.tolist()
        return TierSearch(
            metric=make_metric(self.classes, solution.weights.sum(axis=0), self.ridges, tier_starts[tier]),
            end=tier_starts[tier + 1],
            order=np.lexsort((-solution.sizes, zones)),
            starts=offsets(np.bincount(zones)),
            is_first=plain(subzones.is_first_within(tier), np.bool_),
            zone_sizes=np.bincount(zones, solution.sizes)[zones].astype(np.int64),
            carried=self.leanings.copy(),
            later=solution.copies.sum(axis=0, dtype=np.int64) if lends else np.empty(0, np.int64),
            is_crossed=tier < subzones.crossed_tiers,
        )

    def _round_again(self, run: slice, amended: Floats) -> Floats:
        """Round a run of subzones so as to make up for the swaps in those before. Return what that adds, by class."""
        solution = self.solution
        weights = solution.weights[:, self.made]
        shares = amendment(weights, run.start, solution.surplus[self.made] - amended, amended)
        rounded = round_subzones(self.batch, run, weights[run] * (1 + shares), solution.seeds, self.options)
        changes = np.zeros_like(solution.copies[run])
        changes[:, self.made] = rounded - solution.copies[run, self.made]
        self.add(run, changes)
        solution.headroom.fewer[0] += changes.sum(axis=0)
        added = weights[run].sum(axis=0) * shares
        solution.surplus[self.made] += added
        return np.asarray(added)

    def result(self) -> Codes:
        """At their price, a leaf all but never trades households for group quarters. Where it has, that is undone."""
        copies = np.array(self.solution.copies[:, self.made])
        column = self.options.quarters_column
        if column is not None and not self.batch.bounded:
            is_quarters = self.amounts.dense[self.made, column] > 0
            gained = (copies - self.rounded)[:, is_quarters].sum(axis=1)
            leaves = self.solution.target_of[:, column]
            traded = np.bincount(leaves, gained)[leaves] != 0
            copies[traded] = self.rounded[traded]
        return copies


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
    low, high = subzones.leeway(subzones.followed, whole=True, to_the_last=True)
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
