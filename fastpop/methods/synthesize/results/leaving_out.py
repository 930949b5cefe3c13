"""Measures what sets zones apart, by fitting without one control at a time and seeing how far that one is missed."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Floats, sum_runs, systematic_sample
from fastpop.methods.ranges import NINE_IN_TEN, Apartness, student, unexplained
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.partition.pieces import trial_fit

DRAWN_ROWS = 10_000  # of the sample, in which it is seen what the other controls explain
LEAST_UNEXPLAINED = 0.05  # a category that the other controls all but fix says nothing of the rest
LEAST_EXPECTED = 5.0  # in a cell, on either side of its share, as for a chi-square test
COVERAGE = 0.9
LEAST_TRAITS = 4  # fewer controls explain less of each other, which already makes their errors larger


class LeftOut(NamedTuple):
    """One control, by zone and category."""

    stated: Floats
    predicted: Floats  # by the other controls
    bases: Floats  # (zones, 1) of how many the categories are shares
    table_variances: Floats  # of the table's own survey


def count_columns(model: Model, controls: list[Targets] | None = None) -> list[str]:
    """Name the categories of some controls, or all in the incidence."""
    crossed = [control for each in (model.crossing.crosswalks if model.crossing else []) for control in each.controls]
    chosen = [*crossed, *model.fitted] if controls is None else controls
    return [f"{control.name}: {category}" for control in chosen for category in control.categories]


def measure_apartness(model: Model) -> list[Apartness]:
    """Return the levels from coarse to fine, or none if no control can be left out."""
    counts = _drawn_counts(model)
    needed: dict[int, list[Floats]] = {}
    for control in model.fitted:
        is_table = control.disjoint and len(control.categories) > 1
        has_base = is_table or control.unit != "persons" or model.unit == "persons"
        if control not in model.controls or control.is_total or control.sums or not has_base:
            continue
        own = counts[:, control.columns]
        others = np.delete(counts, control.columns, axis=1)
        shares, variances = unexplained(others, own, own.sum(axis=1) if is_table else np.ones(len(own)))
        left_out = _leave_out(model, control, is_table)
        for level in range(control.level + 1):
            starts = model.geography.within(level, control.level)
            at_level = LeftOut(*(sum_runs(cells, starts) for cells in left_out))
            errors = _errors_needed(at_level, shares, _chance(model, level)[:, None] * variances)
            if len(errors):
                needed.setdefault(level, []).append(errors)
    if not needed:
        return []

    def at(level: int) -> Apartness:
        measured = min(needed, key=lambda other: (abs(other - level), -other))
        controls = [control for control in model.fitted if control.level >= level]
        sizes = model.totals(model.finest_level)
        starts = model.geography.within(level, model.finest_level)
        spans = sum_runs(sizes, starts) ** 2 / np.maximum(sum_runs(sizes**2, starts), TINIEST)
        error = round(_quantile_by_control(needed[measured]), 3)
        return Apartness(
            model.geography.levels[level], error, float(np.median(spans).clip(1)), count_columns(model, controls)
        )

    levels = list(map(at, range(model.finest_level + 1)))
    finest = levels[-1]
    crossing = [
        Apartness(
            level=each.overlaps.zones.name,
            error=finest.error,
            finest_zones=None,
            columns=count_columns(model, each.controls) + finest.columns,
        )
        for each in (model.crossing.crosswalks if model.crossing else [])
    ]
    return levels[:-1] + crossing + [finest]


def _drawn_counts(model: Model) -> Floats:
    """Return what some rows add to each category. They are drawn systematically, as the zones start from them."""
    sizes = np.bincount(model.subsample_of(model.leaf_level), model.sizes)
    subsamples = list(model.subsamples.values())
    classes = np.concatenate([subsample.classes for subsample in subsamples])
    weights = [size * each.priors / each.priors.sum() for size, each in zip(sizes, subsamples, strict=True)]
    return model.incidence.amounts(classes[systematic_sample(np.concatenate(weights), DRAWN_ROWS, 0.5)])


def _leave_out(model: Model, control: Targets, is_table: bool) -> LeftOut:
    """A table's categories are shares of its own sum, and any other of the zone's size."""
    trial = trial_fit(model, [control], range(control.columns.start, control.columns.stop), sizes_hold=True)
    predicted = trial.results[model.geography.within(control.level, model.subzone_level)[:-1]]
    stated = control.followed
    bases = model.totals_of(control.unit, control.level)[:, None]
    if is_table:
        bases = stated.sum(axis=1, keepdims=True)
        predicted = predicted * bases / np.maximum(predicted.sum(axis=1, keepdims=True), TINIEST)
    margins = np.zeros(stated.shape) if control.margins is None else np.nan_to_num(control.margins)
    is_known = ~np.isnan(stated).any(axis=1, keepdims=True)
    cells = stated, predicted, bases, (margins / NINE_IN_TEN) ** 2
    return LeftOut(*(np.where(is_known, each, 0) for each in cells))


def _chance(model: Model, level: int) -> Floats:
    """Return the variance of each zone's count that the replicates have, as a multiple of one household's.

    N households drawn from a sample of effective size n give N + N² / n.
    """
    effective = np.array([each.weights.sum() ** 2 / (each.weights**2).sum() for each in model.subsamples.values()])
    finer = max(level, model.sample_level or 0)
    sizes = model.totals(finer)
    if model.sample_level is None:
        return np.asarray(sizes + sizes**2 / effective[0])
    return sum_runs(sizes + sizes**2 / effective[model.subsample_of(finer)], model.geography.within(level, finer))


def _errors_needed(left_out: LeftOut, unexplained_shares: Floats, chance: Floats) -> Floats:
    """Return, for each cell that can tell, the least ρ whose range would hold the table's figure."""
    stated, predicted, bases, table_variances = left_out
    scales = unexplained_shares * predicted * (1 - predicted / np.maximum(bases, TINIEST))
    tells = (np.minimum(predicted, bases - predicted) >= LEAST_EXPECTED) & (unexplained_shares >= LEAST_UNEXPLAINED)
    beyond_chance = ((stated - predicted) / NINE_IN_TEN) ** 2 - chance - table_variances
    return np.asarray(np.sqrt(np.maximum(beyond_chance[tells], 0)) / scales[tells])


def _quantile_by_control(by_control: list[Floats]) -> float:
    """Each control is one example of a trait, however many cells it has.

    Traits differ, so a few examples leave ρ uncertain, and Student's t takes the place of the normal point.
    """
    weights = np.concatenate([np.full(len(errors), 1 / len(errors)) for errors in by_control])
    error = np.quantile(np.concatenate(by_control), COVERAGE, weights=weights, method="inverted_cdf")
    return float(error) * student(max(len(by_control), LEAST_TRAITS)) / NINE_IN_TEN
