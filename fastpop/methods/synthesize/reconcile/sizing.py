"""Settles each zone's size: from a table of its rows, or else from a trial fit of its other controls."""

from dataclasses import replace

import numpy as np

from fastpop.arrays import TINIEST, Flags, Floats, sum_runs
from fastpop.errors import Findings, number
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.job import AREA_ROWS
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.options import Bounds, multiples, row_bounds
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.partition.pieces import cut, trial_fit
from fastpop.methods.synthesize.reconcile.agreement import zone_sums
from fastpop.methods.synthesize.solve.piece import scaled_to_totals

ARITHMETIC = 1e-12  # the rounding error of a sum, as a share of it


def with_stated_bounds(model: Model) -> Model:
    """Give a trial fit the bounds as stated, before it is known whether they leave room for the sizes."""
    if not model.options.bounded:
        return model
    totals = np.bincount(model.subsample_of(model.leaf_level), model.sizes)
    return replace(model, bounds={index: _stated_bounds(model, index, total) for index, total in enumerate(totals)})


def with_bounds(model: Model, findings: Findings) -> Model:
    """Return the model with the bounds as they can hold, and with lower sizes in any lot that its cap cannot fill."""
    if not model.options.bounded:
        return model
    bounds, sizes, capped = zip(*(_bound(model, i, findings) for i in range(len(model.subsamples))), strict=True)
    lowered = np.concatenate(sizes)
    quarters = None if model.quarters is None else np.minimum(model.quarters, lowered)
    return replace(
        model, bounds=dict(enumerate(bounds)), sizes=lowered, quarters=quarters, capped=np.concatenate(capped)
    )


def _stated_bounds(model: Model, subsample: int, total: float) -> Bounds:
    options = model.options
    weights = model.subsamples[subsample].weights
    if options.expansion:
        return options.expansion.bounds(weights, total)
    return multiples(weights, options.min_weight, options.max_weight)


def _bound(model: Model, subsample: int, findings: Findings) -> tuple[Bounds, Floats, Flags]:
    """Return a subsample's row bounds, the sizes of its leaves, and which of those were lowered."""
    options = model.options
    level = model.lot_level
    assert level is not None
    starts = model.geography.starts[level]
    first, starts = (0, starts) if model.sample_level is None else (subsample, starts[subsample : subsample + 2])
    sizes = model.sizes[starts[0] : starts[-1]]
    totals = sum_runs(sizes, starts - starts[0])

    def name(lot: int) -> str:
        return model.geography.zones[level].describe(first + lot)

    bounds = row_bounds(_stated_bounds(model, subsample, totals[0]), options.min_weight, totals, options.whole, name)
    capacity = bounds.high.sum()
    shortfall = np.where(totals > capacity * (1 + ARITHMETIC), totals - capacity, 0)
    sizes = sizes * np.repeat(np.where(shortfall > 0, capacity / np.maximum(totals, TINIEST), 1), np.diff(starts))
    capped = np.repeat(shortfall > 0, np.diff(starts))
    cap = "The upper bound on expansion" if options.expansion else f"max_weight = {options.max_weight}"
    findings.warn_each(
        f"{cap} leaves too few copies to fill some zones, which fall short of their totals",
        "Raise it.",
        shortfall,
        lambda lot: f"{name(lot)} gets {number(capacity)} of {number(totals[lot])}",
    )
    return bounds, sizes, capped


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
