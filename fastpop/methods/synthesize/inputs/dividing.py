"""Divides the sample among the zones of the sample level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags
from fastpop.errors import Findings
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.synthesize.inputs.borrowing import POOL_ROWS, Lenders
from fastpop.methods.synthesize.inputs.differences import keep_differences
from fastpop.methods.synthesize.inputs.incidence import Incidence
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.inputs.sample import Sample, Subsample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography


class Classified(NamedTuple):
    sample: Sample
    class_of: Codes
    incidence: Incidence
    fitted: Sequence[Targets]  # those of the levels that nest


def divide(
    classified: Classified, geography: Geography, level: int | None, options: FitOptions, findings: Findings
) -> tuple[list[Subsample], Flags]:
    """Return each zone's subsample, or else one for all. Also mark the zones that have no rows of their own."""
    sample, class_of, incidence, fitted = classified
    usable = group_rows(class_of, int(class_of.max()) + 1)[0]
    if not sample.weights.all():
        usable = usable[sample.weights[usable] > 0]
    if level is None:
        return [Subsample(usable, class_of, sample.weights)], np.zeros(1, bool)
    zones = geography.zones[level]
    zone_of = sample.zones(geography, level)
    order, starts = group_rows(zone_of[usable] + 1, len(zones) + 1)
    outside, *by_zone = np.split(usable[order], starts[1:-1])
    has_none = np.diff(starts)[1:] == 0

    is_short = len(usable) - len(outside) - max(map(len, by_zone)) < POOL_ROWS
    if len(outside) and options.borrow and is_short:
        by_zone.append(outside)
    elif len(outside) and not (options.some_zones or has_none.any()):
        sample.rows.reading.leave_out(len(outside), f"in a {zones.name} that is not in {geography.name}")
    elif len(outside) and not options.some_zones:
        codes, labels = sample.rows.labels(zones.name)
        problem = f"{sample.rows.name} has rows in a {zones.name} that is not in {geography.name}"
        findings.warn_each(problem, "Check the spelling.", np.bincount(codes[outside]), labels.__getitem__)

    if borrow := options.borrow:
        lenders = Lenders(by_zone, class_of, sample.weights, incidence)
        wanted = _wanted(fitted, len(incidence.units), geography, level)
        draw_starts = (zones.hashes() >> np.uint64(11)) / 2**53
        subsamples = [lenders.subsample(zone, borrow, wanted[zone], draw_starts[zone]) for zone in range(len(zones))]
        if not any(subsample.is_borrowed.any() for subsample in subsamples):
            findings.warn(f"borrow has no effect, since {sample.rows.name} has only one {zones.name}", "Remove it.")
        subsamples = keep_differences(subsamples, sample, [*geography.columns, *sample.keys], options.threads)
    else:
        whole = Subsample(usable if has_none.any() else usable[:1], class_of, sample.weights)
        whole.is_borrowed[:] = True
        subsamples = [Subsample(rows, class_of, sample.weights) if len(rows) else whole for rows in by_zone]

    if sample.quarters is not None:
        is_quarters = sample.quarters
        has_one_kind = np.array([len(np.unique(is_quarters[subsample.rows])) == 1 for subsample in subsamples])
        problem = (
            f"{sample.rows.name} has only households or only group quarters for some zones, which borrow the others"
        )
        findings.warn_each(problem, "", has_one_kind & ~has_none, zones.describe)
        for zone in np.flatnonzero(has_one_kind & ~has_none).tolist():
            rows = subsamples[zone].rows
            rows = usable[np.isin(usable, rows) | (is_quarters[usable] != is_quarters[rows[0]])]
            subsamples[zone] = Subsample(rows, class_of, sample.weights)
            subsamples[zone].is_borrowed = zone_of[rows] != zone
    return subsamples, has_none


def _wanted(fitted: Sequence[Targets], categories: int, geography: Geography, level: int) -> Flags:
    """Mark, by zone of a level, the categories that may have a target other than 0 within it or around it."""
    wanted = np.ones((len(geography.zones[level]), categories), bool)
    for control in fitted:
        has_target = control.values != 0
        if control.level >= level:
            wanted[:, control.columns] = np.logical_or.reduceat(has_target, geography.within(level, control.level)[:-1])
        else:
            wanted[:, control.columns] = has_target[geography.above(level, control.level)]
    return wanted
