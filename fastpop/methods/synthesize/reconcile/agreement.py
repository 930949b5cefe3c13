"""Whether the tables agree with their zones' totals, with each other, and with what households can hold."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from fastpop.arrays import Array, Floats, sum_runs
from fastpop.errors import Findings, number, refuse_each
from fastpop.methods.fit import CAUSES, Cause
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets, require_zones
from fastpop.tables.geography.zones import Geography, Level

HALF = 0.5  # published decimals are rounded, so sums that differ by less than this agree
ARITHMETIC = 1e-12  # the rounding error of a sum, as a share of it

MOST_ZONES = 0.9  # a table that fills so many is meant to count everyone once
NEAR = 0.01  # of a zone's total: what rounding, and another table's small differences, may explain


def zone_sums(sizing: Targets, geography: Geography) -> Floats:
    require_zones(sizing.source, sizing.absent, geography, sizing.level)
    sums = sizing.values.sum(axis=1)
    refuse_each(
        f"The {sizing} gives each zone's size, but has no value in",
        "Fill it in, or add a control with a total.",
        np.isnan(sums),
        lambda zone: (
            f"{geography.zones[sizing.level].describe(zone)}, column "
            f"{sizing.categories[np.isnan(sizing.values[zone]).argmax()]!r}"
        ),
    )
    return sums


def finest_total(controls: Sequence[Targets], control: Targets) -> Targets | None:
    """Return the finest table that counts every one of a control's unit once, totals first."""
    whole = [c for c in controls if c.unit == control.unit and c.disjoint and c.complete and not c.rescale]
    return max((c for c in whole if c.level >= control.level), key=lambda c: (c.level, c.is_total), default=None)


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


def doubt_vanishing(counted: Counted, control: Targets, totals: Floats) -> None:
    """A table that adds up to the zones' ``totals`` has room only for rows that it counts exactly once."""
    is_full = np.abs(control.values.sum(axis=1) - totals) <= HALF + NEAR * totals
    if counted.doubt_if_full is not None and totals.any() and is_full[totals > 0].mean() >= MOST_ZONES:
        counted.doubt_if_full()


def warn_of_crowding(model: Model, sample: Sample, counted: Sequence[Counted], findings: Findings) -> None:
    geography = model.geography
    members = sample.per_row("persons", sample.of_unit("persons")) * (sample.weights > 0)
    tables = [control for control in counted if control.targets.unit == "households" and control.targets.is_partition]
    rooms = [(table.targets.level, _room(table, members)) for table in tables]
    for control in model.controls:
        if control.unit != "persons" or control.sums or not control.disjoint:
            continue
        persons = np.nansum(control.values, axis=1)
        room = np.full(len(persons), np.inf)
        for level, by_zone in rooms:
            if level >= control.level:
                room = np.fmin(room, sum_runs(by_zone, geography.within(control.level, level)))
        leeway = HALF + (0 if control.margins is None else np.sqrt(np.nansum(control.margins**2, axis=1)))
        findings.warn_each(
            f"The {control} has more persons than the households can hold",
            f"That room is limited by the sample{_largest_in_words(tables, members)}. If the region has larger "
            "households, use a larger sample or a coarser sample_level. If not, the likely cause is persons in group "
            "quarters, such as dormitories. Add those to the sample and name them with group_quarters, or use a "
            "table of persons in households.",
            np.where(persons - room > leeway, persons - room, 0),
            partial(_describe, geography.zones[control.level], persons, room),
        )


def _largest(counted: Counted, members: Array) -> Floats:
    """Return the number of persons in the sample's largest household of each category."""
    largest = np.zeros(len(counted.patterns))
    np.maximum.at(largest, counted.pattern_of, members.astype(np.float64))  # which is slow with mixed types
    return np.asarray((counted.patterns * largest[:, None]).max(axis=0))


def _largest_in_words(tables: Sequence[Counted], members: Array) -> str:
    """Name the top category of the table that comes nearest to being one of sizes."""
    if not tables:
        return ""
    table = min(tables, key=lambda table: (table.targets.is_total, float(np.nansum(_room(table, members)))))
    largest = _largest(table, members)
    where = "" if table.targets.is_total else f" in {table.targets.categories[int(largest.argmax())]}"
    return f", whose largest household{where} has {number(largest.max())} persons"


def _room(counted: Counted, members: Array) -> Floats:
    """Return, by zone, the persons there would be if each household were the largest of its category."""
    return np.asarray((counted.targets.followed * _largest(counted, members)).sum(axis=1))


def _describe(zones: Level, persons: Floats, room: Floats, zone: int) -> str:
    return f"{zones.describe(zone)} has {number(persons[zone])} and room for {number(room[zone])}"
