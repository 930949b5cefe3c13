"""The bounds on each row, and the sizes of the zones that a cap cannot fill."""

from dataclasses import replace

import numpy as np

from fastpop.arrays import TINIEST, Flags, Floats, sum_runs
from fastpop.errors import Findings, number
from fastpop.methods.synthesize.inputs.bounds import Bounds, multiples, row_bounds
from fastpop.methods.synthesize.inputs.model import Model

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
