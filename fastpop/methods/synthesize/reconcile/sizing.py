"""Settles each zone's size: from a table of its rows, or else from a trial fit of its other controls."""

from dataclasses import replace

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import Findings
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.job import AREA_ROWS
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.partition.pieces import cut
from fastpop.methods.synthesize.partition.trials import trial_fit
from fastpop.methods.synthesize.reconcile.capping import with_stated_bounds
from fastpop.methods.synthesize.reconcile.totals import zone_sums
from fastpop.methods.synthesize.solve.quarters import scaled_to_totals


def with_sizes(model: Model, sizing: Counted) -> Model:
    """A control that does not count the rows themselves gives only a first guess."""
    sizes = zone_sums(sizing.targets, model.geography)
    if not sizing.targets.gives_sizes:
        sizes = np.maximum(sizes, 0) / _mean_amount(model, sizing)
    require_within(f"The number of {model.unit} in {sizing.targets.source}", sizes.sum(), MAX_RUN_ROWS)
    return replace(model, sizes=sizes)


def with_quarters(
    model: Model, sample: Sample, sizing: Counted | None, are_needed_now: bool, findings: Findings
) -> Model:
    """Add each leaf's group quarters to its size. Where no table gives them by leaf, they follow from a fit.

    That is left to the areas, unless a step before those needs to know them.
    """
    assert sample.quarters is not None
    geography = model.geography
    tables = [c for c in model.controls if c.unit == QUARTERS and c.is_partition and not (c.rescale or c.sums)]
    total = max(tables, key=lambda control: (control.level, control.is_total), default=None)
    households = model.sizes if sizing is not None and sizing.targets.gives_sizes else None
    if total is None and not any(control.unit != "households" for control in model.controls):
        findings.warn("No control counts group quarters or persons, so group quarters keep their share of the sample")
    stated = np.zeros(0)
    if total is not None:
        # A long table need not list the zones that have none.
        total = replace(total, gives_sizes=True, absent=np.zeros_like(total.absent))
        model = model.with_controls(total)
        stated = zone_sums(total, geography)
        require_within(f"The number of group quarters in {total.source}", stated.sum(), MAX_RUN_ROWS)
        if households is not None and total.level == model.leaf_level:
            return replace(model, quarters=stated, sizes=households + stated)
    findings.raise_errors()
    share = np.average(sample.quarters, weights=sample.weights)
    guess = model.sizes * (1 + share * (households is not None))
    if total is not None:  # so that the fit can put them in a leaf without households
        above = geography.above(model.leaf_level, total.level)
        evenly = (stated / np.bincount(above))[above]
        guess += evenly
        if households is not None and not are_needed_now:
            guessed = replace(model, quarters=evenly, sizes=households + evenly, quarters_level=total.level)
            if _can_wait(guessed, total.level):
                return guessed
    model, quarters = with_free_sizes(
        replace(model, sizes=guess), [control for control in model.controls if control.rescale]
    )
    if households is None:
        households = np.maximum(model.sizes - quarters, 0)
    if total is not None:
        quarters = scaled_to_totals(quarters, households, above, stated)
    return replace(model, quarters=quarters, sizes=households + quarters)


def _can_wait(model: Model, level: int) -> bool:
    """Tell whether it is enough to know the group quarters of each zone of a level, until the areas are solved."""
    options = model.options
    if not options.whole or options.fitter != "entropy" or options.bounded:
        return False
    if any(control.unit == QUARTERS and control.level > level for control in model.controls):
        return False
    pieces = cut(model, model.sizes, AREA_ROWS)
    return not pieces.tied and pieces.level <= level


def _mean_amount(model: Model, control: Counted) -> Floats:
    """Return, by leaf, what a row of its sample adds to the control's categories."""
    by_row = control.patterns.sum(axis=1)[control.pattern_of]
    means = np.array(
        [np.average(by_row[subsample.rows], weights=subsample.weights) for subsample in model.subsamples.values()]
    )
    return np.where(means > 0, means, np.inf)[model.subsample_of(model.leaf_level)]


def with_free_sizes(model: Model, unscaled: list[Targets]) -> tuple[Model, Floats]:
    """Replace the first guess at the sizes by those of weights fitted without any. Also return their group quarters."""
    column = model.options.quarters_column
    columns = [] if column is None else [column]
    sizes, quarters = trial_fit(with_stated_bounds(model), unscaled, columns, sizes_hold=False)
    if model.options.whole:
        sizes = np.maximum(sizes, model.sizes > 0)  # whoever is counted needs a home
    return replace(model, sizes=sizes), np.asarray(quarters.sum(axis=1))
