"""The survey sample: its weights, the persons of its households, and the rows that a zone draws on."""

from copy import copy
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, plain, run_starts, sum_runs
from fastpop.errors import Findings, InputError
from fastpop.kernels.integerize.spread import ClassRows
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.tables.columns import for_output
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.geography.zones import Geography, find_zones
from fastpop.tables.labels.encoding import recode
from fastpop.tables.output import unshared
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.table import Table, row_name

SORT_COST = 16  # of sorting a row, beside that of passing over one


class ByRow(Protocol):
    """An array of numpy, Arrow or pandas, or an excerpt of one."""

    def take(self, indices: Array, /) -> Any: ...


class Excerpt:
    """The entries keep their positions."""

    def __init__(self, values: ByRow, kept: Array) -> None:
        """The positions that are ``kept`` ascend."""
        self._kept = kept
        self._values = values.take(kept)

    def take(self, indices: Array, /) -> Any:
        return self._values.take(np.searchsorted(self._kept, indices))


class Subsample:
    """Sample rows in order of class."""

    def __init__(self, rows: Codes, class_of: Codes, weights: Floats) -> None:
        classes = class_of[rows]
        self.rows = rows
        self.starts: Ints = run_starts(classes)
        self.classes = classes[self.starts[:-1]]
        self.weights = weights[self.rows]
        self.priors = sum_runs(self.weights, self.starts)
        self.is_borrowed = np.zeros(len(rows), bool)  # the row is of another zone

    def with_weights(self, weights: Floats, is_borrowed: Flags) -> "Subsample":
        """Both are by row of the subsample."""
        subsample = copy(self)
        subsample.weights = weights
        subsample.priors = sum_runs(weights, self.starts)
        subsample.is_borrowed = is_borrowed
        return subsample

    def row_classes(self) -> Codes:
        return np.repeat(self.classes, np.diff(self.starts))

    def sample_order(self) -> Ints:
        """Return the positions of the rows in the order that they have in the sample."""
        first = int(self.rows.min())
        span = int(self.rows.max()) - first + 1
        if span > SORT_COST * len(self.rows):
            return np.argsort(self.rows)
        positions = np.full(span, -1)
        positions[self.rows - first] = np.arange(len(self.rows))
        return positions if span == len(self.rows) else positions[positions >= 0]

    def class_rows(self, bounds: Bounds | None) -> ClassRows:
        # As shares of the class, so that no class is lost in the running total of much heavier ones.
        lengths = np.diff(self.starts)
        running = np.cumsum(self.weights / np.repeat(self.priors, lengths))
        cumulative = running - np.repeat(np.append(0, running)[self.starts[:-1]], lengths)
        low, high = bounds or (np.empty(0), np.empty(0))
        return ClassRows(self.starts, self.weights, cumulative, plain(low, np.float64), plain(high, np.float64))

    def class_bounds(self, bounds: Bounds) -> Bounds:
        return Bounds(sum_runs(bounds.low, self.starts), sum_runs(bounds.high, self.starts))


class Sample:
    """A *row* is what gets copied: a household, or a person if there are no households."""

    def __init__(
        self, tables: dict[str, Table], household_id: str | None, weight: str | None, findings: Findings
    ) -> None:
        self.tables = tables
        self.keys = list(filter(None, [household_id, weight]))  # the columns that describe no household
        self.unit, self.rows = next(iter(tables.items()))
        self.evaluators = {unit: Evaluator(table, findings) for unit, table in tables.items()}
        self.weights = self.rows.weights(weight, is_survey=True)
        self.rows.reading.total = float(self.weights.sum()) if weight else None
        if not self.weights.any():
            raise InputError(f"{self.rows.name} has no row with a positive weight, so there is nothing to copy.")

        self.household_of: Codes | None = None
        self.quarters: Flags | None = None  # marks the rows that are group quarters
        self.row_ids: pa.Array | None = None
        if household_id is not None and self.unit == "households":
            self.row_ids = unshared(for_output(self.rows.column(household_id)))
        if len(tables) == 2:
            if household_id is None:
                raise InputError("With households and persons, household_id must name the column that links them.")
            self.household_of = link_persons(self.rows, tables["persons"], household_id)
            self.evaluators["households"].link(self.evaluators["persons"], self.household_of.view)
            empty = (np.bincount(self.household_of, minlength=len(self.rows)) == 0) & (self.weights > 0)
            if empty.any() and "count" not in self.rows.stated.filtered:
                answers = {
                    "they are vacant dwellings": 'give the table where = "count() > 0"',
                    "they are to be copied without persons": 'give it where = "count() >= 0"',
                }
                what = f"{empty.sum():,} households have no persons, first in {row_name(empty.argmax())}"
                self.rows.reading.doubt(what, answers)
        elif household_id is not None and self.unit == "households":
            self.rows.identifiers(household_id)
        elif household_id is not None and len(self.rows.references(household_id)[1]) < len(self.rows):
            findings.warn(
                f"The persons of {self.rows.name} are weighted one by one, so those who share a {household_id} part",
                "To keep them together, give a table of households too.",
            )

    def set_quarters(self, condition: str, findings: Findings) -> None:
        quarters, undecided = self.evaluators["households"].matches(condition, QUARTERS)
        problem = f"{self.rows.name} has rows with a missing value, which do not count as group quarters"
        findings.warn_each(problem, "", undecided, row_name)
        if not quarters.any():
            raise InputError(f"No row of {self.rows.name} meets group_quarters = {condition!r}. Correct it.")
        if not self.weights[quarters].any():
            raise InputError(
                f"The group quarters of {self.rows.name} all have a weight of 0. In PUMS they take their person's: "
                'derive = { weight = "WGTP if WGTP > 0 else max(PWGTP)" }.'
            )
        self.quarters = quarters

    def release(self) -> None:
        """Let go of the columns that conditions have read, so that only those of one control are held at a time."""
        for evaluator in self.evaluators.values():
            evaluator.scope.release()

    def evaluator(self, unit: str) -> Evaluator:
        return self.evaluators["households" if unit == QUARTERS else unit]

    def of_unit(self, unit: str) -> Flags:
        """Mark the rows of a unit's table that it counts."""
        if self.quarters is None or unit == "persons":
            return np.ones(len(self.tables[unit]), bool)
        return self.quarters if unit == QUARTERS else ~self.quarters

    def in_use(self, unit: str) -> Array:
        """Mark the households, or persons, that can be copied."""
        return self.weights > 0 if unit in (self.unit, QUARTERS) else (self.weights > 0)[self.household_of]

    def per_row(self, unit: str, matches: Array) -> Array:
        """Return how many of each row's households or persons match, or the sum of their amounts."""
        if unit != "persons" or self.household_of is None:
            return matches
        if matches.dtype == bool:
            return np.bincount(self.household_of[matches], minlength=len(self.rows)).astype(np.int32)
        return np.bincount(self.household_of, matches, len(self.rows))

    def zones(self, geography: Geography, level: int) -> Codes:
        """Return each row's zone at the sample level, or -1."""
        name = geography.levels[level]
        codes, labels = self.rows.labels(name)
        found = find_zones(geography.zones[level], labels)
        if (found < 0).all():
            raise InputError(
                f"No {name} of {self.rows.name} (such as {labels[0]}) is in {geography.name} "
                f"(which has {geography.zones[level][0]}). Spell them alike, or leave out sample_level."
            )
        return recode(codes, found)
