"""Holds the crosswalks' tables against each other and against the finest zones, and cuts those into fragments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastpop.arrays import Flags
from fastpop.errors import Findings, InputError, number, refuse_each
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.crosswalks import Crossed, Crossing, Overlaps, find_fragments
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.reach import room, unsampled
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.reconcile.agreement import HALF, compare_with_totals, finest_total, follow_as_shares
from fastpop.methods.synthesize.reconcile.ratios import rescale


def with_crosswalks(
    model: Model, sample: Sample, crosswalks: Sequence[tuple[Overlaps, list[Counted]]], findings: Findings
) -> Model:
    """Return the model whose leaves are fragments. The crosswalks' controls have the incidence's first columns."""
    crossed = []
    column = 0
    for overlaps, counted in crosswalks:
        leaves = model.geography.zones[-1]
        refuse_each(
            f"{overlaps.zones.source} has no row for a {leaves.name} of {leaves.source}",
            f"Add a row for each. If it lies in no {overlaps.zones.name}, give it one that stands for the rest.",
            overlaps.is_unlisted & (model.sizes > 0),
            leaves.__getitem__,
        )
        placed = []
        for control in counted:
            columns = slice(column, column + len(control.targets.categories))
            placed.append(control._replace(targets=replace(control.targets, columns=columns)))
            column = columns.stop
        controls = _against_totals(model, sample, overlaps, placed, findings)
        for targets in controls:
            _warn_of_unsampled(model, overlaps, targets, findings)
        has_no_room = _lacking_room(model, overlaps, controls, findings)
        if has_no_room.any():  # tables are scaled to their totals only where those can be met
            controls = [replace(targets, as_shares=None) for targets in controls]
        crossed.append(Crossed(overlaps, controls, has_no_room))

    fragments = find_fragments([overlaps for overlaps, _ in crosswalks], model.geography.zones[-1])
    leaf_of = fragments.leaf_of
    quarters_hold = any(c.unit == QUARTERS and c.gives_sizes and c.level == model.leaf_level for c in model.controls)
    crossing = Crossing(crossed, fragments.pair_of, quarters_hold)
    zones_of = {overlaps.zones.name: crossing.zone_of(i) for i, (overlaps, _) in enumerate(crosswalks)}
    return replace(
        model,
        crossing=crossing,
        geography=model.geography.with_finer_level(fragments.names, leaf_of),
        sizes=model.sizes[leaf_of] * fragments.shares,
        quarters=None if model.quarters is None else model.quarters[leaf_of] * fragments.shares,
        capped=model.capped[leaf_of],
        held_out=[
            held.with_zones(zones_of.get(held.zones.name, held.zone_of_leaf[leaf_of])) for held in model.held_out
        ],
    )


def _against_totals(
    model: Model, sample: Sample, overlaps: Overlaps, counted: list[Counted], findings: Findings
) -> list[Targets]:
    """Rescale a table that asks for it, or else hold it against the totals of its own level."""
    current = {control.targets.key: control.targets for control in counted}
    for control, _, _, uncounted, bases, _ in counted:
        control = current[control.key]
        reference = finest_total(list(current.values()), control)
        if bases is not None and (reference is None or control.sums or control.has_universe):
            raise InputError(
                f"The {control} stands at a crosswalk's level, where shares need a control with the total of the same "
                "unit, and neither means nor shares of a universe can be met. Add that total, or give counts or sums."
            )
        if reference is None or reference is control or control.sums:
            continue
        totals = reference.values.sum(axis=1)
        if bases is not None:
            left_out = (
                0
                if uncounted is None
                else (sample.weights * uncounted).sum() / (sample.weights * bases.by_row[0]).sum()
            )
            current[control.key] = rescale(
                control, totals, np.full(len(totals), left_out), overlaps.geography, findings
            )
        else:
            control, current[reference.key] = compare_with_totals(
                control, reference, totals, overlaps.geography, findings
            )
            shares = follow_as_shares(
                control, reference, np.where(np.isnan(totals), control.values.sum(axis=1), totals), model.options.whole
            )
            current[control.key] = shares
    return list(current.values())


def _lacking_room(model: Model, overlaps: Overlaps, controls: list[Targets], findings: Findings) -> Flags:
    """Mark and report the zones whose total is beyond what the finest zones allow."""
    zones = overlaps.zones
    finest = model.geography.levels[-1]
    marked = np.zeros(len(zones), bool)
    for total in {total.key: total for control in controls if (total := finest_total(controls, control))}.values():
        if total.sums or (ends := room(model, overlaps, total.unit)) is None:
            continue
        least, most = ends
        stated = total.values.sum(axis=1)
        leeway = HALF + (0 if total.margins is None else np.sqrt((np.nan_to_num(total.margins) ** 2).sum(axis=1)))
        for problem, ends_at, gaps in (
            (f"asks for more than the {finest} zones that it touches can hold", most, stated - most),
            (f"asks for fewer than live in the {finest} zones that lie wholly within it", least, least - stated),
        ):
            marked |= gaps >= leeway
            findings.warn_each(
                f"The {total} {problem}",
                f"Check that total, and the rows of {zones.source}.",
                np.where(gaps >= leeway, gaps, 0),
                lambda zone, stated=stated, ends_at=ends_at: (  # type: ignore[misc]
                    f"{zones.describe(zone)} has {number(stated[zone])} against {number(ends_at[zone])}"
                ),
            )
        everyone = model.totals_of(total.unit, model.finest_level).sum()
        if abs(stated.sum() - everyone) >= np.sqrt(np.sum(np.square(leeway - HALF))) + HALF:
            findings.warn(
                f"The {total} adds up to {number(stated.sum())}, but the {finest} zones have {number(everyone)}",
                f"Every row gets a {zones.name}, so the difference is missed. Correct one of the two.",
            )
    return marked


def _warn_of_unsampled(model: Model, overlaps: Overlaps, control: Targets, findings: Findings) -> None:
    beyond_margin = True if control.margins is None else ~(np.abs(control.values) <= control.margins)
    findings.warn_each(
        f"The {control} has targets that no sample row counts towards",
        "Check the condition, merge the category with a neighbour, or use a larger sample.",
        np.where(unsampled(model, overlaps, control) & beyond_margin, control.values, 0).ravel(),
        lambda cell: f"{control.describe(overlaps.geography, cell)} ({number(control.values.flat[cell])})",
    )
