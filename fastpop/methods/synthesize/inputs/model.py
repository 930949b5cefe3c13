"""Everything that synthesis needs to know, validated and encoded. Only its bootstrap depends on the seed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, first_of, offsets, sum_runs
from fastpop.errors import Findings, InputError
from fastpop.kernels.core.elementary import exp, log, power
from fastpop.methods.ranges import bootstrap_factors, uniforms
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.crosswalks import Crossing
from fastpop.methods.synthesize.inputs.dividing import Classified, divide
from fastpop.methods.synthesize.inputs.held_out import HeldOut
from fastpop.methods.synthesize.inputs.incidence import Amounts, Incidence
from fastpop.methods.synthesize.inputs.options import Bounds, FitOptions
from fastpop.methods.synthesize.inputs.sample import ByRow, Excerpt, Sample, Subsample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography
from fastpop.tables.labels.classes import number_alike

# Beyond these, importances only rank the controls: the fit would lose its precision.
WIDEST_STEP = 100.0  # the ratio between neighbouring values
WIDEST_RANGE = 10_000.0


class Tier(NamedTuple):
    """The controls of one level that have categories."""

    level: int
    controls: list[Targets]


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A step that changes something returns a new model."""

    geography: Geography
    options: FitOptions
    sample_level: int | None
    unit: str  # of the rows, as messages name it
    sample_name: str
    sample_rows: int
    row_ids: ByRow | None
    controls: list[Targets]  # in the user's order
    fitted: list[Targets]  # those that have a place in the incidence, from the coarsest level down
    held_out: list[HeldOut]
    importance: Floats  # (categories) relative to the least
    incidence: Incidence
    subsamples: dict[int, Subsample]  # one for each sample_level zone, or else one for all
    has_no_rows: Flags  # (subsamples) of its own, and so draws on the whole sample
    sampled: Flags  # (subsamples, categories) some row counts towards the category
    sizes: Floats  # (leaves) the rows to make, perhaps with decimals
    quarters: Array | None  # (leaves) how many of those are group quarters, in a run that has any
    quarters_level: int | None = None  # if so, `quarters` is a first guess, which holds only as a sum in these zones
    bounds: dict[int, Bounds | None]  # by subsample and row
    capped: Flags  # (leaves) it is smaller than its tables say, since the bounds allow no more

    crossing: Crossing | None = None  # with it, the geography's leaves are the fragments of the finest zones

    @property
    def finest_level(self) -> int:
        """The finest that the user has named."""
        return self.leaf_level - (self.crossing is not None)

    @property
    def zone_columns(self) -> list[str]:
        crosswalks = self.crossing.crosswalks if self.crossing else []
        return [*self.geography.columns, *(crossed.overlaps.zones.name for crossed in crosswalks)]

    @property
    def leaf_level(self) -> int:
        return len(self.geography.levels) - 1

    @cached_property
    def tiers(self) -> list[Tier]:
        return [Tier(level, list(controls)) for level, controls in groupby(self.fitted, lambda control: control.level)]

    @property
    def lot_level(self) -> int | None:
        """The level over whose zones the bounds hold, if there are any."""
        if not self.options.bounded:
            return None
        return self.finest_level if self.sample_level is None else self.sample_level

    @cached_property
    def subzone_level(self) -> int:
        """The finest level whose zones need weights of their own."""
        if self.crossing is not None:
            return self.leaf_level
        levels = [self.sample_level, self.lot_level, *(tier.level for tier in self.tiers)]
        return max((level for level in levels if level is not None), default=self.leaf_level)

    @property
    def tie_level(self) -> int:
        """The coarsest level whose zones have a target or a bound that ties their subzones together."""
        levels = [self.lot_level, *(tier.level for tier in self.tiers)]
        return min((level for level in levels if level is not None), default=self.subzone_level)

    @property
    def has_margins(self) -> bool:
        every = [*self.controls, *(control.targets for control in self.held_out)]
        every += [
            control for crossed in (self.crossing.crosswalks if self.crossing else []) for control in crossed.controls
        ]
        return any(control.margins is not None for control in every)

    def current(self, control: Targets) -> Targets:
        """Return this model's copy of a control."""
        return next(copy for copy in self.controls if copy.key is control.key)

    def with_controls(self, *changed: Targets) -> "Model":
        by_key = {control.key: control for control in changed}
        return replace(
            self,
            controls=[by_key.get(control.key, control) for control in self.controls],
            fitted=[by_key.get(control.key, control) for control in self.fitted],
        )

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

    def excerpt(self, subsamples: Collection[int]) -> "SampleExcerpt":
        """Return the parts of the model that are as long as the sample, cut down to some subsamples."""
        kept = {index: self.subsamples[index] for index in subsamples}
        nothing = np.empty(0, np.int32)
        rows = np.unique(np.concatenate([nothing, *(subsample.rows for subsample in kept.values())]))
        classes = np.unique(np.concatenate([nothing, *(subsample.classes for subsample in kept.values())]))
        return SampleExcerpt(
            rows=rows,
            subsamples=kept,
            bounds={index: self.bounds[index] for index in kept},
            classes=self.incidence.for_classes(classes),
            row_ids=None if self.row_ids is None else Excerpt(self.row_ids, rows),
            held_out=[Excerpt(control.pattern_of, rows) for control in self.held_out],
        )

    def with_excerpt(self, excerpt: "SampleExcerpt") -> "Model":
        """The model that is returned serves the excerpt's subsamples, and no others."""
        return replace(
            self,
            subsamples=excerpt.subsamples,
            bounds=excerpt.bounds,
            incidence=self.incidence.with_classes(excerpt.classes),
            row_ids=excerpt.row_ids,
            held_out=[control.with_rows(rows) for control, rows in zip(self.held_out, excerpt.held_out, strict=True)],
        )

    def unsampled(self, control: Targets, first: int = 0, end: int | None = None) -> Array:
        """Mark the positive targets of these zones that no row of their sample counts towards."""
        sampled = self.sampled[:, control.columns]
        if self.sample_level is not None and control.level >= self.sample_level:
            sampled = sampled[self.geography.above(control.level, self.sample_level, first, end)]
        elif self.sample_level is not None:
            sampled = sum_runs(sampled, self.geography.within(control.level, self.sample_level))[first:end] > 0
        return np.asarray((np.abs(control.values[first:end]) > 0) & ~sampled)


class SampleExcerpt(NamedTuple):
    rows: Codes
    subsamples: dict[int, Subsample]
    bounds: dict[int, Bounds | None]
    classes: list[ByRow]
    row_ids: ByRow | None
    held_out: list[ByRow]


class Encoded(NamedTuple):
    """The inputs that a model is made of."""

    sample: Sample
    geography: Geography
    counted: Sequence[Counted]
    held_out: list[HeldOut]
    sample_level: int | None
    crossed: Sequence[Counted] = ()  # the crosswalks' controls, which have the first columns of the incidence


def make_model(encoded: Encoded, options: FitOptions, findings: Findings) -> Model:
    """Return the model of the inputs as given, in which each leaf has the sum of its subsample's weights."""
    sample, geography, counted, held_out, sample_level, crossed = encoded
    unit = sample.unit if sample.quarters is None else "households and group quarters"
    controls = [control.targets for control in counted]
    if options.fitter != "entropy" and (signed := first_of([control for control in controls if control.signed])):
        raise InputError(f'The {signed} adds up negative numbers, which only fitter = "entropy" can fit.')

    # Given the sizes, a total of the rows themselves follows from them, and has no place among the categories.
    is_sized = any(control.gives_sizes for control in controls)
    in_fit = [c for c in counted if not (is_sized and c.targets.is_total and c.targets.unit == unit)]
    stratum = (
        None
        if sample.quarters is None
        else _stratum(sample.quarters, geography, [*controls, *(c.targets for c in crossed)])
    )
    in_fit = sorted([*in_fit, *filter(None, [stratum])], key=lambda c: (c.targets.level, -c.targets.importance))
    in_fit = [*crossed, *in_fit]
    widths = [len(control.targets.categories) for control in in_fit]
    placed = {
        control.targets.key: replace(control.targets, columns=slice(start, start + width))
        for control, start, width in zip(in_fit, offsets(widths).tolist(), widths, strict=False)
    }
    if stratum is not None:
        options = replace(options, quarters_column=placed[stratum.targets.key].columns.start)
    in_fit = [control._replace(targets=placed[control.targets.key]) for control in in_fit]
    class_of, examples = number_alike((control.pattern_of for control in in_fit), len(sample.rows))
    incidence = Incidence(in_fit, examples)
    fitted = list(placed.values())[len(crossed) :]
    classified = Classified(sample, class_of, incidence, fitted)
    subsamples, has_no_rows = divide(classified, geography, sample_level, options, findings)
    leaves = len(geography.zones[-1])
    subsample_of = (
        np.zeros(leaves, np.int64) if sample_level is None else geography.above(len(geography.levels) - 1, sample_level)
    )
    weights = np.array([subsample.weights.sum() for subsample in subsamples]) * ~has_no_rows
    return Model(
        geography=geography,
        options=options,
        sample_level=sample_level,
        unit=unit,
        sample_name=sample.rows.name,
        sample_rows=len(sample.rows),
        row_ids=sample.row_ids,
        controls=[placed.get(control.key, control) for control in controls],
        fitted=fitted,
        held_out=held_out,
        importance=relative_importance(np.repeat([control.importance for control in placed.values()], widths)),
        incidence=incidence,
        subsamples=dict(enumerate(subsamples)),
        has_no_rows=has_no_rows,
        sampled=np.array([incidence.counted(subsample.classes) > 0 for subsample in subsamples]),
        sizes=weights[subsample_of],
        quarters=None if stratum is None else np.full(leaves, np.nan),
        bounds=dict.fromkeys(range(len(subsamples))),
        capped=np.zeros(leaves, bool),
    )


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


def relative_importance(importance: Floats) -> Floats:
    """Scale to start at 1."""
    values, ranks = np.unique(importance, return_inverse=True)
    logs = np.cumsum(np.minimum(np.diff(log(values), prepend=log(values[:1])), log(WIDEST_STEP)))
    return np.asarray(exp(logs * min(1, log(WIDEST_RANGE) / logs.max(initial=1)))[ranks])


# A model as it might have been, had the survey and the tables' own surveys been drawn again.


def bootstrapped(model: Model, seed: int) -> Model:
    """Each zone's weights keep their sum."""
    factors = bootstrap_factors(seed, "bootstrap", model.sample_rows)
    redrawn: dict[int, Subsample] = {}  # zones may share a subsample
    for subsample in model.subsamples.values():
        if id(subsample) not in redrawn:
            weights = subsample.weights * factors[subsample.rows]
            weights *= subsample.weights.sum() / weights.sum()
            redrawn[id(subsample)] = subsample.with_weights(weights, subsample.is_borrowed)
    subsamples = {zone: redrawn[id(subsample)] for zone, subsample in model.subsamples.items()}
    model = replace(model, subsamples=subsamples).with_controls(*(_redrawn(control, seed) for control in model.fitted))
    if model.crossing is None:
        return model
    crosswalks = [
        crossed._replace(controls=[_redrawn(control, seed) for control in crossed.controls])
        for crossed in model.crossing.crosswalks
    ]
    return replace(model, crossing=model.crossing._replace(crosswalks=crosswalks))


def _redrawn(control: Targets, seed: int) -> Targets:
    if control.margins is None or control.gives_sizes:
        return control
    drawn = uniforms(seed, f"targets of {control.name}", control.values.size).reshape(control.values.shape)
    steps = within_margins(control.values, np.nan_to_num(control.margins), drawn, control.signed) - control.values
    as_shares = None if control.as_shares is None else control.as_shares + steps
    return replace(control, values=control.values + steps, as_shares=as_shares)


def within_margins(values: Floats, margins: Floats, uniforms: Floats, signed: bool) -> Floats:
    """Draw evenly from within each margin, which has 95% of the standard error that a 90% margin stands for.

    A count cannot fall below 0. So where its margin reaches further, the draw is skewed in a way that keeps its mean:
    with d below it and m above, it is (d + m) u^(m / d) from the lower end.
    """
    below = margins if signed else np.minimum(margins, values)
    varies = below > 0
    powers = np.divide(margins, below, out=np.ones(values.shape), where=varies)
    return np.where(varies, values - below + (below + margins) * power(uniforms, powers), values)
