"""Whether the tables agree with their zones' totals, and with each other."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from fastpop.arrays import Array, Floats, sum_runs
from fastpop.errors import Findings, number
from fastpop.methods.fit import CAUSES, Cause
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography

HALF = 0.5  # published decimals are rounded, so sums that differ by less than this agree
ARITHMETIC = 1e-12  # the rounding error of a sum, as a share of it


def compare_with_totals(
    control: Targets, reference: Targets, totals: Floats, geography: Geography, findings: Findings
) -> tuple[Targets, Targets]:
    """Mark in both, and report, the zones in which a table's sum is off the ``totals`` of the ``reference``."""
    known = np.nan_to_num(control.values)
    sums = known.sum(axis=1) if control.disjoint else known.max(axis=1)
    must_reach = control.disjoint & control.complete & ~np.isnan(control.values).any(axis=1)
    leeway = HALF + np.sqrt(_squared_margins(control).sum(axis=1))
    gaps = np.where((sums - totals >= leeway) | (must_reach & (totals - sums >= leeway)), sums - totals, 0)
    control = _marked(control, (gaps != 0)[:, None] & (control.disjoint | (known > totals[:, None])))
    if not reference.is_total or reference.columns.stop:
        reference = _marked(reference, (gaps != 0)[geography.above(reference.level, control.level), None])
    advice = "Correct one of them."
    if _zones_to_scale(control, reference, totals)[gaps != 0].all():
        advice = "It is followed as shares of those totals. Correct it, or say so with a project file's rescale = true."
    findings.warn_each(
        f"The {control} disagrees with the totals of the {reference} "
        f"in {np.count_nonzero(gaps):,} of {len(gaps):,} zones",
        advice,
        gaps,
        lambda z: f"{geography.zones[control.level].describe(z)} has {number(sums[z])} against {number(totals[z])}",
        CAUSES[Cause.DISAGREE][0],
    )
    return control, reference


def _marked(control: Targets, disagrees: Array) -> Targets:
    return replace(control, disagrees=control.disagrees | disagrees)


def follow_as_shares(control: Targets, reference: Targets, totals: Floats, whole: bool) -> Targets:
    """Scale a table to the totals that it disagrees with. Whole rows make up for a gap of less than a half anyway."""
    sums = control.values.sum(axis=1)
    least_gaps = HALF if whole else ARITHMETIC * np.maximum(sums, totals)
    scaled = _zones_to_scale(control, reference, totals) & (np.abs(sums - totals) >= least_gaps) & (sums != totals)
    if not scaled.any():
        return control
    factors = np.divide(totals, sums, out=np.full(len(sums), np.nan), where=sums > 0)  # zeros have no shares
    return replace(control, as_shares=control.values * np.where(scaled, factors, 1)[:, None])


def _zones_to_scale(control: Targets, reference: Targets, totals: Floats) -> Array:
    """A zone's size is certain. Another total rules only if it is stated as one, and is trusted no less.

    Rows that lack a value may make up what a table is short of, and margins of error say how to spread a gap.
    """
    rules = reference.gives_sizes or (reference.is_total and reference.importance >= control.importance)
    has_shape = control.disjoint and control.complete and not control.is_total and control.margins is None
    sums = control.values.sum(axis=1)
    return np.asarray(~np.isnan(sums) & (rules and has_shape) & (control.answered | (sums > totals)))


def _squared_margins(control: Targets) -> Floats:
    if control.margins is None:
        return np.broadcast_to(0.0, control.values.shape)
    return np.nan_to_num(control.margins) ** 2


def compare_categories(model: Model, findings: Findings) -> Model:
    """Mark and report categories that two controls both count, and give different figures for."""
    column_of = model.incidence.column_of  # equal for categories that count alike
    sampled = np.asarray(model.sampled.any(axis=0))
    for coarse, fine in combinations([control for control in model.fitted if control in model.controls], 2):
        same = (column_of[coarse.columns, None] == column_of[fine.columns]) & sampled[fine.columns]
        if same.any() and not (coarse.is_total and fine.is_total):
            pair = model.current(coarse), model.current(fine)
            model = model.with_controls(*_compare_pairs(*pair, np.nonzero(same), model.geography, findings))
    return model


def _with_disagreement(control: Targets, categories: Array, differs: Array) -> Targets:
    """Where every row is in one category, a miss in one is a miss in another too."""
    if control.disjoint and control.complete:
        return _marked(control, np.asarray(differs.any(axis=1, keepdims=True)))
    disagrees = np.zeros_like(control.disagrees)
    np.logical_or.at(disagrees.T, categories, differs.T)
    return _marked(control, disagrees)


def _compare_pairs(
    coarse: Targets, fine: Targets, pairs: tuple[Array, ...], geography: Geography, findings: Findings
) -> tuple[Targets, Targets]:
    in_coarse, in_fine = pairs
    stated = coarse.values[:, in_coarse]
    within = geography.within(coarse.level, fine.level)
    summed = sum_runs(fine.values[:, in_fine], within)
    leeway = np.sqrt(_squared_margins(coarse)[:, in_coarse] + sum_runs(_squared_margins(fine)[:, in_fine], within))
    gaps: Floats = np.where(np.abs(stated - summed) >= HALF + leeway, stated - summed, 0)
    findings.warn_each(
        f"The {coarse} and the {fine} count the same sample rows, and disagree",
        "Correct one of them, or raise the importance of the one that you trust.",
        gaps.ravel(),
        lambda i: (
            f"{geography.zones[coarse.level].describe(i // len(in_coarse))}, "
            f"{coarse.categories[in_coarse[i % len(in_coarse)]]}, "
            f"has {number(stated.flat[i])} against {number(summed.flat[i])}"
        ),
        CAUSES[Cause.DISAGREE][0],
    )
    differs = gaps != 0
    differs_within = differs[geography.above(fine.level, coarse.level)]
    return _with_disagreement(coarse, in_coarse, differs), _with_disagreement(fine, in_fine, differs_within)
