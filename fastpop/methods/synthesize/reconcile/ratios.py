"""Shares within a universe, and means: targets that are a multiple of how many rows a group has.

That number, the *base*, is what all the other controls lead to. The targets are the shares or means times it. Unless
they fix the base themselves, it becomes a target too, so that the ratio holds in the result.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import Findings
from fastpop.methods.synthesize.inputs.counting import Bases, Counted, by_pattern
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.reconcile.trials import trial_fit

MOST_ROUNDS = 30  # in which the bases of several controls settle on each other
SETTLED = 1e-6  # the change in a base, as a share of it
BASE_DIGITS = 5  # a fit finds 600 as 599.9999999


class Ratio(NamedTuple):
    counted: Counted
    base: Counted | None  # None where the categories add up to it, or it is the zone's size

    @property
    def bases(self) -> Bases:
        assert self.counted.bases
        return self.counted.bases

    @property
    def controls(self) -> list[Targets]:
        return [self.counted.targets, *([self.base.targets] if self.base else [])]


def find_ratios(controls: Sequence[Counted], sample: Sample, sizes_are_free: bool) -> list[Ratio]:
    ratios = []
    for counted in controls:
        targets = counted.targets
        if counted.bases is None or (targets.rescale and not targets.has_universe):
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
    )


def set_aside(ratios: Sequence[Ratio]) -> list[Floats]:
    """Leave the shares and means uncontrolled until their bases are known, and return them as stated."""
    stated = [ratio.counted.targets.values for ratio in ratios]
    for ratio, values in zip(ratios, stated, strict=True):
        ratio.counted.targets.values = np.where(ratio.bases.base_of >= 0, np.nan, values)
    return stated


def settle_ratios(model: Model, ratios: Sequence[Ratio], stated: Sequence[Floats], findings: Findings) -> None:
    """Take one control at a time, and go round until no base changes. ``stated`` are the shares or means."""
    margins = [ratio.counted.targets.margins for ratio in ratios]
    bases: list[Floats] = [np.zeros(1)] * len(ratios)
    for _ in range(MOST_ROUNDS):
        has_settled = True
        for i, ratio in enumerate(ratios):
            found = _find_bases(model, ratio, stated[i])
            has_settled &= np.allclose(found, bases[i], rtol=SETTLED, atol=SETTLED)
            bases[i] = found
            targets = ratio.counted.targets
            factors = np.column_stack([found, np.ones(len(found))])[:, ratio.bases.base_of]
            targets.values = stated[i] * factors
            targets.margins = None if (margin := margins[i]) is None else margin * factors
            if ratio.base:
                ratio.base.targets.values = np.where(np.isnan(stated[i]).all(axis=1, keepdims=True), np.nan, found)
        if has_settled or len(ratios) == 1:
            return
    findings.warn("The groups that shares and means are taken of did not settle", "Give their sizes in a control.")


def _find_bases(model: Model, ratio: Ratio, stated: Floats) -> Floats:
    """Return (zones, bases)."""
    targets = ratio.counted.targets
    if ratio.base is None and not targets.rescale:
        return model.totals(targets.level)[:, None]
    targets.values = np.where(ratio.bases.base_of >= 0, np.nan, stated)
    columns = ratio.controls[-1].columns
    trial = trial_fit(
        model, ratio.controls[1:], range(columns.start, columns.stop), sizes_hold=not model.options.free_sizes
    )
    results = trial.results[model.geography.within(targets.level, model.subzone_level)[:-1]]
    return np.round(results if ratio.base else results.sum(axis=1, keepdims=True), BASE_DIGITS)
