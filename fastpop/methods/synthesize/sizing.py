"""Settles each zone's size, and what follows from it: rescaled tables, bounds, and the faults that show only then."""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Array, Floats, pack_runs, sum_runs
from fastpop.errors import Findings, InputError, number
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.synthesize.agreement import compare_categories, compare_with_totals, follow_as_shares
from fastpop.methods.synthesize.balancing import balance
from fastpop.methods.synthesize.batch import Batch, make_subzones, subsample_lots
from fastpop.methods.synthesize.bounds import Bounds, multiples, row_bounds
from fastpop.methods.synthesize.control import QUARTERS
from fastpop.methods.synthesize.counting import Counted
from fastpop.methods.synthesize.crowding import warn_of_crowding
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.pieces import MOST_WEIGHTS
from fastpop.methods.synthesize.sample import Sample
from fastpop.methods.synthesize.shares import rescale
from fastpop.methods.synthesize.targets import Targets, require_zones
from fastpop.methods.synthesize.totals import finest_total, zone_sums

SLIGHT = 1e-6  # spreads the group quarters of a zone by its households, where the fit has no use for any


def settle_sizes(
    model: Model, sample: Sample, counted: Sequence[Counted], sizing: Counted | None, findings: Findings
) -> None:
    """Without a count of the rows themselves, a zone has the size that its other controls lead to."""
    geography = model.geography
    if sizing is None:
        model.sizes = np.array([sample.weights.sum()])
    else:
        model.sizes = zone_sums(sizing.targets, geography)
        if not sizing.targets.gives_sizes:
            model.sizes = model.sizes / _mean_amount(model, sizing)
        require_within(f"The number of {model.unit} in {sizing.targets.source}", model.sizes.sum(), MAX_RUN_ROWS)

    if sample.quarters is not None:
        _add_quarters(model, sample, sizing, findings)
    own_shares = [control for control in counted if control.targets.rescale and control.targets.unit == model.unit]
    for control in counted:
        if not any(control is other for other in own_shares):
            with findings.catching():
                _reconcile(model, sample, control, findings)
    if sizing is not None and not sizing.targets.gives_sizes and model.quarters is None:
        findings.raise_errors()
        _free_sizes(model, [control.targets for control in own_shares])
    for control in own_shares:
        with findings.catching():
            _reconcile(model, sample, control, findings)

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


def _free_sizes(model: Model, unscaled: list[Targets]) -> Floats:
    """Replace the first guess at the sizes by those of weights fitted without any, and return their group quarters."""
    options = model.options
    geography = model.geography
    guesses = model.sizes
    if options.bounded:
        model.bounds = [
            _stated_bounds(model, subsample, guesses[model.subsample_of(model.leaf_level) == subsample].sum())
            for subsample in range(len(model.subsamples))
        ]
    top = model.tie_level
    classes = np.array([len(subsample.classes) for subsample in model.subsamples])[model.subsample_of(model.leaf_level)]
    starts = geography.starts[top][pack_runs(sum_runs(classes, geography.starts[top]), MOST_WEIGHTS)]
    sizes = np.zeros(len(guesses))
    quarters = np.zeros(len(guesses))
    for first, end in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        subzones = make_subzones(model, guesses, slice(first, end), whole=False)
        for control in unscaled:
            subzones.values[:, control.columns] = np.nan
        batch = Batch(subzones, *subsample_lots(model, slice(first, end)), sizes_hold=False)
        found = balance(batch, "entropy", whole=False)
        sizes[first:end] = [weights.sum() for weights in found.weights]
        if options.quarters_column is not None:
            quarters[first:end] = found.results[:, options.quarters_column]
    model.sizes = np.maximum(sizes, guesses > 0) if options.whole else sizes  # whoever is counted needs a household
    return quarters


def _reconcile(model: Model, sample: Sample, counted: Counted, findings: Findings) -> None:
    """Rescale a table that asks for it, or else hold it against its zones' totals."""
    control = counted.targets
    geography = model.geography
    require_zones(
        control.source, control.absent & (model.totals_of(control.unit, control.level) > 0), geography, control.level
    )
    if control.sums and control.rescale:
        raise InputError(f"The {control} has a sum, which cannot be a share. Remove rescale.")
    sizing = next((other for other in model.controls if other.gives_sizes and other.unit == control.unit), None)
    reference = sizing or finest_total(model.controls, control)
    if control.rescale and (control.unit == model.unit or control.unit != "persons"):
        rescale(
            control,
            model.totals_of(control.unit, control.level),
            _uncounted(model, sample, counted),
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
            rescale(control, totals, _uncounted(model, sample, counted), geography, findings)
        else:
            compare_with_totals(control, reference, totals, geography, findings)
            follow_as_shares(control, reference, totals, model.options.whole)


def _uncounted(model: Model, sample: Sample, counted: Counted) -> Floats:
    """Return, for each of a control's zones, the share of its sample's households or persons in no category."""
    control = counted.targets
    starts = model.geography.starts[counted.targets.level]
    if counted.uncounted is None:
        return np.zeros(len(starts) - 1)
    members = sample.per_row(control.unit, sample.of_unit(control.unit))

    def expected(by_row: Array) -> Floats:
        means = np.array(
            [np.average(by_row[subsample.rows], weights=subsample.weights) for subsample in model.subsamples]
        )
        return sum_runs(model.sizes * means[model.subsample_of(model.leaf_level)], starts)

    everyone = expected(members)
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

    beyond_margin = True if control.margins is None else ~(control.values <= control.margins)
    findings.warn_each(
        f"The {control} has targets that no sample row counts towards",
        "Check the condition, merge the category with a neighbour, or use a coarser sample_level.",
        np.where(model.unsampled(control) & beyond_margin, control.values, 0).ravel(),
        describe,
    )
