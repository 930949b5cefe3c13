"""Settles each zone's size, and what follows from it: rescaled tables, bounds, and the faults that show only then."""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Array, Floats, sum_runs
from fastpop.errors import Findings, InputError, number
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.synthesize.inputs.bounds import Bounds, multiples, row_bounds
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets, require_zones
from fastpop.methods.synthesize.reconcile.agreement import compare_categories, compare_with_totals, follow_as_shares
from fastpop.methods.synthesize.reconcile.crowding import warn_of_crowding
from fastpop.methods.synthesize.reconcile.ratios import Ratio, set_aside, settle_ratios
from fastpop.methods.synthesize.reconcile.shares import rescale
from fastpop.methods.synthesize.reconcile.totals import finest_total, zone_sums
from fastpop.methods.synthesize.reconcile.trials import trial_fit

SLIGHT = 1e-6  # spreads the group quarters of a zone by its households, where the fit has no use for any
# Weights stand for a population if each stands for several, and together for more than a toy's worth.
LEAST_MEAN_WEIGHT = 5.0
LEAST_POPULATION = 200.0
MOST_OVER_WEIGHTS = 1.5  # more than a region grows between a survey and a forecast, and less than a doubled table
LEAST_OF_WEIGHTS = 0.25  # a region often takes in only a part of the sample's zones
NEAR = 1.2  # a factor within which two totals of one region agree


def settle_sizes(
    model: Model,
    sample: Sample,
    counted: Sequence[Counted],
    sizing: Counted | None,
    ratios: Sequence[Ratio],
    findings: Findings,
) -> None:
    """Without a count of the rows themselves, a zone has the size that its other controls lead to."""
    geography = model.geography
    if sizing is None:  # each leaf has a subsample of its own, and keeps the sum of its weights
        model.sizes = np.array([subsample.weights.sum() for subsample in model.subsamples])
        model.sizes *= 1 if model.sample_level is None else ~model.borrows
    else:
        model.sizes = zone_sums(sizing.targets, geography)
        if not sizing.targets.gives_sizes:
            model.sizes = np.maximum(model.sizes, 0) / _mean_amount(model, sizing)
        require_within(f"The number of {model.unit} in {sizing.targets.source}", model.sizes.sum(), MAX_RUN_ROWS)

    for ratio in ratios:
        with findings.catching():
            _as_shares_of_base(model, ratio.counted, findings)
    stated = set_aside(ratios)
    plain = [control for control in counted if not any(control is ratio.counted for ratio in ratios)]
    if sample.quarters is not None:
        _add_quarters(model, sample, sizing, findings)
    own_shares = [control for control in plain if control.targets.rescale and control.targets.unit == model.unit]
    for control in plain:
        if not any(control is other for other in own_shares):
            with findings.catching():
                _reconcile(model, control, findings)
    if model.options.free_sizes and model.quarters is None:
        findings.raise_errors()
        _free_sizes(model, [control.targets for control in own_shares])
    for control in own_shares:
        with findings.catching():
            _reconcile(model, control, findings)
    if ratios:
        findings.raise_errors()
        _state_bounds(model)
        settle_ratios(model, ratios, stated, findings)
        if model.options.free_sizes and model.quarters is None:
            _free_sizes(model, [])

    if sample.household_of is not None and sample.quarters is None:
        warn_of_crowding(model, sample, counted, findings)
    compare_categories(
        [control for control in model.fitted if control in model.controls],
        model.incidence.column_of,
        np.asarray(model.sampled.any(axis=0)),
        geography,
        findings,
    )
    if model.options.bounded:
        model.bounds = [_bound(model, subsample, findings) for subsample in range(len(model.subsamples))]
    if model.quarters is not None:  # a cap may have lowered the sizes
        model.quarters = np.minimum(model.quarters, model.sizes)
    _report_unsampled(model, findings)


def doubt_weights(model: Model, sample: Sample) -> None:
    """Doubt tables that count far more than the sample's weights stand for, or far fewer in the sample's own zones."""
    distinct = {id(subsample): subsample for subsample in model.subsamples}.values()
    rows = np.zeros(len(sample.weights), bool)
    for subsample in distinct:
        rows[subsample.rows] = True
    weights = sample.weights[rows]
    if weights.mean() < LEAST_MEAN_WEIGHT or weights.sum() < LEAST_POPULATION:
        return
    ratio = model.sizes.sum() / weights.sum()
    is_in_thousands = 1 / NEAR < 1000 * ratio < NEAR
    if ratio > MOST_OVER_WEIGHTS or (ratio < LEAST_OF_WEIGHTS and model.sample_level is not None) or is_in_thousands:
        sample.rows.reading.doubt(
            f"its weights add up to {number(round(weights.sum()))}, but the tables make "
            f"{number(round(model.sizes.sum()))} {model.unit}, {ratio:.2g} times as many",
            {
                "the tables count some twice, or in other units": "correct them, with totals, where or decimal",
                "the weights are not meant to add up to this region": "give the project relative_weights = true",
            },
        )


def _as_shares_of_base(model: Model, counted: Counted, findings: Findings) -> None:
    control = counted.targets
    is_filled = model.totals(control.level) > 0
    require_zones(control.source, control.absent & is_filled, model.geography, control.level)
    if control.rescale:
        rescale(control, is_filled.astype(float), _uncounted(model, counted), model.geography, findings)


def _add_quarters(model: Model, sample: Sample, sizing: Counted | None, findings: Findings) -> None:
    """Add each leaf's group quarters to its size. Where no table gives them by leaf, they follow from the fit."""
    assert sample.quarters is not None
    geography = model.geography
    own = [c for c in model.controls if c.unit == QUARTERS and c.is_partition and not (c.rescale or c.sums)]
    total = max(own, key=lambda control: (control.level, control.is_total), default=None)
    households = model.sizes if sizing is not None and sizing.targets.gives_sizes else None
    if total is None and not any(control.unit != "households" for control in model.controls):
        findings.warn("No control counts group quarters or persons, so group quarters keep their share of the sample")
    stated = np.zeros(0)
    if total is not None:
        total.gives_sizes = True
        total.absent[:] = False  # a long table need not list the zones that have none
        stated = zone_sums(total, geography)
        require_within(f"The number of group quarters in {total.source}", stated.sum(), MAX_RUN_ROWS)
        if households is not None and total.level == model.leaf_level:
            model.quarters = stated
            model.sizes = households + stated
            return
    findings.raise_errors()
    share = np.average(sample.quarters, weights=sample.weights)
    model.sizes = model.sizes * (1 + share * (households is not None))
    if total is not None:  # so that the fit can put them in a leaf without households
        above = geography.above(model.leaf_level, total.level)
        model.sizes += (stated / np.bincount(above))[above]
    quarters = _free_sizes(model, [control for control in model.controls if control.rescale])
    if households is None:
        households = np.maximum(model.sizes - quarters, 0)
    if total is not None:
        quarters += SLIGHT * (households + SLIGHT)
        quarters *= (stated / np.bincount(above, quarters))[above]
    model.quarters = quarters
    model.sizes = households + quarters


def _mean_amount(model: Model, control: Counted) -> Floats:
    """Return, by leaf, what a row of its sample adds to the control's categories."""
    by_row = control.patterns.sum(axis=1)[control.pattern_of]
    means = np.array([np.average(by_row[subsample.rows], weights=subsample.weights) for subsample in model.subsamples])
    return np.where(means > 0, means, np.inf)[model.subsample_of(model.leaf_level)]


def _state_bounds(model: Model) -> None:
    """Give a trial fit the bounds as stated, before it is known whether they leave room for the sizes."""
    if model.options.bounded:
        totals = np.bincount(model.subsample_of(model.leaf_level), model.sizes)
        model.bounds = [_stated_bounds(model, subsample, total) for subsample, total in enumerate(totals)]


def _free_sizes(model: Model, unscaled: list[Targets]) -> Floats:
    """Replace the first guess at the sizes by those of weights fitted without any, and return their group quarters."""
    _state_bounds(model)
    column = model.options.quarters_column
    sizes, quarters = trial_fit(model, unscaled, [] if column is None else [column], sizes_hold=False)
    model.sizes = (
        np.maximum(sizes, model.sizes > 0) if model.options.whole else sizes
    )  # whoever is counted needs a home
    return np.asarray(quarters.sum(axis=1))


def _reconcile(model: Model, counted: Counted, findings: Findings) -> None:
    """Rescale a table that asks for it, or else hold it against its zones' totals."""
    control = counted.targets
    geography = model.geography
    require_zones(
        control.source, control.absent & (model.totals_of(control.unit, control.level) > 0), geography, control.level
    )
    sizing = next((other for other in model.controls if other.gives_sizes and other.unit == control.unit), None)
    reference = sizing or finest_total(model.controls, control)
    if control.rescale and (control.unit == model.unit or control.unit != "persons"):
        rescale(
            control,
            model.totals_of(control.unit, control.level),
            _uncounted(model, counted),
            geography,
            findings,
        )
    elif control.rescale and reference is None:
        raise InputError(
            f"The {control} is to be rescaled, but no control at its level or below gives the number of "
            'persons. Add one with unit = "persons" and total = "<column>".'
        )
    elif reference is not None and reference is not control and not control.sums:
        totals = sum_runs(reference.values.sum(axis=1), geography.within(control.level, reference.level))
        if control.rescale:
            rescale(control, totals, _uncounted(model, counted), geography, findings)
        else:
            compare_with_totals(control, reference, totals, geography, findings)
            follow_as_shares(control, reference, totals, model.options.whole)


def _uncounted(model: Model, counted: Counted) -> Floats:
    """Return, for each of a control's zones, the share of its universe that is in no category."""
    starts = model.geography.starts[counted.targets.level]
    if counted.uncounted is None or counted.bases is None:
        return np.zeros(len(starts) - 1)

    def expected(by_row: Array) -> Floats:
        means = np.array(
            [np.average(by_row[subsample.rows], weights=subsample.weights) for subsample in model.subsamples]
        )
        return sum_runs(model.sizes * means[model.subsample_of(model.leaf_level)], starts)

    everyone = expected(counted.bases.by_row[0])
    return np.asarray(expected(counted.uncounted) / np.where(everyone > 0, everyone, 1))


def _stated_bounds(model: Model, subsample: int, total: float) -> Bounds:
    options = model.options
    weights = model.subsamples[subsample].weights
    if options.expansion:
        return options.expansion.bounds(weights, total)
    return multiples(weights, options.min_weight, options.max_weight)


def _bound(model: Model, subsample: int, findings: Findings) -> Bounds:
    """Return a subsample's row bounds, and lower the sizes of any lot that its cap cannot fill."""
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
    shortfall = np.where(totals > capacity * (1 + 1e-12), totals - capacity, 0)
    sizes *= np.repeat(np.where(shortfall > 0, capacity / np.maximum(totals, 1e-300), 1), np.diff(starts))
    model.capped[starts[0] : starts[-1]] = np.repeat(shortfall > 0, np.diff(starts))
    cap = "The upper bound on expansion" if options.expansion else f"max_weight = {options.max_weight}"
    findings.warn_each(
        f"{cap} leaves too few copies to fill some zones, which fall short of their totals",
        "Raise it.",
        shortfall,
        lambda lot: f"{name(lot)} gets {number(capacity)} of {number(totals[lot])}",
    )
    return bounds


def _report_unsampled(model: Model, findings: Findings) -> None:
    if model.sample_level is not None:
        level = model.sample_level
        findings.warn_each(
            f"{model.sample_name} has no rows for some zones, which borrow the whole sample",
            "Check that both tables spell the zone alike.",
            model.totals(level) * model.borrows,
            lambda zone: model.geography.zones[level].describe(zone),
        )
    for control in model.fitted:
        _report_targets(model, control, findings)


def _report_targets(model: Model, control: Targets, findings: Findings) -> None:
    def describe(cell: int) -> str:
        zone, category = divmod(cell, len(control.categories))
        where = model.geography.zones[control.level].describe(zone)
        return f"{control.categories[category]} in {where} ({number(control.values[zone, category])})"

    beyond_margin = True if control.margins is None else ~(np.abs(control.values) <= control.margins)
    findings.warn_each(
        f"The {control} has targets that no sample row counts towards",
        "Check the condition, merge the category with a neighbour, or use a coarser sample_level.",
        np.where(model.unsampled(control) & beyond_margin, control.values, 0).ravel(),
        describe,
    )
