"""``rescale``: a table as shares of each zone's total, which neither invents a group nor removes one."""

from dataclasses import replace

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import Findings, InputError
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography

PUBLISHED_ROUNDING = 0.02  # shares that add up to within this of 1 are meant to


def rescale(control: Targets, totals: Floats, uncounted: Floats, geography: Geography, findings: Findings) -> Targets:
    """``uncounted`` is, by zone, the share of its universe that is in no category."""
    sums = control.values.sum(axis=1)
    if control.disjoint and control.covers_universe and not _is_rate(control):
        factors = _to_totals(control, sums, totals * (1 - uncounted), geography, findings)
    elif _are_shares_of_all(control, sums):
        factors = totals
    elif control.disjoint and len(control.categories) > 1:
        findings.warn(
            f"The categories of the {control} do not cover the sample, so rescale cannot tell what share of a zone "
            "they are. The other rows keep their share of the sample, and the table is used as shares of the rest",
            "Add a category for those rows, or give shares of the whole zone, from 0 to 1.",
        )
        factors = _to_totals(control, sums, totals * (1 - uncounted), geography, findings)
    else:
        fault = "do not cover the sample" if control.disjoint else "overlap"
        raise InputError(
            f"The categories of the {control} {fault}, so rescale cannot tell what share of a zone they are. "
            "Give shares of the whole zone, from 0 to 1, or categories that count every row once; or remove rescale."
        )
    margins = None if control.margins is None else control.margins * factors[:, None]
    return replace(control, values=control.values * factors[:, None], margins=margins)


def _is_rate(control: Targets) -> bool:
    """One share alone is a share of the zone, even if every row of the sample happens to be in it."""
    return len(control.categories) == 1 and bool((control.values <= 1).all() and (control.values < 1).any())


def _are_shares_of_all(control: Targets, sums: Floats) -> bool:
    if (control.values > 1).any():
        return False
    if len(control.categories) == 1 or not control.disjoint:
        return True
    given = sums[sums > 0]
    # Shares that always add up to 1 are shares of the rows that the table covers.
    return bool((given <= 1 + PUBLISHED_ROUNDING).all() and (given < 1 - PUBLISHED_ROUNDING).any())


def _to_totals(control: Targets, sums: Floats, totals: Floats, geography: Geography, findings: Findings) -> Floats:
    unusable = ~(sums > 0) & (totals != 0)
    findings.warn_each(
        f"The {control} has no complete shares to rescale, so is left uncontrolled in",
        "",
        unusable,
        lambda zone: geography.zones[control.level].describe(zone),
    )
    return np.where(unusable, np.nan, totals / np.where(sums > 0, sums, 1))
