"""One piece's weights, given the multipliers of the *border*: all targets but those of the finest zones."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Flags, Floats, Ints, expand_runs, offsets, plain, sum_runs
from fastpop.kernels.balance.problem import VARIANCE_SCALE
from fastpop.kernels.balance.sums import sum_terms
from fastpop.kernels.core.elementary import exp, log
from fastpop.kernels.crossing.leaves import (
    MOST_EXPONENT,
    Blocks,
    LeafFit,
    LeafIncidence,
    LeafScratch,
    Leaves,
    fit_leaves,
)
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.model import WIDEST_STEP, Model
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.solve.balancing import SMALL_SIZE
from fastpop.methods.synthesize.solve.batch import STANDARD_ERRORS, Lot, subsample_lots

# P of (25): a target is given up when it would take a factor of e^30 on a weight, which leaves nothing of the sample.
PRICE = 30.0
# Beside estimates, exact targets cost more. An estimate's multiplier is then held below theirs, even for ten persons.
PRICE_OF_ESTIMATES = 2 * PRICE
PRICE_BESIDE_ESTIMATES = 10 * PRICE_OF_ESTIMATES
MOST_IMPORTANCE = 100.0  # beyond it, the multipliers of two controls in conflict would take too many steps to part


class BorderTerms(NamedTuple):
    """What (25) needs of some targets, in the incidence's units. All have the same shape."""

    values: Floats  # NaN where not controlled
    limits: Floats
    variances: Floats

    def adjusted(self, dearness: float, of_sums: Floats | float) -> "BorderTerms":
        """Multiply the prices of the exact targets, and shift the estimates by the multipliers of their sums."""
        limits = np.where(self.variances > 0, self.limits, self.limits * dearness)
        return BorderTerms(self.values + self.variances * of_sums, limits, self.variances)


def terms_of(model: Model, controls: list[Targets], zones: slice, proving: float | None) -> BorderTerms:
    """Return (zones, categories). With ``proving``, only exact targets count, as given, and all at that price."""
    parts = []
    for control in controls:
        units = model.incidence.units[control.columns]
        importance = model.importance[control.columns]
        margins = (
            np.full(control.values[zones].shape, np.nan) if control.margins is None else control.margins[zones]
        ) / units
        if proving is not None:
            values = np.where(np.isnan(margins), control.values[zones] / units, np.nan)
            parts.append((values, np.full(values.shape, proving), np.zeros(values.shape)))
            continue
        price = PRICE_BESIDE_ESTIMATES if model.has_margins else PRICE
        limit = price * np.minimum(importance * (WIDEST_STEP if control.gives_sizes else 1), MOST_IMPORTANCE)
        variances = np.nan_to_num(VARIANCE_SCALE * (margins / STANDARD_ERRORS) ** 2 / importance)
        parts.append((control.followed[zones] / units, np.where(variances > 0, PRICE_OF_ESTIMATES, limit), variances))
    count = zones.stop - zones.start
    return BorderTerms(*(np.hstack([np.empty((count, 0)), *(part[i] for part in parts)]) for i in range(3)))


def first_multipliers(terms: BorderTerms, is_signed: Array) -> Floats:
    """A target of 0 would be approached by a factor of e a step, so starts at the price."""
    return np.where((terms.values == 0) & (terms.variances == 0) & ~is_signed, -np.minimum(terms.limits, PRICE), 0.0)


class BorderLevel(NamedTuple):
    """The targets of one level, numbered zone by zone."""

    controls: list[Targets]
    zone_of: Array  # (fragments)
    first_target: int

    @property
    def zones(self) -> int:
        return len(self.controls[0].values)

    @property
    def columns(self) -> slice:
        return slice(self.controls[0].columns.start, self.controls[-1].columns.stop)

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)

    def of(self, by_target: Array) -> Array:
        """Return its own entries, as (zones, categories)."""
        return by_target[self.first_target : self.first_target + self.zones * self.width].reshape(self.zones, -1)


class BorderPlaces(NamedTuple):
    """Where a piece adds to the border."""

    targets: Codes  # those that it adds to; they ascend
    target_of: Codes  # (fragments, border categories) among those
    slots: Codes  # (fragments, border categories) in its leaf's block
    block_of: Ints  # (leaves)
    widths: Ints  # (blocks)
    block_targets: Codes  # block by block, the target of each slot

    def sums(self, by_fragment: Floats) -> Floats:
        """Add up (fragments, categories) for each of the targets."""
        return np.bincount(
            self.target_of.ravel(), by_fragment[:, : self.target_of.shape[1]].ravel(), len(self.targets)
        ).astype(np.float64)


class Border:
    """Attributes
    ----------
    tiers : the crosswalks' that have controls, and then the coarser levels', as in the incidence.
    """

    def __init__(self, model: Model) -> None:
        assert model.crossing
        self.model = model
        levels: list[tuple[list[Targets], Array]] = [
            (crossed.controls, model.crossing.zone_of(i))
            for i, crossed in enumerate(model.crossing.crosswalks)
            if crossed.controls
        ]
        self.crossed_tiers = len(levels)
        levels += [
            (tier.controls, model.geography.above(model.leaf_level, tier.level))
            for tier in model.tiers
            if tier.level < model.finest_level
        ]
        self.tiers: list[BorderLevel] = []
        self.count = 0
        for controls, zone_of in levels:
            self.tiers.append(BorderLevel(controls, zone_of, self.count))
            self.count += self.tiers[-1].zones * self.tiers[-1].width
        widths = np.repeat([tier.width for tier in self.tiers], [tier.zones for tier in self.tiers]).astype(np.int64)
        self.zone_firsts = np.repeat(offsets(widths)[:-1], widths).astype(np.int32)  # by target, the first of its zone
        self.category_of = np.concatenate(
            [
                np.empty(0, np.int64),
                *(np.tile(np.arange(tier.columns.start, tier.columns.stop), tier.zones) for tier in self.tiers),
            ]
        )
        self.categories = int(self.category_of.max(initial=-1)) + 1

    def terms(self, proving: float | None) -> BorderTerms:
        by_tier = [terms_of(self.model, tier.controls, slice(0, tier.zones), proving) for tier in self.tiers]
        return BorderTerms(*(np.concatenate([np.empty(0), *(terms[i].ravel() for terms in by_tier)]) for i in range(3)))

    def layout(self, run: slice) -> BorderPlaces:
        """``run`` is the piece's fragments."""
        by_tier = (
            tier.first_target + tier.zone_of[run, None].astype(np.int64) * tier.width + np.arange(tier.width)
            for tier in self.tiers
        )
        numbers = np.hstack([np.empty((run.stop - run.start, 0), np.int64), *by_tier])
        targets, target_of = np.unique(numbers, return_inverse=True)
        leaf_of = self.model.geography.above(self.model.leaf_level, self.model.finest_level, run.start, run.stop)
        leaf_of -= leaf_of[0]
        span = max(self.count, 1)
        keys, position = np.unique(leaf_of[:, None] * span + numbers, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(leaf_of[-1] + 2) * span)
        of_slots = (keys % span).astype(np.int32)
        blocks: dict[bytes, int] = {}
        block_of = np.array(
            [blocks.setdefault(slots.tobytes(), len(blocks)) for slots in np.split(of_slots, starts[1:-1])]
        )
        examples = np.unique(block_of, return_index=True)[1]
        widths = np.diff(starts)[examples]
        return BorderPlaces(
            targets=targets.astype(np.int32),
            target_of=plain(target_of.reshape(numbers.shape), np.int32),
            slots=plain(position.reshape(numbers.shape) - starts[leaf_of, None], np.int32),
            block_of=block_of,
            widths=widths,
            block_targets=of_slots[expand_runs(starts[examples], widths)],
        )


# One piece's weights, given the multipliers of the border. They are made again whenever they are needed.


# Of a result. Whole rows need less, but sizes are rounded from these weights, and must then add up to their totals.
WHOLE_TOLERANCE = 1e-3
WEIGHTS_TOLERANCE = 1e-6
LEAF_TOLERANCE = 1e-3  # as a share of those, since a target of the border adds up many leaves
PRECISION = 1e-11  # of a sum of weights
BOUND_SWEEPS = 10  # in a pass, each of which fits the leaves, and then the bounds


def tolerance(model: Model, sizes: Floats) -> Floats:
    """Return how near a result must come to its target, in zones of these sizes."""
    stated = WHOLE_TOLERANCE if model.options.whole else WEIGHTS_TOLERANCE
    return np.asarray(stated * np.minimum(1, sizes / SMALL_SIZE))


class Multipliers(NamedTuple):
    """The multipliers of a piece."""

    layout: BorderPlaces
    tilts: Floats  # of the border's targets that it adds to
    multipliers: Floats | None  # (leaves, categories + 1) None before the first pass
    bound_multipliers: Floats | None  # (lots, classes) None also without bounds
    proving: float | None  # the one price of all targets, in a fit that only serves a floor
    dearness: float = 1.0  # a factor on the prices of exact targets
    of_sums: Floats | float = 0.0  # (categories + 1) the multipliers of the sums of its leaves' estimates


class Response(NamedTuple):
    """How a piece answers to the border's multipliers."""

    state: Multipliers  # with its own multipliers fitted
    objective: float  # its terms of (25)
    results: Floats  # for the border's targets that it adds to
    elements: Floats  # of its blocks of the Hessian
    sizes: Floats  # (fragments, 2) all rows, and the group quarters among them
    miss: float  # of its leaves' exact targets
    stalled: Flags  # (leaves)
    within_bounds: bool
    sum_terms: Floats  # (4, categories + 1) of its leaves' estimates


class FragmentRun:
    """A run of fragments that share a sample."""

    def __init__(self, model: Model, run: slice) -> None:
        self.model = model
        self.run = run
        geography = model.geography
        first, last = geography.above(model.leaf_level, model.finest_level, run.start, run.stop)[[0, -1]]
        self.leaves = slice(int(first), int(last) + 1)
        self.starts = geography.starts[model.finest_level][first : last + 2] - run.start
        self.lots, self.lot_of = subsample_lots(model, run)
        self.amounts = self.lots[0].amounts
        self.controls = [control for control in model.fitted if control.level == model.finest_level]
        self.border = self.controls[0].columns.start if self.controls else len(model.importance)
        self.sizes = sum_runs(model.sizes[run], self.starts)

    def terms(self, proving: float | None) -> BorderTerms:
        """With a last category for the size: the number of households, in a run that has group quarters."""
        model = self.model
        assert model.crossing
        values, limits, variances = terms_of(model, self.controls, self.leaves, proving)
        sizes = self.sizes
        if model.quarters is not None and model.options.quarters_column is not None:
            quarters = sum_runs(model.quarters[self.run], self.starts)
            column = model.options.quarters_column - self.border
            values[:, column] = quarters if model.crossing.quarters_hold else np.nan
            limits[:, column] = MOST_EXPONENT / 2 * np.where(quarters > 0, np.inf, 1)
            sizes = np.where(sizes - quarters > PRECISION * sizes, sizes - quarters, 0)
        held = np.full(len(sizes), np.nan) if model.options.free_sizes else sizes
        return BorderTerms(
            np.column_stack([values, held]),
            np.column_stack([limits, np.where(sizes > 0, np.inf, MOST_EXPONENT / 2)]),
            np.column_stack([variances, np.zeros(len(sizes))]),
        )

    def _incidence(self) -> LeafIncidence:
        dense = self.amounts.dense
        column = self.model.options.quarters_column
        counted = np.ones(len(dense)) if column is None else 1 - dense[:, column]
        starts, categories, amounts = Amounts(np.column_stack([dense, counted]), self.amounts.column_of).by_category
        middles = starts[:-1] + np.count_nonzero(dense[:, : self.border], axis=1)
        return LeafIncidence(starts, middles, categories - np.int32(self.border) * (categories >= self.border), amounts)

    def weigh(self, state: Multipliers, *, with_hessian: bool = False) -> tuple[Floats, Response]:
        """Return the weights (fragments, classes), once the piece's own multipliers are fitted."""
        layout = state.layout
        stated = self.terms(state.proving)
        terms = stated.adjusted(state.dearness, state.of_sums)
        is_signed = np.append((self.amounts.dense[:, self.border :] < 0).any(axis=0), False)
        multipliers = first_multipliers(terms, is_signed) if state.multipliers is None else state.multipliers
        multipliers = np.where(np.isnan(terms.values), 0, multipliers.clip(-terms.limits, terms.limits))
        priors = self.lots[0].priors
        bounds = _stacked(self.lots) if state.proving is None else None
        on_bounds = np.zeros((len(self.lots), len(priors)))
        if bounds is not None and state.bound_multipliers is not None:
            on_bounds = state.bound_multipliers
        log_sizes = log(self.model.sizes[self.run])
        leaves = Leaves(
            starts=self.starts,
            log_sizes=log_sizes,
            lot_of=plain(self.lot_of[self.starts[:-1]], np.int64),
            log_priors=np.empty(on_bounds.shape),
            tilts=plain(state.tilts[layout.target_of], np.float64),
            values=terms.values,
            limits=terms.limits,
            variances=terms.variances,
            tolerances=LEAF_TOLERANCE * tolerance(self.model, self.sizes) + PRECISION * self.sizes,
        )
        block_starts = offsets(layout.widths**2)
        elements = np.zeros(block_starts[-1] * with_hessian)
        blocks = Blocks(layout.slots, block_starts[layout.block_of], layout.widths[layout.block_of], elements)
        count, width = multipliers.shape
        fit = LeafFit(multipliers, np.zeros((len(log_sizes), len(priors))), np.zeros(count), np.zeros(count, bool))
        by_class = np.zeros((2, len(priors)))
        by_category = np.zeros((3, width))
        scratch = LeafScratch(*by_class, *by_category, np.zeros((width, width)), np.zeros((layout.widths.max(), width)))  # type: ignore[call-arg]
        incidence = self._incidence()

        within_bounds = True
        for sweep in range(BOUND_SWEEPS):
            leaves.log_priors[:] = log(priors / priors.sum()) + on_bounds
            elements[:] = 0
            fit_leaves(incidence, leaves, blocks, fit, scratch)
            if bounds is None:
                break
            totals = sum_runs(fit.weights, np.searchsorted(self.lot_of, np.arange(len(self.lots) + 1)))
            wanted, gap = _fit_bounds(totals, bounds, on_bounds)
            within_bounds = bool(gap <= tolerance(self.model, self.sizes.sum()))
            if within_bounds or sweep == BOUND_SWEEPS - 1:
                break
            on_bounds = wanted
        objective = fit.objectives.sum()
        if bounds is not None:
            objective -= (on_bounds * np.where(on_bounds > 0, bounds.low, bounds.high)).sum()

        results = self.amounts.results(fit.weights)
        column = self.model.options.quarters_column
        sizes = np.column_stack(
            [fit.weights.sum(axis=1), np.zeros(len(results)) if column is None else results[:, column]]
        )
        of_leaves = np.pad(sum_runs(results[:, self.border :], self.starts), ((0, 0), (0, 1)))
        misses = np.abs(of_leaves - terms.values)[:, :-1]
        fitted = state._replace(multipliers=multipliers, bound_multipliers=None if bounds is None else on_bounds)
        miss = float(np.nansum(misses * (terms.variances[:, :-1] == 0)))
        response = Response(
            state=fitted,
            objective=float(objective),
            results=layout.sums(results),
            elements=elements,
            sizes=sizes,
            miss=miss,
            stalled=~fit.converged,
            within_bounds=within_bounds,
            sum_terms=sum_terms(stated.values, of_leaves, stated.variances, np.tile(np.arange(width), count), width),
        )
        return fit.weights, response


def _stacked(lots: list[Lot]) -> Bounds | None:
    """Return (lots, classes)."""
    bounds = [lot.bounds for lot in lots if lot.bounds]
    return Bounds(*map(np.array, zip(*bounds, strict=True))) if bounds else None


def _fit_bounds(totals: Floats, bounds: Bounds, multipliers: Floats) -> tuple[Floats, float]:
    """Return the multipliers that would bring each class within its bounds, and the most that that would move one.

    A lot without anybody has no lower bounds.
    """
    unbounded = log(np.maximum(totals, TINIEST)) - multipliers
    low, high = (log(np.maximum(side, exp(-MOST_EXPONENT / 2))) for side in bounds)
    wanted = np.clip(0, np.where(bounds.low > 0, low - unbounded, -np.inf), high - unbounded) * totals.any(
        axis=1, keepdims=True
    )
    return wanted, float(np.abs(exp(unbounded + wanted) - totals).max())
