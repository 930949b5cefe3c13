"""Rounds the weights of a batch before its search, in such a way that the search leaves their expectation alone."""

import numpy as np

from fastpop.arrays import TINIEST, Floats, Ints, Seeds, plain
from fastpop.kernels.core.rounding import ROUNDERS
from fastpop.kernels.integerize.cube import fly_on_amounts
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.solve.batch import Batch

LEAST_WEIGHT = 1e-30  # lets a kind of row reach its total even where a classical fitter has left it nothing
MOST_AMENDMENT = 0.95  # alike in both directions, or it would be a bias itself; and no class loses all its weight
MOST_CUBE_WORK = 20_000  # classes times the square of the categories: beyond it, the cube costs more than the search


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
