"""Zone totals, and whether the tables agree with them and with each other."""

from itertools import combinations
from typing import Any

import numpy as np

from fastpop.arrays import Array, Floats, sum_runs
from fastpop.errors import Findings, InputError, number, refuse_each
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.synthesize.control import Control, Targets, require_zones
from fastpop.tables.geography import Geography

HALF = 0.5  # published decimals are rounded, so sums that differ by less than this agree


def sizing_control(controls: list[Control], finest: str, unit: str) -> int:
    """Return which control gives each zone's size: the first total at the finest level, else its first table."""
    fitting = [i for i, c in enumerate(controls) if c.level == finest and (c.unit or unit) == unit and not c.rescale]
    if not fitting:
        raise InputError(
            f"No control says how many {unit} each {finest} has. "
            f'Add one with level = "{finest}" and total = "<column>", or remove {finest} from levels.'
        )
    return next((i for i in fitting if controls[i].total), fitting[0])


def zone_sizes(sizing: Targets, geography: Geography) -> Floats:
    require_zones(sizing.source, sizing.absent, geography, sizing.level)
    sizes = sizing.values.sum(axis=1)
    refuse_each(
        f"The {sizing} gives each zone's size, but has no value in",
        "Fill it in, or add a control with a total.",
        np.isnan(sizes),
        lambda zone: (
            f"{geography.describe(sizing.level, zone)}, column "
            f"{sizing.categories[np.isnan(sizing.values[zone]).argmax()]!r}"
        ),
    )
    require_within(f"The number of {sizing.unit} in {sizing.source}", sizes.sum(), MAX_RUN_ROWS)
    return sizes


def reconcile(controls: list[Targets], sizing: Targets, sizes: Array, geography: Geography, findings: Findings) -> None:
    """Rescale the tables that ask for it, and mark and report those that disagree with their zones' totals."""
    for control in controls:
        with findings.catching():
            starts = geography.starts[control.level]
            require_zones(control.source, control.absent & (sum_runs(sizes, starts) > 0), geography, control.level)
            reference = sizing if control.unit == sizing.unit else _person_total(controls, control)
            if reference is None and control.rescale:
                raise InputError(
                    f"The {control} is to be rescaled, but no control at its level or below gives the number of "
                    'persons. Add one with unit = "persons" and total = "<column>".'
                )
            if control.sums and control.rescale:
                raise InputError(f"The {control} has a sum, which cannot be a share. Remove rescale.")
            if reference is None or reference is control or control.sums:
                continue
            totals = sum_runs(reference.values.sum(axis=1), geography.within(control.level, reference.level))
            if control.rescale:
                _rescale(control, sum_runs(sizes, starts) if reference is sizing else totals, geography, findings)
            else:
                _compare_sums(control, reference, totals, geography, findings)


def _person_total(controls: list[Targets], control: Targets) -> Targets | None:
    """Return the finest table that counts every person once, totals first."""
    whole = [c for c in controls if c.unit == control.unit and c.disjoint and c.complete and not c.rescale]
    return max((c for c in whole if c.level >= control.level), key=lambda c: (c.level, c.is_total), default=None)


def _rescale(control: Targets, totals: Array, geography: Geography, findings: Findings) -> None:
    sums = control.values.sum(axis=1)
    unusable = ~(sums > 0) & (totals != 0)
    findings.warn_each(
        f"The {control} has no complete shares to rescale, so is left uncontrolled in",
        "",
        unusable,
        lambda zone: geography.describe(control.level, zone),
    )
    control.values = control.values * np.where(unusable, np.nan, totals / np.where(sums > 0, sums, 1))[:, None]


def _compare_sums(
    control: Targets, reference: Targets, totals: Array, geography: Geography, findings: Findings
) -> None:
    known = np.nan_to_num(control.values)
    sums = known.sum(axis=1) if control.disjoint else known.max(axis=1)
    must_reach = control.disjoint & control.complete & ~np.isnan(control.values).any(axis=1)
    gaps = np.where((sums - totals >= HALF) | (must_reach & (totals - sums >= HALF)), sums - totals, 0)
    control.disagrees |= gaps != 0
    if not reference.is_total or reference.columns.stop:
        reference.disagrees |= (gaps != 0)[geography.above(reference.level, control.level)]
    findings.warn_each(
        f"The {control} disagrees with the totals of the {reference} "
        f"in {np.count_nonzero(gaps):,} of {len(gaps):,} zones",
        "Correct one of them." if control.is_total else "Correct it, or set rescale = true to use it as shares.",
        gaps,
        lambda z: f"{geography.describe(control.level, z)} has {number(sums[z])} against {number(totals[z])}",
    )


def compare_categories(controls: list[Targets], incidence: Array, geography: Geography, findings: Findings) -> None:
    """Report categories that two controls both count, and give different figures for. ``incidence`` is by class."""
    kinds = np.unique(incidence.T, axis=0, return_inverse=True)[1].ravel() if incidence.size else np.zeros(0)
    matched: Any = incidence.any(axis=0)
    for coarse, fine in combinations([c for c in controls if c.columns.stop], 2):
        if coarse.is_total and fine.is_total:
            continue
        same = (kinds[coarse.columns, None] == kinds[fine.columns]) & matched[fine.columns]
        if same.any():
            own, theirs = np.nonzero(same)
            _compare_pairs(coarse, fine, own, theirs, geography, findings)


def _compare_pairs(
    coarse: Targets, fine: Targets, own: Array, theirs: Array, geography: Geography, findings: Findings
) -> None:
    stated = coarse.values[:, own]
    summed = sum_runs(fine.values[:, theirs], geography.within(coarse.level, fine.level))
    gaps: Any = np.where(np.abs(stated - summed) >= HALF, stated - summed, 0)
    coarse.disagrees |= gaps.any(axis=1)
    fine.disagrees |= gaps.any(axis=1)[geography.above(fine.level, coarse.level)]
    findings.warn_each(
        f"The {coarse} and the {fine} count the same sample rows, and disagree",
        "Correct one of them, or raise the importance of the one that you trust.",
        gaps.ravel(),
        lambda i: (
            f"{geography.describe(coarse.level, i // len(own))}, {coarse.categories[own[i % len(own)]]}, "
            f"has {number(stated.flat[i])} against {number(summed.flat[i])}"
        ),
    )
