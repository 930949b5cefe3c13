"""The order in which the tables are held against each other. Each step returns a new model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from fastpop.arrays import Array, Floats, sum_runs
from fastpop.errors import Findings, number
from fastpop.methods.fit import CAUSES, Cause
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.model import Encoded, Model, make_model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets, require_zones
from fastpop.methods.synthesize.loading import Loaded
from fastpop.methods.synthesize.reconcile.agreement import (
    compare_categories,
    compare_with_totals,
    doubt_vanishing,
    finest_total,
    follow_as_shares,
    warn_of_crowding,
)
from fastpop.methods.synthesize.reconcile.crossing import with_crosswalks
from fastpop.methods.synthesize.reconcile.ratios import Ratio, find_ratios, rescale, set_aside, settle_ratios
from fastpop.methods.synthesize.reconcile.sizing import (
    with_bounds,
    with_free_sizes,
    with_quarters,
    with_sizes,
    with_stated_bounds,
)

# Weights stand for a population if each stands for several, and together for more than a toy's worth.
LEAST_MEAN_WEIGHT = 5.0
LEAST_POPULATION = 200.0
MOST_OVER_WEIGHTS = 1.5  # more than a region grows between a survey and a forecast, and less than a doubled table
LEAST_OF_WEIGHTS = 0.25  # a region often takes in only a part of the sample's zones
NEAR = 1.2  # a factor within which two totals of one region agree


def reconcile(loaded: Loaded, findings: Findings) -> Model:
    """Return the model that the areas solve, or raise all faults that have been found so far."""
    sample = loaded.sample
    with findings.catching():
        ratios = find_ratios(loaded.nested, sample, loaded.options.free_sizes)
        counted = [*loaded.nested, *(ratio.base for ratio in ratios if ratio.base)]
        crossed = [control for _, controls in loaded.crosswalks for control in controls]
        encoded = Encoded(sample, loaded.geography, counted, loaded.held_out, loaded.sample_level, crossed)
        model = _reconcile_nested(make_model(encoded, loaded.options, findings), loaded, ratios, findings)
        if loaded.crosswalks:
            model = with_crosswalks(model, sample, loaded.crosswalks, findings)
        if loaded.weights_add_up:
            doubt_weights(model, sample)
        model = _with_guesses(model, sample)
    findings.raise_errors()
    return model


def _with_guesses(model: Model, sample: Sample) -> Model:
    """Give each table that is held back its baseline. A zone without rows of its own is like those that it borrows."""
    if not model.held_out:
        return model
    own = [each.rows[~each.is_borrowed | each.is_borrowed.all()] for each in model.subsamples.values()]
    subsample_of = model.subsample_of(model.leaf_level)
    return replace(
        model, held_out=[each.with_guess(own, sample.weights, subsample_of, model.sizes) for each in model.held_out]
    )


def doubt_weights(model: Model, sample: Sample) -> None:
    """Doubt tables that count far more than the sample's weights stand for, or far fewer in the sample's own zones."""
    distinct = {id(subsample): subsample for subsample in model.subsamples.values()}.values()
    rows = np.zeros(len(sample.weights), bool)
    for subsample in distinct:
        rows[subsample.rows[~subsample.is_borrowed] if model.options.borrow else subsample.rows] = True
    weights = sample.weights[rows]
    if weights.sum() < LEAST_POPULATION or weights.mean() < LEAST_MEAN_WEIGHT:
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


def warn_of_unsampled(model: Model, findings: Findings) -> None:
    if model.sample_level is not None:
        level = model.sample_level
        findings.warn_each(
            f"{model.sample_name} has no rows for some zones, which borrow the whole sample",
            "Check that both tables spell the zone alike.",
            model.totals(level) * model.has_no_rows,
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
        "Check the condition, merge the category with a neighbour, or use a larger sample."
        if model.options.borrow or model.sample_level is None
        else "Check the condition, merge the category with a neighbour, or set borrow = true.",
        np.where(model.unsampled(control) & beyond_margin, control.values, 0).ravel(),
        describe,
        CAUSES[Cause.NO_SAMPLE][0],
    )


def _reconcile_nested(model: Model, loaded: Loaded, ratios: Sequence[Ratio], findings: Findings) -> Model:
    """Without a count of the rows themselves, a zone has the size that its other controls lead to."""
    sample, counted, sizing = loaded.sample, loaded.nested, loaded.sizing
    if sizing is not None:
        model = with_sizes(model, sizing)
    for ratio in ratios:
        with findings.catching():
            model = _as_shares_of_base(model, ratio.counted, findings)
    model, stated = set_aside(model, ratios)
    if sample.quarters is not None:
        model = with_quarters(model, sample, sizing, bool(ratios or loaded.crosswalks), findings)

    # Shares of the rows themselves wait until the sizes are known.
    plain = [control for control in counted if not any(control is ratio.counted for ratio in ratios)]
    waits = [control.targets.rescale and control.targets.unit == model.unit for control in plain]
    waiting = list(compress(plain, waits))
    sizes_are_free = model.options.free_sizes and model.quarters is None
    model = _against_totals(model, [control for control, wait in zip(plain, waits, strict=True) if not wait], findings)
    if sizes_are_free:
        findings.raise_errors()
        model = with_free_sizes(model, [control.targets for control in waiting])[0]
    model = _against_totals(model, waiting, findings)
    if ratios:
        findings.raise_errors()
        model = settle_ratios(with_stated_bounds(model), ratios, stated, findings)
        if sizes_are_free:
            model = with_free_sizes(model, [])[0]

    if sample.household_of is not None and sample.quarters is None:
        current = [control._replace(targets=model.current(control.targets)) for control in counted]
        warn_of_crowding(model, sample, current, findings)
    model = with_bounds(compare_categories(model, findings), findings)
    warn_of_unsampled(model, findings)
    return model


def _as_shares_of_base(model: Model, counted: Counted, findings: Findings) -> Model:
    control = model.current(counted.targets)
    is_filled = model.totals(control.level) > 0
    require_zones(control.source, control.absent & is_filled, model.geography, control.level)
    return _rescaled(model, counted, is_filled.astype(float), findings) if control.rescale else model


def _rescaled(model: Model, counted: Counted, totals: Floats, findings: Findings) -> Model:
    control = model.current(counted.targets)
    return model.with_controls(rescale(control, totals, _uncounted(model, counted), model.geography, findings))


def _against_totals(model: Model, controls: Sequence[Counted], findings: Findings) -> Model:
    for counted in controls:
        with findings.catching():
            model = _against_total(model, counted, findings)
    return model


def _against_total(model: Model, counted: Counted, findings: Findings) -> Model:
    """Rescale a table that asks for it, or else hold it against its zones' totals."""
    control = model.current(counted.targets)
    geography = model.geography
    sizes = model.totals_of(control.unit, control.level)
    require_zones(control.source, control.absent & (sizes > 0), geography, control.level)
    if not control.rescale and control.unit == model.unit and not model.options.free_sizes:
        doubt_vanishing(counted, control, sizes)
    if control.rescale and (control.unit == model.unit or control.unit != "persons"):
        return _rescaled(model, counted, sizes, findings)
    sizing = next((other for other in model.controls if other.gives_sizes and other.unit == control.unit), None)
    reference = sizing or finest_total(model.controls, control)
    if reference is None or reference is control or control.sums:
        return model
    totals = sum_runs(reference.values.sum(axis=1), geography.within(control.level, reference.level))
    if control.rescale:
        return _rescaled(model, counted, totals, findings)
    doubt_vanishing(counted, control, totals)
    control, reference = compare_with_totals(control, reference, totals, geography, findings)
    return model.with_controls(follow_as_shares(control, reference, totals, model.options.whole), reference)


def _uncounted(model: Model, counted: Counted) -> Floats:
    """Return, for each of a control's zones, the share of its universe that is in no category."""
    starts = model.geography.starts[counted.targets.level]
    if counted.uncounted is None or counted.bases is None:
        return np.zeros(len(starts) - 1)

    def expected(by_row: Array) -> Floats:
        means = np.array(
            [np.average(by_row[subsample.rows], weights=subsample.weights) for subsample in model.subsamples.values()]
        )
        return sum_runs(model.sizes * means[model.subsample_of(model.leaf_level)], starts)

    everyone = expected(counted.bases.by_row[0])
    return np.asarray(expected(counted.uncounted) / np.where(everyone > 0, everyone, 1))
