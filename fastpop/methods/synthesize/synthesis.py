"""Whole copies of sample rows, as household and person tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, expand_runs, offsets
from fastpop.kernels.integerize.spread import list_classes, list_members, spread_rows
from fastpop.methods.job import Ids, Part, Solved
from fastpop.methods.synthesize.areas import Areas
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.reuse import FOLLOWED_ROWS, reuse_picture
from fastpop.methods.synthesize.sample import Columns
from fastpop.methods.synthesize.weighting import Outcome
from fastpop.tables.labels import streams
from fastpop.tables.output import dense_table, gather, new_ids, repeat_zones


class Synthesis(Areas):
    def __init__(self, model: Model, columns: Columns) -> None:
        super().__init__(model, model.totals(model.block_level))
        self.columns = columns
        self.step = -(-columns.rows // FOLLOWED_ROWS)
        self.lot_level = model.leaf_level if model.options.bounded and model.sample_level is None else model.block_level
        self.lot_sizes = model.totals(self.lot_level)
        same = self.lot_level == model.cell_level
        self.lot_hashes = self.cell_hashes if same else self.geography.zones[self.lot_level].hashes()

    def solve(self, area: int, seed: int) -> Solved:
        chosen, rows, before = [], [], 0
        outcomes: list[list[Outcome]] = []
        for index, blocks in self.pools(area):
            picks = self._copy_rows(index, blocks, seed, outcomes)
            used = np.bincount(picks, minlength=len(self.model.pools[index].rows)) > 0
            chosen.append((np.cumsum(used) + before - 1).astype(np.int32)[picks])
            rows.append(self.model.pools[index].rows[used])
            before += len(rows[-1])
        subset, picks = np.concatenate(rows), np.concatenate(chosen)
        copies = np.bincount(picks, minlength=len(subset))
        if self.columns.members is not None:
            new = Ids(len(picks), int(copies @ self.columns.sizes[subset]))
        else:
            new = Ids(**{self.columns.unit: len(picks)})
        return Solved(new, (subset, picks, copies, outcomes))

    def _copy_rows(self, index: int, blocks: slice, seed: int, outcomes: list[list[Outcome]]) -> Codes:
        """Return the position in the pool of the row that each household of these blocks copies."""
        lots = self.zones(self.lot_level, blocks)
        lot_starts = offsets(self.lot_sizes[lots])
        picks, done = np.empty(lot_starts[-1], np.int32), 0
        for cells, copies, outcome in self.weigh(index, blocks, seed):
            list_classes(copies, streams(seed, "order", self.cell_hashes[cells]), picks[done:])
            done += self.cell_sizes[cells].sum()
            outcomes.append(outcome)
        sample = self.model.pools[index].class_rows(self.model.bounds[index])
        spread_rows(sample, lot_starts, streams(seed, "spread", self.lot_hashes[lots]), picks)
        return picks

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        """``subset`` is the sample rows in use, ``picks`` each household's among them."""
        subset, picks, copies, outcomes = arrays
        part, columns, blocks = self.report(area, outcomes), self.columns, self.blocks(area)
        sizes = self.model.sizes[self.zones(self.model.leaf_level, blocks)]
        zones = list(self.zone_columns(blocks))

        def table(ids: dict[str, Array], per_leaf: Array, unit: str, sources: Array, rows: Array) -> pa.Table:
            places = {name: repeat_zones(values, codes, per_leaf) for name, values, codes in zones}
            own = columns.of[unit]
            originals = {name: values.take(sources) for name, values in own.items()}  # keeps the dictionaries small
            part.distinct[unit] = (
                pa.table(originals),
                copies if unit == columns.unit else np.repeat(copies, columns.sizes[subset]),
            )
            positions = pa.array(rows)
            copied = {name: gather(values, positions) for name, values in originals.items()}
            return dense_table(ids | places | copied, [n for n in own if own[n].null_count])

        ids = new_ids(getattr(first, columns.unit), len(picks))
        part.tables[columns.unit] = table({f"{columns.unit[:-1]}_id": ids}, sizes, columns.unit, subset, picks)
        if columns.members is not None:
            members = columns.sizes[subset]
            household, member = np.empty((2, copies @ members), np.int32)
            list_members(picks, offsets(members), household, member)
            per_leaf = np.diff(np.searchsorted(household, offsets(sizes).astype(np.int32)))
            sources = columns.members[expand_runs(columns.member_starts[subset], members)]
            both = {
                "person_id": new_ids(first.persons, len(member)),
                "household_id": household + np.int64(first.households),
            }
            part.tables["persons"] = table(both, per_leaf, "persons", sources, member)
            part.distinct["households"] = pa.table({"size": members}), copies
        self._note_reuse(area, subset, copies, part)
        return part

    def _note_reuse(self, area: int, subset: Array, copies: Array, part: Part) -> None:
        if self.model.sample_level is None:
            followed = np.bincount(subset, copies, self.columns.rows)[:: self.step]
            part.carry = [part.carry, followed.astype(int).tolist()]
        else:
            offered = sum(len(self.model.pools[index].rows) for index, _ in self.pools(area))
            part.pictures, part.carry = reuse_picture(np.pad(copies, (0, offered - len(copies)))), [part.carry, None]

    def finish(self, carries: list[Any]) -> Part:
        part = super().finish([results for results, _ in carries])
        if self.model.sample_level is None:
            part.pictures = reuse_picture(np.sum([copies for _, copies in carries], axis=0), self.step)
        return part
