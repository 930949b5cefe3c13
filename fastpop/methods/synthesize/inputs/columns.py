"""The sample's columns, as the output has them. They are kept in blocks, which the areas read back."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Ints, expand_runs, offsets, pack_runs, plain, run_starts
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.dividing import POOL_ROWS
from fastpop.methods.synthesize.inputs.model import Model, SampleExcerpt
from fastpop.methods.synthesize.inputs.sample import ByRow, Excerpt, Sample, Subsample
from fastpop.tables.columns import for_output
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import source_names, unshared
from fastpop.tables.shelved import DiskShelf, ShelvedTable
from fastpop.tables.table import fold
from fastpop.threads import in_threads

ByUnit = dict[str, dict[str, pa.Array]]
BLOCK_ROWS = 30_000  # a few areas' worth, since each block costs some calls for each column

LEAST_ROWS = 20  # in an average zone. With fewer, a column may have one value in each by chance
FIRST_LOOK = 2000  # rows, which rule out nearly every column

MOST_THREADS = 2  # that cut columns into blocks. Each holds a column of the whole sample
KEPT_BLOCKS = 3  # of those last fetched, since neighbouring areas read the same


class Block(NamedTuple):
    rows: Codes  # of the sample, ascending
    member_starts: Ints | None  # (rows + 1) of their persons, if they have a table of those
    of: ByUnit

    def take(self, rows: Codes) -> ByUnit:
        """Return the columns of some of its rows, and of their persons."""
        positions = dict.fromkeys(self.of, np.searchsorted(self.rows, rows))
        if self.member_starts is not None:
            households = positions["households"]
            firsts = self.member_starts[households]
            positions["persons"] = expand_runs(firsts, self.member_starts[households + 1] - firsts)
        indices = {unit: pa.array(positions[unit]) for unit in self.of}
        return {unit: {name: values.take(indices[unit]) for name, values in of.items()} for unit, of in self.of.items()}

    def only(self, rows: Codes) -> "Block":
        """Return a block of some of its rows, which ascend. It shares nothing with this one."""
        of = {unit: {name: unshared(values) for name, values in of.items()} for unit, of in self.take(rows).items()}
        if self.member_starts is None:
            return Block(rows, None, of)
        return Block(rows, offsets(np.diff(self.member_starts)[np.searchsorted(self.rows, rows)]), of)


def cut_into_blocks(subsamples: Mapping[int, Subsample]) -> tuple[list[Codes], Ints]:
    """Return each block's rows, and each subsample's block.

    A borrowed row stands in the block of each borrower. Those that borrow wholesale share one last block.
    """
    is_wholesale = np.array([np.count_nonzero(subsample.is_borrowed) > POOL_ROWS for subsample in subsamples.values()])
    lengths = np.array([len(subsample.rows) for subsample in subsamples.values()])
    runs = np.diff(pack_runs(lengths * ~is_wholesale, BLOCK_ROWS))
    run_of = np.where(is_wholesale, len(runs), np.repeat(np.arange(len(runs)), runs))
    block_of = np.unique(run_of, return_inverse=True)[1]
    rows = []
    for block in range(block_of.max() + 1):
        members = (subsamples[index] for index in np.flatnonzero(block_of == block).tolist())
        distinct = {id(subsample): subsample.rows for subsample in members}
        offered = np.sort(np.concatenate(list(distinct.values())))  # which is quicker than np.unique
        rows.append(offered[np.diff(offered, prepend=-1) > 0])
    return rows, block_of


class BlockStore:
    """Takes the sample column by column, and gives it back block by block. Several blocks go on a shelf."""

    def __init__(self, rows: list[Codes], unit: str, members: tuple[Codes, Ints] | None) -> None:
        """``members`` are the persons' rows in order of household, and where each household's start."""
        self._rows = rows
        self._positions = {unit: rows}
        self._member_starts: list[Ints | None] = [None] * len(rows)
        if members is not None:
            persons, starts = members
            sizes = [starts[of_block + 1] - starts[of_block] for of_block in rows]
            self._member_starts = list(map(offsets, sizes))
            self._positions["persons"] = [
                persons[expand_runs(starts[of_block], size)] for of_block, size in zip(rows, sizes, strict=True)
            ]
        self._shelf = DiskShelf() if len(rows) > 1 else None
        self._stored: dict[tuple[str, str], list[Callable[[], pa.Array]]] = {}

    def add(self, unit: str, name: str, values: pa.Array) -> None:
        """Columns may be added on several threads."""
        if self._shelf is not None:
            pieces = (unshared(values.take(positions)) for positions in self._positions[unit])
            self._stored[unit, name] = list(map(self._shelf.put, pieces))
            return
        (positions,) = self._positions[unit]
        is_as_given = len(positions) == len(values) and bool((positions[1:] > positions[:-1]).all())
        held = values if is_as_given else values.take(positions)
        self._stored[unit, name] = [lambda: held]

    def close(self) -> None:
        """No further column will be added."""
        self._positions = {}

    def fetch(self, block: int) -> Block:
        of: ByUnit = {}
        for (unit, name), pieces in self._stored.items():
            of.setdefault(unit, {})[name] = pieces[block]()
        return Block(self._rows[block], self._member_starts[block], of)


# Finds the sample's columns that describe a zone, and not its households: a PUMA's state, say.
#
# A borrowed row takes those from the zone that it now lives in.


class ZoneColumns:
    def __init__(self, sample: Sample, zones: Level, spared: Collection[str]) -> None:
        """The ``spared`` columns keep their values in any case."""
        codes, labels = sample.rows.labels(zones.name)
        self._has_enough_rows = len(sample.rows) >= LEAST_ROWS * len(labels)
        self._spared = set(map(fold, spared))
        self._label_of = {unit: codes if unit == sample.unit else codes[sample.household_of] for unit in sample.tables}
        self._examples = {}  # a row for each label
        self._rows = {}  # and for each zone, or null
        for unit, label_of in self._label_of.items():
            examples = self._examples[unit] = np.full(len(labels), -1)
            examples[label_of] = np.arange(len(label_of))
            of_zone = np.full(len(zones) + 1, -1)
            of_zone[find_zones(zones, labels)] = examples
            self._rows[unit] = pa.array(of_zone[:-1], mask=of_zone[:-1] < 0)

    def by_zone(self, unit: str, values: pa.Array) -> pa.Array:
        """Return each zone's value of such a column, or null if the zone has no rows."""
        return values.take(self._rows[unit])

    def includes(self, unit: str, header: str, column: pd.Series) -> bool:
        """Tell whether a column has several values, and one in each zone."""
        if not self._has_enough_rows or fold(header) in self._spared:
            return False
        label_of = self._label_of[unit]
        examples = self._examples[unit]
        first = min(len(column), FIRST_LOOK)
        looked_at = Labels.encode(column.take(np.append(np.arange(first), examples[label_of[:first]])))[0]
        if (looked_at[:first] != looked_at[first:]).any():
            return False
        codes, values = Labels.encode(column)
        return len(values) > 1 and bool((codes >= 0).all() and (codes == codes[examples][label_of]).all())


def added_columns(unit: str, levels: Sequence[str]) -> list[str]:
    """Return the columns that synthesis itself gives a table."""
    return [*["person_id"] * (unit == "persons"), "household_id", *levels]


class Originals(NamedTuple):
    """Some sample rows. Their persons stand in the same order."""

    of: ByUnit
    sizes: Ints  # (rows) their numbers of persons; empty where they have no table of persons


class SampleColumn(NamedTuple):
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

    def __init__(
        self, sample: Sample, model: Model, zone_columns: ZoneColumns | None, addresses: Collection[str] = ()
    ) -> None:
        """The ``addresses`` say where a respondent lives. No copy lives there, so they get the prefix ``source_``."""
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
        self._of = {unit: _add_table(store, sample, unit, model, zone_columns, addresses) for unit in sample.tables}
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
    store: BlockStore,
    sample: Sample,
    unit: str,
    model: Model,
    zone_columns: ZoneColumns | None,
    addresses: Collection[str],
) -> dict[str, SampleColumn]:
    """Put a table's columns in the store, and return them by their names in the output."""
    table = sample.tables[unit]
    columns = {}
    if sample.quarters is not None:
        marks = sample.quarters if unit == sample.unit else sample.quarters[sample.household_of]
        store.add(unit, QUARTERS, pa.array(marks))
        columns[QUARTERS] = SampleColumn(QUARTERS)
    names = source_names(table.headers, [*added_columns(unit, model.zone_columns), *columns, *addresses])

    def add(header: str) -> SampleColumn:
        column, was_wide = table.narrow(header)
        values = for_output(column)
        store.add(unit, names[header], values)
        by_zone = None
        if zone_columns is not None and zone_columns.includes(unit, header, column):
            by_zone = zone_columns.by_zone(unit, values)
        return SampleColumn(names[header], values.null_count > 0, was_wide, by_zone)

    columns |= zip(names.values(), in_threads(add, names, min(model.options.threads, MOST_THREADS)), strict=True)
    table.reading.rehomed = [str(header) for header, name in names.items() if columns[name].by_zone is not None]
    return columns


def _as_output(column: SampleColumn, values: pa.Array, zones: pa.Array | None) -> pa.Array:
    """``zones`` has the zone of the sample level that each row is to live in."""
    if zones is not None and column.by_zone is not None:
        values = _or_else(column.by_zone.take(zones), values)
    return values.cast(pa.int64()) if column.was_wide else values


def _or_else(values: pa.Array, others: pa.Array) -> pa.Array:
    """A zone that has no rows of its own has no value to give."""
    if not values.null_count:
        return values
    return pc.coalesce(unshared(values), unshared(others))
