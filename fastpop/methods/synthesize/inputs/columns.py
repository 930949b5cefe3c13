"""The sample's columns, as the output will hold them."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Ints, expand_runs, offsets, plain
from fastpop.kernels.core.grouping import group_rows
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.zone_columns import ZoneColumns
from fastpop.tables.narrowing import widened_array
from fastpop.tables.output import source_columns, source_names, unshared

ByUnit = dict[str, dict[str, pa.Array]]


def added_columns(unit: str, levels: Sequence[str]) -> list[str]:
    """Return the columns that synthesis itself gives a table."""
    return [*["person_id"] * (unit == "persons"), "household_id", *levels]


class Originals(NamedTuple):
    """Some sample rows. Their persons stand in the same order."""

    of: ByUnit
    sizes: Ints  # (rows) their numbers of persons; empty where they have no table of persons


class Columns:
    """Attributes
    ----------
    rows : how many the whole sample has.
    gappy : by unit, the columns that lack a value anywhere in the sample.
    """

    def __init__(self, sample: Sample, levels: Sequence[str], zone_columns: ZoneColumns) -> None:
        self.unit = sample.unit
        self.rows = len(sample.rows)
        self.has_members = sample.household_of is not None
        self.has_quarters = sample.quarters is not None
        self._of: ByUnit = {}
        self._narrowed: dict[str, set[str]] = {}
        self._by_zone: ByUnit = {}
        for unit, table in sample.tables.items():
            marks = {}
            if sample.quarters is not None:
                is_quarters = sample.quarters if unit == self.unit else sample.quarters[sample.household_of]
                marks[QUARTERS] = pa.array(is_quarters)
            taken = [*added_columns(unit, levels), *marks]
            self._of[unit] = marks | source_columns(table.frame, taken)
            names = source_names(list(table.frame.columns), taken)
            self._narrowed[unit] = {name for header, name in names.items() if header in table.narrowed}
            self._by_zone[unit] = {names[header]: values for header, values in zone_columns.get(unit, {}).items()}
        self.gappy = {unit: {name for name in of if of[name].null_count} for unit, of in self._of.items()}
        self._kept: Codes | None = None  # the rows of an excerpt
        self._members = np.empty(0, np.int32)  # the persons' rows, in order of household
        self._member_starts = np.zeros(1, np.int64)
        if sample.household_of is not None:
            self._members, self._member_starts = group_rows(plain(sample.household_of, np.int32), self.rows)

    def make_room_for(self, name: str) -> None:
        """Rename the sample's column of a name that the output needs."""
        for unit, columns in self._of.items():
            if name in columns:
                columns[f"source_{name}"] = columns.pop(name)
            for names in (self.gappy[unit], self._narrowed[unit]):
                names |= {f"source_{name}"} if name in names else set()

    def sizes(self, rows: Codes) -> Ints:
        """Return the number of persons in each of some households."""
        positions = self._positions(rows)
        return self._member_starts[positions + 1] - self._member_starts[positions]

    def take(self, rows: Codes, homes: Array | None = None) -> Originals:
        """``homes`` has the zone of the sample level that each row is to live in."""
        positions = {self.unit: self._positions(rows)}
        sizes = np.empty(0, np.int64)
        if self.has_members:
            sizes = self.sizes(rows)
            positions["persons"] = self._members[expand_runs(self._member_starts[positions[self.unit]], sizes)]
        of = {}
        for unit, columns in self._of.items():
            indices = pa.array(positions[unit])
            taken = {name: values.take(indices) for name, values in columns.items()}
            if homes is not None and self._by_zone[unit]:
                zones = pa.array(homes if unit == self.unit else np.repeat(homes, sizes))
                taken |= {
                    name: _or_else(by_zone.take(zones), taken[name]) for name, by_zone in self._by_zone[unit].items()
                }
            of[unit] = taken | {name: widened_array(taken[name]) for name in taken if name in self._narrowed[unit]}
        return Originals(of, sizes)

    def excerpt(self, rows: Codes) -> "Columns":
        """Keep only these rows, which ascend. They keep their numbers."""
        excerpt = copy(self)
        of, sizes = self.take(rows)
        excerpt._of = {unit: {name: unshared(values) for name, values in of[unit].items()} for unit in of}
        excerpt._kept = rows
        excerpt._member_starts = offsets(sizes)
        excerpt._members = np.arange(sizes.sum(), dtype=np.int32)
        return excerpt

    def _positions(self, rows: Codes) -> Codes:
        return rows if self._kept is None else np.searchsorted(self._kept, rows).astype(np.int32)


def _or_else(values: pa.Array, others: pa.Array) -> pa.Array:
    """A zone that has no rows of its own has no value to give."""
    if not values.null_count:
        return values
    return pc.coalesce(unshared(values), unshared(others))
