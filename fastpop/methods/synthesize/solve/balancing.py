"""Fractional weights for a batch: the quick fitter first, and the thorough one for the components that need it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Array, Flags, Floats, Ints, expand_runs, offsets, plain, sum_runs
from fastpop.kernels.balance.classical import fit_by_ipu
from fastpop.kernels.balance.interior import Accuracy, fit_by_interior_point
from fastpop.kernels.balance.newton import NewtonFitter
from fastpop.kernels.balance.problem import Fit, Problem, empty_fit
from fastpop.kernels.balance.sums import shifted_values
from fastpop.methods.synthesize.inputs.options import Bounds, Fitter
from fastpop.methods.synthesize.solve.batch import Batch

SMALL_SIZE = 100.0  # weights that add up to less than this are solved for in smaller units
PRECISION = 1e-11  # of a sum of weights
NEARLY_MET = 0.1  # before rounding, a result this near its target counts as meeting it
TRACE = 1e-6  # in small counts: iteration only approaches a target of 0


class Precision(NamedTuple):
    tolerance: float  # in a result, in small counts
    last_barrier: float
    rough_tolerance: float  # for the fits that only serve to find the multipliers of the sums


FOR_ROUNDING = Precision(0.05, 3e-4, 0.8)  # whole copies will be further off in any case
FOR_WEIGHTS = Precision(1e-7, 1e-9, 0.3)


class Balanced(NamedTuple):
    """Results are (subzones, categories), each for the whole zone of its category."""

    flat: Floats  # the weights, by subzone and class
    starts: Ints  # (subzones + 1)
    results: Floats
    free_results: Floats  # without the bounds
    stalled: Flags  # (subzones)
    strained: Flags  # (subzones) the quick fitter would not do, so scaled tables were taken as given

    @property
    def weights(self) -> list[Floats]:
        return np.split(self.flat, self.starts[1:-1])

    def from_category(self, first: int) -> "Balanced":
        return self._replace(results=self.results[:, first:], free_results=self.free_results[:, first:])

    def of_subzones(self, first: int, end: int) -> Floats:
        """Return (subzones, classes) for subzones that have the same classes."""
        return self.flat[self.starts[first] : self.starts[end]].reshape(end - first, -1)


def balance(batch: Batch, fitter: Fitter, *, whole: bool) -> Balanced:
    subzones = batch.subzones
    starts = offsets(np.array([len(lot.amounts) for lot in batch.lots])[batch.lot_of])
    flat = np.zeros(starts[-1])
    stalled = np.zeros(len(subzones), bool)
    results, free_results = np.zeros((2, *subzones.values.shape))
    found = Balanced(flat, starts, results, free_results, stalled, np.zeros(len(subzones), bool))
    precision = FOR_ROUNDING if whole else FOR_WEIGHTS

    def solve(whole_batch: Batch, rows: Ints, thorough: bool) -> None:
        if len(rows):
            part = whole_batch if len(rows) == len(subzones) else whole_batch.take(rows)
            fit = _fit(part, fitter, precision, thorough)
            flat[expand_runs(starts[rows], np.diff(starts)[rows]) if part is not whole_batch else slice(None)] = (
                fit.weights
            )
            found.strained[rows] = thorough and fitter == "entropy"
            stalled[rows] = np.repeat(~fit.converged, np.diff(part.component_starts))

    free = batch.without_bounds()
    filled = subzones.sizes > 0
    solve(free, np.flatnonzero(filled), False)
    if fitter == "entropy":
        solve(free, np.flatnonzero(stalled), True)
    if not whole:
        _clear_traces(free, found)
    found.results[:] = found.free_results[:] = _results(free, found)
    if batch.bounded and len(rows := batch.subzones_of(_beyond_bounds(batch, found))):
        solve(batch, rows[filled[rows]], True)
        if not whole:
            _clear_traces(free, found)
        for lot in np.unique(batch.lot_of[rows[filled[rows]]]).tolist():
            project_on_bounds(found.of_subzones(*batch.lot_starts[lot : lot + 2]), batch.lots[lot].bounds, batch, lot)
        found.results[:] = _results(free, found)
    return found


def small_counts(problem: Problem) -> Floats:
    """Return what counts as a small number in each component."""
    return np.minimum(1, sum_runs(problem.sizes, problem.component_starts) / SMALL_SIZE)


def _fit(batch: Batch, fitter: Fitter, precision: Precision, thorough: bool) -> Fit:
    if thorough and fitter == "entropy":
        batch = replace(batch, subzones=batch.subzones.as_given())
    problem = batch.problem()
    smalls = small_counts(problem)
    tolerances = np.maximum(precision.tolerance * smalls, PRECISION * sum_runs(problem.sizes, batch.component_starts))
    if fitter != "entropy":
        fit = empty_fit(problem)
        dense = batch.lots[0].amounts.dense
        fit_by_ipu(problem, plain(np.vstack([dense.T, np.ones(len(dense))]), np.float64), tolerances, fit)
        return fit
    table_of = batch.subzones.categories.table_of
    if not thorough:
        newton = NewtonFitter(problem, tolerances)
        roughly = partial(newton.fit_to, tolerances=precision.rough_tolerance * smalls)
        return newton.fit_to(shifted_values(problem, table_of, roughly, newton.sketch))
    accuracy = Accuracy(tolerances, np.full(len(tolerances), precision.last_barrier), smalls)
    short = batch.subzones.by_target(batch.subzones.scaled, 0) > 0

    def fit_to(values: Floats) -> Fit:
        shifted = problem._replace(targets=problem.targets._replace(values=values))
        return fit_by_interior_point(shifted, accuracy, short=short)

    return fit_to(shifted_values(problem, table_of, fit_to))


def _results(batch: Batch, found: Balanced) -> Floats:
    starts = batch.lot_starts.tolist()
    by_lot = [
        lot.amounts.results(found.of_subzones(*run)) for lot, *run in zip(batch.lots, starts, starts[1:], strict=False)
    ]
    return batch.subzones.zone_sums(np.vstack(by_lot))


def _clear_traces(batch: Batch, found: Balanced) -> None:
    """Make the targets of 0 that are as good as met exact."""
    subzones = batch.subzones
    starts = batch.lot_starts.tolist()
    zero = (subzones.values == 0) & np.isnan(subzones.margins)
    if not zero.any():
        return
    size = subzones.sizes.sum()
    zero &= _results(batch, found) < TRACE * min(1, size / SMALL_SIZE) + PRECISION * size
    for lot, first, end in zip(batch.lots, starts, starts[1:], strict=False):
        weights = found.of_subzones(first, end)
        sizes = weights.sum(axis=1)
        for category in np.flatnonzero(zero[first:end].any(axis=0)):
            amounts = lot.amounts.dense[:, category]
            if amounts.min() >= 0:  # or else gains and losses may cancel out
                weights[np.ix_(zero[first:end, category], amounts > 0)] = 0
        weights *= (sizes / np.maximum(weights.sum(axis=1), TINIEST))[:, None]


def _beyond_bounds(batch: Batch, found: Balanced) -> Flags:
    """Mark the components in which a class is beyond a bound. A lot without anybody has no lower bounds."""
    beyond = np.zeros(len(batch.subzones), bool)
    starts = batch.lot_starts.tolist()
    for lot, first, end in zip(batch.lots, starts, starts[1:], strict=False):
        assert lot.bounds
        totals = found.of_subzones(first, end).sum(axis=0)
        beyond[first] = totals.any() and ((totals < lot.bounds.low) | (totals > lot.bounds.high)).any()
    return np.asarray(sum_runs(beyond, batch.component_starts) > 0)


def project_on_bounds(weights: Floats, bounds: Bounds | None, batch: Batch, lot: int) -> None:
    """Make one lot's bounds and sizes hold exactly, where a fit has left them off by its tolerance, or stalled.

    As little weight as will do moves between classes.
    """
    assert bounds
    if batch.sizes_hold:
        sizes = batch.subzones.sizes[batch.lot_starts[lot] : batch.lot_starts[lot + 1]]
        weights *= (sizes / np.maximum(weights.sum(axis=1), TINIEST))[:, None]
    totals = weights.sum(axis=0)
    size = totals.sum()
    goal = np.clip(totals, bounds.low, bounds.high)
    for ceiling in (2 * goal, size):  # first to the classes in use, then to any
        goal += _share(size - goal.sum(), np.minimum(bounds.high, ceiling) - goal)
    goal -= _share(goal.sum() - size, goal - bounds.low)
    kept = np.minimum(goal / np.maximum(totals, TINIEST), 1)
    freed = (weights * (1 - kept)).sum(axis=1)
    lacking = np.maximum(goal - totals, 0)
    weights *= kept
    weights += np.outer(freed, lacking / max(lacking.sum(), TINIEST))


def _share(amount: float, room: Array) -> Floats:
    """Hand out as much of an amount as there is room for."""
    room = np.maximum(room, 0)
    return np.asarray(room * (min(max(amount, 0), room.sum()) / max(room.sum(), TINIEST)))
