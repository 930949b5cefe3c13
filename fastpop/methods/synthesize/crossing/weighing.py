"""One piece's weights, given the multipliers of the border. They are made again whenever they are needed."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Flags, Floats, offsets, plain, sum_runs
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
from fastpop.methods.synthesize.crossing.border import BorderPlaces, BorderTerms, first_multipliers, terms_of
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.methods.synthesize.solve.balancing import SMALL_SIZE
from fastpop.methods.synthesize.solve.batch import Lot, subsample_lots
from fastpop.methods.synthesize.solve.sums import sum_terms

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
            sum_terms=sum_terms(stated.values, of_leaves, stated.variances).sum(axis=1),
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
