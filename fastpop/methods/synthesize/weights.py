"""Fractional weights of sample rows, as a long table."""

from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import sum_runs
from fastpop.methods.job import Ids, Part, Solved
from fastpop.methods.synthesize.areas import Areas
from fastpop.methods.synthesize.model import Model
from fastpop.tables.output import gather_all, repeat_zones


class Weighting(Areas):
    def __init__(self, model: Model, identifiers: dict[str, pa.Array]) -> None:
        filled = sum_runs((model.sizes > 0).astype(np.int64), model.geography.starts[model.block_level])
        super().__init__(model, filled * np.array([len(pool.rows) for pool in model.pools]))
        self.identifiers = identifiers

    def solve(self, area: int, seed: int) -> Solved:
        runs = [(index, *run) for index, blocks in self.pools(area) for run in self.weigh(index, blocks, seed)]
        return Solved(Ids(), runs)

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        model, part = self.model, self.report(area, [outcome for *_, outcome in arrays])
        rows, weights, per_leaf = [], [], []
        for index, cells, by_class, _ in arrays:
            pool = model.pools[index]
            starts = self.geography.starts[model.cell_level][cells.start : cells.stop + 1]
            sizes = model.sizes[starts[0] : starts[-1]]
            cell = np.repeat(np.arange(len(by_class)), np.diff(starts))[sizes > 0]
            in_class = np.repeat(np.arange(len(pool.priors)), np.diff(pool.starts))
            order = np.argsort(pool.rows)
            by_row = (by_class / pool.priors)[:, in_class[order]] * pool.weights[order]
            weights.append((by_row[cell] * (sizes[sizes > 0] / self.cell_sizes[cells][cell])[:, None]).ravel())
            rows.append(np.tile(pool.rows[order], len(cell)))
            per_leaf.append((sizes > 0) * len(order))
        row, counts = np.concatenate(rows), np.concatenate(per_leaf)
        places = {
            name: repeat_zones(zones, codes, counts) for name, zones, codes in self.zone_columns(self.blocks(area))
        }
        names = gather_all(self.identifiers, *np.unique(row, return_inverse=True))
        part.tables["weights"] = pa.table(places | {"sample_row": row} | names | {"weight": np.concatenate(weights)})
        return part
