"""What synthesis and weighting share: the cut into areas, the solving of blocks, and the fit with its causes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastpop.arrays import Array, pack_runs, sum_runs
from fastpop.limits import MAX_AREA_ROWS, require_within
from fastpop.methods.fit import WHOLE_UNIT, Cause, FitBlock
from fastpop.methods.job import AREA_ROWS, Job, Part
from fastpop.methods.synthesize.control import Targets
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.pools import Bounds
from fastpop.methods.synthesize.sharing import join, share_out
from fastpop.methods.synthesize.weighting import Batch, Classes, Outcome
from fastpop.tables.labels import streams

BATCH_WEIGHTS = 1 << 17  # cells times classes in one kernel call: fits the cache, and lets Ctrl-C through


class Areas(Job):
    def __init__(self, model: Model, rows_by_block: Array) -> None:
        self.model, self.geography = model, model.geography
        require_within(f"The largest {self.geography.levels[model.block_level]}", rows_by_block.max(), MAX_AREA_ROWS)
        self.tiers, self.shared_out = share_out(model)
        self.block_starts = pack_runs(rows_by_block, AREA_ROWS)
        self.areas = len(self.block_starts) - 1
        self.cell_sizes = model.totals(model.cell_level)
        self.cell_hashes = self.geography.zones[model.cell_level].hashes()

    def zones(self, level: int, blocks: slice) -> slice:
        """Return the zones of a level that lie in these blocks."""
        leaves = self.geography.starts[self.model.block_level][[blocks.start, blocks.stop]]
        return slice(*np.searchsorted(self.geography.starts[level], leaves).tolist())

    def blocks(self, area: int) -> slice:
        return slice(*self.block_starts[area : area + 2].tolist())

    def pools(self, area: int) -> list[tuple[int, slice]]:
        """Return each pool that the area draws on, with the blocks that it serves."""
        blocks = self.blocks(area)
        if self.model.sample_level is None:
            return [(0, blocks)]
        return [(block, slice(block, block + 1)) for block in range(blocks.start, blocks.stop)]

    def weigh(self, index: int, blocks: slice, seed: int) -> Iterator[tuple[slice, Array, list[Outcome]]]:
        """Yield runs of cells, each with its weights (cells, classes) and its outcome in each tier."""
        model, pool, row_bounds = self.model, self.model.pools[index], self.model.bounds[index]
        classes, cells = Classes(model.incidence[pool.classes]), self.zones(model.cell_level, blocks)
        zones_of = [self.geography.above(model.cell_level, t.level, cells.start, cells.stop) for t in self.tiers]
        count, per_cell = cells.stop - cells.start, row_bounds is not None and model.sample_level is None
        if row_bounds and not per_cell:
            starts = np.array([0, count])
        else:
            families = (
                np.append(np.flatnonzero(np.diff(zones_of[0], prepend=-1)), count) if zones_of else np.arange(count + 1)
            )
            starts = families[pack_runs(np.diff(families) * len(pool.classes), BATCH_WEIGHTS)]
        for first, end in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
            run = slice(cells.start + first, cells.start + end)
            lot_starts = np.arange(end - first + 1) if per_cell else np.array([0, end - first])
            shape = (len(lot_starts) - 1, 1)
            bounds = row_bounds and Bounds(*(np.tile(side, shape) for side in pool.class_bounds(row_bounds)))
            batch = Batch(
                classes, self.cell_sizes[run], self.tiers, [zones[first:end] for zones in zones_of], model.importance,
                lot_starts, np.tile(pool.priors, shape), bounds, model.options,
            )  # fmt: skip
            yield run, *batch.solve(streams(seed, "round", self.cell_hashes[run]))

    def report(self, area: int, batches: list[list[Outcome]]) -> Part:
        """Return a part that holds the area's fit."""
        model, blocks, part = self.model, self.blocks(area), Part()
        outcomes = {tier.level: (tier, join([batch[i] for batch in batches])) for i, tier in enumerate(self.tiers)}
        for control in model.controls:
            if control.level < model.block_level:
                continue
            zones = self.zones(control.level, blocks)
            if control.columns.stop:
                tier, outcome = outcomes[control.level]
                columns = slice(control.columns.start - tier.columns.start, control.columns.stop - tier.columns.start)
                part.fit.append(self._fit_block(control, zones, outcome.results[:, columns], outcome))
            else:
                part.fit.append(self._total_block(control, zones))
        if self.tiers:
            tier, outcome = outcomes[self.tiers[0].level]
            first = self.zones(tier.level, blocks).start
            part.findings.warn_each(
                f"The {model.options.fitter} fit had not converged when it stopped, in",
                "The misses that remain are in the fit table.",
                outcome.stalled,
                lambda zone: self.geography.describe(tier.level, first + zone),
            )
            part.carry = outcome.results.tolist() if self.shared_out else None
        return part

    def finish(self, carries: list[Any]) -> Part:
        model, part = self.model, Part()
        by_block = np.concatenate(carries) if self.shared_out else np.empty(0)
        for control in model.controls:
            zones = slice(0, len(control.values))
            if control.level < model.block_level and control.columns.stop:
                results = sum_runs(
                    by_block[:, control.columns], self.geography.within(control.level, model.block_level)
                )
                part.fit.append(self._fit_block(control, zones, results, self.shared_out[control.level]))
            elif control.level < model.block_level:
                part.fit.append(self._total_block(control, zones))
        return part

    def _total_block(self, control: Targets, zones: slice) -> FitBlock:
        starts = self.geography.starts[control.level][zones.start : zones.stop + 1]
        results = sum_runs(self.model.sizes[starts[0] : starts[-1]], starts - starts[0])
        otherwise = Cause.BOUND if self.model.options.max_weight or self.model.options.expansion else Cause.WHOLE
        return self._block(
            control, zones, results[:, None], np.where(control.disagrees[zones, None], Cause.DISAGREE, otherwise)
        )

    def _fit_block(self, control: Targets, zones: slice, results: Array, outcome: Outcome) -> FitBlock:
        options = self.model.options
        least = 0.25 if options.whole else 1e-4
        otherwise = Cause.WHOLE if options.refine else Cause.UNREFINED
        causes = np.full(len(results), Cause.SHARED_OUT if control.level < self.model.block_level else otherwise)
        causes[outcome.fit_miss > least] = Cause.CONFLICT
        causes[outcome.stalled] = Cause.NOT_CONVERGED
        causes[outcome.fit_miss > outcome.free_miss + least] = Cause.BOUND
        causes[control.disagrees[zones]] = Cause.DISAGREE
        unsampled = self.model.unsampled(control, zones.start, zones.stop)
        causes[unsampled.any(axis=1) & ~control.disagrees[zones]] = Cause.NO_SAMPLE
        return self._block(control, zones, results, np.where(unsampled, Cause.NO_SAMPLE, causes[:, None]))

    def _block(self, control: Targets, zones: slice, results: Array, causes: Array) -> FitBlock:
        return FitBlock(
            control.name,
            self.geography.levels[control.level],
            self.geography.zones[control.level].text[zones],
            control.categories,
            control.values[zones],
            results,
            causes,
            tolerance=WHOLE_UNIT if self.model.options.whole else 1e-3,
        )

    def zone_columns(self, blocks: slice) -> Iterator[tuple[str, Any, Array]]:
        """Yield each level's name, its zones in these blocks, and which of them holds each leaf."""
        leaves = self.zones(self.model.leaf_level, blocks)
        for level, name in enumerate(self.geography.levels):
            zones = self.geography.above(self.model.leaf_level, level, leaves.start, leaves.stop)
            yield (
                name,
                self.geography.zones[level].values[zones[0] : zones[-1] + 1],
                (zones - zones[0]).astype(np.int32),
            )
