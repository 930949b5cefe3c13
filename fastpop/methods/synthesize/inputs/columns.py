"""The sample's columns, as the output will hold them."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Ints, plain, run_starts
from fastpop.kernels.core.grouping import group_rows
from fastpop.methods.synthesize.inputs.blocks import Block, BlockStore, ByUnit, cut_into_blocks
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.excerpts import ByRow, Excerpt
from fastpop.methods.synthesize.inputs.model import Model, SampleExcerpt
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.zone_columns import ZoneColumns
from fastpop.tables.columns import for_output
from fastpop.tables.output import source_names, unshared
from fastpop.tables.shelved import ShelvedTable
from fastpop.threads import in_threads

MOST_THREADS = 2  # that cut columns into blocks. Each holds a column of the whole sample
KEPT_BLOCKS = 3  # of those last fetched, since neighbouring areas read the same


def added_columns(unit: str, levels: Sequence[str]) -> list[str]:
    """Return the columns that synthesis itself gives a table."""
    return [*["person_id"] * (unit == "persons"), "household_id", *levels]


class Originals(NamedTuple):
    """Some sample rows. Their persons stand in the same order."""

    of: ByUnit
    sizes: Ints  # (rows) their numbers of persons; empty where they have no table of persons


class Column(NamedTuple):
    """What holds for a column throughout the sample."""

    key: str  # in the blocks
    has_gaps: bool = False
    was_wide: bool = False  # the blocks hold its whole numbers in fewer than their 64 bits
    by_zone: pa.Array | None = None  # the value of each zone of the sample level, if it describes those


class Columns:
    """A sample that lies on a shelf is read back area by area. Any other is one block, in memory.

    Attributes
    ----------
    rows : how many the whole sample has.
    """

    def __init__(self, sample: Sample, model: Model, zone_columns: ZoneColumns | None) -> None:
        self.unit = sample.unit
        self.rows = len(sample.rows)
        self.has_members = sample.household_of is not None
        self.has_quarters = sample.quarters is not None
        if any(isinstance(table, ShelvedTable) for table in sample.tables.values()):
            rows, self._block_of = cut_into_blocks(model.subsamples)
        else:
            rows = [np.arange(self.rows, dtype=np.int32)]
            self._block_of = np.zeros(len(model.subsamples), np.int64)
        members = None if sample.household_of is None else group_rows(plain(sample.household_of, np.int32), self.rows)
        self._sizes: ByRow | None = None if members is None else np.diff(members[1]).astype(np.int32)

        store = BlockStore(rows, self.unit, members)
        self._of = {unit: _add_table(store, sample, unit, model, zone_columns) for unit in sample.tables}
        store.close()
        self._fetch: Callable[[int], Block] = (
            lru_cache(KEPT_BLOCKS)(store.fetch) if len(rows) > 1 else [store.fetch(0)].__getitem__
        )
        self._no_rows = self._fetch(0).only(np.empty(0, np.int32)).of

    def gappy(self, unit: str) -> set[str]:
        """Return the columns that lack a value anywhere in the sample."""
        return {name for name, column in self._of[unit].items() if column.has_gaps}

    def make_room_for(self, name: str) -> None:
        """Rename the sample's column of a name that the output needs."""
        for columns in self._of.values():
            if name in columns:
                columns[f"source_{name}"] = columns.pop(name)

    def sizes(self, rows: Codes) -> Ints:
        """Return the number of persons in each of some households."""
        return np.empty(0, np.int64) if self._sizes is None else self._sizes.take(rows).astype(np.int64)

    def take(self, rows: Codes, homes: Array | None = None) -> Originals:
        """``homes`` has the subsample that offers each row. A sample in memory can do without it."""
        blocks = np.zeros(len(rows), np.int64) if homes is None else self._block_of[homes]
        taken = self._gather(rows, blocks)
        sizes = self.sizes(rows)
        of: ByUnit = {}
        for unit, columns in self._of.items():
            zones = None if homes is None else pa.array(homes if unit == self.unit else np.repeat(homes, sizes))
            of[unit] = {name: _as_output(column, taken[unit][column.key], zones) for name, column in columns.items()}
        return Originals(of, sizes)

    def _gather(self, rows: Codes, blocks: Ints) -> ByUnit:
        """``blocks`` has one for each row."""
        if not len(rows):
            return self._no_rows
        runs = [self._fetch(int(blocks[first])).take(rows[first:end]) for first, end in pairwise(run_starts(blocks))]
        if len(runs) == 1:
            return runs[0]
        return {
            unit: {key: pa.concat_arrays([run[unit][key] for run in runs]) for key in keys}
            for unit, keys in runs[0].items()
        }

    def excerpt(self, of_model: SampleExcerpt) -> "Columns":
        """Keep only the rows of some subsamples. They keep their numbers."""
        offered: dict[int, list[Codes]] = {}
        for index, subsample in of_model.subsamples.items():
            offered.setdefault(int(self._block_of[index]), []).append(subsample.rows)
        blocks = {block: self._fetch(block).only(np.unique(np.concatenate(rows))) for block, rows in offered.items()}
        excerpt = copy(self)
        excerpt._fetch = blocks.__getitem__
        excerpt._sizes = None if self._sizes is None else Excerpt(self._sizes, of_model.rows)
        return excerpt


def _add_table(
    store: BlockStore, sample: Sample, unit: str, model: Model, zone_columns: ZoneColumns | None
) -> dict[str, Column]:
    """Put a table's columns in the store, and return them by their names in the output."""
    table = sample.tables[unit]
    columns = {}
    if sample.quarters is not None:
        marks = sample.quarters if unit == sample.unit else sample.quarters[sample.household_of]
        store.add(unit, QUARTERS, pa.array(marks))
        columns[QUARTERS] = Column(QUARTERS)
    names = source_names(table.headers, [*added_columns(unit, model.zone_columns), *columns])

    def add(header: str) -> Column:
        column, was_wide = table.narrow(header)
        values = for_output(column)
        store.add(unit, names[header], values)
        by_zone = None
        if zone_columns is not None and zone_columns.includes(unit, header, column):
            by_zone = zone_columns.by_zone(unit, values)
        return Column(names[header], values.null_count > 0, was_wide, by_zone)

    columns |= zip(names.values(), in_threads(add, names, min(model.options.threads, MOST_THREADS)), strict=True)
    table.reading.rehomed = [str(header) for header, name in names.items() if columns[name].by_zone is not None]
    return columns


def _as_output(column: Column, values: pa.Array, zones: pa.Array | None) -> pa.Array:
    """``zones`` has the zone of the sample level that each row is to live in."""
    if zones is not None and column.by_zone is not None:
        values = _or_else(column.by_zone.take(zones), values)
    return values.cast(pa.int64()) if column.was_wide else values


def _or_else(values: pa.Array, others: pa.Array) -> pa.Array:
    """A zone that has no rows of its own has no value to give."""
    if not values.null_count:
        return values
    return pc.coalesce(unshared(values), unshared(others))
