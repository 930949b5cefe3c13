"""The fit of the crosswalks' controls, which is known only once all pieces are solved."""

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Floats, Ints
from fastpop.methods.fit import MISSES, WHOLE_UNIT, Cause, FitBlock
from fastpop.methods.job import Part
from fastpop.methods.synthesize.crossing.settling import Settled
from fastpop.methods.synthesize.crossing.weighing import BorderLevel
from fastpop.methods.synthesize.inputs.crosswalks import Crossed
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.reach import room, unsampled
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.results.causes import rounded_down
from fastpop.methods.synthesize.solve.balancing import NEARLY_MET
from fastpop.methods.synthesize.solve.batch import FRACTIONAL_TOLERANCE, tolerances
from fastpop.methods.synthesize.solve.piece import Diagnosis
from fastpop.tables.output import coded


def diagnose_pieces(settled: Settled, first_fragments: Ints) -> Diagnosis:
    """Return what the fit shows of the coarser levels that nest, with each piece as one subzone."""
    border = settled.border
    model = border.model
    misses = np.zeros((len(first_fragments), len(model.importance)))
    stalled = np.zeros(len(first_fragments), bool)
    gaps = np.nan_to_num(np.abs(settled.fit.results - border.terms(None).values))
    for tier in border.tiers[border.crossed_tiers :]:
        zones = tier.zone_of[first_fragments]
        misses[:, tier.columns] = tier.of(gaps * (gaps > _least_miss(model)))[zones]
        stalled |= tier.of(settled.fit.unsettled)[zones].any(axis=1)
    tiers = len(model.tiers)
    return Diagnosis(misses, misses, stalled, np.zeros((len(misses), tiers), bool), np.zeros((len(misses), tiers + 1)))


def _least_miss(model: Model) -> float:
    return NEARLY_MET if model.options.whole else FRACTIONAL_TOLERANCE


def report_crossed(settled: Settled, by_piece: list[list[float]], nested_floor: float, part: Part) -> None:
    """Add the crosswalks' levels to a run's last part. ``by_piece`` has what each adds to its targets of the border."""
    border = settled.border
    model = border.model
    assert model.crossing
    targets = np.concatenate([brief.state.layout.targets for brief in settled.briefs])
    results = np.bincount(targets, np.concatenate(by_piece), border.count)
    tables = [part.tables[MISSES]] if MISSES in part.tables else []
    floor = 0.0
    controlled = [crossed for crossed in model.crossing.crosswalks if crossed.controls]
    for crossed, tier in zip(controlled, border.tiers, strict=False):
        zones = crossed.overlaps.zones
        blocks = [_block(settled, crossed, tier, control, tier.of(results)) for control in crossed.controls]
        misses = sum(block.errors.sum(axis=1) for block in blocks)
        floors = np.minimum(sum(_floors(model, crossed, control) for control in crossed.controls), misses)
        for block in blocks:
            block.zone_misses = np.column_stack([misses, floors])
        part.fit += blocks
        floor += float(floors.sum())
        missed = np.flatnonzero(misses)
        columns = {"level": coded(np.zeros(len(missed)), [zones.name]), "zone": zones.text.take(missed)}
        tables.append(
            pa.table(columns | {"missed_by": np.asarray(misses)[missed], "floor": rounded_down(floors[missed])})
        )
        problem = "The entropy fit had not converged when it stopped, in"
        stalled = tier.of(settled.fit.unsettled).any(axis=1)
        part.findings.warn_each(problem, "The misses that remain are in the fit table.", stalled, zones.describe)
    if tables:
        part.tables[MISSES] = pa.concat_tables(tables).unify_dictionaries()
    part.floor = max((part.floor or 0) + floor, settled.floor - nested_floor)


def _block(settled: Settled, crossed: Crossed, tier: BorderLevel, control: Targets, results: Floats) -> FitBlock:
    model = settled.border.model
    options = model.options
    columns = slice(control.columns.start - tier.columns.start, control.columns.stop - tier.columns.start)
    followed = np.hstack([other.followed / model.incidence.units[other.columns] for other in tier.controls])
    fit_misses = np.abs(tier.of(settled.fit.results) - followed) > _least_miss(model)
    binds = any(state.bound_multipliers is not None and state.bound_multipliers.any() for state in settled.fit.states)

    # Later causes go before earlier ones.
    after_the_fit = (Cause.WHOLE if options.refine else Cause.UNREFINED) if options.whole else Cause.UNKNOWN
    causes = np.full(control.values.shape, after_the_fit)
    causes[fit_misses.any(axis=1)] = Cause.BOUND if binds else Cause.CONFLICT
    if control.margins is not None:
        causes[fit_misses[:, columns] & ~np.isnan(control.margins)] = Cause.OUTWEIGHED
    causes[tier.of(settled.fit.unsettled).any(axis=1)] = Cause.NOT_CONVERGED
    lacks_rows = unsampled(model, crossed.overlaps, control)
    causes[lacks_rows.any(axis=1) & (control.disjoint and control.complete)] = Cause.NO_SAMPLE
    causes[control.disagrees | (np.abs(control.followed - control.values) > 0).any(axis=1, keepdims=True)] = (
        Cause.DISAGREE
    )
    causes[crossed.has_no_room] = Cause.NO_ROOM
    causes[lacks_rows] = Cause.NO_SAMPLE
    margins = control.margins
    if margins is None and model.has_margins:
        margins = np.full(control.values.shape, np.nan)
    zones = crossed.overlaps.zones
    units = model.incidence.units[control.columns]
    return FitBlock(
        control=control.name,
        level=zones.name,
        zones=zones.text,
        categories=control.categories,
        targets=control.values,
        results=results[:, columns],
        causes=causes,
        tolerance=tolerances(control.values, units, options.whole) * WHOLE_UNIT,
        units=units,
        amounts=control.amounts,
        labels=control.labels,
        margins=margins,
    )


def _floors(model: Model, crossed: Crossed, control: Targets) -> Array:
    """Return what each zone is sure to miss a control by, whatever the other zones and controls do."""
    if control.margins is not None:
        return np.zeros(len(control.values))
    low = np.floor(control.values) if model.options.whole else control.values - FRACTIONAL_TOLERANCE
    high = np.ceil(control.values) if model.options.whole else control.values + FRACTIONAL_TOLERANCE
    floors = np.where(unsampled(model, crossed.overlaps, control) & (low > 0), low, 0)
    floors = (floors / model.incidence.units[control.columns]).sum(axis=1)
    ends = room(model, crossed.overlaps, control.unit) if control.is_partition and not control.sums else None
    if ends is None:
        return np.asarray(floors)
    least, most = (np.round(end, 9) for end in ends)
    if model.options.whole:
        least, most = np.floor(least), np.ceil(most)
    return np.asarray(np.fmax(floors, np.fmax(low.sum(axis=1) - most, least - high.sum(axis=1))))
