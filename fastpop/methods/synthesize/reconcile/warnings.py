"""What shows only once the zones have sizes: weights of another scale, and targets that the sample lacks."""

import numpy as np

from fastpop.errors import Findings, number
from fastpop.methods.fit import CAUSES, Cause
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets

# Weights stand for a population if each stands for several, and together for more than a toy's worth.
LEAST_MEAN_WEIGHT = 5.0
LEAST_POPULATION = 200.0
MOST_OVER_WEIGHTS = 1.5  # more than a region grows between a survey and a forecast, and less than a doubled table
LEAST_OF_WEIGHTS = 0.25  # a region often takes in only a part of the sample's zones
NEAR = 1.2  # a factor within which two totals of one region agree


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
