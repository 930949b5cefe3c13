"""The fit of some zones: targets beside results, why they differ, and how much of that cannot be helped."""

from typing import NamedTuple, TypedDict

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Flags, Floats, Ints, sum_runs
from fastpop.methods.fit import MISSES, WHOLE_UNIT, Cause, FitBlock
from fastpop.methods.job import Part
from fastpop.methods.synthesize.inputs.held_out import AreaCounts
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.solve.batch import FRACTIONAL_TOLERANCE, tolerances
from fastpop.methods.synthesize.solve.piece import Diagnosis
from fastpop.tables.output import coded

MISS = 0
FLOOR = 1  # the columns of an array of zones' misses
BOUND_TO_BLAME = 0.25  # in tolerances: what a zone must miss by more with the bounds than without
FLOOR_DIGITS = 3  # a floor is rounded down to these
ARITHMETIC = 1e-6  # a floor that is short of a shown digit by no more keeps that digit


class Carry(TypedDict, total=False):
    """The first area of an assignment has all of these, and the others only the last two."""

    misses: list[list[float]]  # by zone of the level above the pieces: the miss, and its floor
    first: int  # the first of those zones
    results: list[list[float]]  # by piece and category, for the categories that tie pieces
    border: list[list[float]]  # by piece, under crosswalks: what it adds to its targets of the border
    copies: list[tuple[int, list[int]]]  # by subsample that spans assignments: the copies of its rows
    usage: str  # the copies of the rows of zones that span assignments, packed
    held_out: list[AreaCounts]  # by control
    listed: str  # for PopulationSim's further tables: each household's zone and sample row, packed


class SolvedSubzones(NamedTuple):
    """A run of subzones, or of pieces as subzones."""

    first_leaves: Ints  # (subzones)
    subzone_results: Floats  # (subzones, categories)
    diagnosis: Diagnosis


class FitReport:
    """Reports on the controls of some levels, in the zones that a run of leaves makes up."""

    def __init__(self, model: Model, sizes: Array, leaves: slice, levels: range, shared: bool) -> None:
        """With ``shared``, the zones were solved from shares of what ties them to others."""
        self.model = model
        self.sizes = sizes
        self.levels = levels
        self.shared = shared
        self.geography = model.geography
        ends = [leaves.start, leaves.stop]
        self.zones = {level: slice(*np.searchsorted(self.geography.starts[level], ends).tolist()) for level in levels}
        # By level and zone: the miss of all controls in and within the zone, and its floor.
        self.misses = {level: np.zeros((zones.stop - zones.start, 2)) for level, zones in self.zones.items()}

    def part(self, solved: SolvedSubzones | None, below: Floats | None = None) -> Part:
        """``below`` has the misses within the zones of the finest of the levels, if those are reported elsewhere."""
        part = Part()
        model = self.model
        blocks = [(control, self._block(control, solved)) for control in model.controls if control.level in self.levels]
        for control, block in blocks:
            errors = block.errors.sum(axis=1)
            self.misses[control.level][:, MISS] += errors
            if not control.columns.stop:  # the zones' sizes decide it
                self.misses[control.level][:, FLOOR] += errors
        self._add_up(solved, below)
        for control, block in blocks:
            block.zone_misses = self.misses[control.level]
            part.fit.append(block)
        part.tables[MISSES] = self._table()
        if solved:
            self._warn_of_stalls(solved, part)
        return part

    def _starts(self, solved: SolvedSubzones, level: int) -> Ints:
        """Return the first subzone of each zone of a level, and then the number of subzones."""
        zones = self.zones[level]
        return np.searchsorted(solved.first_leaves, self.geography.starts[level][zones.start : zones.stop + 1])

    def _add_up(self, solved: SolvedSubzones | None, below: Floats | None) -> None:
        """Add to each zone's misses those of the zones within it, and what the solver has proven."""
        for level in reversed(self.levels):
            at_level = self.misses[level]
            zones = self.zones[level]
            of_totals = at_level[:, FLOOR].copy()
            if level + 1 in self.levels:
                starts = self.geography.within(level, level + 1, zones.start, zones.stop)
                at_level += sum_runs(self.misses[level + 1], starts - starts[0])
            elif below is not None:
                at_level += below
            if solved is None:
                continue
            if below is None:
                at_level[:, FLOOR] += self._floor_added(solved, level)
            elif level >= self.model.tie_level:  # two proofs of the same thing: the pieces', and theirs as subzones
                at_level[:, FLOOR] = np.maximum(at_level[:, FLOOR], of_totals + self._floor_within(solved, level))

    def _floor_added(self, solved: SolvedSubzones, level: int) -> Floats | float:
        """Return what each zone's own controls add to the floor. What bounds add falls to the coarsest zones."""
        columns = [i for i, tier in enumerate(self.model.tiers) if tier.level == level]
        if level == self.levels[0]:
            columns.append(-1)
        if not columns:
            return 0.0
        return sum_runs(solved.diagnosis.floors[:, columns].sum(axis=1), self._starts(solved, level))

    def _floor_within(self, solved: SolvedSubzones, level: int) -> Floats:
        """Return the floor of all controls in and within each zone."""
        first = sum(tier.level < level for tier in self.model.tiers)
        end = None if level == self.model.tie_level else -1  # bounds count where nothing ties the zones
        return sum_runs(solved.diagnosis.floors[:, first:end].sum(axis=1), self._starts(solved, level))

    def _block(self, control: Targets, solved: SolvedSubzones | None) -> FitBlock:
        zones = self.zones[control.level]
        options = self.model.options
        margins = None if control.margins is None else control.margins[zones]
        if margins is None and self.model.has_margins:
            margins = np.full(control.values[zones].shape, np.nan)
        if control.columns.stop:
            assert solved
            starts = self._starts(solved, control.level)
            results = sum_runs(solved.subzone_results[:, control.columns], starts)
            causes = self._causes(control, solved.diagnosis, starts[:-1])
            units = self.model.incidence.units[control.columns]
        else:
            starts = self.geography.starts[control.level][zones.start : zones.stop + 1]
            results = sum_runs(self.sizes[starts[0] : starts[-1]], starts - starts[0])[:, None]
            causes = np.where(self._are_capped(control)[:, None], Cause.BOUND, Cause.DISAGREE)
            units = np.ones(1)
        return FitBlock(
            control=control.name,
            level=self.geography.levels[control.level],
            zones=self.geography.zones[control.level].text[zones],
            categories=control.categories,
            targets=control.values[zones],
            results=results,
            causes=causes,
            tolerance=tolerances(control.values[zones], units, options.whole) * WHOLE_UNIT,
            units=units,
            amounts=control.amounts,
            labels=control.labels,
            margins=margins,
        )

    def _are_capped(self, control: Targets) -> Flags:
        """Mark the zones that the bounds keep from reaching their size."""
        zones = self.zones[control.level]
        starts = self.geography.starts[control.level][zones.start : zones.stop + 1]
        return np.asarray(sum_runs(self.model.capped[starts[0] : starts[-1]], starts - starts[0]) > 0)

    def _causes(self, control: Targets, diagnosis: Diagnosis, subzones: Ints) -> Array:
        """Return what a miss of each target would be due to. Later causes here go before earlier ones."""
        model = self.model
        options = model.options
        zones = self.zones[control.level]
        tier = next(i for i, tier in enumerate(model.tiers) if tier.level == control.level)
        columns = slice(model.tiers[tier].controls[0].columns.start, model.tiers[tier].controls[-1].columns.stop)
        fit_misses, free_misses = (diagnosi[subzones, columns].sum(axis=1) for diagnosi in diagnosis[:2])
        stalled = diagnosis.stalled[subzones]
        is_above_pieces = self.levels[-1] < model.leaf_level

        # Fractional weights meet these zones' targets, so the miss came after the fit.
        if is_above_pieces and options.refine:
            after_the_fit = Cause.SHARED_OUT
        elif options.whole:
            after_the_fit = Cause.WHOLE if options.refine else Cause.UNREFINED
        else:
            after_the_fit = Cause.UNKNOWN
        causes = np.full(len(subzones), after_the_fit)
        # The best fit misses. Unless it had only a share to work with, that shows a conflict as surely as a floor does.
        causes[fit_misses > 0] = Cause.SHARED_OUT if self.shared else Cause.CONFLICT
        causes[stalled] = Cause.NOT_CONVERGED
        is_proven = (fit_misses > 0) & diagnosis.conflicts[subzones, tier]
        causes[is_proven] = Cause.CONFLICT
        causes = np.repeat(causes[:, None], len(control.categories), axis=1)
        if control.margins is not None:
            is_outweighed = ~np.isnan(control.margins[zones]) & (diagnosis.fit_misses[subzones, control.columns] > 0)
            causes[is_outweighed & ~stalled[:, None]] = Cause.OUTWEIGHED
        least = BOUND_TO_BLAME * (1 if options.whole else FRACTIONAL_TOLERANCE)
        causes[fit_misses > free_misses + least] = Cause.BOUND

        # What the inputs show. Where each row is in one category, one miss brings another about.
        unsampled = model.unsampled(control, zones.start, zones.stop)
        causes[unsampled.any(axis=1) & (control.disjoint and control.complete)] = Cause.NO_SAMPLE
        is_scaled = (np.abs(control.followed[zones] - control.values[zones]) > 0).any(axis=1, keepdims=True)
        causes[control.disagrees[zones] | is_scaled] = Cause.DISAGREE
        causes[self._are_capped(control)] = Cause.BOUND
        causes[unsampled] = Cause.NO_SAMPLE
        return causes

    def _warn_of_stalls(self, solved: SolvedSubzones, part: Part) -> None:
        level = max(self.model.tie_level, self.levels[0])
        if level in self.levels and solved.diagnosis.stalled.any():
            part.findings.warn_each(
                f"The {self.model.options.fitter} fit had not converged when it stopped, in",
                "The misses that remain are in the fit table.",
                sum_runs(solved.diagnosis.stalled, self._starts(solved, level)) > 0,
                lambda zone: self.geography.zones[level].describe(self.zones[level].start + zone),
            )

    def _table(self) -> pa.Table:
        levels = []
        zones = []
        figures = [np.empty((0, 2))]
        for level, misses in self.misses.items():
            missed = np.flatnonzero(misses[:, MISS] > 0)
            levels += [level] * len(missed)
            zones += self.geography.zones[level].text.take(missed + self.zones[level].start).to_pylist()
            figures.append(misses[missed])
        missed_by, floors = np.vstack(figures).T
        columns = {
            "level": coded(np.array(levels, np.int32), self.geography.levels),
            "zone": pa.array(zones, pa.string()),
        }
        return pa.table(columns | {"missed_by": missed_by, "floor": rounded_down(floors)})


def rounded_down(floors: Array) -> Array:
    return np.asarray(np.floor(floors * 10**FLOOR_DIGITS + ARITHMETIC) / 10**FLOOR_DIGITS)
