"""Tables of shares and means: targets that are a multiple of a total that is settled first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import Findings, InputError
from fastpop.methods.synthesize.inputs.counting import Bases, Counted, by_pattern
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.partition.pieces import trial_fit
from fastpop.methods.synthesize.reconcile.agreement import finest_total
from fastpop.tables.geography.zones import Geography

PUBLISHED_ROUNDING = 0.02  # shares that add up to within this of 1 are meant to

MOST_ROUNDS = 30  # in which the bases of several controls settle on each other
SETTLED = 1e-6  # the change in a base, as a share of it
BASE_DIGITS = 5  # a fit finds 600 as 599.9999999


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


# Shares within a universe, and means: targets that are a multiple of how many rows a group has.
#
# That number, the *base*, is what all the other controls lead to. The targets are the shares or means times it. Unless
# they fix the base themselves, it becomes a target too, so that the ratio holds in the result.


class Ratio(NamedTuple):
    counted: Counted
    base: Counted | None  # None where the categories add up to it, or it is the zone's size

    @property
    def bases(self) -> Bases:
        assert self.counted.bases
        return self.counted.bases


def find_ratios(controls: Sequence[Counted], sample: Sample, sizes_are_free: bool) -> list[Ratio]:
    ratios = []
    every = [counted.targets for counted in controls]
    for counted in controls:
        targets = counted.targets
        has_total = targets.unit != "persons" or targets.unit == sample.unit or finest_total(every, targets) is not None
        if counted.bases is None or (targets.rescale and not targets.has_universe and has_total):
            continue
        by_row = counted.bases.by_row
        is_size = targets.unit == sample.unit and not sizes_are_free and len(by_row) == 1 and by_row[0].all()
        adds_up = targets.rescale and targets.disjoint and counted.uncounted is None and len(targets.categories) > 1
        ratios.append(
            Ratio(counted, None if is_size or adds_up else by_pattern(_base_of(targets, counted.bases), by_row))
        )
    return ratios


def _base_of(targets: Targets, bases: Bases) -> Targets:
    firsts = [targets.categories[int((bases.base_of == base).argmax())] for base in range(len(bases.by_row))]
    shape = len(targets.values), len(firsts)
    return replace(
        targets,
        name=f"{targets.name} (base)",
        categories=[f"base of {name}" for name in firsts],
        values=np.full(shape, np.nan),
        margins=None,
        disagrees=np.zeros(shape, bool),
        rescale=False,
        disjoint=False,
        complete=False,
        sums=False,
        signed=False,
        key=object(),
    )


def set_aside(model: Model, ratios: Sequence[Ratio]) -> tuple[Model, list[Targets]]:
    """Leave the shares and means uncontrolled until their bases are known. Also return them as stated."""
    stated = [model.current(ratio.counted.targets) for ratio in ratios]
    return model.with_controls(*map(_uncontrolled, ratios, stated)), stated


def _uncontrolled(ratio: Ratio, stated: Targets) -> Targets:
    return replace(stated, values=np.where(ratio.bases.base_of >= 0, np.nan, stated.values))


def settle_ratios(model: Model, ratios: Sequence[Ratio], stated: Sequence[Targets], findings: Findings) -> Model:
    """Take one control at a time, and go round until no base changes. ``stated`` are the shares or means."""
    bases: list[Floats] = [np.zeros(1)] * len(ratios)
    for _ in range(MOST_ROUNDS):
        has_settled = True
        for i, ratio in enumerate(ratios):
            found = _find_bases(model, ratio, stated[i])
            has_settled &= np.allclose(found, bases[i], rtol=SETTLED, atol=SETTLED)
            bases[i] = found
            model = _times_bases(model, ratio, stated[i], found)
        if has_settled or len(ratios) == 1:
            return model
    findings.warn("The groups that shares and means are taken of did not settle", "Give their sizes in a control.")
    return model


def _times_bases(model: Model, ratio: Ratio, stated: Targets, bases: Floats) -> Model:
    factors = np.column_stack([bases, np.ones(len(bases))])[:, ratio.bases.base_of]
    margins = None if stated.margins is None else stated.margins * factors
    changed = [replace(model.current(stated), values=stated.values * factors, margins=margins)]
    if ratio.base:
        is_unstated = np.isnan(stated.values).all(axis=1, keepdims=True)
        changed.append(replace(model.current(ratio.base.targets), values=np.where(is_unstated, np.nan, bases)))
    return model.with_controls(*changed)


def _find_bases(model: Model, ratio: Ratio, stated: Targets) -> Floats:
    """Return (zones, bases)."""
    if ratio.base is None and not stated.rescale:
        return model.totals(stated.level)[:, None]
    base = [ratio.base.targets] if ratio.base else []
    columns = model.current([stated, *base][-1]).columns
    without_it = model.with_controls(_uncontrolled(ratio, stated))
    trial = trial_fit(without_it, base, range(columns.start, columns.stop), sizes_hold=not model.options.free_sizes)
    results = trial.results[model.geography.within(stated.level, model.subzone_level)[:-1]]
    return np.round(results if ratio.base else results.sum(axis=1, keepdims=True), BASE_DIGITS)
