"""Everything that synthesis needs to know, validated and encoded. Nothing here depends on the seed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, first_of, offsets, sum_runs
from fastpop.errors import Findings, InputError
from fastpop.kernels.core.grouping import group_rows
from fastpop.methods.synthesize.inputs.bounds import Bounds
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.held_out import HeldOut
from fastpop.methods.synthesize.inputs.incidence import Amounts, Incidence
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.subsamples import Subsample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography, Level

# Beyond these, importances only rank the controls: the fit would lose its precision.
WIDEST_STEP = 100.0  # the ratio between neighbouring values
WIDEST_RANGE = 10_000.0


class Tier(NamedTuple):
    """The controls of one level that have categories."""

    level: int
    controls: list[Targets]


class Model:
    """Attributes
    ----------
    sizes : the rows to make in each leaf, perhaps with decimals.
    quarters : how many of those are group quarters, in a run that has any.
    fitted, tiers : the controls that have a place in the incidence, from the coarsest level down.
    subzone_level : the finest level whose zones need weights of their own.
    tie_level : the coarsest level whose zones have a target or a bound that ties their subzones together.
    lot_level : the level over whose zones the bounds hold, if there are any.
    capped : the leaves that are smaller than their tables say, since the bounds allow no more.
    borrows : the ``sample_level`` zones that have no rows, and draw on the whole sample.
    subsamples, bounds : one for each ``sample_level`` zone, or else one for all. Bounds are by row.
    """

    sizes: Floats
    borrows: Flags
    quarters: Array | None = None

    def __init__(
        self,
        sample: Sample,
        geography: Geography,
        counted: Sequence[Counted],
        sample_level: int | None,
        options: FitOptions,
        findings: Findings,
    ) -> None:
        self.geography = geography
        self.options = options
        self.sample_level = sample_level
        self.unit = sample.unit if sample.quarters is None else "households and group quarters"
        self.controls = [control.targets for control in counted]
        self.leaf_level = len(geography.levels) - 1
        self.sample_name = sample.rows.name
        self.row_ids = sample.row_ids
        self.held_out: list[HeldOut] = []
        self.capped = np.zeros(len(geography.zones[-1]), bool)
        self.has_margins = any(control.margins is not None for control in self.controls)

        # Given the sizes, a total of the rows themselves follows from them, and has no place among the categories.
        sized = any(control.gives_sizes for control in self.controls)
        fitted = [c for c in counted if not (sized and c.targets.is_total and c.targets.unit == self.unit)]
        if options.fitter != "entropy" and (signed := first_of([c for c in self.controls if c.signed])):
            raise InputError(f'The {signed} adds up negative numbers, which only fitter = "entropy" can fit.')
        if sample.quarters is not None:
            fitted.append(_stratum(sample.quarters, geography, self.controls))
            self.quarters = np.full(len(geography.zones[-1]), np.nan)
        fitted.sort(key=lambda control: (control.targets.level, -control.targets.importance))
        self.fitted = [control.targets for control in fitted]
        widths = [len(control.categories) for control in self.fitted]
        for control, start, width in zip(self.fitted, offsets(widths).tolist(), widths, strict=False):
            control.columns = slice(start, start + width)
            if control not in self.controls:
                self.options = replace(options, quarters_column=start)
        self.tiers = [Tier(level, list(own)) for level, own in groupby(self.fitted, lambda control: control.level)]
        self.importance = relative_importance(np.repeat([control.importance for control in self.fitted], widths))
        self.incidence = Incidence(fitted, len(sample.rows))

        self.lot_level = None
        if options.bounded:
            self.lot_level = self.leaf_level if sample_level is None else sample_level
        own_levels = [level for level in (sample_level, self.lot_level) if level is not None]
        self.subzone_level = max([*own_levels, *(tier.level for tier in self.tiers)], default=self.leaf_level)
        ties = [self.lot_level, *(tier.level for tier in self.tiers)]
        self.tie_level = min((level for level in ties if level is not None), default=self.subzone_level)
        self.subsamples = self._make_subsamples(sample, findings)
        self.bounds: list[Bounds | None] = [None] * len(self.subsamples)
        self.sampled = np.array([self.incidence.sampled(subsample.classes) for subsample in self.subsamples])

    def hold_out(self, controls: list[HeldOut]) -> None:
        self.held_out = controls
        self.has_margins |= any(control.targets.margins is not None for control in controls)

    def totals(self, level: int) -> Floats:
        return sum_runs(self.sizes, self.geography.starts[level])

    def totals_of(self, unit: str, level: int) -> Floats:
        """As ``totals``, for the rows that a control on this unit counts."""
        if self.quarters is None or unit == "persons":
            return self.totals(level)
        quarters = sum_runs(np.nan_to_num(self.quarters), self.geography.starts[level])
        return quarters if unit == QUARTERS else self.totals(level) - quarters

    def subsample_of(self, level: int) -> Array:
        """Return the subsample of each zone of a level, or of its first leaf."""
        if self.sample_level is None:
            return np.zeros(len(self.geography.zones[level]), np.int64)
        return self.geography.above(level, self.sample_level)

    def amounts(self, subsample: int) -> Amounts:
        return Amounts(self.incidence.amounts(self.subsamples[subsample].classes), self.incidence.column_of)

    def unsampled(self, control: Targets, first: int = 0, end: int | None = None) -> Array:
        """Mark the positive targets of these zones that no row of their sample counts towards."""
        sampled = self.sampled[:, control.columns]
        if self.sample_level is not None and control.level >= self.sample_level:
            sampled = sampled[self.geography.above(control.level, self.sample_level, first, end)]
        elif self.sample_level is not None:
            sampled = sum_runs(sampled, self.geography.within(control.level, self.sample_level))[first:end] > 0
        return np.asarray((np.abs(control.values[first:end]) > 0) & ~sampled)

    def _make_subsamples(self, sample: Sample, findings: Findings) -> list[Subsample]:
        class_of = self.incidence.class_of
        level = self.sample_level
        usable = group_rows(class_of, int(class_of.max()) + 1)[0]
        if not sample.weights.all():
            usable = usable[sample.weights[usable] > 0]
        if level is None:
            return [Subsample(usable, class_of, sample.weights)]
        zones = sample.zones(self.geography, level, findings)[usable]
        order, starts = group_rows(zones + 1, len(self.geography.zones[level]) + 1)
        own = np.split(usable[order], starts[1:-1])[1:]
        self.borrows = np.diff(starts)[1:] == 0
        if sample.quarters is not None:
            own = _with_both_kinds(own, usable, sample, self.geography.zones[level], findings)
        whole = Subsample(usable, class_of, sample.weights) if self.borrows.any() else None
        return [whole if whole and not len(rows) else Subsample(rows, class_of, sample.weights) for rows in own]


def _stratum(quarters: Flags, geography: Geography, controls: list[Targets]) -> Counted:
    """Return a control that holds each leaf to its group quarters, before all others. The fit table omits it."""
    leaves = len(geography.zones[-1])
    targets = Targets(
        name=QUARTERS,
        source="the sample",
        level=len(geography.levels) - 1,
        unit=QUARTERS,
        is_total=True,
        importance=WIDEST_STEP * max((control.importance for control in controls), default=1),
        rescale=False,
        categories=[QUARTERS],
        values=np.full((leaves, 1), np.nan),  # the model's `quarters` take their place
        margins=None,
        absent=np.zeros(leaves, bool),
        disagrees=np.zeros((leaves, 1), bool),
    )
    return Counted(targets, quarters.astype(np.int32), np.array([[0.0], [1.0]]))


def _with_both_kinds(
    by_zone: list[Array], usable: Array, sample: Sample, zones: Level, findings: Findings
) -> list[Array]:
    """A zone whose rows are all households, or all group quarters, borrows the other kind from the whole sample."""
    assert sample.quarters is not None
    is_quarters = sample.quarters
    lacks = np.array([len(np.unique(is_quarters[rows])) == 1 for rows in by_zone])
    problem = f"{sample.rows.name} has only households or only group quarters for some zones, which borrow the others"
    findings.warn_each(problem, "", lacks, zones.describe)
    return [
        usable[np.isin(usable, rows) | (is_quarters[usable] != is_quarters[rows[0]])] if lacking else rows
        for rows, lacking in zip(by_zone, lacks, strict=True)
    ]


def relative_importance(importance: Floats) -> Floats:
    """Scale to start at 1."""
    values, ranks = np.unique(importance, return_inverse=True)
    logs = np.cumsum(np.minimum(np.diff(np.log(values), prepend=np.log(values[:1])), np.log(WIDEST_STEP)))
    return np.asarray(np.exp(logs * min(1, np.log(WIDEST_RANGE) / logs.max(initial=1)))[ranks])
