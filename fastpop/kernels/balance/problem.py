"""The balancing problem, as the kernels read it.

A *class* is the sample rows that count alike towards every category. A *subzone* is a zone of the finest level that
has categories to meet. Subzones stand in the order of the geographic tree and categories from coarse to fine, so
neighbouring subzones share a leading run of their targets. The last category counts every row: its target is the
subzone's size. A *lot* is a run of subzones that draw on the same classes, and whose weights are bounded as a sum. A
*component* is a run of subzones that share a target or a bound, and so must be solved together.
Equation numbers and symbols are those of ``docs/mathematics.md``.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, offsets
from fastpop.kernels.core.jit import inlined

# The variances of estimates are scaled by about a survey's sampling fraction, as in Nagle et al. (2014). Unscaled,
# they would let the sample overrule the tables.
VARIANCE_SCALE = 0.01


class SparseIncidence(NamedTuple):
    """What one copy of each class adds, as a sparse matrix. Categories that count alike share a column."""

    starts: Ints  # (classes + 1) each class's run in `columns` and `amounts`
    columns: Codes  # ascending within a class
    amounts: Floats
    column_of: Codes  # (categories)


class Tree(NamedTuple):
    """Which target each subzone adds to in each category. Targets are numbered in order of their first subzone."""

    target_of: Codes  # (subzones, categories)
    shared: Ints  # (subzones + 1) the leading categories whose targets are those of the subzone before; 0 at both ends
    first_target: Ints  # (subzones + 1)


class Lots(NamedTuple):
    """The sample's side of the problem. An *entry* is one class in one lot."""

    lot_of: Ints  # (subzones)
    first_class: Ints  # (lots) in the incidence
    starts: Ints  # (lots + 1) each lot's run of entries
    low: Floats  # (entries) bounds on the class's weight over the lot's subzones; both are empty without bounds
    high: Floats


class Priors(NamedTuple):
    """Each class's share of the sample's weight. Neighbouring subzones mostly have the same run."""

    first: Ints  # (subzones) ascending
    logarithms: Floats


class FlatTargets(NamedTuple):
    values: Floats  # NaN where not controlled, as a subzone's size may be too
    importances: Floats  # of a unit of miss, 1 or more; infinite for a subzone's size
    variances: Floats  # σ² of (5); 0 for an exact target


class Problem(NamedTuple):
    incidence: SparseIncidence
    tree: Tree
    lots: Lots
    priors: Priors
    targets: FlatTargets
    sizes: Floats  # (subzones) all above 0; only a first guess where the subzone's last target is not controlled
    component_starts: Ints  # (components + 1) in subzones


class Fit(NamedTuple):
    """What a fitter fills in."""

    weight_starts: Ints  # (subzones + 1) each subzone's run in the weights, which has one for each class of its lot
    weights: Floats
    results: Floats  # (targets)
    multipliers: Floats  # (targets) y: what a unit of amount adds to the logarithm of a weight
    bound_multipliers: Floats  # (entries) h: and what the class's bounds add; empty without bounds
    converged: Flags  # (components)


def empty_fit(problem: Problem) -> Fit:
    lots = problem.lots
    targets = len(problem.targets.values)
    starts = offsets(np.diff(lots.starts)[lots.lot_of])
    converged = np.zeros(len(problem.component_starts) - 1, bool)
    return Fit(starts, np.zeros(starts[-1]), np.zeros(targets), np.zeros(targets), np.zeros(len(lots.low)), converged)


@inlined
def run_end(shared: Ints, subzone: int, category: int) -> int:
    """Return the end of the run of subzones, from ``subzone`` on, that have one target for ``category``."""
    subzone += 1
    while shared[subzone] > category:
        subzone += 1
    return subzone


@inlined
def targets_of(problem: Problem, component: int) -> tuple[int, int]:
    """Return a component's first target, and the end of its run."""
    first_target = problem.tree.first_target
    starts = problem.component_starts
    return first_target[starts[component]], first_target[starts[component + 1]]


@inlined
def bounds_of(problem: Problem, component: int) -> tuple[int, int]:
    """Return a component's first entry, and the end of its run, which is empty without bounds."""
    lots = problem.lots
    starts = problem.component_starts
    if not len(lots.low):
        return 0, 0
    return lots.starts[lots.lot_of[starts[component]]], lots.starts[lots.lot_of[starts[component + 1] - 1] + 1]
