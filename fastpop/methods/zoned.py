"""What the methods that work zone by zone share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Seeds, pack_runs
from fastpop.kernels.core.counting import group_rows
from fastpop.limits import MAX_FORMED_ROWS, MAX_RUN_ROWS, require_within
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.job import AREA_ROWS, COUPLES, AreaByArea, Pictures
from fastpop.tables.columns import to_arrow
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import streams
from fastpop.tables.output import gather, new_ids, source_columns
from fastpop.tables.table import Table

ROLES = ["head", "partner", "child", "other"]
ZONE_ROWS = 25  # what a zone itself costs, in rows


class Zoned(AreaByArea):
    """An area is a run of zones."""

    def __init__(self, zones: Level, rows: Array) -> None:
        require_within(f"The number of persons in {zones.source}", rows.sum(), MAX_RUN_ROWS)
        require_within(f"The number of persons in {zones.describe(int(rows.argmax()))}", rows.max(), MAX_FORMED_ROWS)
        self.zones = zones
        self.zone_hashes = zones.hashes()
        self.area_starts = pack_runs(rows + ZONE_ROWS, AREA_ROWS)
        self.areas = len(self.area_starts) - 1

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return [self.zones]

    def run(self, area: int) -> slice:
        return slice(*self.area_starts[area : area + 2].tolist())

    def streams(self, area: int, seed: int, stage: str) -> Seeds:
        return streams(seed, stage, self.zone_hashes[self.run(area)])

    def block(
        self, area: int, control: str, categories: list[str], targets: Array, results: Array, cause: Array | Cause
    ) -> FitBlock:
        zones = self.zones.text[self.run(area)]
        shape = (len(zones), len(categories))
        binding = cause is not Cause.DRAWN
        return FitBlock(
            control, self.zones.name, zones, categories, targets.reshape(shape), results.reshape(shape), cause, binding
        )

    def zone_table(self, area: int, columns: dict[str, Any]) -> pa.Table:
        run = self.run(area)
        return pa.table(
            columns
            if self.zones.column is None
            else self.zones.repeat(run, np.ones(run.stop - run.start, int)) | columns
        )


def couples_picture(heads: Array, partners: Array) -> Pictures:
    """Count couples by the two ages, in five-year bands."""
    bands = [f"{low}-{low + 4}" for low in range(15, 90, 5)] + ["90+"]
    rows, columns = (np.clip(ages // 5 - 3, 0, len(bands) - 1) for ages in (heads, partners))
    counts = np.bincount(rows * len(bands) + columns, minlength=len(bands) ** 2).reshape(len(bands), -1).tolist()
    return {COUPLES: {band: dict(zip(bands, row, strict=True)) for band, row in zip(bands, counts, strict=True)}}


class KeptRows:
    """An input table whose rows come out once each, zone by zone. Its own identifiers are kept, if it has any."""

    def __init__(self, table: Table, zones: Level, identifier: str, taken: list[str]) -> None:
        self.order, self.starts = group_rows(zones.locate(table), len(zones))
        self.counts = np.diff(self.starts)
        header = table.find(identifier)
        if header:
            table.require_unique(header)
        self.ids = to_arrow(table.column(header)) if header else pa.array(new_ids(1, len(table)))
        rest = table.frame[table.others([identifier, *filter(None, [zones.column])])]
        self.columns = source_columns(rest, taken)

    def rows(self, run: slice) -> Array:
        return self.order[self.starts[run.start] : self.starts[run.stop]]

    def take(self, run: slice) -> dict[str, pa.Array]:
        rows = pa.array(self.rows(run))
        return {
            name: gather(values, rows) if pa.types.is_dictionary(values.type) else values.take(rows)
            for name, values in self.columns.items()
        }
