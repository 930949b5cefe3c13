"""What both ways of placing share: households choose zone by zone, and their persons share the address."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Ints, Seeds, pack_runs
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.extending import Choices, Extending, NewColumns
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.job import AREA_ROWS, Assignment, Mapper, Part
from fastpop.population.pieces import Piece
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import streams
from fastpop.tables.output import source_names
from fastpop.tables.table import fold


class Placed(NamedTuple):
    """The outcome in a run of zones."""

    homes: Array  # (households, ...) in order of zone
    by_zone: dict[str, Array]  # with ``placed`` and ``unplaced``


@dataclass
class Placing(Extending):
    zones: Level
    zone_of: Codes

    def __post_init__(self) -> None:
        super().__post_init__()
        self.order, self.starts = group_rows(self.zone_of, len(self.zones))
        self.zone_hashes = self.zones.hashes()

    @abstractmethod
    def place(self, run: slice, seeds: Seeds) -> Placed:
        """Place the households of a run of zones, each zone with its own stream."""

    @abstractmethod
    def summary(self, by_zone: dict[str, Array]) -> Part: ...

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return [self.zones]

    def draws_with(self, seed: int) -> int:
        return seed  # its streams have names of their own

    def rows(self, run: slice) -> Codes:
        return self.order[self.starts[run.start] : self.starts[run.stop]]

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        runs = pairwise(pack_runs(np.diff(self.starts) + 1, AREA_ROWS).tolist())
        placed = in_parallel(_place, [Assignment(range(1), (slice(*run), seed)) for run in runs])
        in_order = np.concatenate([each.homes for each in placed])
        homes = np.empty_like(in_order)
        homes[self.order] = in_order
        by_zone = {name: np.concatenate([each.by_zone[name] for each in placed]) for name in placed[0].by_zone}
        return Choices((homes,), self.summary(by_zone))

    def outcome(self, placed: Ints, unplaced: Ints, further: dict[str, Array], cause: Cause) -> Part:
        """Return the table of zones, and the fit."""
        zones = self.zones
        households = np.diff(self.starts)
        counts = {"settled": households - placed - unplaced, "placed": placed, "unplaced": unplaced}
        figures = {"households": households} | counts | further
        keys = {name: zones.values for name in source_names([zones.column], figures).values() if zones.column}
        sides = households[:, None], (households - unplaced)[:, None]
        fit = FitBlock("households placed", zones.name, zones.text, ["households"], *sides, cause)
        picture = {"households": {name: float(count.sum()) for name, count in counts.items()}}
        return Part({"zones": pa.table(keys | figures)}, [fit], pictures={"Households by outcome": picture})

    def pieces(self, area: int, *by_row: Array) -> dict[str, Piece]:
        address = self.added(*by_row)
        pieces = {"households": _with_address(self.roster.tables["households"].pieces[area], address)}
        if self.roster.is_linked:
            homes = self.roster.household_in_part(area)
            theirs = {name: values.take(pa.array(homes, mask=homes < 0)) for name, values in address.items()}
            pieces["persons"] = _with_address(self.roster.tables["persons"].pieces[area], theirs)
        return pieces


def _place(job: Any, task: Assignment) -> Any:
    run, seed = task.brief
    return job.place(run, streams(seed, job.column, job.zone_hashes[run]))


def _with_address(piece: Piece, address: NewColumns) -> Piece:
    """The address takes the place of columns with its names, in any letter case."""
    names = piece.column_names
    spelling = {fold(name): name for name in names}
    return piece.with_columns(
        {name if name in names else spelling.get(fold(name), name): values for name, values in address.items()}
    )


def zones_of_rows(starts: Ints, run: slice) -> Ints:
    """Return the zone of each row of a run of zones, counted from the first."""
    return np.repeat(np.arange(run.stop - run.start), np.diff(starts[run.start : run.stop + 1]))
